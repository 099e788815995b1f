"""--link leads from each row to the files that are its own."""

import json
import re

import pytest

from ours_neuro.cli.main import main
from tests.support import random_table, run


def links_in(out):
    script = re.search(r'type="application/json">(.*?)</script>', (out / "report.html").read_text())
    return {
        int(row): [url for _, url in links] for row, links in json.loads(script[1])["links"].items()
    }


@pytest.mark.usefixtures("no_causes")
def test_patterns_are_filled_in_and_review_remembers_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = random_table(["a", "b", "c"], n_rows=10)
    frame.index = [f"sub-{row}_ses-A" for row in range(10)]
    frame.to_csv("t.csv", index_label="id")
    for name in "sub-0.html", "1.html", "sub-2_ses-A_x.png", "sub-2_ses-A_y.png":
        (tmp_path / "q [c]").mkdir(exist_ok=True)
        (tmp_path / "q [c]" / name).touch()

    out = tmp_path / "out"
    patterns = "q [c]/{sub}.html", "q [c]/sub-{sub}_{ses}_*.png"
    run("table", "t.csv", "--n-splits", 4, *(f"--link={text}" for text in patterns), out=out)
    folder = "./../q%20%5Bc%5D"
    expected = {
        0: [f"{folder}/sub-0.html"],
        1: [f"{folder}/1.html"],
        2: [f"{folder}/sub-2_ses-A_x.png", f"{folder}/sub-2_ses-A_y.png"],
    }
    assert links_in(out) == expected and "nothing for 8 of the 10" in capsys.readouterr().err

    monkeypatch.chdir(out)
    assert main(["review", "."]) == 0 and links_in(out) == expected
    flags = "--link", "https://qc.example/{id}", "--link", "{run}.html"
    assert main(["review", out, *flags]) == 0
    assert links_in(out)[9] == ["https://qc.example/sub-9_ses-A"]
    assert "For the first, {sub} is 0, {ses} is A" in capsys.readouterr().err
    assert main(["review", out, "--link", "none", "--no-report"]) == 0
    assert "Links" not in json.loads((out / "group/outliers.json").read_text())
    assert main(["review", out, "--link", "report.html"]) == 64
