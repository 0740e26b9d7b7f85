"""Which sessions are the same visit, and in what order the visits took place.

The clock decides wherever the dataset records it, and then the labels, where they state a time.
Alphabetical order is no evidence: a study whose order is unknown gets a question, and no changes.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations
from typing import Any

import pandas as pd

from ..errors import UsageError
from ..inputs.participants import Visit
from ..lists import grouped, listed

_DAYS = {"h|hrs?|hours?": 1 / 24, "d|days?": 1, "w|wks?|weeks?": 7}
_DAYS |= {"m|mo|mos|mths?|months?": 30.4, "y|yrs?|years?": 365}
_STAGES = (
    r"screen(ing)?|sc",
    r"base(line)?|bl|pre(?!g).*|before|test|scan|first|initial",
    r"post.*|after|re(test|scan)|second|final|(follow.?up|fu)\d*",
)


@dataclass(frozen=True)
class Visits:
    """A study's visits. There are none unless a subject has two sessions."""

    names: pd.Series  # by subject and session: the visit, as an ordered category
    is_in_order: bool  # whether the categories' order is known to be that of time
    warnings: list[str]


def name_visits(times: pd.DataFrame, stated: Sequence[str] = ()) -> Visits:
    """From `Traits.times`, and the labels of --session-order if it was given.

    A visit is named by its session's label, unless subjects have labels of their own, as dates are.
    """
    held = grouped((visit for visit in times.index if visit[1]), lambda visit: visit[0])
    sessions = {subject: [label for _, label in own] for subject, own in held.items()}
    counts = Counter(label for own in sessions.values() for label in own)
    most, clock = max(map(len, sessions.values()), default=0), _Clock(times)
    names: dict[Visit, str] = {visit: visit[1] for own in held.values() for visit in own}
    order, warnings = sorted(counts), []
    are_private = len(counts) > most and 2 * list(counts.values()).count(1) > len(counts)

    def in_order(labels: list[str], subjects: list[str]) -> list[str] | None:
        return _sorted(labels, lambda *pair: clock.votes(subjects, *pair), _by_label)

    if most < 2:
        names, order, known = {}, [], True
    elif are_private and not stated:
        order, names, known = [f"visit-{number + 1}" for number in range(most)], {}, True
        found = {subject: in_order(own, [subject]) for subject, own in sessions.items()}
        for subject, own in found.items():
            names |= {(subject, label): order[at] for at, label in enumerate(own or ())}
        warnings.append(
            "The subjects do not share their session labels, so each one's sessions are numbered "
            "visit-1, visit-2 and so on, in time's order. A missed visit shifts the rest."
        )
        if unknown := [subject for subject in found if not found[subject]]:
            warnings.append(
                f"In what order were the sessions of {listed(unknown)}? They are left out of the "
                "visits and the changes until their sessions.tsv gives an acq_time."
            )
    elif chosen := _checked(stated, order) or in_order(order, list(sessions)):
        order, known, pairs = chosen, True, list(combinations(chosen, 2))
        if contrary := [s for s in sessions if any(clock.votes([s], *p) < 0 for p in pairs)]:
            warnings.append(
                f"The sessions are compared in the order {', '.join(order)}, but by their dates "
                f"{listed(contrary)} had them in another. Unless the study is a crossover, their "
                "changes run backwards: mend their labels or their dates."
            )
        if not stated and any(_by_label(*pair) < 0 for pair in pairs):
            warnings.append(
                f"By their dates the sessions run {', '.join(order)}, against their labels. If the "
                "dates are wrong, give --session-order."
            )
    else:
        known = False
    if clock.conflicts:
        warnings.append(
            f"The tables and sidecars of {listed(sorted(clock.conflicts))} disagree on the order "
            "of their sessions, so their dates are not used. Mend their acq_time."
        )
    visits = pd.Categorical([names.get(visit) for visit in times.index], order, ordered=True)
    return Visits(pd.Series(visits, times.index), known, warnings)


class _Clock:
    def __init__(self, times: pd.DataFrame) -> None:
        # One day for everybody is what anonymising leaves, and its hours then order nothing.
        several = times.index.get_level_values(0).nunique() > 1
        days = {name: own.dropna().str[:10].nunique() for name, own in times.items()}
        usable = times[[name for name in days if days[name] > 1 or not several]]
        self._times = {
            visit: {name: text for name, text in own.items() if isinstance(text, str)}
            for visit, own in usable.to_dict("index").items()
        }
        self.conflicts: set[str] = set()

    def votes(self, subjects: Sequence[str], one: str, other: str) -> int:
        """How many more of the subjects had the session `one` before `other` than after it."""
        total = 0
        for subject in subjects:
            first, second = (self._times.get((subject, label), {}) for label in (one, other))
            signs = {
                _sign(first[source][: len(second[source])], second[source][: len(first[source])])
                for source in first.keys() & second.keys()
            }
            if signs >= {1, -1}:
                self.conflicts.add(subject)
            total += sum(signs)
        return total


def _sign(one: Any, other: Any) -> int:
    return int(one < other) - int(one > other)


def _sorted(labels: list[str], *sources: Callable[[str, str], int]) -> list[str] | None:
    """The one order that the evidence allows, if any. A later source only fills the gaps."""
    before: set[tuple[str, str]] = set()
    for is_before in sources:
        open_pairs = (pair for pair in permutations(labels, 2) if pair[::-1] not in before)
        before |= {pair for pair in open_pairs if is_before(*pair) > 0}
        for middle in labels:  # Warshall's transitive closure
            earlier = [label for label in labels if (label, middle) in before]
            before |= {(a, b) for b in labels if (middle, b) in before for a in earlier}
    order = sorted(labels, key=lambda label: sum((each, label) in before for each in labels))
    return order if before == set(combinations(order, 2)) else None


def _by_label(one: str, other: str) -> int:
    """1 if the labels say that `one` came first, -1 if `other` did, and else 0."""
    (stage, scale, value), (other_stage, other_scale, other_value) = map(_stated, (one, other))
    if scale and scale == other_scale:
        return _sign(value, other_value)
    if stage is None or other_stage is None:
        return 0
    return _sign(stage, other_stage)


def _stated(session: str) -> tuple[int | None, str | None, float]:
    """A label's place among _STAGES, and the scale and value of the number in it."""
    label = session.removeprefix("ses-").lower()
    stage = next((at for at, words in enumerate(_STAGES) if re.fullmatch(words, label)), None)
    if not (parts := re.fullmatch(r"(\D*)(\d+)(\D*)", label)):
        return stage, None, 0
    start, digits, end = parts.groups()
    for unit, days in _DAYS.items():
        if re.fullmatch(f"(fu|post)?({unit})(fu|post|follow.?up)?", start + end):
            return 2 if int(digits) else 1, "days", days * int(digits)
    # A longer number is a date, which sorts only if its year comes first.
    is_ordinal = len(digits) <= 4 or re.match(r"(18|19|20)\d\d(0[1-9]|1[0-2])[0-3]\d", digits)
    return stage, f"{start} {end}" if is_ordinal else None, int(digits)


def _checked(stated: Sequence[str], labels: list[str]) -> list[str]:
    order = [f"ses-{label.removeprefix('ses-')}" for label in dict.fromkeys(stated)]
    if order and (absent := [label for label in labels if label not in order]):
        raise UsageError(f"--session-order lacks {listed(absent)}. Give every session, in order.")
    return [label for label in order if label in labels]
