from types import SimpleNamespace

import numpy as np
import pytest

from mcbts_bidsapp import Protocol, signal
from mcbts_bidsapp.estimation.bloch_siegert import TransmitField
from mcbts_bidsapp.estimation.qmt import quality
from mcbts_bidsapp.estimation.qmt.status import Status
from mcbts_bidsapp.physics.published import BRAIN_REGIONS

PROTOCOL = Protocol.preset("brain")


@pytest.mark.parametrize(
    ("median", "drift", "scatter", "told"),
    [
        (1, 0, 0.1, ""),
        (0.65, 0, 0, "implausible"),
        (1.35, 0, 0, "implausible"),
        (1, 0, 0.2, "unreliable"),
        (1, None, 0, "drift"),
    ],
)
def test_the_warnings_of_b1(median, drift, scatter, told):
    warnings = list(quality.check_b1(median, TransmitField(np.ones(1), drift, 1, scatter)))
    assert [told in each for each in warnings] == [True] * bool(told)


@pytest.mark.parametrize(("factor", "count"), [(1.02, 0), (0.95, 1), (1.6, 2)])
def test_the_warnings_of_a_series_scale(factor, count):
    model = signal(BRAIN_REGIONS["cortex"].tissue, PROTOCOL)[None]
    measured = model * np.where(np.arange(39) >= 34, factor, 1)
    scales = quality.series_scales(measured, model, PROTOCOL)
    fitted = SimpleNamespace(protocol=PROTOCOL, series_gain=0.015)
    assert ["40° +4000 Hz" in each for each in quality.check_scales(fitted, scales, measured)] == [
        True
    ] * count


@pytest.mark.parametrize(
    ("status", "limit"),
    [
        (Status.NO_DATA, 0.05),
        (Status.POOR_FIT, 0.2),
        (Status.LOW_SIGNAL, 0.3),
        (Status.STEEP_FIELD, 0.2),
    ],
)
def test_the_warnings_of_many_flags(status, limit):
    shares = (dict.fromkeys(Status, 0.0) | {status: factor * limit} for factor in (0.9, 1.1))
    assert [len(list(quality.check_voxels(each))) for each in shares] == [0, 1]
