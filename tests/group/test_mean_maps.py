"""Maps across subjects."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from mcbts_bidsapp.group.mean_maps import write_mean_maps
from mcbts_bidsapp.inputs.scans import Entities
from mcbts_bidsapp.outputs.derivatives.results import Results
from tests.helpers import save

NAN = np.nan


def test_runs_are_averaged_then_sessions_where_half_of_the_subjects_have_a_value(tmp_path):
    planted = {
        Entities("1", "a", run="1"): [12, 12, 12],
        Entities("1", "a", run="2"): [12, NAN, 12],
        Entities("1", "b"): [9, 9, 9],
        Entities("2", "a"): [8.5, 6.5, NAN],
        Entities("3", "a"): [11, NAN, NAN],
    }
    scan_sets = [Results(tmp_path, entities) for entities in planted]
    for results, values in zip(scan_sets, planted.values(), strict=True):
        vars(results)["record"] = {"Spaces": ["space-x"], "MCBTS": {"DataShare": {}}}
        for name, data in (("mcbts_MWFmap", values), ("fit_mask", [1, 1, 1])):
            image = np.array(data, "f4").reshape(3, 1, 1)
            save(results.path(f"space-x_desc-{name}.nii.gz"), image, np.eye(4))
    groups = dict.fromkeys(("MCBTS", "SpinEcho"), SimpleNamespace(choices=["A"]))
    study = SimpleNamespace(scan_sets=scan_sets, groups=groups, letter=lambda *_, **__: "A")
    write_mean_maps(study, {}, tmp_path, 1)
    mean = nib.load(tmp_path / "space-x_desc-mcbtsGroupMean_MWFmap.nii.gz").get_fdata()
    assert mean.ravel() == pytest.approx([10, 8.5, 0])
