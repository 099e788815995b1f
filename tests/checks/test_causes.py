"""Each check sees its fault, and the cause that is named is the true one, with its true size."""

import re

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy.ndimage import gaussian_filter1d

from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.simulation.cohorts import Brain, simulate_anatomy, simulate_maps
from ours_neuro.simulation.faults import Faults
from tests.support import BRAIN, as_images, cohort, detect

FINE_BRAIN = Brain.with_voxels(12_000)


def assert_found(detector, row, check, cause, words):
    assert detector.categories_[row] == "outlier"
    assert detector._model.rows.significance.p_values[check][row] < NOTABLE_BELOW
    assert detector.diagnoses_[row] == cause, detector.reasons_[row]
    assert re.search(words, detector.reasons_[row])


@pytest.mark.parametrize(
    ("kind", "strength", "check", "cause", "words"),
    [
        ("noise", 2, "roughness", "noise", "noisier"),
        ("units", 1e6, "size", "scale", r"about [\d,]{7,9} times larger"),
        ("units", 0, "blank", "blank", "empty or constant"),
        ("sign_flip", 1, "correlation", "sign", "sign is reversed"),
        ("misregistration", 10, "shift", "misregistered", "shifted about (9|10|11) mm"),
        ("cut_field_of_view", 0.3, "coverage", "coverage", "31% of the mask has no data"),
        ("lesion", 10, "focal", "focal", "focal deviation at"),
        ("stripes", 2, "spectrum", "stripes", "about (29|3[012]) mm apart, across axial slices"),
        ("ripple", 1, "spectrum", "stripes", "stripes about"),
        ("over_smoothing", 20, "roughness", "blur", "smoother"),
        ("signal_loss", 0.1, "patch", "signal-loss", r"signal loss at .* about \d\d% of its usual"),
        ("slice_dropout", 0.2, "patch", "signal-loss", r"slice through .* about 2\d% of its usual"),
        ("spikes", 12, "spikes", "focal", "single voxels"),
        ("clipping", 0.05, "ties", "values", r"clipped: 5.0% of its values"),
        ("rounding", 0.5, "ties", "values", "rounded to steps of"),
        ("thresholding", 0.3, "coverage", "values", "thresholded"),
        ("ghost", 0.6, "ghost", "other", "unusually alike"),
    ],
)
def test_faults_in_contrast_maps(kind, strength, check, cause, words):
    maps, faults = cohort(50)
    maps[7] = getattr(faults, kind)(maps[7], strength)
    found, detector = detect(maps)
    assert found == [7]
    assert_found(detector, 7, check, cause, words)


@pytest.mark.parametrize(
    ("axis", "first", "last", "factor", "cause"),
    [
        (0, 10, 11, 0.25, "signal-loss"),
        (2, 7, 10, 0.45, "signal-loss"),
        (1, 0, 10, 0.25, "signal-loss"),  # from the rim, so it has one edge
        (2, 9, 11, 3, "other"),
    ],
)
def test_a_slab_is_named_whole_and_with_its_true_size(axis, first, last, factor, cause):
    maps = np.array(list(simulate_anatomy(BRAIN, 40, np.random.default_rng(0))))
    numbers = np.indices(BRAIN.mask.shape)[axis]
    slab = (first <= numbers) & (numbers <= last) & BRAIN.mask
    maps[7][slab] *= factor
    detector = detect(maps, mask=as_images([BRAIN.mask.astype(np.uint8)])[0])[1]
    reason = detector.reasons_[7]
    assert detector.diagnoses_[7] == cause, reason
    said = re.search(r"slices from \((.*)\) mm to \((.*)\) mm, .* about ([\d.]+)(%?)", reason)
    ends = [float(said[n].split(",")[axis]) for n in (1, 2)]
    places = apply_affine(BRAIN.affine, np.argwhere(slab))[:, axis]
    assert ends == pytest.approx([places.min(), places.max()], abs=1)
    assert float(said[3]) / (100 if said[4] else 1) == pytest.approx(factor, rel=0.15)


def test_a_lost_slice_is_found_where_the_maps_differ_in_their_coverage():
    rng = np.random.default_rng(0)
    maps = np.array(list(simulate_maps(FINE_BRAIN, 40, rng)))
    for each in maps:
        each[:, :, : rng.integers(1, 9)] = 0
    maps[7][:, 8] = 0
    found, detector = detect(as_images(maps, FINE_BRAIN))
    y = apply_affine(FINE_BRAIN.affine, [0, 8, 0])[1]
    assert found == [7]
    assert_found(detector, 7, "patch", "coverage", rf"coronal .*, {y:.0f}, .* has no data")


def test_a_step_is_not_called_stripes_nor_a_mask_constant():
    maps = np.array(list(simulate_maps(FINE_BRAIN, 50, np.random.default_rng(0))))
    maps[7][: maps.shape[1] // 2] *= -1
    maps[8] = maps[8] > 0
    detector = detect(as_images(maps, FINE_BRAIN))[1]
    assert_found(detector, 7, "slice", "other", "change abruptly at the sagittal slice")
    assert_found(detector, 8, "blank", "blank", "one value wherever it has data")


@pytest.fixture(scope="module")
def misplaced():
    rng = np.random.default_rng(0)
    maps = np.array(list(simulate_anatomy(FINE_BRAIN, 50, rng)))
    faults = Faults.for_cohort(FINE_BRAIN, maps, rng)
    maps[0], maps[1] = faults.rotation(maps[0], 8), faults.zoom(maps[1], 0.1)
    maps[2], maps[3] = faults.left_right_flip(maps[2], 1), faults.lesion(maps[3], 12)
    return detect(as_images(maps, FINE_BRAIN))[1]


@pytest.mark.parametrize(
    ("row", "check", "cause", "words"),
    [
        (0, "shift", "misregistered", r"^rotated about [789]° about the \S+ axis"),
        (1, "shift", "misregistered", "^about (8|9|10|11)% too"),
        (2, "mirror", "mirrored", "left and right are swapped"),
    ],
)
def test_faults_of_place_in_grey_matter(misplaced, row, check, cause, words):
    assert_found(misplaced, row, check, cause, words)


def test_only_the_mirror_image_is_called_one(misplaced):
    assert [row for row, text in enumerate(misplaced.reasons_) if "swapped" in text] == [2]


def test_faint_maps_get_their_factor_and_are_no_duplicates():
    maps, _ = cohort(24)
    maps[:4] /= 270
    found, detector = detect(maps)
    assert found == [0, 1, 2, 3] and detector.diagnoses_[:4] == ["scale"] * 4
    factors = [
        int(re.search(r"about (\d+) times smaller", each)[1]) for each in detector.reasons_[:4]
    ]
    assert min(factors) > 180 and max(factors) < 400  # people differ in size themselves


def test_two_maps_with_one_artefact_are_no_duplicates():
    maps, faults = cohort(40)
    maps[:2] = faults.shared_artefact(maps[:2], 10)
    found, detector = detect(maps)
    assert found == [0, 1] and "duplicate" not in detector.diagnoses_


def test_an_added_constant_is_not_called_a_scale():
    maps, _ = cohort(40)
    maps[5][maps[5] != 0] += 6
    assert_found(detect(maps)[1], 5, "histogram", "values", r"about (5\.\d|6(\.\d)?) higher")


def test_a_smooth_peak_is_not_called_single_voxels():
    maps, _ = cohort(40)
    offsets = np.moveaxis(np.indices(maps[0].shape), 0, -1) - np.array(maps[0].shape) // 2
    maps[5] += 20 * np.exp(-np.sum(offsets**2, axis=-1) / 4.5) * (maps[5] != 0)
    assert_found(detect(maps)[1], 5, "focal", "focal", "^focal deviation at")


@pytest.mark.parametrize(
    ("spoil", "check", "cause"),
    [
        (lambda row, rng: row + rng.normal(0, 0.2, len(row)), "roughness", "noise"),
        (lambda row, rng: gaussian_filter1d(row, 4), "noise", "blur"),
        (lambda row, rng: np.minimum(row, np.quantile(row, 0.95)), "ties", "values"),
        (lambda row, rng: 10 * row, "size", "scale"),
        (lambda row, rng: row + 4 * (np.abs(np.arange(len(row)) - 900) < 10), "focal", "focal"),
    ],
)
def test_surfaces_get_the_views_that_need_no_grid(spoil, check, cause):
    rng = np.random.default_rng(0)
    fields = gaussian_filter1d(rng.normal(size=(41, 3000)), 2)
    rows = 2 * fields[40] + fields[:40] + rng.normal(0, 0.05, (40, 3000))
    rows[5] = spoil(rows[5], rng)
    assert_found(detect(rows)[1], 5, check, cause, "")
