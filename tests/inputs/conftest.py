import json
import shutil

import numpy as np
import pytest

from mcbts_bidsapp.inputs.bids.layout import Selection
from mcbts_bidsapp.inputs.discovery import find_scan_sets
from mcbts_bidsapp.inputs.verification import verified
from tests.helpers import Dataset, save


@pytest.fixture(scope="session")
def small_original(tmp_path_factory):
    """The fewest images that make both arms. They hold noise: for reading, not for fitting."""
    dataset, rng = Dataset(tmp_path_factory.mktemp("small")), np.random.default_rng(0)
    images = {f"echo-{echo}_MESE": {"EchoTime": echo / 100} for echo in range(1, 9)}
    for acq, flip, angle, offset in (
        ("bts", 1, 7, 0),
        ("bts", 3, 40, 0),
        ("bts", 2, 18, 4000),
        ("btsneg", 2, 18, -4000),
    ):
        pulse = {"MTOffsetFrequency": offset, "MTPulseDuration": 0.008, "MTPulseB1RMS": 5.93}
        for echo in (1, 2):
            sidecar = {"FlipAngle": angle, "RepetitionTimeExcitation": 0.042}
            sidecar |= {"EchoTime": 0.003 * echo + (0.009 if offset else 0)}
            for part in ("mag", "phase") if offset else ("mag",):
                name = f"acq-{acq}_echo-{echo}_flip-{flip}_mt-{'on' if offset else 'off'}"
                images[f"{name}_part-{part}_MPM"] = sidecar | (pulse if offset else {})
    for name, sidecar in images.items():
        data = rng.uniform(*((-np.pi, np.pi) if "phase" in name else (400, 600)), (8, 8, 8))
        save(dataset.anat / f"sub-01_{name}.nii.gz", np.float32(data), np.diag([2, 2, 2, 1]))
        (dataset.anat / f"sub-01_{name}.json").write_text(json.dumps(sidecar))
    return dataset.root


@pytest.fixture
def small(small_original, tmp_path):
    return Dataset(shutil.copytree(small_original, tmp_path / "bids"))


@pytest.fixture
def own(tmp_path):
    return tmp_path / "own"


@pytest.fixture
def find(small, own):
    def only_scan_set(**names):
        (scan_set,) = find_scan_sets(small.root, "01", Selection(**names), derivatives=[own])
        return verified(scan_set)

    return only_scan_set
