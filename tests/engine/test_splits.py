import numpy as np
import pytest

from ours_neuro.engine.splits import draw_splits


@pytest.mark.parametrize(("n_rows", "fraction", "size"), [(109, 0.5, 55), (100, 0.55, 55)])
def test_first_half_has_the_rounded_up_share(n_rows, fraction, size):
    first = draw_splits(n_rows, 400, fraction, np.random.default_rng(0))
    assert set(first.sum(axis=1)) == {size}
    assert np.abs(first.mean(axis=0) - size / n_rows).max() < 0.1


def test_groups_stay_together_and_strata_are_shared_out():
    groups = np.repeat(np.arange(30), 2)
    strata = groups < 6
    first = draw_splits(60, 200, 0.5, np.random.default_rng(0), groups, strata)
    assert np.array_equal(first[:, 0::2], first[:, 1::2])
    assert set(first[:, strata].sum(axis=1)) == {6}
    assert len(np.unique(first, axis=0)) == 200
