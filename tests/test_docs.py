"""The manual's examples run, and its links and options exist."""

import re
from pathlib import Path

import pytest

from mcbts_bidsapp.cli.parser import build_parser
from mcbts_bidsapp.inputs.settings.priors_file import read_priors
from mcbts_bidsapp.inputs.settings.protocol_file import read_protocol, read_protocol_values

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_python_examples():
    names = {}
    for code in blocks("reference/python.md", "python"):
        exec(code, names)
    assert names["fit"].values["f_restricted"] == pytest.approx(0.125, rel=0.05)
    assert names["extended"].values["f_csf"] == pytest.approx(0.2, abs=0.02)
    exec(*blocks("methods/spin-echo.md", "python"), names)
    assert names["fit"].mwf.mean() == pytest.approx(0.15, abs=0.01)


def test_the_settings_files(tmp_path):
    priors, part, whole = paths = [tmp_path / name for name in ("priors", "part", "whole")]
    for path, text in zip(paths, blocks("reference/usage.md", "toml"), strict=True):
        path.write_text(text)
    assert read_priors(str(priors)).parameters["t1_slow"].centre == 1.7
    assert read_protocol_values(str(part)).shared["MTPulseB1RMS"] == 5.93
    assert read_protocol(str(whole)).size == 11


def test_every_option_is_in_the_manual():
    options = set(re.findall(r"--[\w-]+", build_parser().format_help())) - {"--help"}
    assert options <= set(
        re.findall(r"--[\w-]+", (ROOT / "docs" / "reference/usage.md").read_text())
    )


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
