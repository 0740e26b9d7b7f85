"""Supplied images on a scan's voxels."""

import numpy as np
import pytest

from mcbts_bidsapp.imaging.volume import Grid, Volume
from mcbts_bidsapp.inputs.b1_units import PERCENT
from mcbts_bidsapp.inputs.scans import BtsScan, Entities, ScanSet, SuppliedImage
from mcbts_bidsapp.workflows import supplied
from tests.helpers import save

THICK = Grid((64, 64, 4), np.diag([0.5, 0.5, 5, 1]))
EVERYWHERE = Volume(np.ones(THICK.shape, bool), THICK.affine)


def shell(grid):
    """A tube whose wall is 1 mm thick."""
    x, y, _ = grid.points().T
    return (np.abs(np.hypot(x - 16, y - 16) - 10) < 0.5).reshape(grid.shape)


@pytest.mark.parametrize(("voxel", "most_wrong"), [((0.5, 0.5, 5), 0), ((0.2, 0.2, 2), 0.1)])
def test_a_thin_mask_is_not_worn_away(tmp_path, voxel, most_wrong):
    grid = THICK.with_voxel_size(np.array(voxel))
    flipped = np.diag([-1.0, 1, 1, 1])
    flipped[0, 3] = grid.shape[0] - 1
    save(tmp_path / "mask.nii", np.uint8(shell(grid)[::-1]), grid.affine @ flipped)
    placer = supplied.Supplied(ScanSet(Entities("01"), None, None), EVERYWHERE)
    found = placer.mask(SuppliedImage(tmp_path / "mask.nii"), EVERYWHERE).data
    assert (found != shell(THICK)).sum() <= most_wrong * shell(THICK).sum()


def test_a_b1_map_moves_with_the_image_on_its_grid(tmp_path, monkeypatch):
    move = np.eye(4)
    move[:3, 3] = 8, 0, 0
    monkeypatch.setattr(supplied, "can_register", lambda grid: True)
    monkeypatch.setattr(supplied, "register_other_scan", lambda *images: move)
    save(path := tmp_path / "TB1map.nii", np.full(THICK.shape, 90.0), move @ THICK.affine)
    scan = BtsScan((), None, b1_map=SuppliedImage(path, path, b1_scale=PERCENT))
    placer = supplied.Supplied(ScanSet(Entities("01"), scan, None), EVERYWHERE)
    b1 = placer.b1(EVERYWHERE)
    assert b1.grid.matches(THICK)
    assert (b1.data.mean(), placer.registered) == (pytest.approx(0.9), ["b1"])
