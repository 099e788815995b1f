"""The quality measures that are known by their names, with the direction that their programs give.

Measures of one thing form a family, which counts once however many columns it has. The families
are weighed by the evidence that they track what raters call poor.
"""

import re
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

# The sign of a measure in which higher is worse.
HIGHER = 1
# The sign of a measure in which lower is worse.
LOWER = -1


class Measure(NamedTuple):
    """What is known about one quality measure."""

    direction: int  # HIGHER or LOWER, whichever is worse
    family: str
    phrase: str  # what a bad value shows, such as "low SNR"
    weight: float  # of its family


# The weight of the one measure by which the field already ranks scans of that sort.
LEADING = 3.0
# Each family's weight, where it is not _MINOR. Those of MRIQC's anatomical measures were chosen on
# rated tables by benchmarks/left_out.py. The others follow what each program's users rank by.
_FAMILY_WEIGHTS = {
    **dict.fromkeys(["cjv", "motion", "holes", "ndc", "qei", "cat12 iqr"], LEADING),
    "white matter": 2.0,
    **dict.fromkeys(["background", "jerks", "dvars", "tsnr", "gsr", "coreg", "norm"], 1.0),
    # These track the ratings backwards, in all three rated tables of T1w scans.
    **dict.fromkeys(["qi2", "fwhm"], 0.0),
}
# The other families lead a table only if it has nothing better.
_MINOR = 0.1

# The ways in which XCP-D measures the overlap of two masks.
_OVERLAPS = "dice|jaccard|correlation|crosscorr|overlap|coverage"
# The stage of QSIPrep at which a measure was taken.
_STAGE = "(raw|t1|t1post|mni)_"
# The section of CAT12's report that may come before a rating's name.
_RATING = "(quality(ratings|measures)[._])?"

# Each line holds a pattern of the column's name, its direction, its family and its phrase. The
# first match counts.
_KNOWN_MEASURES = (
    # MRIQC, of anatomical scans
    ("cjv", HIGHER, "cjv", "high joint variation of grey and white matter"),
    ("cnr", LOWER, "cnr", "low contrast-to-noise ratio"),
    ("snr_wm", LOWER, "white matter", "low white-matter SNR"),
    ("snr_gm", LOWER, "snr", "low grey-matter SNR"),
    ("snr_csf", LOWER, "snr", "low SNR in the CSF"),
    ("snr(_total)?", LOWER, "snr", "low SNR"),
    ("snrd_(wm|gm|csf|total)", LOWER, "snrd", "low SNR against the air"),
    ("qi_?1", HIGHER, "qi1", "many artefact voxels in the background"),
    ("qi_?2", HIGHER, "qi2", "a background unlike pure noise"),
    ("efc", HIGHER, "efc", "high entropy, as from ghosting or blur"),
    ("fber", LOWER, "fber", "little energy in the head against the background"),
    ("fwhm(_avg|_x|_y|_z)?", HIGHER, "fwhm", "high smoothness"),
    ("inu_range", HIGHER, "inu", "a strong bias field"),
    ("rpve_(wm|gm|csf)", HIGHER, "rpve", "high partial-volume error"),
    ("tpm_overlap_(wm|gm|csf)", LOWER, "tpm", "poor overlap with the template's tissues"),
    ("summary_wm_(mad|stdv|p95)", HIGHER, "white matter", "uneven white matter"),
    ("summary_bg_(p95|stdv)", HIGHER, "background", "a bright background"),
    # MRIQC, of diffusion scans
    ("ndc", LOWER, "ndc", "low correlation of neighbouring DWIs"),
    # MRIQC, of runs
    ("tsnr", LOWER, "tsnr", "low temporal SNR"),
    ("aor", HIGHER, "aor", "many outlying voxels"),
    ("aqi", HIGHER, "aqi", "frames unlike the median frame"),
    ("gcor", HIGHER, "gcor", "high global correlation"),
    ("gsr(_x|_y)?", HIGHER, "gsr", "strong ghosting"),
    ("spikes_num", HIGHER, "spikes", "many spikes"),
    # Motion, as MRIQC, fMRIPrep and XCP-D (also before 0.8) name it
    ("fd_mean|mean_?fd(_post_censoring)?", HIGHER, "motion", "much head motion"),
    ("(mean_)?framewise_displacement(_mean)?|(mean_)?rmsd", HIGHER, "motion", "much head motion"),
    ("mean_relative_rms|relmeansrmsmotion", HIGHER, "motion", "much head motion"),
    ("max_relative_rms|relmaxrmsmotion", HIGHER, "jerks", "a large head movement"),
    ("fd_(num|perc)|(num|perc)_fd", HIGHER, "jerks", "many frames with motion"),
    ("num_censored_volumes|nvolcensored", HIGHER, "jerks", "many censored frames"),
    ("(mean_)?(std_)?dvars(_n?v?std|_initial|_final)?", HIGHER, "dvars", "high DVARS"),
    ("meandv(init|final)", HIGHER, "dvars", "high DVARS"),
    # XCP-D's overlaps
    (f"coreg_?({_OVERLAPS})", LOWER, "coreg", "poor coregistration"),
    (f"norm_?({_OVERLAPS})", LOWER, "norm", "poor normalisation"),
    # QSIPrep's image_qc table
    (f"{_STAGE}(masked_)?neighbou?r_corr", LOWER, "ndc", "low correlation of neighbouring DWIs"),
    (f"{_STAGE}num_bad_slices", HIGHER, "slices", "many bad slices"),
    (f"{_STAGE}dwi_contrast", LOWER, "contrast", "low DWI contrast"),
    (r"cnr\d_(mean|median)", LOWER, "cnr", "low contrast-to-noise ratio"),
    ("max_fd|max_(rel_)?(translation|rotation)", HIGHER, "jerks", "a large head movement"),
    ("(t1|mni)_dice_distance", HIGHER, "coreg", "poor overlap of the masks"),
    # CAT12's ratings, as marks. In percent they run the other way.
    (f"{_RATING}s?iqr", HIGHER, "cat12 iqr", "a poor overall rating"),
    (f"{_RATING}ncr", HIGHER, "cat12 ncr", "a poor rating for noise"),
    (f"{_RATING}icr", HIGHER, "cat12 icr", "a poor rating for bias"),
    (f"{_RATING}res_?(rms|ecr)", HIGHER, "cat12 resolution", "a poor rating for resolution"),
    (f"{_RATING}fec", HIGHER, "cat12 fec", "a poor rating for the surface"),
    ("(subjectmeasures[._])?(ec_abs|defect_size)", HIGHER, "holes", "many surface defects"),
    # ASLPrep's quality evaluation index
    ("qei(_?cbf.*)?|cbf_?qei", LOWER, "qei", "a low quality evaluation index"),
    # FreeSurfer
    ("([lr]h_?)?surfaceholes|holes_[lr]h", HIGHER, "holes", "many surface holes"),
    ("([lr]h_?)?euler(_?number)?(_[lr]h)?", LOWER, "holes", "a low Euler number"),
)

# Any name may come after that of a joined file, or after the kind of scan.
_PREFIX = r"(.*:)?((anat|func)_)?"
# These names also stand for fibre density, an interquartile range, a skin response and the like.
_AMBIGUOUS = r"fd_mean|mean_?fd|max_fd|(mean_)?rmsd|.*euler.*|s?iqr|[ni]cr|fec|aor|aqi|gsr|efc|fwhm"
# CAT12's worst mark. Its percentages are 105 less ten times the mark, so they lie above this.
_WORST_MARK = 10.5
# Motion's upper quartile is more than so many times its lower one: about 1.7 in real cohorts.
_LEAST_MOTION_QUARTILE_RATIO = 1.25
# Two spheres have an Euler number of 4, and each hole in the hemispheres' surfaces takes away 2.
_HIGHEST_EULER_NUMBER = 4


def known_measures(columns: Mapping[str, np.ndarray]) -> dict[str, Measure]:
    """Return the columns that are known quality measures, by name.

    An ambiguous name counts only beside other measures, or where its values fit the measure. A
    column without any value never counts.
    """
    candidates = {}
    for name in columns:
        measure = _look_up(name)
        if measure:
            candidates[name] = measure

    unambiguous = {name for name in candidates if not _matches(_AMBIGUOUS, name)}
    families = {measure.family for measure in candidates.values()}
    cat12_families = {family for family in families if family.startswith("cat12")}

    measures = {}
    for name, (direction, family, phrase, weight) in candidates.items():
        values = columns[name][np.isfinite(columns[name])]
        if not len(values):
            continue

        # Only another of CAT12's ratings vouches for one of them.
        is_cat12_rating = family in cat12_families
        has_company = len(cat12_families) > 1 if is_cat12_rating else bool(unambiguous)
        if not (name in unambiguous or has_company or _values_fit(family, values)):
            continue

        in_percent = is_cat12_rating and np.median(values) > _WORST_MARK
        if in_percent:
            direction = -direction
        measures[name] = Measure(direction, family, phrase, weight)
    return measures


def divisor_of(column: str, columns: Collection[str]) -> str | None:
    """Return the column by which a measure is divided before it is compared, or None.

    MRIQC's summaries are intensities, so each counts against the median of the scan's own tissue.
    """
    match = re.fullmatch(r"(.*)summary_(wm|bg)_\w+", column)
    if match is None:
        return None
    medians = [f"{match[1]}summary_{tissue}_median" for tissue in ("wm", "fg")]
    return next((name for name in medians if name in columns), None)


def _matches(pattern: str, column: str) -> bool:
    """Return whether the column's whole name fits the pattern, in any case and after any prefix."""
    return re.fullmatch(f"{_PREFIX}({pattern})", column, re.IGNORECASE) is not None


@lru_cache(maxsize=1)
def _any_known_name() -> re.Pattern:
    """Return one pattern for all the names, which spares a wide table most of the search."""
    names = "|".join(f"(?:{pattern})" for pattern, *_ in _KNOWN_MEASURES)
    return re.compile(f"{_PREFIX}({names})", re.IGNORECASE)


def _look_up(column: str) -> Measure | None:
    """Return the measure that a column's name stands for, or None if it is not known."""
    if not _any_known_name().fullmatch(column):
        return None
    for pattern, direction, family, phrase in _KNOWN_MEASURES:
        if _matches(pattern, column):
            return Measure(direction, family, phrase, _FAMILY_WEIGHTS.get(family, _MINOR))
    return None


def _values_fit(family: str, values: np.ndarray) -> bool:
    """Return whether the values look like Euler numbers or like motion, as the family says."""
    lower_quartile, upper_quartile = np.quantile(values, [0.25, 0.75])
    if family == "holes":
        return bool(upper_quartile <= _HIGHEST_EULER_NUMBER)
    if family in ("motion", "jerks"):
        varies_enough = upper_quartile > _LEAST_MOTION_QUARTILE_RATIO * lower_quartile
        return bool(values.min() >= 0 and varies_enough)
    return False
