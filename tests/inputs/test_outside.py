"""What we print and advise, against what other programs expect."""

import json
import os
import re
import subprocess
from pathlib import Path

import pytest

from mcbts_bidsapp.cli.boutiques import descriptor
from mcbts_bidsapp.cli.parser import build_parser
from mcbts_bidsapp.inputs.discovery import find_scan_sets
from tests.helpers import validator_errors

ROOT = Path(__file__).parents[2]


def test_the_descriptor_has_what_the_execution_specification_requires():
    found = descriptor(build_parser())
    inputs = {each["id"]: each for each in found["inputs"]}
    assert {"BIDSApplicationVersion", "BIDSAppSpecVersion"} <= set(found["custom"])
    assert found["command-line"].startswith("mcbts [InputDataset] [OutputLocation] [AnalysisLevel]")
    assert inputs["InputDataset"]["list"]
    for name, flag in (("Help", "--help"), ("ToolVersion", "--version")):
        assert (inputs[name]["type"], inputs[name]["command-line-flag"]) == ("Flag", flag)


def test_the_manuals_inherited_sidecar_is_valid_bids(slab):
    page = (ROOT / "docs" / "reference/input.md").read_text()
    name, text = re.search(r"`study/(\S+\.json)`.*?```json\n(.*?)```", page, re.DOTALL).groups()
    (before,) = find_scan_sets(slab.root, "01")
    slab.edit("mt-on", drop=json.loads(text))
    (slab.root / name).write_text(text)
    assert find_scan_sets(slab.root, "01")[0].bts.protocol == before.bts.protocol
    assert validator_errors(slab.root) == []


@pytest.fixture
def submit(tmp_path):
    """Runs the Slurm script in a linked folder, with stand-ins that keep the job scripts."""
    (tmp_path / "bin").mkdir()
    for name, body in (("sbatch", f"cat >>{tmp_path}/jobs; echo 7"), ("scontrol", "")):
        (tmp_path / "bin" / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    (tmp_path / "disk/study/sub-01").mkdir(parents=True)
    (data := tmp_path / "data").symlink_to("disk")
    environment = {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}", "PWD": str(data)}

    def run(*folders):
        command = [ROOT / "scripts" / "mcbts-slurm.sh", *folders, "mcbts"]
        return subprocess.run(command, cwd=data, env=environment, capture_output=True).returncode

    return run


def test_the_slurm_script_keeps_the_users_links(submit, tmp_path):
    assert submit("study", tmp_path / "data/maps") == 0
    paths = f"mcbts {tmp_path}/data/study {tmp_path}/data/maps "
    assert (tmp_path / "jobs").read_text().count(paths) == 2


def test_the_slurm_script_sees_through_links_to_protect_the_input(submit, tmp_path):
    assert submit("study", tmp_path / "disk/study") == 64
