"""A small version of benchmarks/raw_chain.py: from the sequence, through raw data, to maps."""

from dataclasses import replace

import pytest

from benchmarks.raw_chain import Chain, errors
from mcbts_bidsapp import Protocol, Pulse, Series
from mcbts_bidsapp.acquisition.sequence.encoding import Encoding
from mcbts_bidsapp.studies.phantom.settings import PhantomSettings
from mcbts_bidsapp.workflows.placing import Placer

pytestmark = pytest.mark.accuracy

ECHOES = (0.003, 0.008, 0.013, 0.018, 0.023)
BASELINE = Series(7, 0.042, ECHOES)
PULSED = Series(18, 0.042, ECHOES[2:], Pulse(4000, 0.008, 5.93, 7.3))
PROTOCOL = Protocol((BASELINE, replace(BASELINE, flip_angle=40), PULSED))
ENCODING = Encoding((30, 32, 28), (0.195, 0.224, 0.182), (2, 1), calibration=12)


def test_the_navigator_gives_a_breathing_head_the_maps_of_a_still_one(
    tmp_path, monkeypatch, without_reports
):
    monkeypatch.setattr(Placer, "warp", lambda *_: None)  # no regions
    chain = Chain(tmp_path, PROTOCOL, ENCODING, PhantomSettings(noise=0.0005, coils=6))
    (still,) = chain.maps("still", "on").values()
    breathing = chain.maps("breathing", "on", "off", breathing=0.4).values()
    corrected, uncorrected = (errors(score, still) for score in breathing)
    assert corrected["b1"] < 0.5
    assert uncorrected["mwf"] > 1.3 * corrected["mwf"]
    for name in ("mwf", "f_restricted", "t1_slow"):
        assert corrected[name] < 1.2 * errors(still)[name]
        assert uncorrected[f"{name} change"] > 3 * corrected[f"{name} change"]
