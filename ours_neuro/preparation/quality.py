"""Find the quality measures among a table's columns, and learn the scale of each.

A quality measure is a column with a bad direction: a high ``fd_mean`` is poor, and so is a low
``snr``. The direction is known from the column's name, or is given with ``--higher-is-worse`` or
``--lower-is-worse``. The check in ``checks/quality.py`` uses what is learnt here.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ours_neuro.checks.quality import NOT_COMPUTED, QualityMeasures, measure_values
from ours_neuro.checks.quality_measures import (
    HIGHER,
    LEADING,
    LOWER,
    Measure,
    divisor_of,
    known_measures,
)
from ours_neuro.engine.columns import column_medians
from ours_neuro.errors import UsageError
from ours_neuro.inputs.tables.categories import matches, split_entries
from ours_neuro.options import TableOptions
from ours_neuro.preparation.covariates import without_effects
from ours_neuro.preparation.preprocessing import ColumnScaling


def learn_quality_measures(
    features: np.ndarray,
    numeric_features: Mapping[str, int],
    column_names: Sequence[str],
    options: TableOptions,
    design: np.ndarray,
) -> QualityMeasures | None:
    """Return the table's quality measures, or None if it has none.

    ``features`` has the shape (n_rows, n_features) and is in the table's own units.
    ``numeric_features`` gives the feature of each numeric or ordinal column, by the column's name.
    """
    named_by_user = _measures_named_by_user(column_names, options)
    values_by_name = {name: features[:, feature] for name, feature in numeric_features.items()}
    measures = known_measures(values_by_name) | named_by_user

    categorical = named_by_user.keys() - numeric_features.keys()
    if categorical:
        raise UsageError(f"{min(categorical)} is categorical, so it has no bad direction.")
    names = [name for name in numeric_features if name in measures]
    if not names:
        return None

    indices = np.array([numeric_features[name] for name in names])
    directions, families, phrases, weights = zip(*(measures[name] for name in names), strict=True)
    divisors = np.full(len(names), -1)
    for position, name in enumerate(names):
        divisor = divisor_of(name, numeric_features)
        if divisor and name not in named_by_user:
            divisors[position] = numeric_features[divisor]
    values = measure_values(features, indices, divisors)

    # NOT_COMPUTED is a code for a missing value only in a measure that is known by its name and
    # has no other negative values.
    has_code = np.array([name not in named_by_user for name in names])
    has_code &= ~np.any((values < 0) & (values != NOT_COMPUTED), axis=0)
    values[has_code & (values == NOT_COMPUTED)] = np.nan

    centres, signed_spreads = _centres_and_signed_spreads(values, directions)
    adjusted_centres, adjusted_signed_spreads = _centres_and_signed_spreads(
        without_effects(values, design), directions
    )
    return QualityMeasures(
        features=indices,
        centres=centres,
        signed_spreads=signed_spreads,
        adjusted_centres=adjusted_centres,
        adjusted_signed_spreads=adjusted_signed_spreads,
        families=list(families),
        phrases=list(phrases),
        has_code=has_code,
        family_weights=np.array(weights),
        divisors=divisors,
    )


def _centres_and_signed_spreads(
    values: np.ndarray, directions: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return each measure's median, and its spread with the sign of its bad direction."""
    scaling = ColumnScaling()
    centres = column_medians(values)
    spreads = scaling.divisors(scaling.spreads(values - centres, centres))
    return centres, spreads * np.array(directions)


def _measures_named_by_user(
    column_names: Sequence[str], options: TableOptions
) -> dict[str, Measure]:
    """Return the measures that the two flags name, by column. Each is a family of its own."""
    measures: dict[str, Measure] = {}
    for flag, entries, direction, adjective in (
        ("--higher-is-worse", options.higher_is_worse, HIGHER, "high"),
        ("--lower-is-worse", options.lower_is_worse, LOWER, "low"),
    ):
        for pattern in split_entries(entries, column_names):
            matching = [name for name in column_names if matches(name, pattern)]
            if not matching:
                raise UsageError(f"{flag} {pattern}: no analysed column matches. Check the name.")

            for name in matching:
                measure = Measure(
                    direction, family=name, phrase=f"{adjective} {name}", weight=LEADING
                )
                if name in measures and measures[name] != measure:
                    raise UsageError(f"{name} is given both bad directions. Choose one.")
                measures[name] = measure
    return measures
