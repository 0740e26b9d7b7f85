"""Refusals, and that the changes which they name are the least that fit."""

import re
from dataclasses import replace

import pytest

from mcbts_bidsapp import Protocol
from mcbts_bidsapp.acquisition.sequence.encoding import ENCODINGS
from mcbts_bidsapp.acquisition.sequence.scanner import Scanner
from mcbts_bidsapp.acquisition.sequence.schedule import schedule
from mcbts_bidsapp.acquisition.sequence.timing import with_published_spoiler
from mcbts_bidsapp.errors import DataError
from mcbts_bidsapp.physics.protocol import Pulse, Series, echo_train

BRAIN = ENCODINGS["brain"]


def protocol(first=0.012, spacing=0.003, time=0.045, offset=4000, rms=5.93, gap=None, **others):
    pulse = Pulse(offset, 0.008, rms)
    if gap:
        pulse = replace(pulse, position="BEFORE", gap=gap)
    others = {"flip_angle": 18, "spoiling_moment": 0.51} | others
    return Protocol(
        [
            Series(
                repetition_time=time,
                echo_times=echo_train(first, spacing, 4),
                pulse=pulse,
                **others,
            )
        ]
    )


def refusal(*arguments):
    with pytest.raises(DataError) as caught:
        schedule(*arguments)
    return str(caught.value)


@pytest.mark.parametrize("vendor", ["siemens", "ge"])
@pytest.mark.parametrize(
    ("wish", "pattern", "unit", "step"),
    [
        ({"first": 0.009}, r"first echo time ([\d.]+) ms", 1e-3, -3e-5),
        ({"spacing": 0.001}, r"echo spacing ([\d.]+) ms", 1e-3, -3e-5),
        ({"time": 0.028}, r"TR ([\d.]+) ms", 1e-3, -3e-5),
        ({"gap": 0.0002}, r"pulse gap ([\d.]+) ms", 1e-3, -3e-5),
        ({"offset": 4010}, r"MTOffsetFrequency to (4000)\.", 1, 1),
        ({"rms": 14}, r"MTPulseB1RMS to ([\d.]+),", 1, 0.02),
        ({"excitation_duration": 5e-5}, r"ExcitationPulseDuration to (\S+)", 1, -1e-5),
        ({"spoiling_increment": 116.6}, r"SpoilingRFPhaseIncrement to (117)\.", 1, 0.1),
        ({"spoiling_moment": 0.01}, r"SpoilingGradientMoment to (\S+)", 1, -0.001),
    ],
)
def test_the_named_change_fits_and_a_smaller_one_does_not(vendor, wish, pattern, unit, step):
    (name,), scanner = wish, Scanner(vendor)
    least = unit * float(re.search(pattern, refusal(protocol(**wish), BRAIN, scanner))[1])
    schedule(protocol(**{name: least}), BRAIN, scanner)
    refusal(protocol(**{name: least + step}), BRAIN, scanner)


@pytest.mark.parametrize(
    ("wish", "named"),
    [(protocol(spacing=0.002), {"max-slew", "matrix"}), (protocol(time=0.034), {"max-gradient"})],
)
def test_each_option_that_is_named_keeps_the_times(wish, named):
    weak = Scanner(max_gradient=33, max_slew=120)
    options = dict(re.findall(r"--([\w-]+) (\d+)", refusal(wish, BRAIN, weak)))
    for name, value in options.items():

        def changed(by, name=name, value=int(value)):
            if name == "matrix":
                return wish, replace(BRAIN, matrix=(value - 2 * by, 106, 80)), weak
            return wish, BRAIN, replace(weak, **{name.replace("-", "_"): value + by})

        schedule(*changed(0))
        refusal(*changed(-1))
    assert named <= set(options)


def test_a_limit_on_b1_rms_asks_for_a_longer_tr():
    # (5.93² × 8 ms + 2.35² × 0.5 ms) / 2² is 71.02 ms.
    assert "TR 71.02 ms" in refusal(protocol(), BRAIN, Scanner(max_b1_rms=2))


@pytest.mark.parametrize("vendor", ["siemens", "ge"])
@pytest.mark.parametrize(
    ("name", "shortest", "longest"), [("brain", 25.5, 27), ("knee", 31, 32), ("brain-fast", 9, 10)]
)
def test_the_presets_fit_in_their_minutes_and_replay_unchanged(vendor, name, shortest, longest):
    asked = with_published_spoiler(Protocol.preset(name), name)
    played = schedule(asked, ENCODINGS[name], Scanner(vendor))
    assert shortest <= played.scan_time / 60 <= longest
    assert schedule(played.protocol, ENCODINGS[name], Scanner(vendor)) == played


def test_a_protocol_that_lists_both_offsets_is_not_given_a_third():
    both = Protocol(Protocol.preset("brain").scan_order)
    assert len(schedule(both, BRAIN, Scanner()).repetitions) == 7
