"""The methods paragraph says what ran, and nothing else."""

import re
from copy import deepcopy

import pytest

from mcbts_bidsapp.reporting.subject.methods import describe_methods

BEFORE = {"MTPulsePosition": "BEFORE", "MTPulseGap": 0.001}


@pytest.mark.parametrize(
    ("part", "key", "ran", "did_not", "words"),
    [
        ("Settings", "Model", "extended", "paper", "a fluid pool"),
        ("Settings", "Model", "paper", "extended", "its paper model"),
        ("Settings", "Ringing", "suppressed", "filtered by the scanner", "Tukey"),
        ("Settings", "Ringing", "modelled", "suppressed", "removed by its beat"),
        ("Settings", "Signals", "complex", "magnitude", "each series' phase"),
        ("Settings", "Pooling", "adaptive", "off", "neighbours"),
        ("Settings", "SeriesGain", 0.02, 0, "2 % on each series' scale"),
        ("Quality", "VoxelWidths", [0, 1, 0], [0, 0, 0], "B0 field was corrected"),
        ("Quality", "Motion", 0.2, None, "series was registered"),
        ("Quality", "LineCentre", -250.0, None, "MT asymmetry"),
        ("DataShare", "f_slow", 0.4, 0.6, "Slow fraction"),
    ],
)
def test_a_step_is_told_only_if_it_ran(results, part, key, ran, did_not, words):
    record = deepcopy(results.record)
    for value in (ran, did_not):
        record["MCBTS"][part][key] = value
        assert (words in describe_methods(record)[0]) == (value == ran)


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
