"""What the tests of the import share: running it, and reading its decisions."""

import json
import re
import textwrap

import nibabel as nib
import numpy as np
import pytest

from mcbts_bidsapp.inputs.settings.protocol_file import ProtocolValues, read_protocol_values
from tests.acquisition.dicom.exports import Scan
from tests.helpers import mcbts_tools

BRAIN = read_protocol_values("brain")
PULSE = {"MTOffsetFrequency": 1200.0, "MTPulseDuration": 0.01, "MTPulseB1RMS": 4.0}
ORDINARY = ProtocolValues("mpm", PULSE | {"MTPulsePosition": "BEFORE"})


def run_import(source, bids, *options, label="01", protocol=("--protocol", "brain")):
    fixed = ("--participant-label", label, "--nprocs", 1, *protocol)
    return mcbts_tools("import", source, bids, *fixed, *options)


def voxels(decisions, pattern):
    chosen = (image.load() for image in decisions.images if re.search(pattern, image.name))
    return np.array([nib.Nifti1Image.from_bytes(each.to_bytes()).get_fdata() for each in chosen])


def assert_sorted(decisions, scans, run=""):
    """Each of these series is under its own name, voxel for voxel, with its own values."""
    assert not decisions.problems
    for key, scan in scans.items():
        acquisition, state = ("btsneg", "on") if key[:-1] == "neg" else ("bts", key[:-1])
        name = f"acq-{acquisition}_{run}echo-\\d_flip-{key[-1]}_mt-{state}_part-"
        np.testing.assert_array_equal(voxels(decisions, name + "mag"), scan.magnitude, key)
        if scan.phase is not None:
            np.testing.assert_allclose(voxels(decisions, name + "phase"), scan.phase, atol=1e-6)
        values = [each.values for each in decisions.images if re.search(name + "mag", each.name)]
        assert [each["EchoTime"] for each in values] == pytest.approx(scan.times)
        assert values[0]["MTState"] == (state == "on")
        assert (values[0].get("MTOffsetFrequency", 0) < 0) == (acquisition == "btsneg")


def reasons(decisions):
    return {train.first.name: train.reason for train in decisions.trains if train.reason}


def suggestion(decisions):
    """The lines of a plan that the error shows."""
    return "\n".join(textwrap.dedent(each.split("--plan:\n")[1]) for each in decisions.problems)


def edit_sidecars(**changes):
    def edit(folder):
        for path in folder.glob("*.json"):
            fields = json.loads(path.read_text())
            fields |= {name: change(fields) for name, change in changes.items()}
            path.write_text(json.dumps({key: it for key, it in fields.items() if it is not None}))

    return edit


def b1_scan(bts, nominal, flip=80, **changes):
    field = np.linspace(0.8, 1.2, 32)[:, None, None] * np.ones((32, 26, 3))
    return Scan(flip, 5.0, [0.002], bts["off1"].affine, nominal * field[None], **changes)
