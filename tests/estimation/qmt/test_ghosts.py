from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from mcbts_bidsapp import Priors, Protocol, fit_three_pool
from mcbts_bidsapp.estimation.qmt.ghosts import QUOTED_AT, measure_ghosts, trial_residuals
from mcbts_bidsapp.estimation.qmt.quality import check_ghosts
from mcbts_bidsapp.estimation.qmt.status import Status
from tests.estimation import breathing
from tests.estimation.breathing import LATTICE, PROTOCOL, SIGMA, SMOOTH

PURE = np.flatnonzero(breathing.IS_WHITE & (breathing.IRON == 0))
UNEVEN = (0.5, 0.5, 1.5, 0.5, 0.5, 0.5, 0.5)


@cache
def scanned(hertz):
    return breathing.breathed(breathing.still(), hertz, np.random.default_rng(0))


def measured(signals):
    sigma, b1 = np.full(len(signals), SIGMA), np.ones(len(signals))
    found = trial_residuals(
        np.abs(signals), sigma, sigma, b1, PROTOCOL, Priors.preset("brain"), 0.015
    )
    return measure_ghosts(*found, np.abs(signals), PROTOCOL, LATTICE, SMOOTH)


@cache
def ghosts_of(hertz):
    return measured(scanned(hertz))


def test_a_still_head_with_iron_fluid_and_two_slow_pools_has_none():
    assert ghosts_of(0).quoted < 0.003
    assert not list(check_ghosts(ghosts_of(0), PROTOCOL))


def test_each_series_gets_the_level_of_its_own_ghosts():
    errors = np.abs(scanned(UNEVEN)) / np.abs(breathing.still()) - 1
    at_20_ms = np.flatnonzero(np.isclose(breathing.TIMES, 0.01975))
    true = 1.48 * np.median(np.abs(errors[:, at_20_ms]), axis=0)
    assert QUOTED_AT * ghosts_of(UNEVEN).typical == pytest.approx(true, rel=0.4)
    (warning,) = check_ghosts(ghosts_of(UNEVEN), PROTOCOL)
    assert "Ghosts" in warning
    assert "40° baseline" in warning


def test_their_level_is_mapped():
    is_low = np.arange(len(breathing.B0)) % breathing.SHAPE[2] < 8
    local = measured(np.where(is_low[:, None], scanned(1.5), scanned(0.5))).local
    assert 1.8 < np.median(local[is_low]) / np.median(local[~is_low]) < 3.5


def test_they_count_for_more_in_a_voxel_that_is_darker_than_those_around_it():
    signals = scanned(1.5).copy()
    signals[::37] /= 2
    assert np.median(measured(signals).local[::37] / ghosts_of(1.5).local[::37]) > 1.7


def test_allowing_for_them_mends_the_maps_their_sds_and_the_flags():
    signals, true = scanned(1.5)[PURE[::4]], breathing.WHITE
    blind, told = (
        fit_three_pool(signals, PROTOCOL, SIGMA, model="extended", ghosts=each)
        for each in (None, ghosts_of(1.5).levels(PURE[::4]))
    )
    for name in ("mwf", "t1_slow"):
        before, after = (np.abs(fit.values[name] - getattr(true, name)) for fit in (blind, told))
        assert np.nanmedian(after) < 0.6 * np.nanmedian(before)
        assert (
            np.mean(after < 2 * told.sd[name]) > 0.95 > 0.8 > np.mean(before < 2 * blind.sd[name])
        )
    assert np.mean(told.status != Status.GOOD) < 0.05 < 0.5 < np.mean(blind.status != Status.GOOD)


def test_a_compact_region_averages_fewer_ghosts_than_as_many_scattered_voxels():
    compact = np.flatnonzero((np.argwhere(breathing.MASK.data) < 4).all(axis=1))
    scattered = np.random.default_rng(0).choice(len(breathing.B0), len(compact), replace=False)
    count = ghosts_of(1.5).independent_count
    assert count(compact[:1]) == pytest.approx(0.36, abs=0.01)  # under 1 for their heavy tails
    assert count(compact) < count(scattered) / 3


def test_a_decay_that_all_series_share_is_no_ghost():
    residuals = breathing.blobs(0, 2)[:, None] * breathing.TIMES
    assert (
        measure_ghosts(residuals, 0 * residuals, 1 + residuals, PROTOCOL, LATTICE, SMOOTH).quoted
        < 1e-6
    )


def test_trains_of_two_echoes_cannot_show_them():
    short = Protocol([replace(each, echo_times=each.echo_times[:2]) for each in PROTOCOL.series])
    residuals = np.zeros((len(LATTICE.nodes), short.size))
    assert (
        measure_ghosts(residuals, residuals + 0.01, residuals + 1, short, LATTICE, SMOOTH) is None
    )
