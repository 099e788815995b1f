"""Wrong labels, copies and changes among people who have several scans."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter

from ours_neuro.cli.main import main
from ours_neuro.inputs.text import write_tsv
from ours_neuro.simulation.cohorts import simulate_anatomy, simulate_visits
from tests.support import BRAIN, QUICK, cohort, outliers, run, save_maps

SEEDS = range(3)


@cache
def _visits(seed, n_visits):
    rng = np.random.default_rng(seed)
    firsts = list(simulate_anatomy(BRAIN, 16, rng))
    return np.array([[*simulate_visits(each, BRAIN, n_visits, rng)] for each in firsts])


def visits(seed=0, n_visits=3):
    """(people, visits, ...)"""
    return _visits(seed, n_visits).copy()


def analyse(maps, folder, *flags):
    ids = [f"sub-{p:02}_ses-{s}" for p, s in np.ndindex(maps.shape[:2])]
    for path, id_ in zip(
        save_maps(maps.reshape(-1, *BRAIN.mask.shape), folder / "in"), ids, strict=True
    ):
        path.rename(path.with_name(f"{id_}.nii.gz"))
    return run("images", folder / "in", *(flags or QUICK), out=folder / "out").set_index("id")


def accused(table):
    return table.index[table.diagnosis == "mislabelled"].tolist()


def measures(seed, n_people=40, n_visits=3, n_columns=30):
    """Head size, each person's own traits, and a little error."""
    rng = np.random.default_rng(seed)
    people = 0.08 * rng.normal(size=(n_people, 1, 1)) + 0.06 * rng.normal(
        size=(n_people, 1, n_columns)
    )
    return 4000 * (1 + people + 0.015 * rng.normal(size=(n_people, n_visits, n_columns)))


def analyse_table(values, folder, *flags, **more):
    ids = [f"sub-{p:02}_ses-{s}" for p, s in np.ndindex(values.shape[:2])]
    columns = {f"v{n}": each for n, each in enumerate(values.reshape(len(ids), -1).T)}
    path = write_tsv(folder / "t.tsv", {"id": ids} | more | columns)
    return run("table", path, *QUICK, *flags, out=folder / "out").set_index("id")


@pytest.mark.parametrize("seed", SEEDS)
def test_a_swap_is_named_and_ranks_first_also_when_adjusted_for_the_person(tmp_path, seed):
    maps = visits(seed)
    maps[[3, 7], 1] = maps[[7, 3], 1]
    people = write_tsv(
        tmp_path / "c.tsv", {"id": [f"sub-{p:02}" for p in range(16)], "who": "abcdefghijklmnop"}
    )
    for flags in (), ("--covariates", people, "--adjust", "who"):
        table = analyse(maps, tmp_path, *QUICK, *flags)
        assert (
            accused(table)
            == ["sub-03_ses-1", "sub-07_ses-1"]
            == sorted(table.score.nlargest(2).index)
        )
        assert "it matches sub-07_ses-" in table.reasons["sub-03_ses-1"]
        assert "outlier" not in set(table.category.filter(regex="sub-0[37]_ses-[02]"))


def test_with_two_sessions_it_cannot_be_told_which(tmp_path):
    maps = visits(0, 2)
    maps[[3, 7], 1] = maps[[7, 3], 1]
    table = analyse(maps, tmp_path, "--n-splits", 20)
    assert accused(table) == [f"sub-0{p}_ses-{s}" for p in (3, 7) for s in (0, 1)]
    assert table.reasons[accused(table)].str.contains("cannot be told which").all()
    people = pd.read_csv(tmp_path / "out/group/people.tsv", sep="\t", index_col=0)
    assert people.best_match[["sub-03", "sub-07"]].tolist() == ["sub-07", "sub-03"]
    assert people.n_scans.eq(2).all() and people.diagnosis["sub-03"] == "mislabelled"
    page = (tmp_path / "out/report.html").read_text()
    assert "sub-03_ses-0 (same label)" in page and "sub-07_ses-0 (best match)" in page


def test_rates_in_tables(tmp_path):
    """One wrong label, one person twice, and the scan of someone who is not in the study."""
    hits, n_false = [], 0
    for seed in range(6):
        values, spare = measures(seed, n_visits=6), measures(seed + 50)
        values[2, 1], values[9, :3], values[20, 2] = values[5, 4], values[11, 3:], spare[0, 0]
        found = set(accused(analyse_table(values[:, :3], tmp_path)))
        twice = {f"sub-{p:02}_ses-{s}" for p in (9, 11) for s in range(3)}
        hits.append(["sub-02_ses-1" in found, twice <= found, "sub-20_ses-2" in found])
        n_false += len(found - twice - {"sub-02_ses-1", "sub-20_ses-2"})
    assert np.sum(hits, axis=0).min() >= 5 and n_false == 0


def test_twins_of_one_family_are_not_one_person(tmp_path):
    values = measures(0, n_visits=4)
    values[1, :2] = values[0, 2:]
    families = {"family": [f"f{n // 4}" for n in range(80)]}
    assert len(accused(analyse_table(values[:, :2], tmp_path, **families))) == 4
    table = analyse_table(values[:, :2], tmp_path, "--group-by", "family", **families)
    assert not accused(table) and "duplicate" not in set(table.diagnosis)


def test_apply_keeps_each_person_in_their_saved_family(tmp_path):
    for seed in SEEDS:
        values = measures(seed, n_visits=6)
        values[1, :3] = values[0, 3:]
        families = {"family": [f"f{n // 4}" for n in range(80)]}
        analyse_table(values[:, :2], tmp_path, "--group-by", "family", **families)
        values[[4, 9], 2] = values[[9, 4], 2]
        columns = {f"v{n}": each for n, each in enumerate(values[:, 2].T)}
        new = write_tsv(
            tmp_path / "new.tsv", {"id": [f"sub-{p:02}_ses-2" for p in range(40)]} | columns
        )
        table = run("apply", tmp_path / "out", new, "--no-report", out=tmp_path / "new")
        assert accused(table) == [4, 9]


def test_data_that_cannot_tell_people_apart_accuse_nobody(tmp_path, capsys):
    values = measures(0, 120, 1).reshape(40, 3, -1)
    assert not accused(analyse_table(values, tmp_path))
    assert "cannot tell people apart" in capsys.readouterr().out


def test_a_row_that_was_processed_again_is_a_duplicate(tmp_path):
    for seed in SEEDS:
        values = measures(seed, 60, 1, 60)
        values[7] = values[20] * np.random.default_rng(seed).normal(1, 0.01, 60)
        table = analyse_table(values, tmp_path)
        assert np.flatnonzero(table.diagnosis == "duplicate").tolist() == [7, 20]


def test_a_column_may_say_who_is_who(tmp_path):
    values = measures(1).reshape(120, 1, -1)
    values[[4, 10]] = values[[10, 4]]
    table = analyse_table(values, tmp_path, "--person", "who", who=np.arange(120) // 3)
    assert accused(table) == ["sub-04_ses-0", "sub-10_ses-0"] and table.person.iloc[4] == 1


def test_trait_accident_and_change(tmp_path):
    n_false = 0
    for seed in SEEDS:
        values = measures(seed)
        values[3, :, 5] *= 2
        values[8, 1, 7] *= 2
        # Both are ordinary volumes, but nobody else loses a fifth.
        values[12, :, 9] = (
            np.median(values[..., 9])
            * values[12].mean()
            / values.mean()
            * np.array([1.1, 1.1, 0.9])
        )
        table = analyse_table(values, tmp_path)
        assert table.recurs.filter(like="sub-03").tolist() == ["trait"] * 3
        assert table.recurs["sub-08_ses-1"] == "accident"
        assert "not show in this person's 2 other scans" in table.reasons["sub-08_ses-1"]
        assert (
            table.category["sub-12_ses-2"] != "regular"
            and " in v9 far more" in table.reasons["sub-12_ses-2"]
        )
        n_false += len({*outliers(table)} - {9, 10, 11, 25, 38})
    assert n_false <= 2


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["contrasts", "anatomy"])
def test_a_smoothed_copy_is_a_duplicate_but_two_blurred_scans_are_not(tmp_path, kind, seed):
    maps = (
        cohort(40, seed)[0]
        if kind == "contrasts"
        else np.array([*simulate_anatomy(BRAIN, 40, np.random.default_rng(seed))])
    )
    for row, source in (5, 4), (10, 10), (11, 11):
        maps[row] = 1.2 * gaussian_filter(maps[source], 0.8) * BRAIN.mask
    table = run("images", *save_maps(maps, tmp_path / "in"), *QUICK, out=tmp_path / "out")
    assert table.index[table.diagnosis == "duplicate"].tolist() == [4, 5]
    assert table.reasons[5].startswith("it is a smoothed copy of sub-004")


def test_a_copy_of_ones_own_other_session_counts_but_a_reliable_scan_does_not(tmp_path):
    maps = visits(1)
    maps[2, 1] = 1.1 * maps[2, 0]
    maps[6, 2] = gaussian_filter(maps[6, 1], 0.8) * BRAIN.mask
    table = analyse(maps, tmp_path)
    copies = table.index[table.diagnosis == "duplicate"].tolist()
    assert copies == ["sub-02_ses-0", "sub-02_ses-1", "sub-06_ses-1", "sub-06_ses-2"]


def test_apply_checks_new_sessions_against_the_cohort(tmp_path):
    maps = visits(2)
    analyse(maps[:, :2], tmp_path)
    maps[[3, 7], 2] = maps[[7, 3], 2]
    paths = [
        p.rename(p.with_name(f"sub-{n:02}_ses-2.nii.gz"))
        for n, p in enumerate(save_maps(maps[:, 2], tmp_path / "new"))
    ]
    table = run("apply", tmp_path / "out", *paths, out=tmp_path / "applied").set_index("id")
    assert accused(table) == ["sub-03_ses-2", "sub-07_ses-2"]


def test_in_apply_a_family_does_not_make_a_follow_up_a_copy(tmp_path):
    rng, people = np.random.default_rng(0), [f"sub-{p:02}" for p in range(40)]
    firsts = list(simulate_anatomy(BRAIN, 40, rng))
    maps = np.array([[*simulate_visits(each, BRAIN, 2, rng)] for each in firsts])
    families = write_tsv(tmp_path / "c.tsv", {"id": people, "family": np.arange(40) // 2})
    analyse(maps[:, :1], tmp_path, *QUICK, "--covariates", families, "--group-by", "family")
    paths = save_maps(0.4 * maps[:6, 0] + 0.6 * maps[:6, 1], tmp_path / "new")
    paths = [p.rename(p.with_name(f"{people[n]}_ses-1.nii.gz")) for n, p in enumerate(paths)]
    table = run("apply", tmp_path / "out", *paths, "--no-report", out=tmp_path / "applied")
    assert set(table.category) == {"regular"}


def test_real_connectomes_with_a_swap_and_a_copy_that_was_processed_again(shared, tmp_path):
    series = {
        path.stem: np.load(path)[:200].astype(float)
        for path in sorted(shared.glob("data/retest/*.npy"))
    }
    swapped, copies = ["sub-002_ses-2", "sub-004_ses-2"], ["sub-001_ses-1", "sub-005_ses-1"]
    series[swapped[0]], series[swapped[1]] = series[swapped[1]], series[swapped[0]]
    series[copies[1]] = gaussian_filter(series[copies[0]], (0, 0.7))[:, 5:]
    for name, values in series.items():
        np.save(tmp_path / f"{name}.npy", values)
    table = run("connectomes", tmp_path, *QUICK, out=tmp_path / "out").set_index("id")
    assert (
        set(swapped) <= set(accused(table)) <= {*table.filter(regex="sub-00[1245]", axis=0).index}
    )
    assert table.index[table.diagnosis == "duplicate"].tolist() == copies


def test_separate_analyses_are_joined_by_person(tmp_path, capsys):
    values = measures(0, 20, 1)[:, 0]
    values[4, 3] *= 3
    for name, label in ("thickness", "sub-{:02}_ses-1"), ("clinic", "{:02}"):
        columns = {f"v{n}": each for n, each in enumerate(values.T)}
        path = write_tsv(
            tmp_path / f"{name}.tsv", {"id": [*map(label.format, range(20))]} | columns
        )
        run("table", path, *QUICK, out=tmp_path / name)
    words = ["people", tmp_path / "thickness", tmp_path / "clinic", "-o", tmp_path / "all"]
    assert main(words) == 0 and "Read 2 analyses of 20 people" in capsys.readouterr().out
    first = pd.read_csv(tmp_path / "all/people.tsv", sep="\t").iloc[0]
    assert first[["person", "n_flagged", "category_clinic", "diagnosis_thickness"]].tolist() == [
        "sub-04",
        2,
        "outlier",
        "focal",
    ]
    assert "unusual v3" in (tmp_path / "all/index.html").read_text()
    (tmp_path / "all/index.html").write_text("mine")
    assert main(words) == 64 and main(["people", tmp_path, "--dry-run"]) == 66
