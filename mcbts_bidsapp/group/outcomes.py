"""What is compared, a value per subject: their mean, one session's value, or a change."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cmp_to_key

import numpy as np
import pandas as pd

from ..inputs.bids.records import grouped
from ..inputs.participants import Traits

SUBJECT, SESSION = "participant_id", "session_id"
_FIRST_WORDS = ("pre", "base", "bl", "before", "test", "scan", "first", "initial", "screen")


@dataclass(frozen=True)
class Outcome:
    """Each table has a row per subject."""

    values: pd.DataFrame  # a column per measure
    levels: pd.DataFrame  # what percentages refer to: the values, or those before the change
    factors: pd.DataFrame
    covariates: pd.DataFrame
    labels: dict[str, str] = field(default_factory=dict)  # its sessions, by column name

    @property
    def is_change(self) -> bool:
        return "session_2" in self.labels

    def of(self, subjects: np.ndarray | pd.Series, measures: list[int] | pd.Index) -> "Outcome":
        return replace(
            self,
            values=self.values.loc[subjects, measures],
            levels=self.levels.loc[subjects, measures],
            factors=self.factors[subjects],
            covariates=self.covariates[subjects],
        )

    def complete_parts(self, factor: str | None = None) -> Iterator["Outcome"]:
        """The measures that the same subjects have, with those subjects who lack nothing else."""
        usable = self.covariates.notna().all(axis=1).to_numpy()
        if factor:
            usable = usable & self.factors[factor].notna().to_numpy()
        known = self.values.notna().to_numpy(bool) & usable[:, None]
        for alike in grouped(range(known.shape[1]), lambda at: known[:, at].tobytes()).values():
            if known[:, alike[0]].any():
                yield self.of(known[:, alike[0]], self.values.columns[alike])


def mean_outcome(scans: pd.DataFrame, traits: Traits) -> Outcome:
    """`scans` has a row per scan set, with its subject and session in the index."""
    values = scans.groupby(SUBJECT).mean()
    factors, covariates = (
        pd.DataFrame({name: _typical(own) for name, own in table.items()}, values.index)
        for table in (traits.factors, traits.covariates)
    )
    return Outcome(values, values, factors, covariates)


def _typical(trait: pd.Series) -> pd.Series:
    """Over a subject's sessions. One who changed category is in a category of their own."""
    by_subject = trait.dropna().groupby(SUBJECT)
    if pd.api.types.is_numeric_dtype(trait):
        return by_subject.mean()
    return by_subject.agg(lambda own: " + ".join(sorted(set(own))))


def name_visits(dates: pd.Series) -> pd.Series:
    """By subject and session: the name of the visit, as a category in the order of time.

    It is the session's label, unless subjects have labels of their own, such as dates.
    """
    held = dates[dates.index.get_level_values(SESSION) != ""].dropna().to_dict()
    sessions = grouped((visit for visit in dates.index if visit[1]), lambda visit: visit[0])
    most = max(map(len, sessions.values()), default=0)
    labels = sorted({label for _, label in dates.index if label}, key=_usual_order)

    def in_order(labels: list[str], subjects: list[str]) -> list[str]:
        def later(one: str, other: str) -> int:
            pairs = ((held.get((each, one)), held.get((each, other))) for each in subjects)
            return sum((a > b) - (a < b) for a, b in pairs if a and b)

        return sorted(sorted(labels, key=_usual_order), key=cmp_to_key(later))

    if most < 2:
        names, order = {}, []
    elif len(labels) <= 2 * most:
        names = {visit: visit[1] for visit in dates.index if visit[1]}
        order = in_order(labels, list(sessions))
    else:
        order = [f"visit-{number + 1}" for number in range(most)]
        names = {
            (subject, label): name
            for subject, own in sessions.items()
            for label, name in zip(in_order([v[1] for v in own], [subject]), order, strict=False)
        }
    visits = pd.Categorical([names.get(visit) for visit in dates.index], order, ordered=True)
    return pd.Series(visits, dates.index)


def _usual_order(session: str) -> tuple[bool, list[str]]:
    """Pre comes before post, and 2 before 10."""
    label = session.removeprefix("ses-").lower()
    parts = [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", label)]
    return not label.startswith(_FIRST_WORDS), parts


def session_outcomes(scans: pd.DataFrame, traits: Traits, visits: pd.Series) -> list[Outcome]:
    sessions, outcomes = scans.groupby([SUBJECT, SESSION]).mean(), []
    for name in visits.cat.categories:
        values, factors, covariates = (
            table.reindex(visits.index[visits == name]).droplevel(SESSION)
            for table in (sessions, traits.factors, traits.covariates)
        )
        outcomes.append(Outcome(values, values, factors, covariates, {SESSION: name}))
    return outcomes


def change_outcomes(sessions: list[Outcome]) -> list[Outcome]:
    """From the first session to each later one, and from each to the next.

    So a subject who missed a visit, even the first, still counts between the others.
    """
    steps = {(start, end) for end in range(1, len(sessions)) for start in (0, end - 1)}
    return [_change(sessions[start], sessions[end]) for start, end in sorted(steps)]


def _change(before: Outcome, after: Outcome) -> Outcome:
    """Its traits are those at the start, and the changes in any covariates that changed."""
    both = before.values.index.intersection(after.values.index)
    start, end = before.covariates.loc[both], after.covariates.loc[both]
    covariates = start.copy()
    for name in start:
        if pd.api.types.is_numeric_dtype(start[name]):
            step = (end[name] - start[name]).round(9)
        else:
            step = (start[name] + " to " + end[name]).mask(start[name] == end[name], "")
        if step.nunique() > 1:
            covariates[f"change in {name}"] = step
    return Outcome(
        after.values.loc[both] - before.values.loc[both],
        before.values.loc[both],
        before.factors.loc[both],
        covariates,
        {"session_1": before.labels[SESSION], "session_2": after.labels[SESSION]},
    )
