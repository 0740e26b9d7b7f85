"""A change of the code that alters results must raise REVISION, or finished work goes unrefitted.

The figures are robust summaries, with allowances well above what another CPU or library does to
them. The input is stored, so that the phantom may change.
"""

import json
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from packaging.version import Version

from mcbts_bidsapp import __version__
from mcbts_bidsapp.estimation.options import MODELS
from mcbts_bidsapp.outputs.provenance import fingerprint
from tests.helpers import mcbts

STORED = Path(__file__).with_name("revision.json")
FIT = 0.002  # of a map's typical size, where nothing is registered
REGISTERED = 0.01  # an optimiser's path, and so the edge of a mask, depends on rounding
RENEW = "pytest tests/outputs/test_revision.py --renew"


def map_figures(output, tolerance):
    """Each figure with its allowance."""
    for path in sorted(output.glob("sub-*/**/*map.nii.gz")):
        if "_residualmap" not in path.name and "_space-" not in path.name:
            own = "nnls" if "nnls" in path.name else "fit"
            (mask,) = path.parents[1].glob(f"anat/*[0-9]_desc-{own}_mask.nii.gz")
            values = np.nan_to_num(nib.load(path).get_fdata()[nib.load(mask).get_fdata() > 0])
            values = values.clip(*np.percentile(values, [10, 90]))
            allowance = tolerance * np.hypot(values.mean(), values.std()) + 1e-6
            yield f"{path.name} mean", (values.mean(), allowance)
            yield f"{path.name} sd", (values.std(), allowance)


def region_figures(output, tolerance):
    """Over few voxels a figure hangs on each one, and is allowed more."""
    for path in sorted(output.glob("sub-*/**/*seg-regions_stats.tsv")):
        table = pd.read_table(path).query("parameter in ('f_restricted', 'mwf_nnls')")
        for row in table.fillna(0).to_dict("records"):
            name, share = f"{path.name} {row['region']} {row['parameter']}", 2 / max(row["n"], 1)
            yield f"{name} n", (row["n"], 3 + 5 * tolerance * row["n"])
            for column, factor in (("mean", 2), ("se_noise", 10), ("se_prior", 10)):
                yield f"{name} {column}", (row[column], (factor * tolerance + share) * row[column])


def moved(now, stored):
    return [
        name
        for name in sorted({*now, *stored})
        if name not in now or name not in stored or abs(now[name][0] - stored[name]) > now[name][1]
    ]


def test_results_are_those_of_this_revision(
    format_1_original, brain_output, knee_output, tmp_path, without_reports, request
):
    runs = {"brain": (brain_output, REGISTERED), "knee": (knee_output, REGISTERED)}
    for model in MODELS:
        options = "--participant-label", "02", "--model", model
        assert mcbts(format_1_original / "bids", tmp_path / model, "participant", *options) == 0
        runs[model] = tmp_path / model, FIT
    now = {
        f"{run} {name}": figure
        for run, (output, tolerance) in runs.items()
        for name, figure in (*map_figures(output, tolerance), *region_figures(output, tolerance))
        if run in MODELS or name.startswith("sub-01")
    }
    stored = json.loads(STORED.read_text())
    changes = moved(now, stored["figures"])
    if request.config.getoption("--renew"):
        renew({name: float(f"{value:.6g}") for name, (value, _) in now.items()}, stored["versions"])
        return
    assert not changes, f"Results have changed. If that is meant, run: {RENEW}"


def test_each_revision_has_a_version_of_its_own():
    """Papers cite the version, so two that give different maps must not share one."""
    first_versions = json.loads(STORED.read_text())["versions"]
    assert list(first_versions)[-1] == str(fingerprint.REVISION), f"Run {RENEW}"
    ordered = list(map(Version, first_versions.values()))
    assert ordered == sorted(set(ordered)), "The revision has risen, and the version has not"
    assert Version(__version__) >= ordered[-1]


@pytest.mark.parametrize(
    ("name", "start"), [("CITATION.cff", "version: "), ("Dockerfile", "ARG VERSION=")]
)
def test_the_files_that_cannot_import_the_version_state_it(name, start):
    assert f"{start}{__version__}" in (STORED.parents[2] / name).read_text().splitlines()


def renew(figures, versions):
    assert Version(__version__) > max(map(Version, versions.values())), "Raise __version__ first"
    number, source = fingerprint.REVISION + 1, Path(fingerprint.__file__)
    content = {"versions": versions | {number: __version__}, "figures": figures}
    STORED.write_text(json.dumps(content, indent=0) + "\n")
    source.write_text(re.sub(r"REVISION = \d+", f"REVISION = {number}", source.read_text()))
