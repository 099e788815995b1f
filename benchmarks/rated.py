"""Load the real cohorts whose poor scans are known, each beside the field's one-line baseline.

A row's truth is "published=fail" or "published=pass", or neither if nobody rated it. For
`rpn_rest` and `haxby` no person rated anything, and the fifth with the most motion counts as poor.
"""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from cohorts import (
    DATA,
    Sample,
    connectome_sample,
    real_maps,
    real_series,
    real_table,
    table_sample,
)

from ours_neuro.analysis.runs import load_frames
from ours_neuro.analysis.study import StudyTable
from ours_neuro.options import DesignOptions, Resources, Settings
from ours_neuro.preparation.covariates import Study

# A regular expression for the ids of the nine grossly stretched brains of ADHD-200.
_STRETCHED_IDS = "0010032|0021014|0021037|0021046|1435954|2297413|3679455|6206397|8415034"
# Where motion stands in for a rating, the rows above this quantile of it are poor.
_POOR_MOTION_QUANTILE = 0.8
# Framewise displacement turns rotations into mm on a sphere of this radius.
_HEAD_RADIUS = 50

# Each cohort's baseline: what a user of that sort of data would rank by today.
BASELINES = {
    "adhd200 T1w": "correlation",
    "adhd200 BOLD": "correlation",
    "ABIDE MRIQC": "cjv",
    "ABIDE FreeSurfer": "correlation",  # these tables have no count of surface holes
    "MR-ART": "cjv",
    "HCPh T1w": "cjv",
    "HCPh BOLD": "fd_mean",
    "HCPh DWI": "fd_mean",
    "rpn_rest": "correlation",
    "haxby": "DVARS",
}
# The cohorts that come from several sites, and so are also run with --adjust site.
WITH_SITES = ("adhd200 T1w", "adhd200 BOLD", "ABIDE MRIQC", "ABIDE FreeSurfer")


def rated_samples(name, adjust_site=False):
    """Yield the samples of a cohort in ``BASELINES``. `haxby` has one for each run."""
    if name == "haxby":
        yield from map(_haxby_run, sorted(DATA.glob("haxby/*_bold.nii.gz")))
    elif name == "rpn_rest":
        yield _rpn_rest()
    elif name.startswith("adhd200"):
        yield _adhd200(name, adjust_site)
    else:
        yield _rated_table(name, adjust_site)


def unlikeness(values):
    """Return minus each row's correlation with the median row. A missing value counts as 0."""
    values = np.nan_to_num(values)
    median = np.median(values, axis=0)
    return -np.array([np.corrcoef(row, median)[0, 1] for row in values])


def _truth(is_poor, is_rated=True):
    ratings = np.where(is_poor, "published=fail", "published=pass")
    return np.where(is_rated, ratings, "").astype(object)


def _truth_by_motion(motion):
    return _truth(motion > np.nanquantile(motion, _POOR_MOTION_QUANTILE), np.isfinite(motion))


def _read_ratings(path):
    return pd.read_csv(DATA / path, sep="\t", index_col=0)


def _adhd200(name, adjust_site):
    """Return ADHD-200's maps. A row's truth has all its ratings: "published=fail expert=pass"."""
    labels = _read_ratings("adhd200/labels.tsv").sort_index()
    published = "published=" + labels.published_qc.fillna("")
    expert = " expert=" + labels.expert_qc.fillna("")
    stretched = np.where(labels.index.str.contains(_STRETCHED_IDS), " stretched=fail", "")

    sample = real_maps(name).sample((published + expert + stretched).to_numpy(object))
    if adjust_site:
        sample.study = Study({"site": labels.site.fillna("").to_numpy(str)})
    return replace(sample, baseline=unlikeness(sample.values))


def _rated_table(name, adjust_site):
    """Return a table of measures, with the truth as its raters gave it."""
    table = real_table(name)
    truth, sites = _ratings_and_sites(name, table.ids)
    covariates = {"site": sites.to_numpy(str)} if adjust_site else {}
    if BASELINES[name] == "correlation":
        baseline = unlikeness(table.values)
    else:
        baseline = table.values[:, table.columns.index(BASELINES[name])]
    sample = table_sample(table, truth, covariates)

    # The ids say who is who, as they would tell the command.
    by_ids, _ = StudyTable.read(table.names, DesignOptions()).study(table.ids)
    study = replace(sample.study, groups=by_ids.groups, people=by_ids.people)
    return replace(sample, study=study, baseline=baseline)


def _ratings_and_sites(name, ids):
    """Return the truth of a table's rows, and their sites or None."""
    if name == "ABIDE MRIQC":
        ratings = _read_ratings("rated/abide_mriqc_ratings.tsv").loc[ids]
        return _truth(ratings.filter(like="rater").mean(axis=1) < 0), ratings.site
    if name == "ABIDE FreeSurfer":
        ratings = pd.read_csv(DATA / "rated/abide_phenotypes.csv", index_col="FILE_ID").loc[ids]
        return _truth(ratings.qc_anat_rater_3 == "fail"), ratings.SITE_ID
    if name == "MR-ART":
        return _truth(_read_ratings("rated/mrart/scores.tsv").score.loc[ids] == 3), None

    suffix = {"HCPh T1w": "T1w", "HCPh BOLD": "bold", "HCPh DWI": "dwi"}[name]
    means = _read_ratings(f"rated/hcph/ratings_{suffix}.tsv").rating.groupby(level=0).mean()
    # A rating covers all the echoes of its run.
    runs = [id_ if id_ in means else re.sub(r"_echo-\d|_part-mag", "", id_) for id_ in ids]
    ratings = means.reindex(runs)
    return _truth(ratings < 2.5, ratings.notna()), None


def _rpn_rest():
    """Return the connectomes of `rpn_rest`, in which the people who moved most are poor."""
    ids = [file.stem for file in sorted(DATA.glob("rpn_rest/timeseries/*.tsv"))]
    motion = _read_ratings("rpn_rest/participants.tsv").mean_fd.reindex(ids).to_numpy()
    sample = connectome_sample(real_series("rpn_rest"), _truth_by_motion(motion))
    return replace(sample, baseline=unlikeness(sample.values))


def _haxby_run(bold):
    """Return the frames of one run, in which those that follow the largest movements are poor."""
    with tempfile.TemporaryDirectory() as folder:
        data = load_frames(bold, Settings(resources=Resources(nprocs=1)), Path(folder))
        values = data.matrix.rows(np.arange(data.matrix.shape[0]))

    steps = np.abs(np.diff(np.loadtxt(str(bold).replace("bold.nii.gz", "motion.txt")), axis=0))
    displacement = _HEAD_RADIUS * steps[:, :3].sum(axis=1) + steps[:, 3:].sum(axis=1)
    dvars = np.sqrt(np.mean(np.diff(values, axis=0) ** 2, axis=1))
    return Sample(
        values,
        data.kind,
        truth=_truth_by_motion(np.append(np.nan, displacement)),
        study=data.study,
        scale="robust",
        baseline=np.append(np.nan, dvars / np.median(dvars)),
    )
