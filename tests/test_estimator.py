"""The estimator on what scikit-learn and nilearn users have."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.datasets import load_fsaverage
from nilearn.maskers import NiftiLabelsMasker, NiftiMasker, SurfaceMasker
from nilearn.surface import SurfaceImage
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import parametrize_with_checks

from ours_neuro import SplitHalfDetector
from tests.naive import low_rank
from tests.support import BRAIN, QUICK, as_images, cohort, run


def found(detector):
    return np.flatnonzero(detector.categories_ == "outlier").tolist()


@pytest.fixture
def frame():
    X = low_rank(80, 9, strengths=(15, 10)) + 20
    X[:, 0] = np.random.default_rng(0).lognormal(0, 1.2, len(X))
    X[:, 1] *= 1000
    X[7, 3] *= 3
    return pd.DataFrame(X, columns=[f"m{n}" for n in range(9)])


def test_reasons_use_a_frames_columns_and_index(frame):
    frame = frame.drop(columns=["m0", "m1"]).assign(
        a=frame.m2 - frame.m4, b=frame.m5 * frame.m6 / 20
    )
    frame.index = [f"s{row}" for row in range(80)]
    frame.iloc[20] = frame.iloc[30]
    detector = SplitHalfDetector(n_splits=40).fit(frame)
    assert detector.reasons_[7].startswith("unusual m3") and "s30" in detector.reasons_[20]


def test_as_table_gives_what_the_command_gives(frame, tmp_path):
    frame = frame.assign(hand="left", tr=2.0)
    frame.insert(0, "participant_id", [f"sub-{row // 2}_run-{row % 2}" for row in range(80)])
    frame.to_csv(tmp_path / "t.csv", index=False)
    command = run("table", tmp_path / "t.csv", *QUICK, out=tmp_path / "out")
    with pytest.warns(UserWarning, match="left out: (hand|tr)"):
        detector = SplitHalfDetector(n_splits=40, as_table=True).fit(frame)
    assert_allclose(detector.scores_, command.score, rtol=1e-6)
    assert found(detector) == [7] and detector.reasons_[7] == command.reasons[7]
    new = frame[:2].assign(**frame.filter(like="m").median()).assign(m5=[20.0, 60.0])
    assert detector.predict(new).tolist() == [1, -1]


def test_a_masker_gives_its_mask_and_its_smoothing():
    maps, faults = cohort(30)
    maps[3, :5], maps[9] = 50 * maps[3, :5], faults.noise(maps[9], 3)
    mask = BRAIN.mask.copy()
    mask[:5] = False
    images, mask = as_images(maps), nib.Nifti1Image(np.uint8(mask), BRAIN.affine)
    plain, through, smoothed = (
        SplitHalfDetector(n_splits=20, mask=each).fit(images)
        for each in (mask, NiftiMasker(mask), NiftiMasker(mask, smoothing_fwhm=30).fit())
    )
    assert_allclose(through.scores_, plain.scores_)
    assert found(through) == [9] and through.predict(images[8:10]).tolist() == [1, -1]
    assert smoothed.scores_[9] < plain.scores_[9] / 2


def test_a_masker_of_regions_gives_a_table_with_their_names():
    maps = cohort(40)[0]
    labels = np.int16(1 + np.indices(BRAIN.mask.shape)[1] // 5) * BRAIN.mask
    maps[3] += 30 * (labels == 2)
    names = ["Background", *(f"slab {n}" for n in range(1, labels.max() + 1))]
    masker = NiftiLabelsMasker(nib.Nifti1Image(labels, BRAIN.affine), names)
    detector = SplitHalfDetector(n_splits=20, mask=masker).fit(as_images(maps))
    assert detector.scores_.argmax() == 3 and detector.reasons_[3].startswith("unusual slab 2")


@pytest.mark.parametrize("mask", [None, SurfaceMasker()])
def test_surface_images(mask):
    X = 3 + np.random.default_rng(0).normal(size=(2, 10_242, 21))
    X[1, 500, [4, 20]] += 40
    mesh = load_fsaverage()["inflated"]
    images = [SurfaceImage(mesh, {"left": X[0, :, n], "right": X[1, :, n]}) for n in range(21)]
    stack = SurfaceImage(mesh, {"left": X[0, :, :20], "right": X[1, :, :20]})
    for given in images[:20], stack:
        detector = SplitHalfDetector(n_splits=10, mask=mask).fit(given)
        assert found(detector) == [4] and "cortex right vertex 500" in detector.reasons_[4]
    assert detector.predict(images[19:]).tolist() == [1, -1]


NO_FIXED_SHARE = "wants outliers in clean data, as a fixed contamination would give"


@parametrize_with_checks(
    [SplitHalfDetector(n_splits=6)],
    expected_failed_checks=lambda _: dict.fromkeys(
        ["check_outliers_train", "check_outliers_fit_predict"], NO_FIXED_SHARE
    ),
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)
