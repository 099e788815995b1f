"""The quality measures that are known by their names, with the direction that their programs give.

Measures of one thing form a family, which counts once however many columns it has.
"""

import re

HIGHER, LOWER = 1, -1  # is worse
_OVERLAPS = "dice|jaccard|correlation|crosscorr|overlap|coverage"

# A pattern of the column's name, the bad direction, the family, and what a bad value shows.
_KNOWN = (
    # MRIQC, of anatomical scans
    ("cjv", HIGHER, "cjv", "high joint variation of grey and white matter"),
    ("cnr", LOWER, "cnr", "low contrast-to-noise ratio"),
    ("snr_wm", LOWER, "snr", "low white-matter SNR"),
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
    ("max_relative_rms|relmaxrmsmotion", HIGHER, "motion", "a large head movement"),
    ("fd_(num|perc)|(num|perc)_fd", HIGHER, "motion", "many frames with motion"),
    ("num_censored_volumes|nvolcensored", HIGHER, "motion", "many censored frames"),
    ("(mean_)?(std_)?dvars(_n?v?std|_initial|_final)?", HIGHER, "dvars", "high DVARS"),
    ("meandv(init|final)", HIGHER, "dvars", "high DVARS"),
    # XCP-D's overlaps
    (f"coreg_?({_OVERLAPS})", LOWER, "coreg", "poor coregistration"),
    (f"norm_?({_OVERLAPS})", LOWER, "norm", "poor normalisation"),
    # FreeSurfer
    ("([lr]h_?)?surfaceholes|holes_[lr]h", HIGHER, "holes", "many surface holes"),
    ("([lr]h_?)?euler(_?number)?(_[lr]h)?", LOWER, "holes", "a low Euler number"),
)
_PREFIX = r"(.*:)?((anat|func)_)?"  # a joined file's name, or the kind of scan


def known_measure(column: str) -> tuple[int, str, str] | None:
    """Its bad direction, its family, and what a bad value shows."""
    for pattern, direction, family, words in _KNOWN:
        if re.fullmatch(f"{_PREFIX}({pattern})", column, re.I):
            return direction, family, words
    return None
