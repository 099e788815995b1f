"""New observations against a saved cohort."""

import nibabel as nib
import numpy as np
import pytest

from ours_neuro.cli.main import main
from ours_neuro.inputs.text import write_tsv
from ours_neuro.model import sizing
from tests.naive import low_rank
from tests.support import BRAIN, QUICK, RELEASED, cohort, outliers, run, save_maps


def save_stack(maps, path):
    nib.Nifti1Image(np.moveaxis(maps, 0, -1), BRAIN.affine).to_filename(path)
    return path


def test_a_copy_of_a_stacks_volume_is_found_at_its_own_position(tmp_path):
    maps = cohort(33)[0]
    stack = save_stack(maps[:30], tmp_path / "cohort.nii")
    run("images", stack, *QUICK, out=tmp_path / "out")
    new = save_stack(maps[[30, 1, 31, 32]], tmp_path / "new.nii")
    table = run("apply", tmp_path / "out", new, "--no-report", out=tmp_path / "new")
    assert outliers(table) == [1] and "identical to number 1 of the cohort" in table.reasons[1]
    again = run("apply", tmp_path / "out", stack, "--no-report", out=tmp_path / "again")
    assert not again.reasons.fillna("").str.contains("identical").any()


def test_so_is_a_copy_in_a_table_without_ids_and_rows_can_be_excluded(tmp_path):
    X = low_rank(63, 12)

    def table(name, rows):
        return write_tsv(tmp_path / name, {f"m{n}": each[rows] for n, each in enumerate(X.T)})

    run("table", table("a.tsv", range(60)), *QUICK, out=tmp_path / "out")
    (tmp_path / "drop.txt").write_text("3\n")
    flags = "--exclude", tmp_path / "drop.txt", "--no-report"
    new = run(
        "apply", tmp_path / "out", table("b.tsv", [60, 1, 61, 62]), *flags, out=tmp_path / "b"
    )
    assert new.id.tolist() == ["0", "1", "2"] and outliers(new) == [1]


@pytest.mark.parametrize("person", ["sub-{:02}", "P{:02}"])
def test_a_lone_file_is_named_and_matched_as_the_cohorts_were(tmp_path, person):
    people = [person.format(number) for number in range(31)]
    for name, values in zip(people, cohort(31)[0], strict=True):
        folder = tmp_path / ("later" if name == people[30] else "in") / name / "stats"
        folder.mkdir(parents=True)
        nib.Nifti1Image(values, BRAIN.affine).to_filename(folder / "con_0001.nii")
    ages = write_tsv(tmp_path / "p.tsv", {"participant_id": people, "age": range(20, 51)})
    flags = "--covariates", ages, "--no-report"
    run("images", tmp_path / "in", *flags, "--adjust", "age", *QUICK, out=tmp_path / "out")
    table = run("apply", tmp_path / "out", folder / "con_0001.nii", *flags, out=tmp_path / "new")
    assert (table.id[0], table.age[0]) == (f"{people[30]}/con_0001", 50)


def test_flags_that_the_model_overrules_are_not_ignored_silently(tmp_path, capsys):
    words = ["apply", RELEASED / "plain", RELEASED / "inputs/new", "-o", tmp_path, "--no-report"]
    assert main([*words, "--mask", tmp_path / "absent.nii"]) == 66
    assert main([*words, "--rule", "published"]) == 64
    capsys.readouterr()
    assert main([*words, "--mask", RELEASED / "inputs/new_lesions/sub-20.nii.gz"]) == 0
    assert "--mask was not used" in capsys.readouterr().err
    assert main([*words, "--mask", RELEASED / "inputs/new/sub-20.nii.gz"]) == 0  # the same voxels
    assert "--mask" not in capsys.readouterr().err


def test_a_basis_that_is_cut_short_and_saved_in_half_precision_judges_alike(tmp_path, monkeypatch):
    maps, faults = cohort(60)
    maps[55] = faults.lesion(maps[55], 8)
    paths, tables, sizes = save_maps(maps, tmp_path / "maps"), [], []
    for name in "whole", "short":
        run("images", *paths[:50], *QUICK, out=tmp_path / name)
        tables.append(
            run("apply", tmp_path / name, *paths[50:], "--no-report", out=tmp_path / "new")
        )
        sizes.append((tmp_path / name / "group/model.npz").stat().st_size)
        monkeypatch.setattr(sizing, "_BASIS_VALUES", 0)
    assert sizes[0] - sizes[1] > 2 * 50 * BRAIN.mask.sum()
    assert outliers(tables[0]) == outliers(tables[1]) == [5]
    np.testing.assert_allclose(tables[1].od, tables[0].od, rtol=0.03)  # as docs/outputs.md says
