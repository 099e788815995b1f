"""Build the design of the group model that ``influence`` fits, and say what it holds."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ours_neuro.errors import DataError, UsageError, listed
from ours_neuro.inputs.people.covariate_values import CATEGORY_SUFFIX, plain_level
from ours_neuro.methods.group_model import residual_dof
from ours_neuro.preparation.covariates import describe_covariate
from ours_neuro.verdicts.limits import is_missing

# The fewest residual degrees of freedom of a model. Leaving a scan out takes one more away.
_MIN_DOF = 3


@dataclass(frozen=True)
class GroupDesign:
    """What the group model tests, and what it adjusts for. Its methods take the rows of some scans.

    Attributes
    ----------
    covariates
        Each covariate's value for every scan, by its name. Any tested covariate comes first.
    effect
        The name of the tested covariate, or None if the mean is tested.
    levels
        The two levels of a categorical effect that are compared, the first minus the second.
    """

    covariates: Mapping[str, np.ndarray]
    effect: str | None
    levels: tuple[str, ...]

    @classmethod
    def of(
        cls, covariates: Mapping[str, np.ndarray], effect: str | None, levels: Sequence[str]
    ) -> "GroupDesign":
        """Return the design. Without ``levels``, a categorical effect must have just two."""
        if effect is None or covariates[effect].dtype.kind == "f":
            return cls(covariates, effect, levels=())

        name = effect.removesuffix(CATEGORY_SUFFIX)
        known = _levels_in(covariates[effect])
        if levels:
            chosen = tuple(_find_level(level, known, name) for level in levels)
            if len(set(chosen)) < 2:
                raise UsageError(f"--levels names {chosen[0]} twice. Name two of {listed(known)}.")
            return cls(covariates, effect, chosen)

        if len(known) > 2:
            raise UsageError(
                f"--effect {name} has the levels {listed(known)}. Choose the two to compare, as in "
                f"--levels {known[0]} {known[1]}."
            )
        if len(known) < 2:
            raise DataError(f"{name} is the same or missing for every scan. Name another --effect.")
        return cls(covariates, effect, tuple(reversed(known)))

    @property
    def tested(self) -> str:
        """What the t-maps test, in words such as "the mean"."""
        if self.effect is None:
            return "the mean"
        name = self.effect.removesuffix(CATEGORY_SUFFIX)
        return f"{name} {' against '.join(self.levels)}" if self.levels else f"the slope of {name}"

    def lacking(self, row: int) -> list[str]:
        """Return the covariates that a scan has no value of."""
        return [
            name.removesuffix(CATEGORY_SUFFIX)
            for name, values in self.covariates.items()
            if is_missing(values[[row]]).all()
        ]

    def require_complete_scans(self) -> None:
        """Refuse a covariate that all the scans lack, or all those of a compared group."""
        groups = {"scan": np.ones(len(next(iter(self.covariates.values()), ())), bool)}
        if self.effect is not None:
            effect = self.covariates[self.effect]
            values = np.unique(effect[~is_missing(effect)]).tolist()
            for level in self.levels or (values if len(values) == 2 else ()):
                label = level if self.levels else f"{level:g}"
                name = self.effect.removesuffix(CATEGORY_SUFFIX)
                groups[f"scan whose {name} is {label}"] = effect == level

        for who, is_member in groups.items():
            for name, column in self.covariates.items():
                if is_missing(column[is_member]).all():
                    raise DataError(
                        f"Every {who} lacks {name}, and so would be left out. Fill in its values, "
                        "or fit the model without it."
                    )

    def matrix(self, rows: np.ndarray, who: str) -> np.ndarray:
        """Return the design matrix, ``(n_rows, n_terms)``, whose first column is tested.

        The covariates are centred, so that the intercept is the mean. The intercept comes first if
        there is no effect, and last otherwise. ``who`` is what an error calls these scans.
        """
        terms: list[np.ndarray] = []
        for name, all_values in self.covariates.items():
            values = all_values[rows]
            if values.dtype.kind == "f":
                terms.append(values)
            else:
                terms += [values == level for level in self._indicated_levels(name, values, who)]

        standardised = [_standardise(term) for term in np.array(terms, float)]
        intercept = np.ones(len(rows))
        columns = [*standardised, intercept] if self.effect else [intercept, *standardised]
        design = np.column_stack(columns)

        if residual_dof(design) < _MIN_DOF:
            raise DataError(
                f"{len(rows)} {who} are too few for a model of {design.shape[1]} terms. It has "
                f"{self.describe(rows) or 'only the mean'}."
            )
        if self.effect and residual_dof(design[:, 1:]) == residual_dof(design):
            raise DataError(
                f"Among the {who}, {self.effect} is constant, or the other covariates determine "
                "it. Name another."
            )
        return design

    def _indicated_levels(self, name: str, values: np.ndarray, who: str) -> list[str]:
        """Return the levels that get a column, which are all but the baseline.

        The baseline of the effect is its second level, and its first level has the first column.
        """
        present = _levels_in(values)
        if name != self.effect:
            return present[1:]
        for level in self.levels:
            if level not in present:
                raise DataError(f"None of the {who} is {level}, so {self.tested} cannot be tested.")
        return [self.levels[0], *(level for level in present if level not in self.levels)]

    def describe(self, rows: np.ndarray) -> str:
        """Return how each covariate enters the model, or "" if there is none."""
        return ", ".join(
            describe_covariate(name, _levels_in(values[rows]))
            for name, values in self.covariates.items()
        )

    def warnings(self, rows: np.ndarray, people: Sequence[str]) -> list[str]:
        """Return warnings of levels with one scan, and of scans that are not independent."""
        warnings = []
        row_people = [people[row] for row in rows]
        is_paired = False
        for name, values in self.covariates.items():
            if values.dtype.kind == "f":
                continue
            row_levels = values[rows].tolist()
            # Each person has a term of their own if no level is shared by two people.
            has_term_per_person = len(set(zip(row_levels, row_people, strict=True))) == len(
                set(row_levels)
            )
            is_paired |= has_term_per_person and self.effect is not None

            lone_levels = [level for level, count in Counter(row_levels).items() if count == 1]
            if lone_levels:
                warnings.append(
                    f"{len(lone_levels)} level(s) of {name.removesuffix(CATEGORY_SUFFIX)} have "
                    f"only one scan, which the model then fits exactly: {listed(lone_levels)}."
                )

        if len(set(row_people)) < len(rows) and not is_paired:
            warnings.append(
                "Some people have several scans, but this model takes all as independent. To test "
                "an --effect within people, name their column with --adjust."
            )
        return warnings


def _levels_in(values: np.ndarray) -> list[str]:
    """Return a categorical covariate's levels in the order of the alphabet. A number has none."""
    return [] if values.dtype.kind == "f" else sorted(set(values.tolist()) - {""})


def _find_level(level: str, known: list[str], name: str) -> str:
    """Return the known level that the user means, whatever its capitals."""
    alike = [other for other in known if plain_level(other) == plain_level(level)]
    if level in known:
        return level
    if len(alike) != 1:
        raise UsageError(f"--levels names {level}, but {name} has the levels {listed(known)}.")
    return alike[0]


def _standardise(values: np.ndarray) -> np.ndarray:
    """Return the values as z-scores. Values without any spread become 0."""
    if np.ptp(values) == 0:
        return np.zeros(len(values))
    return (values - values.mean()) / values.std()
