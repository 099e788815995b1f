"""Is this one cohort?"""

import json

import nibabel as nib
import numpy as np
import pytest

from ours_neuro.preparation.gaps import gap_in_numbers, gap_in_patterns
from tests.support import BRAIN, QUICK, cohort, detect, outliers, run, save_maps


def warnings_of(out):
    return json.loads((out / "group/outliers.json").read_text())["Warnings"]


def test_a_gap_is_found_and_a_long_tail_is_none():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        tail, patterns = rng.lognormal(0, 1, (200, 1)), rng.normal(size=(200, 300))
        direction, people = rng.normal(size=300), np.arange(200)
        assert gap_in_numbers(tail, np.zeros(1), people) is None
        assert gap_in_patterns(patterns + tail * direction, 5, people) is None
        side = np.arange(200) < 30
        for gap in (
            gap_in_numbers(rng.normal(size=(200, 1)) + 12 * side[:, None], np.zeros(1), people),
            gap_in_patterns(patterns + side[:, None] * direction, 5, people),
        ):
            upper = gap.positions > gap.threshold
            assert np.array_equal(upper ^ upper[-1], side)


def test_studies_in_their_own_units_are_named_and_judged_apart(tmp_path):
    maps, _ = cohort(96)
    maps[[50, 95]] *= -1
    sizes = 40, 30, 20
    maps *= np.repeat([1, 0.02, 300, 0.02], (*sizes, 6))[:, None, None, None]
    for name, part in zip("abc", np.split(maps[:90], np.cumsum(sizes)[:2]), strict=True):
        save_maps(part, tmp_path / "maps" / f"study-{name}", start=100 * ord(name))
    out = tmp_path / "out"
    table = run("images", tmp_path / "maps/*/*.gz", *QUICK, out=out)
    assert table.subgroup.tolist() == np.repeat([1, 2, 3], sizes).tolist()
    assert outliers(table) == [50] and table.diagnosis[50] == "sign"
    assert table.diagnosis[table.category == "regular"].isna().all()
    assert "3 subgroups, which follow the f" in warnings_of(out)[0]
    assert "not in the same units" in warnings_of(out)[0]

    save_maps(maps[90:], tmp_path / "new")
    new = run("apply", out, tmp_path / "new", "--no-report", out=tmp_path / "applied")
    assert set(new.subgroup) == {2} and outliers(new) == [5] and new.diagnosis[5] == "sign"


@pytest.mark.parametrize("source", ["the covariate site", "the headers' description", ""])
def test_the_message_says_what_the_subgroups_follow(tmp_path, source):
    maps, faults = cohort(60)
    second = np.random.default_rng(0).permutation(60) < 27
    maps[second] = faults.shared_artefact(maps[second], 2)
    lines = ["id\tsite\tage"]
    for number, path in enumerate(save_maps(maps, tmp_path / "maps")):
        image = nib.Nifti1Image(maps[number], BRAIN.affine)
        image.header["descrip"] = f"pipeline {second[number] and 'header' in source}"
        image.to_filename(path)
        lines.append(f"sub-{number:03}\t{'xy'[int(second[number] and 'site' in source)]}\t{number}")
    (tmp_path / "people.tsv").write_text("\n".join(lines))
    flags = "--covariates", tmp_path / "people.tsv", *QUICK
    table = run("images", tmp_path / "maps", *flags, out=tmp_path / "out")
    assert table.subgroup.tolist() == (1 + second).tolist() and not outliers(table)
    assert (f"follow {source}" if source else "match no") in warnings_of(tmp_path / "out")[0]


def test_a_flood_is_said_first(tmp_path, capsys):
    maps, faults = cohort(30)
    kinds = {"noise": 2, "units": 0.01, "clipping": 0.1, "cut_field_of_view": 0.3}
    for row, (kind, strength) in enumerate([*kinds.items()] * 2):
        maps[row] = getattr(faults, kind)(maps[row], strength)
    save_maps(maps, tmp_path / "maps")
    run("images", tmp_path / "maps", "--n-splits", 40, out=tmp_path / "out")
    words = "of 30 are flagged, so this is probably not one cohort"
    assert words in capsys.readouterr().err.splitlines()[0]
    page = (tmp_path / "out/report.html").read_text()
    assert page.index(words) < page.index("30 analysed")


def test_a_covariate_called_diagnosis_keeps_its_column(tmp_path):
    save_maps(cohort(20)[0], tmp_path / "maps")
    rows = [f"sub-{number:03}\t{'ab'[number % 2]}" for number in range(20)]
    (tmp_path / "people.tsv").write_text("\n".join(["id\tdiagnosis", *rows]))
    flags = "--covariates", tmp_path / "people.tsv", "--adjust", "diagnosis", *QUICK
    table = run("images", tmp_path / "maps", *flags, out=tmp_path / "out")
    assert set(table.diagnosis) == {"a", "b"} and "ours_diagnosis" in table


@pytest.mark.parametrize(("n_maps", "count"), [(20, 3), (30, 4)])
def test_a_seventh_of_a_small_cohort_is_a_batch(n_maps, count):
    maps, faults = cohort(n_maps)
    assert set(detect(maps)[1].subgroups_) == {1}
    maps[:count] = faults.shared_artefact(maps[:count], 2)
    found, detector = detect(maps)
    assert found == list(range(count)) and set(detector.diagnoses_[:count]) == {"batch"}
