"""Studies as users bring them: each is read rightly, or refused with the true cause."""

import pandas as pd
import pytest

from ours_neuro.cli.main import main

# What the command must say, and a part of the id of each outlier.
READ = {
    "freesurfer_folder_per_session": ("120 rows from 120 files, of 40 people", ["ses-2/sub-07"]),
    "file_per_person_row_per_region": ("40 rows from 40 files; 8 columns", ["s07"]),
    "tract_profiles_per_person": ("20 rows from 20 files; 60 columns", ["sub-07"]),
    "freesurfer_6_beside_7": ("30 files; 40 columns.", ["sub-07"]),
    "freesurfer_inside_each_persons_folder": ("20 rows", ["1000007"]),
    "freesurfer_sessions_inside_people": ("40 rows from 40 files, of 20 people", ["sub-07/ses-2"]),
    "freesurfer_stats_cut_short": ("most files have: sub-12.", ["sub-07", "sub-12"]),
    "empty_rows_called_regular": ("80 rows have no value", ["1000079"]),
    "exclude_with_pass_and_fail": ("on request: sub-07.", []),
    "exclude_by_session_column": ("on request: sub-04_ses-1, sub-11_ses-2.", []),
    "exclude_on_one_line": ("on request: sub-07, sub-09, sub-11.", []),
    "exclude_commented_out": ("on request: sub-07.", []),
    "exclude_takes_a_column_of_counts": ("on request: 7, 9.", []),
    "exclude_workbook": ("on request: sub-07.", []),
    "series_with_a_row_per_parcel": ("of 16 parcels and 120 frames", ["sub-07"]),
    "streamlines_with_self_connections": ("about 10% of the usual", ["sub-07"]),
    "directed_matrices": ("The two triangles were averaged", []),
    "matrix_with_label_numbers": ("24 matrices of 16 parcels", ["sub-07"]),
    "series_with_label_numbers": ("of 16 parcels and 120 frames", ["sub-07"]),
    "matrix_with_an_empty_last_row": ("24 matrices of 16 parcels", []),
    "series_with_timing_columns": ("of 16 parcels and 120 frames", ["sub-07"]),
    "matrix_with_a_line_above_it": ("24 matrices of 16 parcels", ["sub-07"]),
    "dsi_studio_connectogram": ("24 matrices of 16 parcels (counts", ["sub-07"]),
    "qsirecon_mat_files": ("24 matrices of 16 parcels (counts", ["sub-07"]),
    "categorical_with_a_level_per_row": ("a level of their own: grade", ["sub-07"]),
    "categorical_plus_and_minus": ("60 rows; 4 columns", ["sub-07"]),
    "ordinal_with_decimal_commas": ("60 rows; 4 columns", ["sub-07"]),
    "abcd_table_with_events": ("40 rows, of 20 people", ["0003XY_baseline"]),
    "abcd_ids_with_an_underscore": ("matched 40 of 40", ["0006XY"]),
    "redcap_row_per_event": ("matched 40 of 40", ["106"]),
    "spss_null_in_a_covariate": ("iq is missing for sub-01", ["sub-07"]),
    "csv_that_ends_in_stats": ("40 rows; 8 columns", ["sub-07"]),
    "stats_without_column_headers": ("20 files; 8 columns", ["sub-07"]),
    "xcpd_with_combined_runs": ("Read 32 time series", []),
    "analyze_with_background_of_minus_one": ("20 maps on 16 x 20 x 16", ["s07"]),
    "gifti_with_node_indices": ("Read 20 maps", ["s07"]),
    "small_lesions_in_bzip2": ("Read 10 maps", []),
    "label_with_a_hyphen": ("Read 10 maps", ["sub-07"]),
}
REFUSED = {
    "exclude_note_with_open_quote": "x.txt: line 2 opens a quote",
    "exclude_with_a_very_long_line": "x.txt: it excludes every observation",
    "edge_lists": "it is a list of edges",
    "matrix_with_an_extra_column": "not square: it has 16 rows and 17 columns",
    "too_many_parcels": "The limit is 23,170 parcels",
}


def test_no_case_is_forgotten(cases):
    names = {
        n
        for n, each in cases("studies").items()
        if callable(each) and "Now:" in (each.__doc__ or "")
    }
    assert {name for name in names if not name.startswith("python_")} == {*READ, *REFUSED}


@pytest.mark.parametrize("name", READ)
def test_it_is_read(cases, tmp_path, capsys, name):
    words, faulty = READ[name]
    assert main(cases("studies")[name](tmp_path)) == 0
    assert words in "".join(capsys.readouterr())
    (path,) = tmp_path.glob("out/group/*outliers.tsv")
    table = pd.read_csv(path, sep="\t", dtype=str)
    found = table.id[table.category == "outlier"].tolist()
    assert len(found) == len(faulty) and all(map(str.__contains__, found, faulty))
    inputs = pd.read_csv(*tmp_path.glob("out/group/*inputs.tsv"), sep="\t", dtype=str)
    assert set(inputs.id[inputs.status == "analysed"]) == set(table.id)


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused(cases, tmp_path, capsys, name):
    assert main(cases("studies")[name](tmp_path)) in (64, 65)
    message = capsys.readouterr().err
    assert REFUSED[name] in message and "damaged" not in message
    assert not (tmp_path / "out").exists()
