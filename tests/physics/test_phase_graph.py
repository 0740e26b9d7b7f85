import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mcbts_bidsapp.physics.phase_graph import spin_echo_decay


def isochromats(t2, angle, spacing, echoes, t1=1.0, count=256):
    """A CPMG train by rotating spins that the crushers spread evenly round the circle."""
    crusher = Rotation.from_rotvec(np.outer(2 * np.pi * np.arange(count) / count, [0, 0, 1]))
    refocus = Rotation.from_euler("x", angle, degrees=True)
    relax = np.exp(-spacing / 2 / np.array([t2, t2, t1]))
    spins = np.tile(Rotation.from_euler("y", angle / 2, degrees=True).apply([0, 0, 1]), (count, 1))
    amplitudes = []
    for _ in range(echoes):
        spins = crusher.apply(refocus.apply(crusher.apply(spins * relax))) * relax
        amplitudes.append(spins[:, 0].mean())
    return amplitudes


@pytest.mark.parametrize("angle", [90, 127, 163, 180])
@pytest.mark.parametrize(("t2", "echoes"), [(0.012, 32), (0.08, 33), (2.0, 48)])
def test_matches_rotating_spins(t2, angle, echoes):
    np.testing.assert_allclose(
        spin_echo_decay(t2, angle, 0.01, echoes), isochromats(t2, angle, 0.01, echoes), atol=1e-12
    )


def test_perfect_pulses_give_a_plain_exponential():
    np.testing.assert_allclose(
        spin_echo_decay(0.07, 180, 0.008, 10), np.exp(-0.008 * np.arange(1, 11) / 0.07)
    )
