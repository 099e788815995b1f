"""Swaps in cohorts where a few people have two scans, and many have one."""

import numpy as np
import pytest

from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.identity.fingerprints import fingerprints_of
from ours_neuro.identity.identity_check import IdentityCheck
from ours_neuro.inputs.formats.parcels import EdgeSpace
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.model.kinds import Connectomes
from tests.checks.cohorts import BUDGET

# The rates are counted over so many seeds.
N_TRIALS = 20


def connectome_kind(n_parcels):
    """Return the kind of connectomes with so many parcels."""
    n_edges = n_parcels * (n_parcels - 1) // 2
    space = EdgeSpace((n_edges,), tuple(map(str, range(n_parcels))))
    return Connectomes(Layout(space, np.ones(n_edges, bool), zero_is_data=False))


def simulated(seed, reliability, n_repeated=10):
    """Return fingerprints and their people: two rows of each repeated person, then 30 singles."""
    rng = np.random.default_rng(seed)
    people = np.r_[np.arange(2 * n_repeated) // 2, n_repeated + np.arange(30)]
    traits = rng.normal(size=(people.max() + 1, 200))[people]
    noise = rng.normal(size=traits.shape)
    fingerprints = np.sqrt(reliability) * traits + np.sqrt(1 - reliability) * noise
    return fingerprints.astype(np.float32), people


def checked(fingerprints, people, *swaps):
    """Return the identity check, after each pair of rows in ``swaps`` has exchanged its labels."""
    labels = [f"sub-{person}" for person in people]
    for first, second in swaps:
        labels[first], labels[second] = labels[second], labels[first]
    return IdentityCheck.of_fingerprints(fingerprints, labels, groups=None)


def accused(*arguments):
    return set(checked(*arguments).claims())


def test_swaps_in_real_connectomes_that_barely_tell_people_apart(shared):
    """A third of the parcels leaves the people so little apart that a swap could hide it."""
    files = sorted(shared.glob("data/retest/*.npy"))
    matrices = np.array([np.corrcoef(np.load(file)[::3]) for file in files])
    n_parcels = matrices.shape[1]
    edges = np.arctanh(matrices[:, *np.triu_indices(n_parcels, 1)]).astype(np.float32)
    _, people = np.unique([file.name[:7] for file in files], return_inverse=True)
    fingerprints, _ = fingerprints_of(
        ArrayMatrix(edges), connectome_kind(n_parcels), people, BUDGET
    )
    scans = [np.flatnonzero(people == person) for person in range(people.max() + 1)]

    n_named = 0
    n_false = 0
    for seed in range(N_TRIALS):
        rng = np.random.default_rng(seed)
        shuffled = [scans[person] for person in rng.permutation(len(scans))]
        shuffled.sort(key=len, reverse=True)
        n_repeated = rng.integers(10, 16)
        singles = [rows[:1] for rows in shuffled[n_repeated:]]
        rows = np.concatenate(shuffled[:n_repeated] + singles)

        n_named += accused(fingerprints[rows], people[rows], (1, 3)) == {0, 1, 2, 3}
        n_false += bool(accused(fingerprints[rows], people[rows]))
    assert n_named >= 17 and n_false <= 1


def test_two_swaps_among_ten_people_do_not_hide_each_other():
    accusations = [accused(*simulated(seed, 0.3), (1, 3), (5, 7)) for seed in range(N_TRIALS)]
    assert accusations.count(set(range(8))) >= 15


def test_a_swap_with_an_only_scan_names_all_three_scans_that_could_be_wrong():
    checks = [checked(*simulated(seed, 0.7), (1, 30)) for seed in range(N_TRIALS)]
    claims = [check.claims() for check in checks if set(check.claims()) == {0, 1, 30}]
    assert len(claims) >= 18
    assert all("cannot be told" in claim.sentence for claim in claims[0].values())


def test_with_three_scans_a_swap_with_an_only_scan_names_just_those_two():
    n_named = 0
    for seed in range(N_TRIALS):
        fingerprints, people = simulated(seed, 0.7)
        # One more row is like both scans of the first person, and gets that label.
        noise = np.random.default_rng(seed + 100).normal(size=200)
        fingerprints[-1] = fingerprints[:2].mean(axis=0) + 0.5 * noise
        people[-1] = 0
        n_named += accused(fingerprints, people, (1, 30)) == {1, 30}
    assert n_named >= 18


@pytest.mark.parametrize("n_repeated", [5, 12])
def test_relabelling_does_not_make_noise_tell_people_apart(n_repeated):
    notes = [checked(*simulated(seed, 0, n_repeated)).note for seed in range(N_TRIALS)]
    assert all("cannot tell people apart" in note for note in notes)


def test_scans_that_pair_up_across_all_the_labels_accuse_nobody():
    """Here two people share each day of scanning, and that is all that the scans show."""
    for seed in range(5):
        fingerprints, people = simulated(seed, 0.7, n_repeated=12)
        swaps = [(row, row + 2) for row in range(1, 24, 4)]
        assert not accused(fingerprints, people, *swaps)


def test_the_sample_is_not_overfilled_when_its_size_is_odd(monkeypatch):
    """Thirteen pairs are one row more than a sample of 25, which leaves no room for singles."""
    monkeypatch.setattr("ours_neuro.identity.fingerprints._n_sampled_rows", lambda shape: 25)
    people = np.r_[np.arange(50) // 2, 25 + np.arange(20)]
    edges = np.random.default_rng(0).normal(size=(70, 45)).astype(np.float32)

    def repeated_fingerprints():
        return fingerprints_of(ArrayMatrix(edges), connectome_kind(10), people, BUDGET)[0][:50]

    before = repeated_fingerprints()
    edges[50:] += 5
    assert np.array_equal(repeated_fingerprints(), before)
