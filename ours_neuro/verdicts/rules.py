"""Choose the rule that turns a fit's numbers into categories, a ranking and reasons.

The two rules have the same interface, so the tables and the report work with either:

- ``classify`` returns the verdicts.
- ``distances``, ``quantiles``, ``plotted_distances``, ``thresholds`` and ``flags`` are what is
  tabulated and plotted beside them.
- A few class attributes are the words that explain those numbers.
"""

from ours_neuro.compute.budget import Budget
from ours_neuro.errors import UsageError
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.options import Resources, VerdictOptions
from ours_neuro.verdicts.calibrated_rule import CalibratedRule
from ours_neuro.verdicts.published import published_of
from ours_neuro.verdicts.published_rule import PublishedRule

Rule = CalibratedRule | PublishedRule


def rule_for(
    options: VerdictOptions, model: Model, rows: RowResults, resources: Resources | None = None
) -> Rule:
    """Return the rule that the options name, ready to classify ``rows``.

    The published rule may first have to resample the cohort, within ``resources``.
    """
    require_own_cohort(options, new=rows.are_new)
    if options.rule == "published":
        budget = Budget.of(resources or Resources())
        return PublishedRule(options, published_of(model, budget))
    return CalibratedRule(options, model, rows)


def require_own_cohort(options: VerdictOptions, new: bool) -> None:
    """Raise a UsageError if the published rule is asked to classify ``new`` observations."""
    if new and options.rule == "published":
        raise UsageError(
            "The published rule ranks a cohort against itself, and does not apply to new "
            "observations. Use --rule calibrated."
        )
