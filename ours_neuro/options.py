"""Every option of a run, each declared once. ``declaration.py`` says what is derived from it.

The fields' names are public: they are the names of the Nipype traits and of the keys in saved
files. This module imports nothing heavy, so that ``--help`` is instant.
"""

import argparse
import re
from dataclasses import dataclass
from pathlib import Path

from ours_neuro.declaration import option, require, require_choice, require_declared_choices

SCALES = ("none", "robust", "half")
SOLVERS = ("auto", "exact", "randomized", "sketch")
RULES = ("calibrated", "published")
MAP_CHOICES = ("flagged", "all", "none")
CLUSTERS = ("slurm", "pbs", "sge", "lsf")
FEATURES = ("tsnr", "alff", "malff", "falff", "reho", "gcor", "seed")
METHODS = ("split-half", "limits", "ogk", "mcd", "forward-search", "tls")
LIMIT_TYPES = ("ddmoments", "ddrobust", "chisq", "jm")
OGK_SCALES = ("tau", "mad")
MCD_CENTRES = ("robust", "mean")
TLS_WEIGHTS = ("gram", "identity")
ROWS = ("frames", "parcels")
VALUES = ("correlation", "covariance", "fisher-z", "counts", "other")
OBSERVATIONS = ("row", "column", "file")
COMBINATIONS = ("stack", "join")

# A hundred times the default. More splits change no result, and are most likely a slip.
MAX_SPLITS = 100_000

# What a pattern of --link has filled in for each row, such as {sub}.
LINK_PLACEHOLDER = re.compile(r"\{([a-z]+)\}")

_LIMIT = re.compile(
    r"""\s* (?P<name> [^<>=!]* [^<>=!\s] )
        \s* (?P<test> >= | <= | == | != | [<>=] )
        \s* (?P<value> [^<>=]* [^<>=\s] ) \s*""",
    re.VERBOSE,
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_QUOTED = re.compile('["\'`“‘]([^"`“”]+)["\'`”’]')
_BYTES_IN = {"M": 2**20, "G": 2**30, "T": 2**40}


def memory_size(text: str) -> int:
    """Return the bytes in a size such as 1.5G or 800M."""
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([MGT])i?B?", text, re.IGNORECASE)
    if not match or float(match[1]) == 0:
        raise argparse.ArgumentTypeError(
            f"give a size with its unit, as 1.5G or 800M; got {text!r}"
        )
    return int(float(match[1]) * _BYTES_IN[match[2].upper()])


def component_count(text: str) -> int | None:
    """Return the number of components in a flag's text, or None for "auto"."""
    return None if text == "auto" else int(text)


def is_web_address(text: str) -> bool:
    return text.lower().startswith(("http://", "https://"))


def link_pattern(text: str) -> str:
    """Return a pattern of --link that holds in any working directory.

    The word "none" is how `review` is told to drop the earlier ones.
    """
    if text == "none" or is_web_address(text):
        return text
    # The pattern is given in quotes, so the shell has not expanded a ~.
    path = Path(text).expanduser() if text.startswith("~/") else Path(text)
    return str(path.absolute())


def _unquoted(text: str) -> str:
    match = _QUOTED.fullmatch(text)
    return match[1] if match else text


class _Group:
    """A group of options, which refuses a value that is none of an option's choices."""

    def __post_init__(self) -> None:
        require_declared_choices(self)


@dataclass(frozen=True)
class InputOptions(_Group):
    """Which observations and voxels enter the analysis, and how their files are read."""

    mask: Path | None = option(None, "voxels to analyse (default: those that most maps cover)")
    resample: bool = option(False, "bring other grids to the mask's or the commonest")
    skip_bad_files: bool = option(
        False, "go on without files that cannot be read", cohort_only=True
    )
    exclude: tuple[Path, ...] = option(
        (),
        "ids to leave out, as the report exports them; may be repeated",
        metavar="FILE",
        one_per_flag=True,
        cohort_only=True,
    )
    mesh: tuple[Path, ...] = option(
        (), "to draw surface maps on, left before right (fsaverage needs none)", metavar="FILE"
    )
    pool: bool = option(
        False, "go on although the files hold different quantities", cohort_only=True
    )
    volume: str | None = option(
        None,
        "the map to take from each file: its number from 0, or its AFNI label",
        metavar="N",
        cohort_only=True,
    )
    within: Path | None = option(None, "a further mask, which bounds a run's own", flag=None)

    # These say how connectomes are read. With None, the cohort's files decide.
    rows: str | None = option(
        None, "what the rows of a time series are", choices=ROWS, cohort_only=True
    )
    values: str | None = option(None, "what the matrices hold", choices=VALUES, cohort_only=True)
    matrix: str | None = option(
        None, "which matrix of each .mat file", metavar="NAME", cohort_only=True
    )


@dataclass(frozen=True)
class TableOptions(_Group):
    """What a table's columns are. Each entry is a name, or a pattern such as ``lh_*``."""

    categorical: tuple[str, ...] = option((), "columns of levels without an order", metavar="NAME")
    ordinal: tuple[str, ...] = option(
        (),
        "columns of ranks; give words their order, as stage:mild,moderate,severe",
        metavar="NAME",
    )
    higher_is_worse: tuple[str, ...] = option(
        (), "quality measures, beside those that are known by their names", metavar="NAME"
    )
    lower_is_worse: tuple[str, ...] = option(
        (), "quality measures in which a low value is bad", metavar="NAME"
    )

    # These say how the files are laid out. With None, the files decide.
    observation: str | None = option(
        None, "whether each is a row, a column or a file", choices=OBSERVATIONS
    )
    combine: str | None = option(
        None, "put tables below each other, or side by side", choices=COMBINATIONS
    )


@dataclass(frozen=True)
class DesignOptions(_Group):
    """The study design. The names are those of columns in the ``covariates`` table."""

    covariates: Path | None = option(None, "a table such as participants.tsv", metavar="FILE")
    adjust: tuple[str, ...] = option((), "covariates whose effects are removed", metavar="COLUMN")
    group_by: str | None = option(
        None, "families to keep in one half (default: each person)", metavar="COLUMN"
    )
    stratify_by: str | None = option(
        None, "share these levels evenly between the halves", metavar="COLUMN"
    )
    covariates_id: str | None = option(
        None, "the covariates' ids (default: the column that matches)", metavar="COLUMN"
    )
    person: str | None = option(None, "who is who (default: the sub- entity)", metavar="COLUMN")


@dataclass(frozen=True)
class FitOptions(_Group):
    """How the split-half PCA is fitted."""

    n_splits: int = option(1000, "number of splits (default: {default})", metavar="N")
    split_fraction: float = option(
        0.5, "first half's share (default: {default})", metavar="F", cohort_only=True
    )
    n_components: int | None = option(
        None,
        "components kept (default: auto, the reproducible ones)",
        metavar="K",
        parse=component_count,
        cohort_only=True,
    )
    scale: str = option(
        "none",
        "column scaling (default: none for maps, robust for tables and runs)",
        choices=SCALES,
        cohort_only=True,
    )
    solver: str = option(
        "auto", "default: auto, by shape and memory", choices=SOLVERS, cohort_only=True
    )
    seed: int = option(0, "for the splits (default: {default})")

    def __post_init__(self) -> None:
        require(1 <= self.n_splits <= MAX_SPLITS, "n_splits", f"1 to {MAX_SPLITS}", self.n_splits)
        require(0 < self.split_fraction < 1, "split_fraction", "in (0, 1)", self.split_fraction)
        if self.n_components is not None:
            require(self.n_components >= 0, "n_components", "0 or more", self.n_components)
        require(self.seed >= 0, "seed", "0 or more", self.seed)
        super().__post_init__()


@dataclass(frozen=True)
class Limit:
    """A fixed limit on one column, such as fd_mean>0.2."""

    name: str
    test: str
    value: str

    @classmethod
    def parse(cls, text: str, flag: str = "--flag-if") -> "Limit":
        """Return the limit that this text states, or refuse the text. It is never evaluated.

        The name and the value may be in quotes, as in pandas' queries.
        """
        allowed = "in quotes, and like 'fd_mean>0.2'"
        match = _LIMIT.fullmatch(text)
        require(match is not None, flag, allowed, text)
        assert match

        test = "==" if match["test"] == "=" else match["test"]
        limit = cls(_unquoted(match["name"]), test, _unquoted(match["value"]))
        # Words have no order, so only == and != can compare them.
        require(limit.number is not None or not limit.is_ordering, flag, allowed, text)
        return limit

    @property
    def is_ordering(self) -> bool:
        """Whether the limit asks if a value is larger or smaller, and not if it is equal."""
        return self.test not in ("==", "!=")

    @property
    def number(self) -> float | None:
        """The value as a number, or None if it is a word."""
        return float(self.value) if _NUMBER.fullmatch(self.value) else None

    def __str__(self) -> str:
        return f"{self.name} {self.test} {self.value}"


@dataclass(frozen=True)
class VerdictOptions(_Group):
    """How numbers become verdicts. Changing these needs no new fit."""

    rule: str = option(
        "calibrated", "the decision rule (default: {default})", choices=RULES, cohort_only=True
    )
    alpha: float = option(0.05, "false discovery rate among outliers (default: {default})")
    flag_if: tuple[str, ...] = option(
        (),
        "fixed limits on covariates, columns or our measures, as 'fd_mean>0.2'",
        metavar="LIMIT",
        cohort_only=True,
    )
    atlas: tuple[Path, ...] = option(
        (),
        "a label image, and perhaps a file of its regions' names, by which locations are named",
        metavar="FILE",
        cohort_only=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        require(0 < self.alpha < 1, "alpha", "in (0, 1)", self.alpha)
        # `review` remembers the atlas, and may be run from another folder.
        object.__setattr__(self, "atlas", tuple(Path(path).absolute() for path in self.atlas))
        files = [str(path) for path in self.atlas]
        require(len(files) <= 2, "--atlas", "one label image, and at most one file of names", files)
        _ = self.limits  # refuses a limit that cannot be parsed

    @property
    def limits(self) -> list[Limit]:
        """The parsed limits. The word "none" is how `review` is told to drop the earlier ones."""
        return [Limit.parse(text) for text in self.flag_if if text != "none"]


@dataclass(frozen=True)
class MethodOptions:
    """Which methods give verdicts, and their settings. The first method's are the main ones."""

    methods: tuple[str, ...] = option(
        ("split-half",),
        "may be repeated; the first gives the verdicts (default: split-half)",
        flag="--method",
        choices=METHODS,
        one_per_flag=True,
    )
    limit_type: str = option(
        "ddmoments", "limits: how they are estimated (default: {default})", choices=LIMIT_TYPES
    )
    gamma: float = option(0.01, "limits: risk of any false outlier (default: {default})")
    ogk_scale: str = option("tau", "ogk: the robust scale (default: {default})", choices=OGK_SCALES)
    ogk_cutoff: float = option(
        0.9,
        "ogk: the chi-square quantile within which rows are kept (default: {default})",
        metavar="P",
    )
    response: str | None = option(None, "tls: the column that the others predict", metavar="COLUMN")
    intercept: bool = option(False, "tls: fit an intercept")
    tls_weights: str = option(
        "gram",
        "tls: the matrix that weighs the influence (default: {default})",
        choices=TLS_WEIGHTS,
    )
    mcd_centre: str = option(
        "robust", "mcd: mean is the authors' form (default: {default})", choices=MCD_CENTRES
    )
    mcd_support: float = option(
        0.75, "mcd: the subset's share of the rows, 0.5 to 1 (default: {default})", metavar="F"
    )

    def __post_init__(self) -> None:
        # A method's settings are checked only where that method runs.
        for method in self.methods:
            require_choice("--method", method, METHODS)
        if "limits" in self.methods:
            require_choice("--limit-type", self.limit_type, LIMIT_TYPES)
            require(0 < self.gamma < 1, "--gamma", "in (0, 1)", self.gamma)
        if "ogk" in self.methods:
            require_choice("--ogk-scale", self.ogk_scale, OGK_SCALES)
            require(0 < self.ogk_cutoff < 1, "--ogk-cutoff", "in (0, 1)", self.ogk_cutoff)
        if "mcd" in self.methods:
            require_choice("--mcd-centre", self.mcd_centre, MCD_CENTRES)
            require(0.5 <= self.mcd_support <= 1, "--mcd-support", "0.5 to 1", self.mcd_support)
        if "tls" in self.methods:
            require_choice("--tls-weights", self.tls_weights, TLS_WEIGHTS)


@dataclass(frozen=True)
class OutputOptions(_Group):
    """What is written beside the tables."""

    maps: str = option(
        "flagged",
        "whose SD and OD maps are written (default: {default})",
        choices=MAP_CHOICES,
        cohort_only=True,
    )
    report: bool = option(True, "write the HTML report", flag="--no-report")
    viewer: bool = option(
        True,
        "give the report a copy of every scan (in viewer/) or of every row of a table",
        flag="--no-viewer",
        cohort_only=True,
    )
    links: tuple[str, ...] = option(
        (),
        "each row's own report or picture, as 'DIR/{{sub}}.html', with {{id}} or any BIDS entity; "
        "may be repeated",
        flag="--link",
        metavar="PATTERN",
        parse=link_pattern,
        one_per_flag=True,
        cohort_only=True,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for pattern in self.links:
            is_valid = pattern == "none" or LINK_PLACEHOLDER.search(pattern) is not None
            require(is_valid, "--link", "like 'DIR/{sub}.html' or 'DIR/{id}.png'", pattern)


@dataclass(frozen=True)
class FeatureOptions(_Group):
    """The maps that are made of each BOLD run."""

    features: tuple[str, ...] = option(
        ("tsnr",),
        "the maps to make (default: tsnr)",
        flag="--feature",
        choices=FEATURES,
        parse=str.lower,
    )
    seed_region: Path | None = option(None, "a mask, for the seed feature", metavar="MASK")
    tr: float | None = option(
        None, "the repetition time (default: from the sidecar or the header)", metavar="SECONDS"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        has_region = "seed" not in self.features or self.seed_region is not None
        require(has_region, "--seed-region", "a mask for the seed feature", self.seed_region)
        require(self.tr is None or self.tr > 0, "tr", "positive", self.tr)


@dataclass(frozen=True)
class MotionOptions(_Group):
    """Where a run's head motion is found, and how much of it counts against a frame."""

    confounds: Path | None = option(
        None, "the run's motion, from fMRIPrep, FSL, SPM or AFNI", metavar="FILE"
    )
    fd_threshold: float = option(
        0.5, "a frame counts as moved above this displacement (default: {default})", metavar="MM"
    )

    def __post_init__(self) -> None:
        is_valid = 0 < self.fd_threshold < float("inf")
        require(is_valid, "--fd-threshold", "a positive number of mm", self.fd_threshold)


@dataclass(frozen=True)
class ClusterOptions(_Group):
    """Where Dask runs: on a ``scheduler``, or on workers that a batch system starts."""

    scheduler: str = option(
        "threads", "threads (default), processes, or a Dask scheduler's address or file"
    )
    cluster: str | None = option(
        None, "start Dask workers through this batch system", choices=CLUSTERS
    )
    workers: int = option(2, "worker jobs (default: {default})", metavar="N")
    worker_cores: int = option(1, "cores per job (default: {default})", metavar="N")
    worker_memory: int = option(
        memory_size("4G"),
        "memory per job (default: 4G)",
        flag="--worker-mem",
        metavar="SIZE",
        parse=memory_size,
    )
    queue: str | None = option(None, "queue or partition")
    account: str | None = option(None, "account or project to charge")
    walltime: str = option("01:00:00", "time limit per job (default: {default})")
    interface: str | None = option(
        None, "network interface between the nodes, as ib0 (default: loopback)"
    )
    directives: tuple[str, ...] = option(
        (),
        "one more directive for the jobs",
        flag="--job-directive",
        metavar="TEXT",
        one_per_flag=True,
    )

    def __post_init__(self) -> None:
        require(self.workers >= 1, "workers", "1 or more", self.workers)
        require(self.worker_cores >= 1, "worker_cores", "1 or more", self.worker_cores)
        super().__post_init__()
        if self.cluster:
            is_default = self.scheduler == "threads"
            require(is_default, "scheduler", "left out with a cluster", self.scheduler)


@dataclass(frozen=True)
class Resources:
    """What a run may use of the machine."""

    nprocs: int | None = option(None, "cores to use (default: all that are granted)", metavar="N")
    # It is held in bytes. With None, the run may use most of what is free.
    memory: int | None = option(
        None, "memory budget, as 1.5G or 800M", flag="--mem", metavar="SIZE", parse=memory_size
    )
    work_dir: Path | None = option(None, "keeps decoded data for a rerun", metavar="DIR")
    progress: bool = option(False, "show progress bars", flag=None)

    def __post_init__(self) -> None:
        require(self.nprocs is None or self.nprocs >= 1, "nprocs", "1 or more", self.nprocs)


@dataclass(frozen=True)
class Settings:
    """All the options of a run. ``command`` is the command line, which the outputs record."""

    inputs: InputOptions = InputOptions()
    design: DesignOptions = DesignOptions()
    fit: FitOptions = FitOptions()
    verdict: VerdictOptions = VerdictOptions()
    output: OutputOptions = OutputOptions()
    resources: Resources = Resources()
    methods: MethodOptions = MethodOptions()
    command: str = ""
    table: TableOptions = TableOptions()
    motion: MotionOptions = MotionOptions()
