"""Separate analyses are joined by person, whatever their labels look like."""

import numpy as np
import pandas as pd
import pytest

from ours_neuro.analysis.people import plan_people
from ours_neuro.inputs.text import write_tsv
from tests.support import QUICK, assert_valid, random_table, run


def save_analysis(folder, ids, left_out=()):
    """Write only the tables that ``people`` reads. ``left_out`` pairs an id with its status."""
    verdicts = {"id": ids, "category": ["regular"] * len(ids), "reasons": [""] * len(ids)}
    write_tsv(folder / "group/outliers.tsv", verdicts)
    inputs = pd.DataFrame(left_out, columns=["id", "status"]).assign(reason="why")
    write_tsv(folder / "group/inputs.tsv", inputs.to_dict("list"))
    return folder


def people_in(folders, out):
    job = plan_people(folders, report=False)
    return pd.read_csv(job.run(out).table, sep="\t", index_col="person"), job.warnings


@pytest.mark.parametrize(
    ("patterns", "n_people"),
    [
        (["heat_sub_{:02}", "rejection_sub_{:02}", "friend_sub_{:02}"], 12),
        (["heat_sub_{:02}", "sub-{:03}_T1w", "{}"], 12),
        (["s{:02}_faces", "s{:02}_houses", "S{}"], 12),
        (["{:04}_faces", "{:04}_houses"], 12),
        (["P{:02}_tp1_con", "P{:02}_tp2_con", "P{:02}"], 12),
        (["patient_{:02}", "control_{:02}"], 24),
        (["patient_sub{:02}", "control_sub{:02}"], 24),
    ],
)
def test_labels_in_any_style(tmp_path, patterns, n_people):
    folders = [
        save_analysis(tmp_path / str(position), [pattern.format(n) for n in range(1, 13)])
        for position, pattern in enumerate(patterns)
    ]
    people, warnings = people_in(folders, tmp_path / "out")
    assert len(people) == n_people and bool(warnings) == (n_people > 12)


def test_scans_that_were_left_out(tmp_path):
    left_out = [("sub-1_ses-2", "excluded"), ("sub-2_ses-1", "skipped"), ("sub-9", "skipped")]
    first = save_analysis(tmp_path / "a", ["sub-1_ses-1"], left_out)
    people, _ = people_in([first, save_analysis(tmp_path / "b", ["1", "2"])], tmp_path / "out")
    columns = people[["category_a", "n_analyses", "n_excluded"]]
    assert_valid(tmp_path / "out")
    assert columns.T.to_dict("list") == {"sub-1": ["regular", 2, 1], "sub-2": ["skipped", 1, 0]}


def test_the_numbers_of_rows_name_nobody(tmp_path):
    random_table(list("abc"), 12).to_csv(tmp_path / "t.csv", index=False)
    run("table", tmp_path / "t.csv", *QUICK, out=tmp_path / "a")
    named = save_analysis(tmp_path / "b", [f"sub-{n:02}" for n in np.arange(12) + 1])
    people, warnings = people_in([tmp_path / "a", named], tmp_path / "out")
    assert people.n_analyses.tolist() == [1] * 24 and "name nobody" in warnings[0]
