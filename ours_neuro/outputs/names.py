"""The name of every output, and the description of the dataset that holds them.

Several analyses may share an output folder. The `prefix` tells them apart: it is an analysis's BIDS
entities with a trailing underscore, such as "task-rest_stat-tsnr_", or else is empty.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

from ours_neuro import __version__
from ours_neuro.files import write_json, write_text
from ours_neuro.inputs.bids.companions import has_other_desc
from ours_neuro.inputs.bids.names import REPEAT_ENTITIES, build_name, parse_name
from ours_neuro.options import FEATURES

NAME = "ours-neuro"  # of the program, as GeneratedBy gives it
_TWO_DESCS = re.compile(r"(desc-[A-Za-z0-9+]+)_desc-")
# The BIDS datatype folders that an output takes over from its source.
_DATATYPES = ("anat", "func", "dwi", "perf", "pet")
# How many of an id's last characters go into a file name. It leaves room for the rest of the name
# within the usual limit of 255 bytes.
_MAX_ID_LENGTH = 100
# The outputs that the BIDS validator does not know. It wants folders without a trailing slash.
_BIDSIGNORE_PATTERNS = [
    "group",
    "maps",
    "figures",
    "viewer",
    "*report.html",
    "*methods.md",
    "index.html",
    "influence.html",
    "people.tsv",
    "*decisions.tsv",
    "*_statmap.*",
    "*_boldmap.*",
    "*_outliers.*",
    "*_timeseries.*",
]


@dataclass(frozen=True)
class Output:
    """A file of one analysis, or of the whole output folder.

    Attributes
    ----------
    pattern : str
        The path within the output folder, as a format string. That of a map has no extension,
        since the map's format adds one.
    description : str
        The text for the file's sidecar.
    """

    pattern: str
    description: str = ""

    def at(self, folder: Path, prefix: str = "", **placeholders: str) -> Path:
        """Return the file's path in `folder`, with the pattern filled in."""
        name = self.pattern.format(prefix=prefix, **placeholders)
        # A BIDS name has only one desc, so the analysis's desc and the file's are joined.
        return folder / _TWO_DESCS.sub(r"\1", name)


@dataclass(frozen=True)
class RunOutput:
    """A file of one BOLD run, named with the run's entities and with these parts of a BIDS name."""

    suffix: str
    desc: str = ""
    extension: str = ""

    @property
    def glob(self) -> str:
        """The pattern that finds this file of every run in an output folder."""
        return f"sub-*/**/*{self.desc}_{self.suffix}{self.extension}"

    def at(self, folder: Path, bold: Path, **entities: str) -> Path:
        """Return the file's path in `folder` for the run `bold`, with `entities` added."""
        run_entities, _ = parse_name(bold.name)
        run_desc = run_entities.pop("desc", "preproc")

        # The run's desc is kept only where it tells two forms of the same run apart.
        desc = self.desc
        if run_desc != "preproc" and has_other_desc(bold):
            desc = run_desc + desc
        if desc:
            entities["desc"] = desc

        name = build_name(run_entities | entities, self.suffix) + self.extension
        return folder / _subject_folder(run_entities, bold) / name


# The files of the output folder as a whole, which all its analyses share.
DATASET_DESCRIPTION = Output("dataset_description.json")
BIDSIGNORE = Output(".bidsignore")
INDEX = Output("index.html")  # each person's verdicts across the analyses
PEOPLE_ACROSS_ANALYSES = Output("people.tsv")  # the same as a table
MOTION = Output("group/motion.tsv", "A row for each run, with its head motion.")
MISSING = Output("group/missing.tsv", "What each person lacks, or has unlike the others.")
STUDY = Output("group/study.json")  # what the index needs to be made again

# The tables and the model of one analysis.
FILE_LIST = Output("group/.{prefix}files.json")  # what a run wrote, so that a rerun can remove it
MODEL = Output("group/{prefix}model.npz")
OUTLIERS = Output("group/{prefix}outliers.tsv")
INPUTS = Output(
    "group/{prefix}inputs.tsv",
    "Every file and table row that was given: whether it was analysed, excluded or skipped, and "
    "why.",
)
PEOPLE = Output(
    "group/{prefix}people.tsv", "A row for each person, with the verdicts on their scans."
)
SPIKES = Output("group/{prefix}spikes.tsv")
REPRODUCIBILITY = Output(
    "group/{prefix}reproducibility.tsv",
    "Median R² between the halves over the splits, with the 2.5% and 97.5% points.",
)
CONTRIBUTIONS = Output(
    "group/{prefix}contributions.tsv",
    "Each cell as a z-score: for its column or given its row, whichever is larger.",
)

# The maps of one analysis.
MASK = Output("group/{prefix}desc-analysis_mask", "The voxels analysed.")
CENTRE = Output("group/{prefix}desc-centre_statmap", "The median map.")
SPREAD = Output("group/{prefix}desc-spread_statmap", "The MAD, as a standard deviation.")
COVERAGE = Output("group/{prefix}desc-coverage_statmap", "The share of maps with data.")
COHORT_MAPS = {
    "sd": Output(
        "group/{prefix}desc-sd_statmap",
        "The root mean square of everyone's predicted SD (score distance) map: where the cohort "
        "varies in the patterns that it shares.",
    ),
    "od": Output(
        "group/{prefix}desc-od_statmap",
        "The root mean square of everyone's predicted OD (orthogonal distance) map: where "
        "observations differ in ways of their own.",
    ),
}
LOADINGS = Output("group/{prefix}desc-loadings_statmap", "One volume per kept component.")
LOADING_Z = Output(
    "group/{prefix}desc-loadingsz_statmap", "Loadings over their split-half scatter."
)
# The descriptions of an observation's maps, by their desc. `map_stems` says where they go.
ROW_MAPS = {
    "sd": "Predicted SD map: the part of the observation that the reproducible components fit.",
    "od": "Predicted OD map: what those components leave unexplained.",
    "sdz": "The SD map over its usual spread in the cohort.",
    "odz": "The OD map (smoothed, in a volume) over its usual spread in the cohort.",
}

# The report of one analysis.
REPORT = Output("{prefix}report.html")
METHODS = Output("{prefix}methods.md")
DECISIONS = Output("{prefix}decisions.tsv")  # the user's: it is read, and never written or removed
VIEWER_COHORT = Output("viewer/{prefix}cohort.js")
VIEWER_SCAN = Output("viewer/{prefix}scan-{row}.js")
FIGURE = Output("figures/{prefix}{name}.{extension}")
# Every figure that a report may have, so that `review` can remove one that no longer applies.
FIGURE_NAMES = (
    "sd-od",
    "loadings",
    "traces",
    "covariates",
    "distances",
    "reproducibility",
    "overlap",
    "agreement",
    "limits-1",
    "ogk-1",
    "ogk-2",
    "mcd-1",
    "forward-search-1",
    "tls-1",
)

# The files of the command `influence`.
INFLUENCE = Output("group/influence.tsv")
INFLUENCE_PAGE = Output("influence.html")
INFLUENCE_FIGURES = ("t-maps", "influence")
INFLUENCE_INPUTS = Output("group/desc-influence_inputs.tsv")
T_MAPS = {
    "all": Output("group/stat-t_desc-all_statmap", "t of the group model, with every scan."),
    "kept": Output("group/stat-t_desc-kept_statmap", "t of the group model, without the excluded."),
}

# The files of one BOLD run, from the participant level.
FEATURE_MAP = RunOutput(suffix="boldmap")
RUN_OUTLIERS = RunOutput(suffix="outliers", desc="volumes", extension=".tsv")
RUN_REPORT = RunOutput(suffix="report", desc="volumes", extension=".html")
RUN_SPIKES = RunOutput(suffix="timeseries", desc="spikes", extension=".tsv")


def decision_files(folder: Path) -> list[Path]:
    """Return the files of decisions that a user has put in an output folder or in its group/."""
    pattern = DECISIONS.pattern.format(prefix="*")
    return sorted([*folder.glob(pattern), *folder.glob(f"group/{pattern}")])


def verdict_files(folder: Path, prefix: str) -> list[Path]:
    """Return the optional files that show verdicts, whether or not they exist."""
    paths = [REPORT.at(folder, prefix), SPIKES.at(folder, prefix)]
    for name, extension in product(FIGURE_NAMES, ("png", "pdf")):
        paths.append(FIGURE.at(folder, prefix, name=name, extension=extension))
    return paths


def influence_report_files(folder: Path) -> list[Path]:
    """Return the page and the figures of `influence`, whether or not they exist."""
    figures = product(INFLUENCE_FIGURES, ("png", "pdf"))
    paths = [FIGURE.at(folder, name=name, extension=extension) for name, extension in figures]
    return [INFLUENCE_PAGE.at(folder), *paths]


def viewer_scans(folder: Path, prefix: str) -> dict[int, Path]:
    """Return the existing files of the viewer's scans, by their rows."""
    start, _, end = VIEWER_SCAN.at(Path(), prefix, row="*").name.partition("*")
    paths = VIEWER_COHORT.at(folder, prefix).parent.glob(f"{start}*{end}")
    by_number = {path.name.removeprefix(start).removesuffix(end): path for path in paths}
    return {int(number): path for number, path in by_number.items() if number.isdecimal()}


def frame_files(table: Path) -> list[Path]:
    """Return a run's table of verdicts and the files that go with it, whether or not they exist."""
    prefix = table.name.removesuffix(RUN_OUTLIERS.suffix + RUN_OUTLIERS.extension)
    up_to_desc = prefix.removesuffix(RUN_OUTLIERS.desc + "_")
    spikes_name = f"{up_to_desc}{RUN_SPIKES.desc}_{RUN_SPIKES.suffix}{RUN_SPIKES.extension}"
    return [
        table,
        sidecar_path(table),
        table.with_name(spikes_name),
        *verdict_files(table.parent, prefix),
    ]


def feature_files(table: Path) -> list[Path]:
    """Return the existing feature maps, and their sidecars, of the run that has this table."""
    entities, _ = parse_name(table.name)
    run_desc = entities.pop("desc").removesuffix(RUN_OUTLIERS.desc)
    if run_desc:
        entities["desc"] = run_desc

    stems = {build_name(entities | {"stat": feature}, FEATURE_MAP.suffix) for feature in FEATURES}
    return [path for path in table.parent.glob("sub-*") if path.name.partition(".")[0] in stems]


def sidecar_path(path: Path) -> Path:
    """Return the JSON sidecar's path for a table, or for a map's path without its extension."""
    return path.with_name(path.name.removesuffix(".tsv") + ".json")


def _subject_folder(entities: Mapping[str, str], source: Path) -> Path:
    """Return the relative folder `sub-*/[ses-*/]datatype` for an output of this source."""
    levels = [f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities]
    datatype = source.parent.name if source.parent.name in _DATATYPES else "func"
    return Path(*levels, datatype)


def map_stems(ids: Sequence[str], sources: Sequence[Path], desc: str, prefix: str) -> list[Path]:
    """Return the relative path, without an extension, of each observation's map with this desc.

    The maps get BIDS names under `sub-*/` if every id has a subject and the ids' entities tell
    them all apart. Otherwise they go into `maps/`.
    """
    entities_by_row = [parse_name(id_)[0] for id_ in ids]
    n_distinct = len({tuple(entities.items()) for entities in entities_by_row})
    if n_distinct == len(ids) and all("sub" in entities for entities in entities_by_row):
        return _bids_map_stems(entities_by_row, sources, desc, prefix)
    return [Path("maps", f"{prefix}{name}_desc-{desc}_statmap") for name in _safe_file_names(ids)]


def _bids_map_stems(
    entities_by_row: Sequence[dict[str, str]], sources: Sequence[Path], desc: str, prefix: str
) -> list[Path]:
    """Return the maps' stems under `sub-*/`, with the entities of the scan and of the analysis."""
    # Two analyses may share a scan, and must not write the same map. An entity such as the
    # analysis's session would be hidden by the scan's, so it moves into the desc.
    analysis_entities, _ = parse_name(prefix)
    selection = ""
    for key in REPEAT_ENTITIES:
        if key in analysis_entities:
            selection += key + analysis_entities.pop(key)

    stems = []
    for scan_entities, source in zip(entities_by_row, sources, strict=True):
        inherited_desc = analysis_entities.get("desc", scan_entities.get("desc", ""))
        entities = analysis_entities | scan_entities | {"desc": inherited_desc + selection + desc}
        stems.append(_subject_folder(scan_entities, source) / build_name(entities, "statmap"))
    return stems


def _safe_file_names(ids: Sequence[str]) -> list[str]:
    """Return a name for each id that is safe in a path, and unique even where case is ignored."""
    names = [re.sub(r"[^\w.+-]+", "_", id_)[-_MAX_ID_LENGTH:].lstrip(".-") for id_ in ids]
    if len({name.lower() for name in names}) < len(names):
        return [f"{row}_{name}" for row, name in enumerate(names)]
    return names


def source_uri(path: Path, dataset: Path | None, out_dir: Path | None = None) -> str:
    """Return how a sidecar refers to a file: by a BIDS URI if it lies in one of the two folders."""
    roots = {"": out_dir, "source": dataset}  # by their names in a BIDS URI
    for name, root in roots.items():
        if root and path.is_relative_to(root):
            return f"bids:{name}:{path.relative_to(root).as_posix()}"
    return path.as_uri() if path.is_absolute() else str(path)  # data in memory has only a name


def describe_dataset(folder: Path, dataset: Path | None) -> None:
    """Write the files that make `folder` a BIDS derivative, with a link to the source `dataset`."""
    description: dict[str, object] = {
        "Name": "Split-half PCA outlier detection",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": NAME, "Version": __version__}],
    }
    if dataset:
        description["DatasetLinks"] = {"source": dataset.as_uri()}
    write_json(DATASET_DESCRIPTION.at(folder), description)
    write_bidsignore(folder)


def write_bidsignore(folder: Path) -> None:
    write_text(BIDSIGNORE.at(folder), "\n".join(_BIDSIGNORE_PATTERNS) + "\n")
