"""Sorting fits into kinds, within which values may be pooled."""

import json
import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

from ..inputs.bids.records import grouped
from ..outputs.provenance.fingerprint import Traits

ROUNDING = 0.02  # scanners and sidecars state one value to two or three digits
_CHOSEN = ("Revision", "Priors", "SeriesGain", "T2Range", "T2Count", "MWFCutoff")  # not rounded


@dataclass(frozen=True)
class Kinds:
    """Of one arm. A is the commonest."""

    letters: dict[str, str]  # by scan set
    traits: dict[str, Traits]  # by letter, as most of its scan sets have them
    apart: list[str]  # the traits that tell the kinds apart
    overlooked: list[str]  # those that differ within a kind, by the user's choice


def sort_into_kinds(fits: dict[str, Traits], pooled: Collection[str]) -> Kinds:
    """A fit joins the first kind whose commonest member it is like, so no kind can drift."""
    exact = grouped(fits, lambda name: json.dumps(fits[name], sort_keys=True)).values()
    kinds: list[list[str]] = []
    overlooked: set[str] = set()
    for names in sorted(exact, key=len, reverse=True):
        for kind in kinds:
            if (found := differences(fits[kind[0]], fits[names[0]])) <= set(pooled):
                kind += names
                overlooked |= found
                break
        else:
            kinds.append(names)
    lettered = dict(zip(_letters(len(kinds)), sorted(kinds, key=len, reverse=True), strict=True))
    traits = {letter: fits[kind[0]] for letter, kind in lettered.items()}
    apart = {name for each in traits.values() for name in differences(traits["A"], each)}
    letters = {name: letter for letter, kind in lettered.items() for name in kind}
    return Kinds(letters, traits, sorted(apart - set(pooled)), sorted(overlooked))


def _letters(count: int) -> Iterable[str]:
    return (chr(ord("A") + rank % 26) + str(rank // 26 or "") for rank in range(count))


def differences(one: Traits, other: Traits) -> set[str]:
    """Where the revisions differ, a trait that only one of them knows is part of that."""
    names = set(one) | set(other) if one["Revision"] == other["Revision"] else set(one) & set(other)
    return {
        name
        for name in names
        if not _alike(one.get(name), other.get(name), 1e-6 if name in _CHOSEN else ROUNDING)
    }


def _alike(one: Any, other: Any, tolerance: float) -> bool:
    if isinstance(one, dict) and isinstance(other, dict):
        return all(_alike(one.get(key), other.get(key), tolerance) for key in {*one, *other})
    if isinstance(one, list) and isinstance(other, list):
        # As sets: one subject's series may state 5.93 and 5.94, and another's 5.93 alone.
        return all(
            any(_alike(value, each, tolerance) for each in rest)
            for own, rest in ((one, other), (other, one))
            for value in own
        )
    if isinstance(one, int | float) and isinstance(other, int | float):
        return math.isclose(one, other, rel_tol=tolerance)
    return bool(one == other)
