"""Finding the lattice that a list of lines lies on."""

import numpy as np
import pytest

from mcbts_bidsapp.acquisition.raw.sense import Sampling
from mcbts_bidsapp.acquisition.sequence.encoding import Encoding


@pytest.mark.parametrize("elliptical", [False, True])
@pytest.mark.parametrize(
    ("steps", "shift"),
    [((1, 1), 0), ((2, 1), 0), ((1, 3), 0), ((2, 2), 0), ((2, 2), 1), ((2, 3), 2)],
)
def test_the_lattice_is_found_about_the_calibration_lines(steps, shift, elliptical):
    encoding = Encoding((8, 53, 40), (1, 1, 1), steps, 12, elliptical, shift)
    sampling = Sampling.of(encoding.lines - encoding.centre, (53, 40))
    assert (sampling.steps, sampling.shift) == (steps, shift)
    assert sampling.coverage == pytest.approx(np.pi / 4 if elliptical else 1, abs=0.07)
    # Voxels fold together if every line of the lattice gives them the same phase.
    turns = sampling.lines[sampling.on_lattice(sampling.lines)] @ np.transpose(sampling.aliases)
    np.testing.assert_allclose(turns, np.rint(turns), atol=1e-9)
    assert len(np.unique(np.round(sampling.aliases, 6) % 1, axis=0)) == np.prod(steps)


def test_random_or_repeated_lines_are_refused():
    lines = np.argwhere(np.random.default_rng(0).random((64, 64)) < 0.3) - 32
    with pytest.raises(ValueError, match="lattice"):
        Sampling.of(lines, (64, 64))
    with pytest.raises(ValueError, match="more than once"):
        Sampling.of(np.array([[0, 0], [1, 0], [0, 0]]), (4, 1))
