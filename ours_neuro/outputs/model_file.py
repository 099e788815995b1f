"""The schema of ``model.npz``. The quoted keys are frozen; the classes may change freely.

To store something new, add a key and read it with a default. To change what a key means, raise
``FORMAT_VERSION`` and add a step to ``migrations.py``.
"""

from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.calibration.significance import Significance
from ours_neuro.causes.base import Diagnosis
from ours_neuro.checks.levels import Counts, Variable
from ours_neuro.checks.measuring import CheckStatistics
from ours_neuro.checks.quality import QualityMeasures
from ours_neuro.checks.row import Moments
from ours_neuro.engine.embedding import Embedding
from ours_neuro.errors import DataError, MissingInputError
from ours_neuro.files import reading, require_file
from ours_neuro.inputs.archive import Record, load_arrays, record_in, save_record
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.ledger import Reading
from ours_neuro.inputs.tables.categories import Category
from ours_neuro.model.fitted import Model, PublishedDistances, Reproducibility, RowResults
from ours_neuro.model.kinds import KINDS
from ours_neuro.options import FitOptions, MethodOptions
from ours_neuro.outputs.anonymous import without_cohort
from ours_neuro.outputs.migrations import from_format_1, from_format_2
from ours_neuro.outputs.names import MODEL
from ours_neuro.outputs.results import Observations, Origin, Results
from ours_neuro.preparation.columns import Columns
from ours_neuro.preparation.covariates import Term
from ours_neuro.preparation.preprocessing import Preprocessing
from ours_neuro.preparation.subgroups import Sampler, Subgroups

FORMAT_VERSION = 3
_HALF_SCALE = 2**14  # brings the entries of a unit vector into the range of float16


class Schema:
    """A class's stored keys. Each is given as ``key=field``, so a renamed field changes no file."""

    def __init__(self, cls: type, /, **fields: "str | tuple[str, Schema]") -> None:
        self.cls = cls
        self.fields = {key: (f, None) if isinstance(f, str) else f for key, f in fields.items()}

    def write(self, value: object) -> Any:
        if value is None:
            return None
        if isinstance(value, list):
            return list(map(self.write, value))
        return {
            key: inner.write(getattr(value, name)) if inner else getattr(value, name)
            for key, (name, inner) in self.fields.items()
        }

    def read(self, record: Record | None, /, **more: Any) -> Any:
        """A field whose key is absent keeps its default."""
        if record is None:
            return None
        if isinstance(record, list):
            return list(map(self.read, record))
        values = {
            name: inner.read(record[key]) if inner and record[key] else record[key]
            for key, (name, inner) in self.fields.items()
            if key in record
        }
        return self.cls(**values | more)


_FIT_OPTIONS = Schema(
    FitOptions,
    n_splits="n_splits",
    split_fraction="split_fraction",
    n_components="n_components",
    scale="scale",
    solver="solver",
    seed="seed",
)
_METHOD_OPTIONS = Schema(
    MethodOptions,
    methods="methods",
    limit_type="limit_type",
    gamma="gamma",
    ogk_scale="ogk_scale",
    ogk_cutoff="ogk_cutoff",
    response="response",
    intercept="intercept",
    tls_weights="tls_weights",
    mcd_centre="mcd_centre",
    mcd_support="mcd_support",
)
_TERM = Schema(Term, name="name", level="level", mean="mean", scale="scale")
_QUALITY = Schema(
    QualityMeasures,
    features="features",
    centres="centres",
    steps="steps",
    adjusted_centres="adjusted_centres",
    adjusted_steps="adjusted_steps",
    families="families",
    words="words",
    has_code="has_code",
    softens="softens",
)
_CATEGORY = Schema(Category, ordinal="ordinal", levels="levels", n_ordered="n_ordered")
_VARIABLE = Schema(
    Variable,
    name="name",
    levels="levels",
    n_ordered="n_ordered",
    discrete="discrete",
    points="points",
    counts="counts",
)
_COUNTS = Schema(Counts, variables=("variables", _VARIABLE), pairs="pairs", rarest="rarest")
_COLUMNS = Schema(
    Columns,
    names="names",
    skew="skew",
    yes_or_no="yes_or_no",
    counts=("counts", _COUNTS),
    quality=("quality", _QUALITY),
)
_PREPROCESSING = Schema(
    Preprocessing,
    centre="centre",
    spread="spread",
    scale="scale",
    coverage="coverage",
    effects="effects",
    projector="projector",
    unit="unit",
)
_EMBEDDING = Schema(
    Embedding,
    coordinates="coordinates",
    leftover="leftover",
    basis_sums="basis_sums",
    n_features="n_features",
    row_weights="row_weights",
)
_MOMENTS = Schema(
    Moments,
    count="count",
    deviations="deviations",
    squares="squares",
    smooth_squares="smooth_squares",
)
_REPRODUCIBILITY = Schema(
    Reproducibility,
    score_r2="score_r2",
    loading_r2="loading_r2",
    variance_explained="variance_explained",
)
_PUBLISHED = Schema(
    PublishedDistances,
    quantiles="quantiles",
    in_sample_od="in_sample_od",
    thresholds="thresholds",
    exceedances="exceedances",
)
_STATISTICS = Schema(
    CheckStatistics, values="values", locations="locations", fingerprints="sketches"
)
_SIGNIFICANCE = Schema(
    Significance,
    p="p_values",
    t="t_values",
    strongest="strongest",
    core="composite_p",
    leader="leader",
)
_DIAGNOSIS = Schema(
    Diagnosis,
    cause="cause",
    sentence="sentence",
    numbers="numbers",
    feature="feature",
    other="other",
    check="check",
    repair="repair",
)
_ROWS = Schema(
    RowResults,
    statistics=("statistics", _STATISTICS),
    significance=("significance", _SIGNIFICANCE),
    distances="distances",
    scores="scores",
    centres="centres",
    fitted="fitted",
    design="design",
    row_spreads="row_spreads",
    gains="gains",
    subgroups="subgroups",
    people="people",
    identity="identity",
)
_SAMPLER = Schema(Sampler, columns="columns", level="level", centre="centre", spread="spread")
_SUBGROUPS = Schema(
    Subgroups,
    sampler=("sampler", _SAMPLER),
    weights="weights",
    thresholds="thresholds",
    parents="parents",
    leaf_labels="leaf_labels",
    counts="counts",
    standings="relative_sizes",
    failures=("failures", _DIAGNOSIS),
    mixed_units="mixed_units",
)
_MODEL = Schema(
    Model,
    options=("options", _FIT_OPTIONS),
    solver="solver",
    n_components="n_components",
    check_keys="check_keys",
    preprocessing=("preprocessing", _PREPROCESSING),
    embedding=("embedding", _EMBEDDING),
    basis="basis",
    axes="axes",
    subgroups=("subgroups", _SUBGROUPS),
    support="support",
    eligible="eligible",
    reference_rows="reference_rows",
    levels="levels",
    groups="groups",
    strata="strata",
    ordinary_gains="ordinary_improvements",
    moments=("moments", _MOMENTS),
    field_moments="map_moments",
    loadings="loadings",
    loading_z="loading_z",
    reproducibility=("reproducibility", _REPRODUCIBILITY),
    published=("published", _PUBLISHED),
    warnings="warnings",
)
_OBSERVATIONS = Schema(
    Observations,
    ids="ids",
    sources="sources",
    numbered="numbered",
    people="people",
    entities="entities",
    n_numbered="n_numbered",
    versions="versions",
)
_ORIGIN = Schema(
    Origin,
    entities="entities",
    dataset="dataset",
    derivatives="derivatives",
    command="command",
    version="version",
    name="name",
)
_RESULTS = Schema(
    Results,
    table="table",
    extras="extras",
    previews="previews",
    gallery="gallery",
    cohort_maps="cohort_maps",
    warnings="warnings",
    notes="notes",
    projections="projections",
    cells="cells",
    covariates_file="covariates_file",
    covariates_id="covariates_id",
)


def save_model_file(path: Path, results: Results) -> Path:
    results = without_cohort(results) if results.applied else results
    model, places = results.model, results.model.kind.layout
    record = _RESULTS.write(results) | {
        "model": _MODEL.write(model),
        "rows": _write_rows(model.rows),
        "terms": list(map(_TERM.write, model.terms)),
        "kind": model.kind.name,
        "cohort": _OBSERVATIONS.write(results.cohort),
        "origin": _ORIGIN.write(results.origin),
        "methods": _METHOD_OPTIONS.write(results.methods),
        "reading": results.reading.record(),
    }
    weights = model.embedding.row_weights
    if model.basis is not None and weights is not None and len(model.basis) < weights.shape[1]:
        # It is most of the file, and being cut short changes far more than half precision does.
        record["model"]["basis"] = (model.basis * _HALF_SCALE).astype(np.float16)
    if isinstance(places, Layout):
        record["layout"] = places.record()
    else:
        record["columns"] = _COLUMNS.write(places)
        record["categories"] = {n: _CATEGORY.write(each) for n, each in places.categories.items()}
    if results.applied:
        record["new"] = _OBSERVATIONS.write(results.observations)
        record["new_rows"] = _write_rows(results.rows)
    return save_record(path, record, FORMAT_VERSION)


def load_model_file(path: Path) -> Results:
    require_file(path)
    with reading(path, "a model that ours-neuro saved"):
        arrays = load_arrays(path)
        version = int(arrays["format_version"])
        if version > FORMAT_VERSION:
            raise DataError(
                f"{path}: saved in format {version}, which is newer than this release reads "
                f"({FORMAT_VERSION}). Upgrade ours-neuro."
            )
        record = from_format_1(arrays) if version == 1 else record_in(arrays)
        return _results(from_format_2(record) if version <= 2 else record)


def _results(record: Record) -> Results:
    categories = {name: _CATEGORY.read(c) for name, c in record.get("categories", {}).items()}
    places = (
        Layout.from_record(record["layout"])
        if "layout" in record
        else _COLUMNS.read(record["columns"], categories=categories)
    )
    if (basis := record["model"]["basis"]) is not None and basis.dtype == np.float16:
        record["model"]["basis"] = basis.astype(np.float32) / _HALF_SCALE
    terms = list(map(_TERM.read, record["terms"]))
    kind, rows = KINDS[record["kind"]](places), _read_rows(record["rows"])
    model = _MODEL.read(record["model"], kind=kind, terms=terms, rows=rows)
    cohort, origin, methods = _observations(record["cohort"]), record["origin"], record["methods"]
    roots = {key: Path(origin[key]) for key in ("dataset", "derivatives") if origin[key]}
    return _RESULTS.read(
        record,
        model=model,
        cohort=cohort,
        observations=_observations(record["new"]) if "new" in record else cohort,
        rows=_read_rows(record["new_rows"], are_new=True) if "new" in record else model.rows,
        origin=_ORIGIN.read(origin | roots),
        reading=Reading.from_record(record["reading"]) if "reading" in record else Reading(),
        methods=_METHOD_OPTIONS.read(methods | {"methods": tuple(methods["methods"])}),
    )


def _write_rows(rows: RowResults) -> Record:
    diagnoses = [[row, _DIAGNOSIS.write(each)] for row, each in rows.diagnoses.items()]
    return _ROWS.write(rows) | {"diagnoses": diagnoses}


def _read_rows(record: Record, are_new: bool = False) -> RowResults:
    diagnoses = {row: _DIAGNOSIS.read(each) for row, each in record["diagnoses"]}
    return _ROWS.read(record, diagnoses=diagnoses, are_new=are_new)


def _observations(record: Record) -> Observations:
    return _OBSERVATIONS.read(record | {"sources": list(map(Path, record["sources"]))})


def models_in(out_dir: Path) -> list[Path]:
    if paths := sorted(out_dir.glob(MODEL.pattern.format(prefix="*"))):
        return paths
    raise MissingInputError(f"{out_dir}: no group/model.npz here. Give an earlier run's output.")
