"""What is compared, a value per subject: their mean, one visit's value, or a change."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..inputs.participants import SESSION, SUBJECT, Traits
from ..lists import grouped

MISSED_VISITS = "missed visits"


@dataclass(frozen=True)
class Outcome:
    """Each table has a row per subject."""

    values: pd.DataFrame  # a column per measure
    levels: pd.DataFrame  # what percentages refer to: the values, or those before the change
    factors: pd.DataFrame
    covariates: pd.DataFrame
    # Numbers that tell how each subject's data were treated, in columns of (confound, variant).
    handling: pd.DataFrame
    labels: dict[str, str] = field(default_factory=dict)  # its sessions, by column name

    @property
    def is_change(self) -> bool:
        """Whether the values are differences between two visits."""
        return "session_2" in self.labels

    def of(self, subjects: np.ndarray | pd.Series, measures: list[int] | pd.Index) -> "Outcome":
        """The part for the subjects that a mask selects, and these measures."""
        return replace(
            self,
            values=self.values.loc[subjects, measures],
            levels=self.levels.loc[subjects, measures],
            factors=self.factors[subjects],
            covariates=self.covariates[subjects],
            handling=self.handling[subjects],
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


def mean_outcome(
    sessions: pd.DataFrame, handling: pd.DataFrame, traits: Traits, visits: pd.Series | None
) -> Outcome:
    """Each subject's mean over their sessions, which are the rows of the first two tables.

    Where the sessions are `visits`, a missed one shifts that mean, and so is a confound.
    """
    if visits is not None:
        attended = pd.get_dummies(visits, dtype=float)
        handling = handling.join(pd.concat({MISSED_VISITS: attended}, axis=1))
    values = sessions.groupby(SUBJECT).mean()
    factors, covariates = (
        pd.DataFrame({name: _typical(own) for name, own in table.items()}, values.index)
        for table in (traits.factors, traits.covariates)
    )
    return Outcome(values, values, factors, covariates, handling.groupby(SUBJECT).mean())


def _typical(trait: pd.Series) -> pd.Series:
    """Over a subject's sessions. One who changed category is in a category of their own."""
    by_subject = trait.dropna().groupby(SUBJECT)
    if pd.api.types.is_numeric_dtype(trait):
        return by_subject.mean()
    return by_subject.agg(lambda own: " + ".join(sorted(set(own))))


def session_outcomes(
    sessions: pd.DataFrame, handling: pd.DataFrame, traits: Traits, visits: pd.Series
) -> list[Outcome]:
    """One for each visit, in their order. `sessions` and `handling` have a row per session."""
    outcomes = []
    for name in visits.cat.categories:
        values, factors, covariates, handled = (
            table.reindex(visits.index[visits == name]).droplevel(SESSION)
            for table in (sessions, traits.factors, traits.covariates, handling)
        )
        outcomes.append(
            Outcome(values, values, factors, covariates, handled, labels={SESSION: name})
        )
    return outcomes


def change_outcomes(sessions: list[Outcome]) -> list[Outcome]:
    """From the first visit to each later one, and from each to the next.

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
        after.handling.loc[both] - before.handling.loc[both],
        {"session_1": before.labels[SESSION], "session_2": after.labels[SESSION]},
    )
