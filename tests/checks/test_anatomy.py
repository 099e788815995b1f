"""Misplaced anatomy: where it disagrees, whether it is mirrored, and which way it has moved."""

import numpy as np
import pytest
from pytest import approx

from ours_neuro.checks.anatomy import Agreement, Mirror, Shift
from tests.checks.cohorts import volumes, voxels_from_spot


class TestAgreement:
    def test_it_finds_the_region_whose_anatomy_is_wrong(self):
        cohort = volumes()
        assert voxels_from_spot(cohort.result(Agreement, "wrong patch").feature) <= 3
        assert cohort.value("agreement", "wrong patch") < 3 * cohort.clean("agreement").min() < 0

    def test_the_mean_is_about_1_for_the_same_anatomy_and_0_for_another(self):
        cohort = volumes()
        usual = np.median(cohort.clean("agreement.mean"))
        assert usual == approx(1, abs=0.35)
        assert cohort.value("agreement.mean", "brighter") == approx(usual, abs=0.02)
        # The cohort's anatomy is random, so its mirror image is unrelated to it.
        assert cohort.value("agreement.mean", "mirrored") == approx(0, abs=0.15)


class TestMirror:
    def test_it_is_a_cosine_whose_sign_a_mirrored_scan_reverses(self):
        cohort = volumes()
        usual = np.median(cohort.clean(Mirror.key))
        assert 0.7 < usual < 1
        assert cohort.value(Mirror.key, "mirrored") == approx(-usual, abs=0.05)


class TestShift:
    # The box's axes are the volume's in reverse: part 1 is the shift from back to front, and part 3
    # the turn about the vertical. Moving a map forwards subtracts its derivative.
    @pytest.mark.parametrize(
        ("fault", "part", "sign"),
        [
            ("moved forwards", 1, -1),
            ("moved backwards", 1, 1),
            ("turned", 3, 1),
            ("enlarged", 6, -1),
        ],
    )
    def test_each_movement_shows_in_its_own_part(self, fault, part, sign):
        cohort = volumes()
        cosines = np.array([cohort.value(f"{Shift.key}/{index}", fault) for index in range(7)])
        assert sign * cosines[part] > 0.25
        assert np.delete(cosines, part) == approx(0, abs=0.1)
