"""The methods paragraph says what ran, and nothing else."""

import re
from copy import deepcopy

import pytest

from mcbts_bidsapp.outputs.record import WHOLE_MASK, Step
from mcbts_bidsapp.reporting.subject.methods import describe_methods

BEFORE = {"MTPulsePosition": "BEFORE", "MTPulseGap": 0.001}


@pytest.mark.parametrize(
    ("part", "key", "ran", "did_not", "words"),
    [
        ("Settings", "Model", "extended", "paper", "a fluid pool"),
        ("Settings", "Model", "paper", "extended", "its paper model"),
        ("Settings", "SeriesGain", 0.02, 0, "2 % on each series' scale"),
        ("DataShare", "f_slow", 0.4, 0.6, "Slow fraction"),
    ],
)
def test_a_setting_is_told_only_if_it_was_used(results, part, key, ran, did_not, words):
    record = deepcopy(results.record)
    for value in (ran, did_not):
        record["MCBTS"][part][key] = value
        assert (words in describe_methods(record)[0]) == (value == ran)


@pytest.mark.parametrize(
    ("step", "facts", "words"),
    [
        (Step.REALIGNMENT, {"Reference": "20°"}, "mcbts' own groupwise method"),
        (Step.GIBBS, {"Share": 0.3, "Axes": 2}, "30 % of k-space, along 2 of the 3 axes"),
        (Step.FAT, {"Patterns": 2}, "Fat that rang"),
        (Step.B0_GRADIENTS, {}, "B0 field was corrected"),
        (Step.MT_ASYMMETRY, {"LineCentre": -250.0}, "-250 Hz from water"),
        (Step.MT_ASYMMETRY, {"LineCentre": 0.0}, "no MT asymmetry"),
        (Step.ADAPTIVE_SMOOTHING, {}, "neighbours"),
        (Step.PHASE_RESIDUALS, {}, "each series' phase"),
    ],
)
def test_a_step_is_told_only_if_it_ran(results, step, facts, words):
    record = deepcopy(results.record)
    for steps in ({step.value: facts}, {}):
        record["MCBTS"]["Steps"] = steps
        assert (words in describe_methods(record)[0]) == bool(steps)


def test_every_step_that_a_run_recorded_is_told(results):
    whole, steps = describe_methods(results.record)[0], results.record["MCBTS"]["Steps"]
    assert len(steps) >= 4
    for step in steps:
        record = deepcopy(results.record)
        del record["MCBTS"]["Steps"][step]
        assert describe_methods(record)[0] != whole, step


@pytest.mark.parametrize(("source", "is_told"), [("aseg.mgz", True), (WHOLE_MASK, False)])
def test_the_users_labels_are_told_in_any_format(results, source, is_told):
    record = results.record | {"Segmentations": {"regions": source}}
    assert ("segmentation supplied by the user" in describe_methods(record)[0]) == is_told


def test_an_ordinary_pulse_and_a_fixed_shift(results):
    record, phrases = deepcopy(results.record), ("before the excitation", "fixed at 3 Hz")
    assert not any(words in describe_methods(record)[0] for words in phrases)
    record["MCBTS"]["Protocol"][-1] |= BEFORE
    record["MCBTS"]["Settings"]["Priors"]["fast_shift"] = {"centre": 3, "width": 0}
    assert all(words in describe_methods(record)[0] for words in phrases)


def test_what_was_registered_and_divided(results):
    record = results.record | {"Registered": ["lesions"], "Overlays": ["layers"]}
    for words in ("lesion mask followed a rigid registration", "deep and superficial"):
        assert words in describe_methods(record)[0]
        assert words not in describe_methods(results.record)[0]


def test_references_are_numbered_as_they_are_cited(results):
    text, references = describe_methods(results.record)
    cited = list(dict.fromkeys(re.findall(r"\[(\w+)\]", text)))
    assert cited == [str(number + 1) for number in range(len(references))]
    (paper,) = re.findall(r"MC BTS model \[(\d+)\]", text)
    assert "10.1002/mrm.70179" in references[int(paper) - 1]
