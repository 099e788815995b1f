"""Nothing that was given disappears, and no value overwrites another."""

import numpy as np
import pandas as pd
import pytest

from ours_neuro.analysis.tables import load_table
from ours_neuro.cli.main import main
from ours_neuro.inputs.ledger import SKIPPED, Input, Ledger
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.options import InputOptions, Settings, TableOptions
from tests.support import QUICK, cohort, networks, save_maps, save_series

REGIONS = ["caudate", "putamen", "thalamus", "amygdala"]


def test_a_source_that_is_dropped_without_a_reason_is_an_error():
    ledger = Ledger.of("abc").without([Input("b", "", SKIPPED, "why")])
    assert [e.status for e in ledger.closed([("a", "1"), ("c", "2")])] == [
        "analysed",
        SKIPPED,
        "analysed",
    ]
    with pytest.raises(AssertionError, match="c is not accounted for"):
        ledger.closed([("a", "1")])
    with pytest.raises(AssertionError, match="d is not accounted for"):
        ledger.closed([("a", "1"), ("c", "2"), ("d", "3")])


def wide(rows):
    table = rows.pivot(index=["participant_id", "session"], columns="region", values="value")
    return table.reset_index()


def stats(rows):
    lines = "".join(
        f"{value} {region}\n" for region, value in zip(rows.region, rows.value, strict=True)
    )
    return "# ColHeaders Volume_mm3 StructName\n" + lines


# Each yields the name and the content of every file.
def one_wide_table(rows):
    yield "all.csv", wide(rows).rename(columns={"session": "eventname"})


def one_long_table(rows):
    yield "all.csv", rows


def table_per_session(rows):
    for session, own in wide(rows).groupby("session"):
        yield f"{session}/volumes.csv", own.drop(columns="session")


def table_per_site(rows):
    table = wide(rows)
    for site, own in table.groupby(table.participant_id.str[-1] < "5"):
        yield f"site{site}.csv", own


def table_per_measure(rows):
    for name, own in rows.groupby(rows.region < "d"):
        yield f"{name}.csv", wide(own).sample(frac=0.9, random_state=len(rows) + name)


def file_per_scan(rows):
    for (person, session), own in rows.groupby(["participant_id", "session"]):
        yield f"{person}_{session}.csv", own[["region", "value"]]


def folder_per_session(rows):
    for (person, session), own in rows.groupby(["participant_id", "session"]):
        yield f"{session}/{person}/stats/aseg.stats", stats(own)


def folder_per_person(rows):
    for (person, session, side), own in rows.groupby(
        ["participant_id", "session", rows.region < "d"]
    ):
        if side or int(person[-2:]) % 7:
            yield f"{person}/{session}/stats/{'aseg' if side else 'wmparc'}.stats", stats(own)


LAYOUTS = [
    *(one_wide_table, one_long_table, table_per_session, table_per_site, table_per_measure),
    *(file_per_scan, folder_per_session, folder_per_person),
]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", range(5))
def test_every_value_ends_in_its_own_row_or_in_the_ledger(tmp_path, layout, seed):
    """Each value is unique, and tells whose it is."""
    rng = np.random.default_rng(seed)
    people = rng.choice(np.arange(10, 99), rng.integers(10, 25), replace=False)
    scans = [(p, s) for p in people for s in range(1, 2 + seed % 3) if s == 1 or rng.random() < 0.8]
    rows = pd.DataFrame(
        [
            (f"sub-{p}", f"ses-{s}", r, 1000 * p + 100 * s + n + 0.5)
            for p, s in scans
            for n, r in enumerate(REGIONS)
        ],
        columns=["participant_id", "session", "region", "value"],
    )
    given = {}  # by source, its values
    for name, content in layout(rows):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, str):
            path.write_text(content)
            given[str(path)] = {float(line.split()[0]) for line in content.splitlines()[1:]}
        else:
            content.to_csv(path, index=False)
            values = content.select_dtypes("float").to_numpy()
            whole = {str(path): set(values.ravel())}
            by_line = {f"{path}:{n}": set(row) for n, row in enumerate(values, start=2)}
            given |= whole if layout is file_per_scan else by_line
    paths = [*rng.permutation(sorted(path for path in tmp_path.rglob("*") if path.is_file()))]
    (tmp_path / "x.txt").write_text(f"sub-{people[0]}\n")

    table = load_table(
        paths, Settings(InputOptions(exclude=(tmp_path / "x.txt",))), None, (), Coder()
    )

    inputs, by_id = table.reading().inputs, dict(zip(table.ids, table.values, strict=True))
    assert sorted(each.source for each in inputs) == sorted(given)
    for each in inputs:
        if each.status == "analysed":
            assert given[each.source] <= set(by_id[each.id])
        else:
            assert each.reason and not given[each.source] & set(table.values.ravel())
        is_excluded = min(given[each.source]) // 1000 == people[0]
        assert each.status == ("excluded" if is_excluded else "analysed") or (
            layout is table_per_measure and each.status == SKIPPED
        )
    assert all(len(set(row[~np.isnan(row)] // 100)) == 1 for row in table.values)
    assert len(set(table.names.people)) == len(set(np.nanmin(table.values, axis=1) // 1000))


def test_the_same_ids_and_columns_are_joined_with_a_warning_or_stacked_on_request(tmp_path):
    rng, paths = np.random.default_rng(0), [tmp_path / "leeds.csv", tmp_path / "york.csv"]
    for path in paths:
        pd.DataFrame(rng.normal(9, 1, (10, 4)), range(10), REGIONS).to_csv(path, index_label="id")
    joined, stacked = (
        load_table(paths, Settings(), None, (), Coder(TableOptions(combine=how)))
        for how in (None, "stack")
    )
    assert joined.values.shape == (10, 8) and "--combine stack" in joined.warnings[0]
    assert stacked.values.shape == (20, 4) and stacked.ids[10] == "york/0" and not stacked.warnings


def test_a_folder_of_maps_is_accounted_for_in_the_table_and_the_report(tmp_path, capsys):
    folder, out = tmp_path / "in", tmp_path / "out"
    paths = save_maps(cohort(12)[0], folder)
    paths[1].write_bytes(paths[1].read_bytes()[:900])
    save_maps(cohort(1)[0], folder / "later")
    (folder / "notes.docx").write_text("x")
    (tmp_path / "x.txt").write_text("id,reason\nsub-003,<b>moved\n")
    words = ["images", folder, "--exclude", tmp_path / "x.txt", "--skip-bad-files", "-o", out]
    assert main([*words, "--n-splits", 10]) == 0
    assert capsys.readouterr().out.startswith("Read 11 maps on ")
    inputs = pd.read_csv(out / "group/inputs.tsv", sep="\t", index_col="source")
    assert sorted(inputs.index) == sorted(map(str, folder.iterdir()))
    assert inputs.status.value_counts().to_dict() == {"analysed": 10, "skipped": 3, "excluded": 1}
    assert inputs.reason[str(paths[3])] == "line 2 of x.txt: <b>moved"
    assert "truncated" in inputs.reason[str(paths[1])]
    assert main(["review", out]) == 0
    assert (
        "sub-003</b> was excluded: line 2 of x.txt: &lt;b&gt;moved"
        in (out / "report.html").read_text()
    )


def test_a_dry_run_says_how_it_would_read_and_writes_nothing(tmp_path, capsys):
    maps, series = (
        save_maps(cohort(9)[0], tmp_path / "maps"),
        save_series(networks(9), tmp_path / "ts"),
    )
    assert main(["images", *maps, "-o", tmp_path / "model", *QUICK]) == 0
    before = set(tmp_path.rglob("*"))
    for words, said in (
        (["images", *maps], "Read 9 maps on"),
        (["connectomes", *series], "Read 9 time series of 60 parcels and 200 frames."),
        (["table", series[0]], "Read 200 rows; 60 columns."),
        (["volumes", series[0]], "Read a run of 200 frames on 60 parcels"),
        (["apply", tmp_path / "model", maps[0]], "Read 1 map on"),
    ):
        capsys.readouterr()
        assert main([*words, "--dry-run"]) == main([*words, "--dry-run", "-o", tmp_path / "o"]) == 0
        assert capsys.readouterr().out.startswith(said) and set(tmp_path.rglob("*")) == before
    assert main(["images", *maps]) == 64
    assert main(["images", *maps, tmp_path / "absent.nii", "--dry-run"]) == 66
