"""The methods paragraph's sentences on what the data were, and on how they were prepared."""

from collections.abc import Iterator

import nibabel as nib
import numpy as np

from ours_neuro.inputs.bids.names import parse_name
from ours_neuro.inputs.formats.base import FreeSurferSpace
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.formats.parcels import EdgeSpace
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.people.covariate_values import CATEGORY_SUFFIX
from ours_neuro.model.fitted import Model
from ours_neuro.model.kinds import Kind, TableRows
from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.preparation.columns import Columns
from ours_neuro.report.phrases import counted, joined, locations_noun, row_noun
from ours_neuro.verdicts.calibrated_rule import CalibratedRule

# What one map is called, by the suffix that all the files' names share.
_NOUNS_BY_SUFFIX = {
    "T1w": "T1-weighted image",
    "T2w": "T2-weighted image",
    "FLAIR": "FLAIR image",
    "boldref": "BOLD reference image",
    "probseg": "tissue probability map",
    "thickness": "thickness map",
    "statmap": "statistical map",
}
# The same by their stat entity, which says more.
_NOUNS_BY_STAT = {
    "effect": "contrast map",
    "t": "t-map",
    "z": "z-map",
    "tsnr": "temporal signal-to-noise ratio map",
    "alff": "ALFF map",
    "malff": "mALFF map",
    "falff": "fALFF map",
    "reho": "regional homogeneity map",
    "gcor": "global correlation map",
    "seed": "seed correlation map",
}
# How the other entities that all the files share are put.
_ENTITY_PHRASES = {
    "task": "task “{}”",
    "contrast": "contrast “{}”",
    "label": "label {}",
    "hemi": "hemisphere {}",
    "atlas": "{} atlas",
    "seg": "{} parcellation",
    "space": "{} space",
}
# How a connectome's edges were analysed, by their form. Any other form is analysed as it is.
_EDGE_VALUES = {
    "correlation": "as Fisher z-transformed correlations",
    "covariance": "as Fisher z-transformed correlations",
    "counts": "as the cube roots of their weights",
}
_SCALINGS = {
    "robust": "scaled by a robust estimate of their spread",
    "half": "standardised within each training half",
}


def describe_data(results: Results) -> Iterator[str]:
    """Yield the sentence on what was screened, and with which release."""
    against = ""
    if results.applied:
        cohort = counted(len(results.model.support), row_noun(results.model.kind))
        against = f", against a reference cohort of {cohort}"
    yield (
        f"We screened {name_data(results)} for outliers with ours-neuro "
        f"{results.origin.version}{against}."
    )


def name_data(results: Results) -> str:
    """Return a phrase such as "40 T1-weighted images from “Pilot” (MNI152Lin space; …)"."""
    kind = results.model.kind
    n_rows = len(results.ids)
    entities = _shared_entities(results)

    if kind.in_time:
        phrase = f"the {n_rows:,} frames of one run"
    elif kind.network:
        phrase = counted(n_rows, "connectome")
    elif isinstance(kind, TableRows):
        phrase = counted(n_rows, "observation")
    else:
        phrase = counted(n_rows, _map_noun(kind, entities))

    n_people = len(set(results.observations.persons))
    if n_people < n_rows and not kind.in_time:
        phrase += f" of {counted(n_people, 'participant')}"
    if results.origin.name:
        phrase += f" from “{results.origin.name}”"

    details = [
        words.format(entities[key]) for key, words in _ENTITY_PHRASES.items() if key in entities
    ]
    return f"{phrase} ({'; '.join([*details, _describe_features(kind)])})"


def name_maps(results: Results) -> str:
    """Return what the maps or connectomes of an analysis are called, in the plural."""
    kind = results.model.kind
    return "connectomes" if kind.network else f"{_map_noun(kind, _shared_entities(results))}s"


def _shared_entities(results: Results) -> dict[str, str]:
    """Return the BIDS entities, and the "suffix", in which the names of all the files agree."""
    items_by_file = []
    for source in dict.fromkeys(results.observations.sources):
        entities, suffix = parse_name(source.name)
        items_by_file.append({*entities.items(), ("suffix", suffix)})
    return dict(set.intersection(*items_by_file))


def _map_noun(kind: Kind, entities: dict[str, str]) -> str:
    """Return what one of these maps is called: by its name if that tells, or else by its form."""
    for key, nouns in {"stat": _NOUNS_BY_STAT, "suffix": _NOUNS_BY_SUFFIX}.items():
        if entities.get(key) in nouns:
            return nouns[entities[key]]
    if not kind.dense:
        return "sparse map"
    is_surface = isinstance(kind.layout, Layout) and isinstance(kind.layout.space, FreeSurferSpace)
    if is_surface:
        return "surface map"
    return "image" if kind.grid else "map"


def _describe_features(kind: Kind) -> str:
    """Return how many values of each observation were analysed, and what they are."""
    layout = kind.layout
    if isinstance(layout, Columns):
        return (
            _describe_columns(layout)
            if isinstance(kind, TableRows)
            else f"{len(layout.names):,} values each"
        )

    space = layout.space
    phrase = f"{len(layout.locations):,} {locations_noun(space)}"
    if isinstance(space, EdgeSpace):
        return f"{phrase} between {len(space.parcels):,} parcels"
    if isinstance(space, VolumeSpace):
        sizes = nib.affines.voxel_sizes(space.affine_in_mm)
        phrase += f" of {' × '.join(f'{size:.3g}' for size in sizes)} mm"
    return phrase if layout.mask.all() else f"a mask of {phrase}"


def _describe_columns(columns: Columns) -> str:
    """Return the number of a table's variables, with those of its special kinds."""
    special = []
    if columns.quality:
        special.append(counted(len(columns.quality.features), "quality measure"))
    if columns.categories:
        special.append(f"{len(columns.categories):,} categorical or ordinal")
    phrase = counted(len(columns.names), "variable")
    return f"{phrase}, including {joined(special)}" if special else phrase


def describe_preparation(outcome: Outcome) -> Iterator[str]:
    """Yield the sentences on what was done to the values before they were judged."""
    model = outcome.results.model
    # The second opinions take a table's columns as they are, but for the covariates' effects.
    uses_pca = any(opinion.variables.from_pca for opinion in outcome.second_opinions.values())
    if uses_pca or "split-half" in outcome.results.methods.methods:
        yield from _describe_transforms(model)
    yield from _describe_covariates(model)

    # The published rule knows no subgroups.
    if isinstance(outcome.rule, CalibratedRule) or outcome.second_opinions:
        yield from _describe_subgroups(model)


def _describe_transforms(model: Model) -> Iterator[str]:
    """Yield the sentences on the transforms, the missing values and the scaling."""
    layout = model.kind.layout
    if isinstance(layout, Columns):
        features = "Variables"
        n_skewed = 0 if layout.skew is None else int(np.count_nonzero(layout.skew[0]))
        if n_skewed:
            yield f"A shifted logarithm was applied to {counted(n_skewed, 'skewed variable')}."
    else:
        features = locations_noun(layout.space).capitalize()
        if isinstance(layout.space, EdgeSpace):
            yield f"Edges were analysed {_EDGE_VALUES.get(layout.space.form, 'as supplied')}."
        if layout.divides_by_mean:
            yield "Each map was divided by its mean."

    if model.kind.in_time:
        yield "A linear trend and slow cosine drifts were removed."
    if model.options.scale in _SCALINGS:
        yield f"{features} were {_SCALINGS[model.options.scale]}."
    if (model.preprocessing.coverage < 1).any():
        yield (
            "For the screening only, missing values were imputed by their expected values; "
            "the data themselves were not altered."
        )


def _describe_covariates(model: Model) -> Iterator[str]:
    """Yield the sentence on the covariates whose effects were removed, if any were."""
    phrases = {
        term.name: term.name.removesuffix(CATEGORY_SUFFIX)
        + (" (linear)" if term.level is None else " (categorical)")
        for term in model.terms
    }
    if phrases:
        yield f"The effects of {joined(list(phrases.values()))} were removed by robust regression."


def _describe_subgroups(model: Model) -> Iterator[str]:
    """Yield the sentences on what was done about the subgroups that the data showed."""
    subgroups = model.subgroups
    if subgroups and subgroups.mixed_units:
        yield "As their units differed, the maps were each divided by their mean absolute value."
    if subgroups and len(subgroups.sites) > 1:
        yield (
            f"The cohort was found to fall into {len(subgroups.sites)} main subgroups, and the "
            "mean of each was removed."
        )
