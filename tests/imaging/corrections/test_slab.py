import numpy as np
import pytest

from mcbts_bidsapp.imaging.corrections.slab import slab_edge
from tests.imaging.corrections.living import MASK, X, Y, Z, blobs

T1 = np.where(blobs(np.random.default_rng(0), 1)[..., 0] > 0, 0.95, 1.5)
M0 = 1 + 0.4 * X**2 - 0.3 * Z**2 + 0.2 * Y  # the receive field


def apparent(excited, t1=T1):
    """T1 and M0 as a line through two spoiled gradient echoes gives them at the nominal angles."""
    nominal, recovery = np.radians([5, 20]), np.exp(-0.025 / t1)[..., None]
    flips = nominal * excited[..., None]
    signals = M0[..., None] * np.sin(flips) * (1 - recovery) / (1 - recovery * np.cos(flips))
    up, along = signals / np.sin(nominal), signals / np.tan(nominal)
    slope = np.diff(up)[..., 0] / np.diff(along)[..., 0]
    return (-0.025 / np.log(slope)).ravel(), (
        (up[..., 0] - slope * along[..., 0]) / (1 - slope)
    ).ravel()


@pytest.mark.parametrize("across", [Z, X], ids=["z", "x"])
@pytest.mark.parametrize("least", [0.2, 0.7])
def test_the_slices_that_are_excited_less_are_flagged(across, least):
    excited = np.interp(np.abs(across), [0.7, 1], [1, least])
    edge = slab_edge(MASK, *apparent(excited)).reshape(Z.shape)
    assert edge[excited < 0.88].all()
    assert not edge[excited == 1].any()


@pytest.mark.parametrize(
    "t1",
    [T1, np.where(np.abs(Z) > 0.8, 0.95, T1), np.where(np.abs(X) > 0.8, 0.35, T1)],
    ids=["mixed", "a brainstem at the end", "bright fat at the end"],
)
def test_anatomy_is_no_edge(t1):
    assert not slab_edge(MASK, *apparent(np.ones(Z.shape), t1)).any()
