"""The plan decides which steps run, and the record says which did."""

from pathlib import Path

import numpy as np
import pytest

from mcbts_bidsapp.anatomies import ANATOMIES, Anatomy
from mcbts_bidsapp.inputs.scans import Entities, ScanSet
from mcbts_bidsapp.outputs.record import Step
from mcbts_bidsapp.reporting.subject.methods import describe_methods
from mcbts_bidsapp.workflows.plan import Plan
from mcbts_bidsapp.workflows.settings import Settings
from tests.helpers import all_maps, mcbts, record

pytestmark = pytest.mark.usefixtures("without_reports")


def steps(**options):
    return Plan.of(ScanSet(Entities("01"), None, None), Settings(Path(), Path(), **options)).steps


@pytest.mark.parametrize(
    ("options", "dropped", "added"),
    [
        ({"pooling": "off"}, {Step.ADAPTIVE_SMOOTHING}, set()),
        ({"motion_correction": "off"}, {Step.REALIGNMENT, Step.RECEIVE_FIELD}, set()),
        ({"anatomy": "knee"}, {Step.GIBBS, Step.PHASE_RESIDUALS, Step.GHOSTS}, {Step.FAT}),
    ],
)
def test_an_option_changes_its_own_steps_alone(options, dropped, added):
    assert (steps() - steps(**options), steps(**options) - steps()) == (dropped, added)


def test_a_new_anatomy_is_one_row(slab, tmp_path, monkeypatch):
    monkeypatch.setitem(
        ANATOMIES, "hip", Anatomy("hip", priors="cartilage", is_thin_beside_fat=True)
    )
    assert mcbts(slab.root, tmp_path / "out", "participant", "--anatomy", "hip") == 0
    found = record(tmp_path / "out")
    assert (found["Anatomy"], found["MCBTS"]["Settings"]["PriorsName"]) == ("hip", "cartilage")
    assert not {Step.GIBBS, Step.FAT} & set(found["MCBTS"]["Steps"])  # planned, but it has no fat


def test_a_bipolar_readout_is_removed_and_told(slab, tmp_path):
    assert mcbts(slab.root, tmp_path / "monopolar", "participant") == 0
    for echo in (2, 4, 6, 8):
        slab.transform(f"echo-{echo}_flip*mt-off_part-mag", lambda image: 0.98 * image.get_fdata())
    for echo in (2, 4):
        slab.transform(f"echo-{echo}_flip*mt-on_part-mag", lambda image: 0.98 * image.get_fdata())
    assert mcbts(slab.root, tmp_path / "bipolar", "participant") == 0
    before, after = (record(tmp_path / name) for name in ("monopolar", "bipolar"))
    assert Step.BIPOLAR not in before["MCBTS"]["Steps"]
    assert after["MCBTS"]["Steps"][Step.BIPOLAR]["Gain"] == pytest.approx(0.02, rel=0.1)
    assert "bipolar readout" in describe_methods(after)[0]
    for name in ("mcbts_MWFmap", "noise"):
        first, second = (
            np.nanmean(next(v for key, v in all_maps(tmp_path / run).items() if name in key))
            for run in ("monopolar", "bipolar")
        )
        assert second == pytest.approx(first, rel=0.03), name
