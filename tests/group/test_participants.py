"""Reading participants.tsv and sessions.tsv."""

import json

import pytest

from mcbts_bidsapp.errors import DataError, MissingInputError, UsageError
from mcbts_bidsapp.inputs.participants import read_traits


def traits(folder, cells, group_by="x", covariates=(), name="x"):
    rows = "".join(f"sub-{number}\t{cell}\n" for number, cell in enumerate(cells))
    (folder / "participants.tsv").write_text(f"participant_id\t{name}\n{rows}")
    visits = [(f"sub-{number}", "") for number in range(len(cells))]
    return read_traits(folder, visits, group_by, covariates)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_as_a_spreadsheet_saves_it(tmp_path, encoding):
    text = "Participant_ID;Group;\r\n01;müde;\r\nsub-02;n/a;\r\nsub-03;;\r\n;;\r\n"
    (tmp_path / "participants.tsv").write_bytes(text.encode(encoding))
    found = read_traits(tmp_path, [(f"sub-0{number}", "") for number in "1234"], "group", [])
    assert found.factors["group"].dropna().to_dict() == {("sub-01", ""): "müde"}


@pytest.mark.parametrize(
    ("cells", "kinds"),
    [
        ("0 1 0 1", ["group"]),
        ("1 2 3 1 2 3", ["number", "group"]),
        ("31 45.5 NA 89+", ["number"]),
        ("1 2 control", ["group"]),
        ("5mg 10mg 20mg 5mg 10mg 20mg", ["group"]),
    ],
)
def test_groups_and_numbers(tmp_path, cells, kinds):
    assert list(traits(tmp_path, cells.split()).factors) == kinds


def test_names_that_start_with_a_digit_are_categories(tmp_path):
    names = ["3T", "7T", "3T", "7T"]
    assert traits(tmp_path, names, None, ["x"]).covariates["x"].tolist() == names


def test_levels_in_the_sidecar_make_numbers_codes(tmp_path):
    assert traits(tmp_path, "123", None, ["x"]).covariates["x"].tolist() == [1, 2, 3]
    levels = {"1": "Bern", "2": "Graz", "3": "Linz"}
    (tmp_path / "participants.json").write_text(json.dumps({"X": {"Levels": levels}}))
    assert traits(tmp_path, "156", None, ["x"]).covariates["x"].tolist() == [1, 5, 6]
    assert traits(tmp_path, "123", None, ["x"]).covariates["x"].tolist() == ["1", "2", "3"]
    assert list(traits(tmp_path, "123").factors) == ["group"]
    assert list(traits(tmp_path, ["1.0", "2.0", "3.0"]).factors) == ["group"]


def test_a_sidecar_that_cannot_be_read_is_told(tmp_path, caplog):
    (tmp_path / "participants.json").write_text('{"x": {"Levels": {"1": "Bern",}}}')
    assert traits(tmp_path, "123", None, ["x"]).covariates["x"].tolist() == [1, 2, 3]
    assert "participants.json: is not valid JSON" in caplog.text


@pytest.mark.parametrize(
    ("cells", "group_by", "covariates", "error", "words"),
    [
        ("31 45 52 old", "x", [], DataError, "x is 'old'"),
        ("31,5 45,0 52,1 60", None, ["x"], DataError, "decimal point"),
        ("1 1 1 2 2 2 #DIV/0!", None, ["x"], DataError, "x is '#DIV/0!'"),
        ("31y 45y 52y 60y", None, ["x"], DataError, "no unit"),
        ("M F m", None, ["x"], DataError, "M and m, which differ in case"),
        ("site_a Site-A b", "x", [], DataError, "differ in case or spacing"),
        ("a b c d e f g h i j k", "x", [], UsageError, "at most 10 groups"),
        ("a b", "x", ["age"], UsageError, "--covariates age is not one of its columns"),
        ("a b", "x", ["X"], UsageError, "Give it to one"),
        ("a\nsub-0\tb", "x", [], DataError, "sub-0 has two rows"),
    ],
)
def test_refusals(tmp_path, cells, group_by, covariates, error, words):
    with pytest.raises(error, match=words):
        traits(tmp_path, cells.split(" "), group_by, covariates)


def test_a_sessions_value_goes_before_the_subjects(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-1\t30\nsub-2\t50\n")
    (tmp_path / "sessions.tsv").write_text("participant_id\tsession_id\tage\n2\tb\t52\n")
    (tmp_path / "sub-1").mkdir()
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("session_id\tAge\nses-a\tn/a\nses-b\t31\n")
    visits = [(f"sub-{subject}", f"ses-{session}") for subject in "12" for session in "ab"]
    assert read_traits(tmp_path, visits, None, ["age"]).covariates["age"].tolist() == [
        30,
        31,
        50,
        52,
    ]


def test_files_are_needed_only_for_the_columns_asked_for(tmp_path, caplog):
    visits = [("sub-1", "ses-a")]
    with pytest.raises(MissingInputError, match=r"participants\.tsv"):
        read_traits(tmp_path, visits, "group", [])
    (tmp_path / "sessions.tsv").write_text("nothing")
    assert read_traits(tmp_path, visits, None, []).times.empty
    assert "not used to order the sessions" in caplog.text
    with pytest.raises(DataError, match=r"sessions\.tsv"):
        read_traits(tmp_path, visits, "group", [])


def test_only_unambiguous_dates_order_the_sessions(tmp_path, caplog):
    rows = "1\ta\t2020-03-01T10:00:00\n1\tb\t01/02/2020\n"
    (tmp_path / "sessions.tsv").write_text(f"participant_id\tsession_id\tacq_time\n{rows}")
    found = read_traits(tmp_path, [("sub-1", "ses-a"), ("sub-1", "ses-b")], None, [])
    assert found.times["sessions.tsv"].dropna().tolist() == ["2020-03-01T10:00:00"]
    assert "the time '01/02/2020'" in caplog.text


def test_the_clock_is_read_wherever_it_is_recorded(tmp_path):
    folder = tmp_path / "sub-1"
    for label in "abc":
        (folder / f"ses-{label}/anat").mkdir(parents=True)
    scans = "filename\tacq_time\nmeg/sub-1_ses-a_meg.fif\t2001-01-01T08:00:00\n"
    scans += "anat/sub-1_ses-a_MPM.nii\t2020-03-01T10:00:00.250+02:00\n"
    (folder / "ses-a/sub-1_ses-a_scans.tsv").write_text(scans)
    (folder / "sub-1_scans.tsv").write_text(
        "Filename,Acq Time\nses-b/sub-1_ses-b_T1w.nii,2021/01/01"
    )
    (folder / "sub-1_sessions.tsv").write_text("session_id\tage\nses-a\t9.5\nses-b\t10\n")
    for label, field in (("b", "AcquisitionDate"), ("c", "AcquisitionDateTime")):
        stated = "2021-01-01" if label == "b" else "20220102133000.5"
        (folder / f"ses-{label}/anat/x_MPM.json").write_text(json.dumps({field: stated}))
    times = read_traits(tmp_path, [("sub-1", f"ses-{label}") for label in "abc"], None, []).times
    assert times["scans.tsv"].dropna().tolist() == ["2020-03-01T08:00:00", "2021-01-01"]
    assert times["sidecars"].dropna().tolist() == ["2021-01-01", "2022-01-02T13:30:00"]
    assert times["age"].iloc[0] < times["age"].iloc[1]


@pytest.mark.parametrize(
    ("name", "cells", "read", "words"),
    [
        ("sex", "M F M F -", "M F M F nan", "'-' for sub-4. It is taken for unknown"),
        ("sex", "M F male f F", "M F M F F", "'male' for sub-2. It is taken to be the same as 'M'"),
        ("sex", "M F M F D D", None, "'D' for sub-4, sub-5. It counts as a category"),
        ("sex", "M F M F 1 1", None, "'1' for sub-4, sub-5. It counts as a category"),
        ("age", "31 45 52 -999", "31 45 52 nan", "'-999' for sub-3. It is taken for unknown"),
        ("age", "31 45 52 -1 999", "31 45 52 nan nan", "taken for unknown"),
        ("age", "31 45 52 Unknown ?", "31 45 52 nan nan", "taken for unknown"),
        ("age", "31 45 52 0", None, "'0' for sub-3. The others lie from 31 to 52"),
        ("age", "31 45 52 420", None, "check its unit"),
        ("score", "0 1 2 3 -99 -888", "0 1 2 3 nan nan", "taken for unknown"),
        ("smoker", "0 1 0 1 9", None, "'9' for sub-4. The others lie from 0 to 1"),
        ("group", "ctrl ctrl control control", None, "kept apart from 'ctrl'"),
        ("group", "patient patient pateint pateint", None, "kept apart"),
        ("site", "Bern Bern Graz Graz Linz", None, "Nobody else has that value"),
        ("status", "+ - + -", None, None),
        ("dose", "none low none low", None, None),
        ("site", "site1 site1 site10 site10", None, None),
        ("group", "male male female female", None, None),
        ("volume", "870 999 1104 950", None, None),
        ("handedness", "-100 -99 80 100", None, None),
        ("mood", "-1 0 1 2 3", None, None),
        ("smoker", "0 1 0 1 -1", None, "'-1' for sub-4"),
        ("coding", "-1 1 -1 1", None, None),
    ],
)
def test_codes(tmp_path, caplog, name, cells, read, words):
    found = traits(tmp_path, cells.split(), None, [name], name).covariates[name]
    assert " ".join(str(each).removesuffix(".0") for each in found) == (read or cells)
    assert words in caplog.text if words else not caplog.text


def test_a_declared_code_for_unknown_and_two_spellings_of_a_number(tmp_path):
    levels = {"1": "treated", "2": "untreated", "9": {"Description": "not known"}}
    (tmp_path / "participants.json").write_text(json.dumps({"x": {"Levels": levels}}))
    groups = traits(tmp_path, ["1", "1.0", "2", "9"]).factors["group"]
    assert groups.fillna("").tolist() == ["1", "1", "2", ""]
