import numpy as np
import pytest
from scipy import ndimage

from mcbts_bidsapp.estimation.spatial import Lattice, scatter_of_shrunk, shrunk


@pytest.mark.parametrize("width", [3, 12])
def test_the_variance_of_a_regions_mean_is_that_over_repeats(width):
    lattice, rng = Lattice.of(np.ones((40, 40, 30), bool)), np.random.default_rng(0)
    fields = ndimage.gaussian_filter(rng.normal(size=(6, 40, 40, 30)), (0, 2, 2, 2), mode="wrap")
    region = np.flatnonzero((np.argwhere(np.ones((40, 40, 30))) < width).all(axis=1))
    power = lattice.power(fields.reshape(6, -1).T[lattice.nodes], lattice.nodes) / 6
    means = ndimage.uniform_filter(fields, (1, width, width, width), mode="wrap")
    assert lattice.variance_of_mean(power, region) == pytest.approx(means.var(), rel=0.25)


@pytest.mark.parametrize("shape", [(1, 1, 1), (300, 300, 1), (2, 90, 90), (60, 70, 50)])
def test_any_mask_has_some_nodes_and_not_too_many(shape):
    lattice = Lattice.of(np.ones(shape, bool))
    assert min(np.prod(shape), 2000) <= len(lattice.nodes) <= 18_000
    sizes = np.bincount(lattice.parts)
    assert sizes.max() < 1.5 * sizes[sizes > 0].min()


def test_a_doubtful_estimate_is_dropped_and_a_clear_one_kept():
    assert [shrunk(each, 3) for each in (1, 3, -10)] == pytest.approx([0, 1.5, -10], abs=0.1)
    assert scatter_of_shrunk(0, 1, 3) < 0.3
    assert scatter_of_shrunk(20, 1, 3) == pytest.approx(1, rel=0.1)
