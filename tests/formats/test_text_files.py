"""Priors, protocol, filter and TSV files, as editors and spreadsheets save them."""

import pandas as pd
import pytest

from mcbts_bidsapp import Prior, Priors, Protocol
from mcbts_bidsapp.errors import McbtsError
from mcbts_bidsapp.formats.tables import read_own_table, write_table
from mcbts_bidsapp.inputs.bids.layout import read_filters
from mcbts_bidsapp.inputs.settings.priors_file import read_priors
from mcbts_bidsapp.inputs.settings.protocol_file import format_protocol, read_protocol
from mcbts_bidsapp.inputs.supplied.values import read_label_names

READERS = {
    "priors": lambda path: dict(read_priors(str(path)).parameters),
    "protocol": lambda path: read_protocol(str(path)),
    "filter": read_filters,
    "labels": read_label_names,
}
CHANGED = {"mwf": Prior(0.3, 1.0), "t1_restricted": Prior(1.0, 0.0)}
SAMPLES = {
    "priors": (
        '# Zürich\nbase = "Cartilage"\n[mwf]\ncentre = "0.3"\n[t1_restricted]\nfixed = 1\n',
        Priors.preset("cartilage").parameters | CHANGED,
    ),
    "protocol": ("# µT\n" + format_protocol(Protocol.preset("knee")), Protocol.preset("knee")),
    "filter": ('{"mese": {"run": null}}', {"mese": {"run": None}}),
    "labels": ("index\tname\n1\tKnorpel ä\n\n 2.0\tNA\n", {1: "Knorpel ä", 2: "NA"}),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("kind", SAMPLES)
def test_any_encoding_and_line_ending(tmp_path, kind, encoding):
    text, expected = SAMPLES[kind]
    (tmp_path / "file").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert READERS[kind](tmp_path / "file") == expected


@pytest.mark.parametrize(
    ("kind", "text", "told"),
    [
        ("priors", "[t1_slw]\ncentre = 1", "unknown key 't1_slw'. Did you mean t1_slow"),
        ("priors", "[mwf]\ncenter = 0.1", "unknown key 'center'. Did you mean centre"),
        ("priors", "[mwf]\ncentre = 9", "mwf: 9 is outside .* fraction of 1"),
        ("priors", "[t2star_fast]\nfixed = 12", "give seconds"),
        ("priors", "[mwf]\nwidth = -1", "width must be 0 or more"),
        ("priors", "[mwf]\nfixed = 0.1\nwidth = 1", "keep one"),
        ("priors", '[mwf]\ncentre = "0,1"', "decimal point"),
        ("priors", "", "gives no priors"),
        ("priors", "[mwf", "not valid TOML"),
        ("priors", "format_version = 2", "Upgrade"),
        ("protocol", "FlipAngles = 7", "unknown key 'FlipAngles'"),
        ("protocol", "MTPulseDuration = 8", "MTPulseDuration is 8.* seconds"),
        ("protocol", "[[series]]\nFlipAngle = 7", "series 1 lacks MTState"),
        ("protocol", "", "gives no values"),
        ("filter", '{"bold": {}}', "unknown key 'bold'"),
        ("filter", '{"mese": {"acq": "x"}}', "unknown key 'acq'"),
        ("filter", '{"mese": {"run": "first"}}', "run is 'first'"),
        ("labels", "number\tname\n1\ta", "columns index, name"),
        ("labels", "index\tname\n1\ta\n1\tb", "index 1 has two names"),
        ("labels", "index\tname\n1\ta\tb", "line 2"),
    ],
)
def test_mistakes_are_refused_by_name(tmp_path, kind, text, told):
    (tmp_path / "mine").write_text(text)
    with pytest.raises(McbtsError, match=f"mine: .*{told}"):
        READERS[kind](tmp_path / "mine")


def test_one_stray_byte_spoils_no_other_name_and_is_warned_of(tmp_path, caplog):
    (tmp_path / "file").write_bytes("index\tname\n1\t脳\n".encode() + b"2\t\xe4\n")
    assert read_label_names(tmp_path / "file") == {1: "脳", 2: "ä"}
    assert "is not UTF-8" in caplog.text


def test_no_name_becomes_a_formula_and_all_come_back(tmp_path):
    names = ["=1+1", "+x", "-x", "@x", "'=x", "NA", "007", 'a "b"', "plain"]
    table = pd.DataFrame({"region": names, "mean": -1.5})
    write_table(tmp_path / "table.tsv", table, {"region": "", "mean": ""})
    lines = (tmp_path / "table.tsv").read_text().splitlines()[1:]
    assert not [line for line in lines if line[0] in "=+-@" or not line.endswith("\t-1.5")]
    assert list(read_own_table(tmp_path / "table.tsv")["region"]) == names
