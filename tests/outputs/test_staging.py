"""A damaged record of an earlier run's files stops no later run."""

import pytest

from ours_neuro.outputs.staging import _read_file_list


@pytest.mark.parametrize("text", ["[]", "null", '{"Files": null}', '{"Files": "abc"}', "{", "{}"])
def test_a_damaged_list_of_files_names_none(tmp_path, text):
    (tmp_path / ".files.json").write_text(text)
    assert _read_file_list(tmp_path / ".files.json") == set()
