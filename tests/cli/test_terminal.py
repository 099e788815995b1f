"""What the commands print: the help, the worst rows, the decisions and the next step."""

import re
import shlex

import pytest

from ours_neuro.cli import bids, commands
from ours_neuro.cli.main import main
from tests.support import QUICK, random_table, read_outliers, run_table, save_volume, tiny_map

APP = ["in", "out", "group"]


@pytest.mark.parametrize("words", [[], APP, *([name] for name in commands.COMMANDS)], ids=str)
def test_help_leads_with_examples_that_parse(words, capsys):
    with pytest.raises(SystemExit):
        main([*words, "--help"])
    text = capsys.readouterr().out
    assert "examples:" in text.splitlines()[:8]

    examples = re.findall(r"^  ours-neuro (.*)", text, re.M)
    assert examples
    for example in map(shlex.split, examples):
        parser = commands.build_parser() if example[0] in commands.COMMANDS else bids.build_parser()
        parser.parse_args(example)

    if words not in (["influence"], ["people"]):
        assert "Extreme is the milder" in " ".join(text.split())


def test_the_everyday_flags_come_first_and_none_is_lost_or_doubled():
    parser = bids.build_parser()
    text = parser.format_help()
    listed = re.findall(r"^  (-[\w-]+)", text, re.M)
    assert sorted(listed) == sorted(
        action.option_strings[0] for action in parser._actions if action.option_strings
    )
    everyday = text.partition("everyday flags:")[2].partition("\n\n")[0]
    assert "--exclude" in everyday and "--n-splits" not in everyday
    assert listed.index("--exclude") < listed.index("--n-splits")


def test_the_origin_and_the_components_wait_for_v_or_a_dry_run(tmp_path, capsys, no_causes):
    maps = [save_volume(tmp_path / f"in/{row}.nii", tiny_map(row)) for row in range(9)]
    for flags, has_origin, has_components in [
        ([], False, False),
        (["-v"], True, True),
        (["--dry-run"], True, False),
    ]:
        assert main(["images", *maps, *QUICK, "-o", tmp_path / "out", *flags]) == 0
        said = capsys.readouterr().out
        assert said.startswith("Read 9 maps on 8 x 9 x 7 voxels of 3 x 3 x 3 mm.")
        assert ("(0, 0, 0) mm" in said) == has_origin
        assert ("Components kept" in said) == has_components


@pytest.mark.parametrize("limit", [21, 22.2])
def test_the_ten_worst_are_named_in_order(tmp_path, capsys, limit):
    table = run_table(random_table([*"abcd"], 100), tmp_path, "--flag-if", f"a>{limit}")
    said = capsys.readouterr().out
    ranking = table.sort_values("score", ascending=False, kind="stable")
    assert re.findall(r"\bs\d{3}\b", said) == ranking.id[:10].tolist()

    n_flagged = (table.category != "regular").sum()
    assert (n_flagged > 10) == (limit == 21)
    assert len(re.findall(r"^  s\d{3}  ", said, re.M)) == min(n_flagged, 10)
    assert (f"and {n_flagged - 10} more" in said) == (n_flagged > 10)
    assert f"Next: `ours-neuro review {tmp_path}` makes the report" in said


def test_review_says_which_decisions_it_read_and_what_is_left(tmp_path, capsys):
    run_table(random_table([*"abcd"], 60), tmp_path, "--flag-if", "a>21")
    flagged = read_outliers(tmp_path).query("category != 'regular'").id.tolist()
    decisions = tmp_path / "decisions.tsv"

    def review():
        capsys.readouterr()
        assert main(["review", tmp_path]) == 0
        return capsys.readouterr().out

    said = review()
    assert f"Read no decisions. To have yours counted, export them as {decisions}." in said
    assert f"Report:  {tmp_path / 'report.html'}" in said and "rate the flagged." in said

    decisions.write_text(f"id\tdecision\trater\n{flagged[0]}\texclude\tAB\nnobody\tkeep\tAB\n")
    said = review()
    assert said.count(f"Read 1 decision by AB from {decisions}: 0 keep, 1 exclude, 0 unsure.") == 1
    assert "do not count: nobody." in said
    assert f"rate the {len(flagged) - 1} flagged but unrated" in said

    decisions.write_text("id\tdecision\n" + "".join(f"{id_}\tunsure\n" for id_ in flagged))
    said = review()
    assert f"settle the {len(flagged)} still marked as unsure" in said and "Copy" not in said

    decisions.write_text("id\tdecision\n" + "".join(f"{id_}\tkeep\n" for id_ in flagged))
    said = review()
    assert "[rated: keep]" in said and "nothing that is flagged is left to rate" in said
