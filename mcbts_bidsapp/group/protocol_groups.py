"""Protocol groups: the scan sets that were acquired and fitted alike, and so may be compared.

Only what a user or a scanner's operator chose sets groups apart. What a fit chose from a subject's
own data is an adaptation. Splitting by that would drop those who moved, so it is a confound.
"""

import json
import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..formats.images import read_grid
from ..lists import grouped
from ..outputs.derivatives.names import BTS, FIT_MASK, MAIN_SEGMENTATION, SPIN_ECHO, SPIN_ECHO_MASK
from ..outputs.provenance import Finished, nominal_field

Choices = dict[str, Any]  # by the name that users see, and that --pool-despite takes

ROUNDING = 0.02  # scanners and sidecars state one value to two or three digits
_EXACT = ("Revision", "Priors", "SeriesGain", "T2Range", "T2Count", "MWFCutoff")  # typed by a user


class Adaptation(NamedTuple):
    """Something that a fit chooses from the data."""

    column: str  # of quality.tsv
    title: str
    arms: tuple[str, ...]


ADAPTATIONS = {
    "Signals": Adaptation("signals", "use of phase", (BTS,)),
    "Ringing": Adaptation("ringing", "treatment of Gibbs ringing", (BTS,)),
    "MaskMethod": Adaptation("mask", "method of masking", (BTS, SPIN_ECHO)),
    "AssumedProfile": Adaptation("slice_profile", "assumed slice profile", (SPIN_ECHO,)),
}


@dataclass(frozen=True)
class ProtocolGroups:
    """The groups of one arm, lettered from the largest, A."""

    letters: dict[str, str]  # by scan set
    choices: dict[str, Choices]  # by letter, as most of its scan sets have them
    apart: list[str]  # the choices that tell the groups apart
    overlooked: list[str]  # those that differ within a group, by --pool-despite


def describe_fit(finished: Finished, arm: str) -> tuple[Choices, dict[str, str]]:
    """One arm's choices, which must agree within a group, and its adaptations, which need not."""
    results = finished.results
    record: Any = results.record
    own, mask, source = record[arm], record["Mask"], record["Segmentations"][MAIN_SEGMENTATION]
    settings = {name: value for name, value in own["Settings"].items() if name != "PriorsName"}
    adapted = {name: settings.pop(name) for name in ADAPTATIONS if name in settings}
    if mask["Kind"] != "user":
        adapted["MaskMethod"] = mask["Kind"] + ", found in the T1w" * mask["FromT1w"]
    if profile := settings.get("SliceProfile"):
        settings["SliceProfile"] = {key: profile[key] for key in profile.keys() - own["Assumed"]}
        adapted["AssumedProfile"] = (
            ", ".join(f"{key} {profile[key]}" for key in own["Assumed"]) or "none"
        )

    grid = read_grid(results.path(f"{FIT_MASK if arm == BTS else SPIN_ECHO_MASK}.nii.gz"))
    choices = {
        "Revision": finished.revision,
        "Anatomy": record["Anatomy"],
        "MaskSource": "supplied" if mask["Kind"] == "user" else "automatic",
        "RegionSource": "supplied" if re.search(r"(?i)\.(nii|mg[zh])", source) else "automatic",
        "VoxelSize": sorted(grid.voxel_size.round(3).tolist()),  # in any storage order
    }
    acquired = _gradient_echoes(own) if arm == BTS else _spin_echoes(own)
    return choices | finished.unrecorded.get(arm, {}) | settings | acquired, adapted


def _gradient_echoes(record: Any) -> Choices:
    """Each sidecar field has a set of values, so an echo that one series lost does not count."""
    values: Choices = {}
    for series in record["Protocol"]:
        kind = "Pulsed" if series["MTState"] else "Baseline"
        for name, value in series.items():
            if name not in ("MTState", "MTPulseB1Peak"):  # the model takes the RMS alone
                label = f"{kind}{name}s" if name in ("FlipAngle", "EchoTime") else name
                listed = value if isinstance(value, list) else [value]
                unsigned = (each if isinstance(each, str) else abs(each) for each in listed)
                values.setdefault(label, set()).update(unsigned)
    return values | {
        "B1Source": "a separate map" if record["SuppliedB1"] else "the offset pair",
        "NavigatorCorrection": (record.get("Acquisition") or {}).get("NavigatorCorrection", False),
        "FieldStrength": nominal_field(record["FieldStrength"]),
    }


def _spin_echoes(record: Any) -> Choices:
    length = 4 * math.ceil(record["EchoNumbers"][-1] / 4)  # a lost last echo does not count
    return {"EchoSpacing": record["EchoSpacing"], "EchoTrain": length}


def sort_into_groups(fits: dict[str, Choices], pooled: Collection[str]) -> ProtocolGroups:
    """Group scan sets by their choices, overlooking the `pooled` ones.

    A fit joins the first group whose commonest member it is like, so no group can drift.
    """
    exact = grouped(fits, lambda name: json.dumps(fits[name], sort_keys=True, default=sorted))
    groups: list[list[str]] = []
    overlooked: set[str] = set()
    for names in sorted(exact.values(), key=len, reverse=True):
        for group in groups:
            if (found := _differences(fits[group[0]], fits[names[0]])) <= set(pooled):
                group += names
                overlooked |= found
                break
        else:
            groups.append(names)
    lettered = {
        chr(ord("A") + rank % 26) + str(rank // 26 or ""): group
        for rank, group in enumerate(sorted(groups, key=len, reverse=True))
    }
    choices = {letter: fits[group[0]] for letter, group in lettered.items()}
    apart = {name for each in choices.values() for name in _differences(choices["A"], each)}
    letters = {name: letter for letter, group in lettered.items() for name in group}
    return ProtocolGroups(letters, choices, sorted(apart - set(pooled)), sorted(overlooked))


def _differences(one: Choices, other: Choices) -> set[str]:
    """Where the revisions differ, a choice that only one of them knows is part of that."""
    names = set(one) | set(other) if one["Revision"] == other["Revision"] else set(one) & set(other)
    return {
        name
        for name in names
        if not _alike(one.get(name), other.get(name), 1e-6 if name in _EXACT else ROUNDING)
    }


def _alike(one: Any, other: Any, tolerance: float) -> bool:
    match one, other:
        case dict(), dict():
            return all(_alike(one[key], other[key], tolerance) for key in one.keys() & other.keys())
        case list(), list():
            pairs = zip(one, other, strict=False)
            return len(one) == len(other) and all(_alike(*pair, tolerance) for pair in pairs)
        case set(), set():  # one subject's series may state 5.93 and 5.94, and another's 5.93 alone
            return all(
                any(_alike(value, each, tolerance) for each in rest)
                for own, rest in ((one, other), (other, one))
                for value in own
            )
        case int() | float(), int() | float():
            return math.isclose(one, other, rel_tol=tolerance)
    return bool(one == other)
