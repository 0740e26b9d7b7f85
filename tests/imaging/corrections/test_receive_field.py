import numpy as np
import pytest

from mcbts_bidsapp import Protocol, fit_three_pool
from mcbts_bidsapp.imaging.corrections.receive_field import receive_correction
from mcbts_bidsapp.imaging.registration.motion import Motion
from mcbts_bidsapp.physics.published import BRAIN_REGIONS
from tests.imaging.corrections.living import MASK, X, Y, Z, living, magnitudes

BRAIN, PLACES = Protocol.preset("brain"), MASK.grid.points()
INNER = MASK.with_data(X**2 + Y**2 + Z**2 < 1)


def coil(places):
    return np.exp(((places - PLACES.mean(axis=0)) ** 2).sum(axis=1) / 8000)[:, None]


def trial_fit(signals, _):
    fit = fit_three_pool(signals, BRAIN, sigma=0.0018, b1=1.0)
    return fit.values["m0"], fit.cost


def applied(seed, shift, coil_stays):
    """The factors on the series that moved, and those that would undo the coil's effect."""
    signals = magnitudes(living(BRAIN_REGIONS["frontal_wm"].tissue, BRAIN, seed, 0.0018))
    signals *= coil(PLACES)
    moved, matrix, true = BRAIN.slices[4], np.eye(4), coil(PLACES) / coil(PLACES + shift)
    matrix[:3, 3] = shift
    signals[:, moved] /= true if coil_stays else 1
    found = receive_correction(signals, [(moved, Motion.of(matrix, MASK))], MASK, INNER, trial_fit)
    factors = found[0][:, moved.start] ** found[1] if found else np.ones(len(signals))
    return factors[INNER.data.ravel()], true[INNER.data.ravel(), 0]


def test_a_series_that_moved_through_the_coil_is_corrected():
    factors, true = applied(0, [3, -4, 2], coil_stays=True)
    assert np.std(factors / true) < 0.2 * np.std(true)


@pytest.mark.parametrize("seed", range(4))
def test_images_that_were_normalised_are_left_alone_whatever_their_ghosts(seed):
    assert (applied(seed, [0.1, 0.1, 0], coil_stays=False)[0] == 1).all()
