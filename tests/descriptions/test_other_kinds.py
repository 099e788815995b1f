"""The descriptions of a table's cells, of lesion masks, of surfaces and of connectomes."""

import re

import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from pytest import approx

from ours_neuro import SplitHalfDetector
from tests.support import BRAIN, as_images


def reasons_of(data, **parameters):
    return SplitHalfDetector(n_splits=20, **parameters).fit(data).reasons_


def numbers_in(reason, pattern):
    match = re.search(re.escape(pattern).replace(r"\#", r"(-?[\d.]+)"), reason)
    assert match, reason
    return [float(number) for number in match.groups()]


def test_a_cell_is_odd_in_its_column_or_only_given_its_row():
    rng = np.random.default_rng(0)
    size = rng.normal(size=(300, 1))
    size[1] = -1.5
    values = 100 + 10 * size + rng.normal(size=(300, 8))
    values[0, 2] = 190
    values[1, 5] = 115
    reasons = reasons_of(pd.DataFrame(values, columns=list("abcdefgh")))

    sd, usual = numbers_in(
        reasons[0], "unusual c (190), which is odd in its column: # SD above the usual #"
    )
    assert sd == approx(9, rel=0.15) and usual == approx(np.median(values[:, 2]), abs=0.5)
    only_given_the_row = (
        "f (115), which is odd only given the rest of its row: that suggests about #"
    )
    assert numbers_in(reasons[1], only_given_the_row) == approx([85], abs=2)


def test_a_poor_quality_measure_comes_with_its_value_and_the_usual_one():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(0.4, 0.02, (100, 4)), columns=["cjv", "a", "b", "c"])
    table.loc[0, "cjv"] = 2.0
    assert numbers_in(reasons_of(table)[0], "(cjv is #, usually #)") == approx([2, 0.4], abs=0.01)


def test_a_lesion_mask_says_how_much_lies_beyond_the_others():
    rng = np.random.default_rng(0)
    world = apply_affine(BRAIN.affine, np.moveaxis(np.indices(BRAIN.mask.shape), 0, -1))

    def ball(centre, radius):
        return np.linalg.norm(world - centre, axis=-1) <= radius

    masks = [ball([-35, -20, 15] + rng.uniform(-12, 12, 3), 20) for _ in range(40)]
    stray = ball([55, 55, 60], 22)
    masks[0] = masks[0] | stray
    reason = reasons_of(as_images(np.array(masks, np.float32)))[0]

    (outside,) = numbers_in(reason, "#% of it lies outside the region that the others span")
    assert outside == approx(100 * stray.sum() / masks[0].sum(), abs=3)
    times = masks[0].sum() / np.mean([mask.sum() for mask in masks[1:]])
    assert numbers_in(reason, "# times the others' mean size") == approx([times], rel=0.1)
    assert numbers_in(reason, "(#, #, #) mm") == approx([55, 55, 60], abs=14)


def test_a_patch_of_a_surface_has_its_values_extent_and_vertex():
    thickness = np.random.default_rng(0).normal(2.5, 0.1, (40, 3000))
    thickness[0, 900:960] -= 1
    reason = reasons_of(thickness)[0]

    assert numbers_in(reason, "# SD below the usual") == approx([10], rel=0.15)
    assert numbers_in(reason, "(# against #)") == approx([1.5, 2.5], abs=0.06)
    assert numbers_in(reason, "at # of its 3,000 locations") == approx([60], abs=3)
    assert 900 <= numbers_in(reason, "column #")[0] < 960


def test_a_parcel_of_a_connectome_is_named_with_its_deviation():
    rng = np.random.default_rng(0)
    edges = 0.2 * rng.normal(size=(30, 30)) + 0.05 * rng.normal(size=(50, 30, 30))
    changes = 0.3 * rng.choice([-1, 1], 30)
    edges[0, 7, :] += changes
    edges[0, :, 7] += changes
    upper = np.tanh(np.triu(edges, 1))
    reason = reasons_of(list(upper + upper.transpose(0, 2, 1) + np.eye(30)))[0]

    words = "the 29 edges of the parcel 8 deviate # times as much as usual, against # times"
    times = 0.3 / (0.05 * np.sqrt(2 / np.pi))
    assert numbers_in(reason, words) == approx([times, 1 + times / 29], rel=0.15)
