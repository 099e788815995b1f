"""Planted faults are found, and get their true cause and size. Each is tried over several seeds."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine
from scipy.ndimage import gaussian_filter1d

from ours_neuro.causes.choosing import visible_repair
from ours_neuro.causes.copies import Copy
from ours_neuro.causes.movement import Moved
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.descriptions.scan import Scan
from ours_neuro.detection.explaining import CauseSearch
from ours_neuro.options import Resources
from ours_neuro.simulation.cohorts import Brain, simulate_anatomy, simulate_maps
from ours_neuro.simulation.faults import Faults
from tests.support import BRAIN, as_images, cohort, detect

SEEDS = range(4)
FINE_BRAIN = Brain.with_voxels(9000)
VOXEL = BRAIN.voxel_sizes[2]


def planted(kind, strength):
    return lambda volume, faults: getattr(faults, kind)(volume, strength)


def slab(axis, first, last, factor):
    def spoil(volume, faults):
        numbers = np.indices(volume.shape)[axis]
        return np.where((first <= numbers) & (numbers <= last), factor * volume, volume)

    return spoil


def smooth_peak(volume, faults):
    offsets = np.moveaxis(np.indices(volume.shape), 0, -1) - np.array(volume.shape) // 2
    return volume + 20 * np.exp(-np.sum(offsets**2, axis=-1) / 4.5) * (volume != 0)


def lost_slice(volume, faults):
    return volume * (np.indices(volume.shape)[1] != 8)


def exchanged_axes(volume, faults):
    side = min(volume.shape[0], volume.shape[2])
    exchanged = np.zeros_like(volume)
    exchanged[:side, :, :side] = volume[:side, :, :side].transpose(2, 1, 0)
    return exchanged


def half_negated(volume, faults):
    return np.where(np.indices(volume.shape)[0] < len(volume) // 2, -volume, volume)


# By name: how it is planted, the cause, words of its sentence, and its true numbers.
IN_CONTRAST_MAPS = {
    "noise": (planted("noise", 2), "noise", "noisier", {}),
    "units": (planted("units", 1e6), "scale", "times larger", {"factor": 1e6}),
    "empty": (planted("units", 0), "blank", "empty or constant", {}),
    "mask": (lambda volume, _: volume > 0, "blank", "one value wherever it has data", {}),
    "sign": (planted("sign_flip", 1), "sign", "sign is reversed", {}),
    "offset": (lambda v, _: v + 6 * (v != 0), "values", "higher than", {"offset": 6}),
    "shift": (planted("misregistration", 10), "misregistered", "shifted", {"shift": 10}),
    "cut": (planted("cut_field_of_view", 0.3), "coverage", "has no data", {"share": 0.31}),
    "lost slice": (lost_slice, "coverage", "coronal slice", {}),
    "lesion": (planted("lesion", 10), "focal", "focal deviation", {}),
    "smooth peak": (smooth_peak, "focal", "focal deviation", {}),
    "stripes": (planted("stripes", 2), "stripes", "across axial slices", {"period": 4 * VOXEL}),
    "ripple": (planted("ripple", 1), "stripes", "stripes about", {}),
    "odd slice": (planted("odd_slice", 3), "stripes", "slice through", {}),
    "blur": (planted("over_smoothing", 20), "blur", "smoother", {}),
    "dropout": (planted("signal_loss", 0.1), "signal-loss", "signal loss: its values", {}),
    "faint slice": (planted("slice_dropout", 0.2), "signal-loss", "slice", {"factor": 0.2}),
    "spikes": (planted("spikes", 12), "focal", "single voxels", {}),
    "clipping": (planted("clipping", 0.05), "values", "clipped", {"share": 0.05}),
    "rounding": (planted("rounding", 0.5), "values", "rounded to steps of", {}),
    "thresholding": (planted("thresholding", 0.3), "values", "thresholded", {}),
    "ghost": (planted("ghost", 0.6), "other", "is related to that", {}),
    "step": (half_negated, "other", "", {}),
}
IN_GREY_MATTER = {
    "rotation": (planted("rotation", 8), "misregistered", "rotated", {"degrees": 8}),
    "zoom": (planted("zoom", 0.1), "misregistered", "% too", {}),
    "warp": (planted("warp", 8), "misregistered", "warped by", {"warp": 8}),
    "mirror": (planted("left_right_flip", 1), "mirrored", "left and right are swapped", {}),
    "upside down": (lambda v, _: v[:, :, ::-1], "misregistered", "it is upside down:", {}),
    "axes exchanged": (exchanged_axes, "misregistered", "left-right and vertical axes", {}),
    "bias": (planted("bias_field", 4), "bias", "uneven", {"ratio": 4}),
    "thin slab": (slab(0, 10, 11, 0.25), "signal-loss", "sagittal", {"factor": 0.25}),
    "thick slab": (slab(2, 7, 10, 0.45), "signal-loss", "axial", {"factor": 0.45}),
    "slab at the rim": (slab(1, 0, 10, 0.25), "signal-loss", "coronal", {"factor": 0.25}),
    "bright slab": (slab(2, 9, 11, 3), "other", "axial", {"factor": 3}),
}


def with_noise(row, rng):
    return row + rng.normal(0, 0.2, len(row))


ON_SURFACES = {
    "surface noise": (with_noise, "noise", "noisier", {}),
    "surface blur": (lambda row, _: gaussian_filter1d(row, 4), "blur", "smoother", {}),
    "surface clipping": (
        lambda r, _: r.clip(max=np.quantile(r, 0.95)),
        "values",
        "",
        {"share": 0.05},
    ),
    "surface units": (lambda row, _: 10 * row, "scale", "", {"factor": 10}),
    "surface blob": (lambda r, _: r + 4 * (np.abs(np.arange(len(r)) - 900) < 10), "focal", "", {}),
}


def spoilt(rows, kinds, means):
    for row, (spoil, *_) in enumerate(kinds.values()):
        rows[row] = spoil(rows[row], means)
    return rows


@cache
def grey_matter(seed):
    rng = np.random.default_rng(seed)
    maps = np.array(list(simulate_anatomy(FINE_BRAIN, 70, rng)))
    maps = spoilt(maps, IN_GREY_MATTER, Faults.for_cohort(FINE_BRAIN, maps, rng))
    return as_images(maps, FINE_BRAIN)


@cache
def fitted(family, seed):
    """One cohort for all the faults of a family, which its first rows have."""
    rng = np.random.default_rng(seed)
    if family == "contrast":
        maps, faults = cohort(150, seed)
        return detect(spoilt(maps, IN_CONTRAST_MAPS, faults))[1]
    if family == "grey matter":
        return detect(grey_matter(seed))[1]
    fields = gaussian_filter1d(rng.normal(size=(51, 3000)), 2)
    rows = 2 * fields[50] + fields[:50] + rng.normal(0, 0.05, (50, 3000))
    return detect(spoilt(rows, ON_SURFACES, rng))[1]


FAMILIES = {"contrast": IN_CONTRAST_MAPS, "grey matter": IN_GREY_MATTER, "surface": ON_SURFACES}


def headline(detector, row):
    return next(iter(detector._outcome.results.rows.diagnoses.get(row, [])), None)


@pytest.mark.parametrize("family", FAMILIES)
def test_causes_and_sizes(family):
    """Each kind may miss once, but a cause that is named is nearly always the true one."""
    named = wrong = 0
    for row, (kind, (_, cause, words, numbers)) in enumerate(FAMILIES[family].items()):
        detectors = [fitted(family, seed) for seed in SEEDS]
        said = kind, [each.reasons_[row] for each in detectors]
        found = [d for d in detectors if d.categories_[row] == "outlier"]
        right = [d for d in found if d.diagnoses_[row] == cause and words in d.reasons_[row]]
        assert len(right) >= len(SEEDS) - 1, said
        for name, truth in numbers.items():
            sizes = [headline(each, row).numbers[name] for each in right]
            assert np.median(sizes) == pytest.approx(truth, rel=0.25), said
        named += sum(each.diagnoses_[row] != "other" for each in found)
        wrong += sum(each.diagnoses_[row] not in ("other", cause) for each in found)
    assert wrong <= 0.03 * named


@pytest.mark.parametrize("family", FAMILIES)
def test_sound_scans_beside_them_are_seldom_outliers_and_never_mirrored(family):
    sound = slice(len(FAMILIES[family]), None)
    detectors = [fitted(family, seed) for seed in SEEDS]
    assert np.mean([each.categories_[sound] == "outlier" for each in detectors]) < 0.03
    assert not {"mirrored", "sign"} & {c for each in detectors for c in each.diagnoses_[sound]}


def test_a_slab_is_named_whole_and_its_place_is_inside_it():
    row = list(IN_GREY_MATTER).index("thick slab")
    for detector in (fitted("grey matter", seed) for seed in SEEDS):
        found, layout = headline(detector, row), detector._outcome.results.model.kind.layout
        assert found.numbers["last"] - found.numbers["first"] == 3
        voxel = np.unravel_index(layout.locations[found.feature], FINE_BRAIN.mask.shape, "F")
        assert 7 <= voxel[2] <= 10
        assert f"4 slices ({4 * FINE_BRAIN.voxel_sizes[2]:.0f} mm" in found.sentence
        assert f"{apply_affine(FINE_BRAIN.affine, voxel)[2]:.0f}) mm" in found.sentence


def test_a_lost_slice_is_found_where_the_maps_differ_in_their_coverage():
    for seed in SEEDS[:2]:
        rng = np.random.default_rng(seed)
        maps = np.array(list(simulate_maps(FINE_BRAIN, 40, rng)))
        for each in maps:
            each[:, :, : rng.integers(1, 9)] = 0
        maps[7][:, 8] = 0
        found, detector = detect(as_images(maps, FINE_BRAIN))
        assert 7 in found and detector.diagnoses_[7] == "coverage"
        assert "coronal slice" in detector.reasons_[7]


def test_faint_maps_get_their_factor_and_are_no_duplicates():
    for seed in SEEDS:
        maps, _ = cohort(24, seed)
        maps[:4] /= 270
        detector = detect(maps)[1]
        assert detector.diagnoses_[:4] == ["scale"] * 4
        factors = [1 / headline(detector, row).numbers["factor"] for row in range(4)]
        assert np.median(factors) == pytest.approx(270, rel=0.25)  # people differ in size too


def test_maps_less_their_mean_have_no_sign_and_no_sides():
    for seed in SEEDS[:2]:
        maps, faults = cohort(30, seed)
        maps[6] = faults.noise(maps[6], 1.5)
        detector = detect(maps - maps.mean(axis=0))[1]
        assert detector.diagnoses_[6] == "noise"
        assert not {"sign", "mirrored", "misregistered"} & set(detector.diagnoses_)
        assert not any("typical map" in reason for reason in detector.reasons_)


def test_a_repair_is_shown_only_where_it_visibly_helps():
    rows = {kind: row for row, kind in enumerate(IN_GREY_MATTER)}
    results = fitted("grey matter", 0)._outcome.results
    maps = np.array([image.get_fdata(dtype="f4").ravel("F") for image in grey_matter(0)])
    values = maps[:, results.model.kind.layout.mask]
    matrix = ArrayMatrix(np.where(values == 0, np.nan, values))
    search = CauseSearch(results.model, results.rows, matrix, Budget.of(Resources(nprocs=1)))

    def likeness(values):
        return pd.Series(values).corr(pd.Series(results.model.preprocessing.centre))

    usual = np.median([likeness(row) for row in values[20:]])
    for kind in "rotation", "upside down", "axes exchanged", "mirror", "bias":
        assert likeness(search.repaired(rows[kind])) > usual - 0.1, kind
    assert visible_repair(search.scan(30), Moved()) is None


def test_a_surface_that_is_flat_in_one_part_is_not_blurred():
    for seed in SEEDS:
        rows = np.random.default_rng(seed).normal(2, 1, size=(30, 5000))
        rows[3, :500] *= 0.01
        found, detector = detect(rows)
        assert 3 in found and detector.diagnoses_[3] != "blur"


def test_a_modest_gain_is_no_offset():
    rows = np.random.default_rng(0).normal(np.linspace(50, 150, 3000), 2, size=(30, 3000))
    rows[3] *= 1.2
    rows[4] += 20
    detector = detect(rows)[1]
    assert detector.diagnoses_[3:5] == ["other", "values"]
    assert "1.2 times as large as usual" in detector.reasons_[3]


def test_scans_that_share_no_location_are_no_copies():
    def scan(values):
        ones = np.ones(len(values))
        return Scan(values, expected=ones, spread=ones, residual=ones, layout=None)

    values = np.where(np.arange(40) < 20, np.arange(40.0), np.nan)
    assert Copy().are_copies(scan(values), scan(values))
    assert not Copy().are_copies(scan(values), scan(values[::-1]))


def test_two_maps_with_one_artefact_are_no_duplicates():
    for seed in SEEDS[:2]:
        maps, faults = cohort(40, seed)
        maps[:2] = faults.shared_artefact(maps[:2], 10)
        found, detector = detect(maps)
        assert {0, 1} <= set(found) and "duplicate" not in detector.diagnoses_


def test_whole_numbers_are_not_called_rounded_where_every_map_has_them():
    rng = np.random.default_rng(0)
    maps = np.array(list(simulate_anatomy(BRAIN, 40, rng)))
    maps[0] = Faults.for_cohort(BRAIN, maps, rng).signal_loss(0.05 * maps[0], 0.1)
    detector = detect(np.rint(255 * maps))[1]
    assert detector.categories_[0] == "outlier" and "rounded" not in detector.reasons_[0]


def test_a_second_cause_follows_the_headline():
    both = 0
    for seed in SEEDS:
        maps, faults = cohort(40, seed)
        maps[0] = faults.clipping(-maps[0], 0.05)
        found = detect(maps)[1]._outcome.results.rows.diagnoses[0]
        both += [each.cause for each in found] == ["sign", "values"]
    assert both >= len(SEEDS) - 1
