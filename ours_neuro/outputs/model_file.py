"""The schema of ``model.npz``. The quoted keys are frozen; the classes may change freely.

To store something new, add a key and read it with a default. To change what a key means, raise
``FORMAT_VERSION`` and add a step to ``migrations.py``.
"""

from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.calibration.significance import Significance
from ours_neuro.checks.levels import Counts, Variable
from ours_neuro.checks.measuring import CheckStatistics
from ours_neuro.checks.quality import QualityMeasures
from ours_neuro.checks.row import Moments
from ours_neuro.diagnoses.diagnosis import Diagnosis
from ours_neuro.engine.embedding import Embedding
from ours_neuro.errors import DataError, MissingInputError
from ours_neuro.files import reading, require_file
from ours_neuro.inputs.archive import Record, load_arrays, record_in, save_record
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.images.meshes import Mesh
from ours_neuro.inputs.ledger import Reading
from ours_neuro.inputs.tables.categories import Category
from ours_neuro.model.fitted import Model, PublishedDistances, Reproducibility, RowResults
from ours_neuro.model.kinds import KINDS
from ours_neuro.options import FitOptions, MethodOptions
from ours_neuro.outputs.anonymous import without_cohort
from ours_neuro.outputs.migrations import from_format_1, from_format_2
from ours_neuro.outputs.names import MODEL
from ours_neuro.outputs.results import Observations, Origin, Results, Timeline
from ours_neuro.preparation.columns import Columns
from ours_neuro.preparation.covariates import Term
from ours_neuro.preparation.preprocessing import Preprocessing
from ours_neuro.preparation.sampler import Sampler
from ours_neuro.preparation.subgroups import Subgroups

# The format that this release writes. It reads all the earlier ones.
FORMAT_VERSION = 3
# This power of two brings the entries of a unit vector into the precise range of float16.
_HALF_SCALE = 2**14


class Schema:
    """The keys under which the fields of a dataclass are stored.

    Each is given as ``key="field"``, so that a renamed field changes no file. A field that holds
    another dataclass, or a list of them, is given as ``key=("field", its_schema)``.

    ``elsewhere`` names the fields that the functions below store by hand, or leave out on
    purpose. A field that is named nowhere is refused, as it would reload as its default.
    """

    def __init__(
        self, cls: type, elsewhere: Collection[str] = (), /, **keys: "str | tuple[str, Schema]"
    ) -> None:
        self.cls = cls
        self.keys = {
            key: (target, None) if isinstance(target, str) else target
            for key, target in keys.items()
        }
        named = {name for name, _ in self.keys.values()} | set(elsewhere)
        mismatched = named ^ {field.name for field in fields(cls)}
        if mismatched:
            raise TypeError(
                f"{cls.__name__} and its schema in outputs/model_file.py differ in: "
                f"{', '.join(sorted(mismatched))}."
            )

    @classmethod
    def of_options(cls, group: type) -> "Schema":
        """Return the schema of a group of options. Their names are public, and so are the keys."""
        return cls(group, **{field.name: field.name for field in fields(group)})

    def write(self, value: object) -> Any:
        """Return the record of an instance, a list of records for a list, or None for None."""
        if value is None:
            return None
        if isinstance(value, list):
            return [self.write(item) for item in value]
        record = {}
        for key, (name, inner_schema) in self.keys.items():
            content = getattr(value, name)
            record[key] = inner_schema.write(content) if inner_schema else content
        return record

    def read(self, record: Record | None, /, **by_hand: Any) -> Any:
        """Return what ``write`` was given. A field whose key is absent keeps its default.

        ``by_hand`` has the values of the fields that are stored elsewhere.
        """
        if record is None:
            return None
        if isinstance(record, list):
            return [self.read(item) for item in record]
        values = {}
        for key, (name, inner_schema) in self.keys.items():
            if key in record:
                content = record[key]
                values[name] = inner_schema.read(content) if inner_schema and content else content
        return self.cls(**values | by_hand)


_FIT_OPTIONS = Schema.of_options(FitOptions)
_METHOD_OPTIONS = Schema.of_options(MethodOptions)
_TERM = Schema(Term, name="name", level="level", mean="mean", scale="scale")
_QUALITY = Schema(
    QualityMeasures,
    features="features",
    centres="centres",
    steps="signed_spreads",
    adjusted_centres="adjusted_centres",
    adjusted_steps="adjusted_signed_spreads",
    families="families",
    words="phrases",
    has_code="has_code",
    softens="softens",
    family_weights="family_weights",
    divisors="divisors",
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
    ["categories"],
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
    ["limits"],  # only the rows that made the moments need them
    count="n_rows",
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
    severity="severity",
    severity_by_check="severity_by_check",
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
    ["diagnoses", "are_new"],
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
_SAMPLER = Schema(
    Sampler, columns="columns", level="typical_magnitude", centre="centre", spread="spread"
)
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
    ["kind", "terms", "rows"],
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
    ordinary_gains="ordinary_figures",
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
    versions="checksums",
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
_MESH = Schema(Mesh, side="side", points="points", triangles="triangles", locations="locations")
_TIMELINE = Schema(
    Timeline, carpet="carpet", is_start_up="is_start_up", tr="tr", fd_threshold="fd_threshold"
)
_RESULTS = Schema(
    Results,
    ["model", "cohort", "observations", "rows", "origin", "methods", "reading", "covariate_table"],
    table="table",
    extras="extras",
    previews="previews",
    gallery="gallery",
    cohort_maps="cohort_maps",
    warnings="warnings",
    notes="notes",
    meshes=("meshes", _MESH),
    projections="projections",
    cells="cells",
    covariates_file="covariates_file",
    covariates_id="covariates_id",
    timeline=("timeline", _TIMELINE),
)


def save_model_file(path: Path, results: Results) -> Path:
    """Write the results in the current format, and return the path."""
    if results.applied:
        results = without_cohort(results)
    model = results.model
    layout = model.kind.layout
    record = _RESULTS.write(results) | {
        "model": _MODEL.write(model),
        "rows": _write_rows(model.rows),
        "terms": _TERM.write(model.terms),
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
    if isinstance(layout, Layout):
        record["layout"] = layout.record()
    else:
        record["columns"] = _COLUMNS.write(layout)
        record["categories"] = {
            name: _CATEGORY.write(category) for name, category in layout.categories.items()
        }
    if results.applied:
        record["new"] = _OBSERVATIONS.write(results.observations)
        record["new_rows"] = _write_rows(results.rows)
    return save_record(path, record, FORMAT_VERSION)


def load_model_file(path: Path) -> Results:
    """Return the results that this release or any earlier one saved."""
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
        if version <= 2:
            record = from_format_2(record)
        return _read_results(record)


def _read_results(record: Record) -> Results:
    """Return the results in a record of the current format."""
    model = _read_model(record)
    cohort = _read_observations(record["cohort"])
    if "new" in record:
        observations = _read_observations(record["new"])
        rows = _read_rows(record["new_rows"], are_new=True)
    else:
        observations = cohort
        rows = model.rows

    origin = record["origin"]
    folders = {key: Path(origin[key]) for key in ("dataset", "derivatives") if origin[key]}
    return _RESULTS.read(
        record,
        model=model,
        cohort=cohort,
        observations=observations,
        rows=rows,
        origin=_ORIGIN.read(origin | folders),
        reading=Reading.from_record(record["reading"]) if "reading" in record else Reading(),
        methods=_read_options(_METHOD_OPTIONS, record["methods"]),
    )


def _read_model(record: Record) -> Model:
    """Return the fitted model in a record, with its kind and the cohort's rows."""
    if "layout" in record:
        layout = Layout.from_record(record["layout"])
    else:
        stored = record.get("categories", {})
        categories = {name: _CATEGORY.read(category) for name, category in stored.items()}
        layout = _COLUMNS.read(record["columns"], categories=categories)

    basis = record["model"]["basis"]
    if basis is not None and basis.dtype == np.float16:
        basis = basis.astype(np.float32) / _HALF_SCALE
    return _MODEL.read(
        record["model"],
        options=_read_options(_FIT_OPTIONS, record["model"]["options"]),
        basis=basis,
        kind=KINDS[record["kind"]](layout),
        terms=_TERM.read(record["terms"]),
        rows=_read_rows(record["rows"]),
    )


def _read_options(schema: Schema, record: Record) -> Any:
    """Return a group of options. JSON has turned their tuples into lists."""
    tuples = {key: tuple(value) for key, value in record.items() if isinstance(value, list)}
    return schema.read(record | tuples)


def _write_rows(rows: RowResults) -> Record:
    """Return the record of the rows. Diagnoses are stored as pairs, since JSON's keys are text."""
    pairs = [[row, _DIAGNOSIS.write(diagnoses)] for row, diagnoses in rows.diagnoses.items()]
    return _ROWS.write(rows) | {"diagnoses": pairs}


def _read_rows(record: Record, are_new: bool = False) -> RowResults:
    diagnoses = {row: _DIAGNOSIS.read(stored) for row, stored in record["diagnoses"]}
    return _ROWS.read(record, diagnoses=diagnoses, are_new=are_new)


def _read_observations(record: Record) -> Observations:
    return _OBSERVATIONS.read(record, sources=[Path(source) for source in record["sources"]])


def models_in(out_dir: Path) -> list[Path]:
    """Return the model file of each analysis in an output folder, or refuse one that has none."""
    paths = sorted(out_dir.glob(MODEL.pattern.format(prefix="*")))
    if not paths:
        raise MissingInputError(
            f"{out_dir}: no group/model.npz here. Give an earlier run's output."
        )
    return paths
