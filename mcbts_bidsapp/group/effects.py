"""The three kinds of effect: a difference between groups, a slope, and a change within subjects."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..inputs.participants import GROUP, NUMBER
from .outcomes import Outcome
from .statistics import ALONE, Contrast, LinearModel, hedges_g, sd, welch

EVERYONE = "all subjects"
UNVARYING = "there is no test, since the values do not vary"
UNEQUAL_SPREAD = "the smaller group varies more, so p may be too small"
ROUNDING = 1e-6  # a fixed parameter differs by this share of its level at most
_UNDERSTATED = 1.25  # Welch's error over the pooled one

Rows = Iterator[dict[str, Any]]  # each has a row per measure


@dataclass(frozen=True)
class Effect:
    """A kind of comparison, and how it is estimated."""

    name: str  # of the estimate's column
    contrast: tuple[str, ...]  # the columns that say who is meant
    rows: Callable[[Outcome], Rows]

    def table(self, outcome: Outcome) -> pd.DataFrame:
        """With the working columns `measure` and `level`, and the estimate still so named."""
        with np.errstate(all="ignore"):
            parts = [pd.DataFrame(outcome.labels | rows) for rows in self.rows(outcome)]
        if not parts:
            return pd.DataFrame()
        table = pd.concat(parts, ignore_index=True)
        estimate, error, freedom = table["estimate"], table.pop("error"), table.pop("freedom")
        unvarying = error <= ROUNDING * table["level"].abs()
        error = error.mask(unvarying)
        reach = stats.t.ppf(0.975, freedom) * error
        return table.assign(
            ci_low=estimate - reach,
            ci_high=estimate + reach,
            p=2 * stats.t.sf(estimate.abs() / error, freedom),
            percent=100 * estimate / table["level"].where(table.pop("positive")),
            effect_size=table["effect_size"].mask(unvarying),
            note=table["note"].mask(unvarying, UNVARYING),
        )


def _common(part: Outcome, found: Contrast, members: Any = slice(None)) -> dict[str, Any]:
    """Percentages refer to the `members`' level, and mean nothing for a signed quantity."""
    levels = part.levels.to_numpy()[members]
    return found._asdict() | {
        "measure": part.values.columns,
        "level": levels.mean(axis=0),
        "positive": (levels > 0).all(axis=0),
    }


def _differences(outcome: Outcome) -> Rows:
    """Every pair of groups: by Welch's test, or with covariates from one model of all groups."""
    for part in outcome.complete_parts(GROUP):
        values, names = part.values.to_numpy(), sorted(set(part.factors[GROUP]))
        members = part.factors[GROUP].to_numpy(object)[:, None] == np.array(names, object)
        model = LinearModel(values, members, part.covariates) if part.covariates.size else None
        for one, other in combinations(range(len(names)), 2):
            first, second = values[members[:, one]], values[members[:, other]]
            found, adjusted = (
                _adjusted(model, members, one, other) if model else (welch(first, second), {})
            )
            yield (
                {"group_1": names[one], "group_2": names[other]}
                | {"n_1": len(first), "n_2": len(second)}
                | {"mean_1": first.mean(axis=0), "sd_1": sd(first)}
                | {"mean_2": second.mean(axis=0), "sd_2": sd(second)}
                | {"effect_size": hedges_g(found.estimate, first, second)}
                # A change is set against where the second group began, as its own change is.
                | _common(part, found, members[:, other if outcome.is_change else one])
                | adjusted
            )


def _adjusted(
    model: LinearModel, members: np.ndarray, one: int, other: int
) -> tuple[Contrast, dict[str, Any]]:
    first, second = np.eye(members.shape[1])[[one, other]]
    found = model.estimate(second - first)
    columns: dict[str, Any] = {
        "adjusted_mean_1": model.estimate(first).estimate,
        "adjusted_mean_2": model.estimate(second).estimate,
        "covariates": model.covariates,
    }
    left, right = (model.residuals[members[:, group]] for group in (one, other))
    if min(len(left), len(right)) < 2:
        return Contrast(found.estimate, note=ALONE), columns
    understated = welch(left, right).error > _UNDERSTATED * found.error
    doubtful = "; ".join(filter(None, (found.note, UNEQUAL_SPREAD)))
    return found, columns | {"note": np.where(understated, doubtful, found.note)}


def _slopes(outcome: Outcome) -> Rows:
    for part in outcome.complete_parts(NUMBER):
        values, numbers = part.values.to_numpy(), part.factors[NUMBER].to_numpy(float)
        if len(numbers) < 3 or not np.ptp(numbers):
            continue
        terms = np.column_stack([np.ones(len(numbers)), stats.zscore(numbers)])
        model = LinearModel(values, terms, part.covariates)
        found = model.estimate(np.array([0.0, 1.0]))
        found = found._replace(
            estimate=found.estimate / numbers.std(), error=found.error / numbers.std()
        )
        partial_r = found.estimate / np.sqrt(found.estimate**2 + found.freedom * found.error**2)
        yield (
            {"n": len(numbers), "mean": values.mean(axis=0), "effect_size": partial_r}
            | _common(part, found)
            | ({"covariates": model.covariates} if part.covariates.size else {})
        )


def _changes(outcome: Outcome) -> Rows:
    """The paired t test, in everyone and in each group; with covariates, where they are zero."""
    for part in outcome.complete_parts():
        groups = {EVERYONE: np.ones(len(part.values), bool)}
        if GROUP in part.factors:
            own = part.factors[GROUP]
            groups |= {name: (own == name).to_numpy() for name in sorted(set(own.dropna()))}
        for name, members in groups.items():
            values, before = part.values.to_numpy()[members], part.levels.to_numpy()[members]
            terms, covariates = np.ones((len(values), 1)), part.covariates[members]
            found = LinearModel(values, terms, covariates, centred=False).estimate(np.ones(1))
            yield (
                {"group": name, "n": len(values)}
                | {"mean_1": before.mean(axis=0), "mean_2": (before + values).mean(axis=0)}
                | {"effect_size": found.estimate / sd(values)}
                | _common(part, found, members)
            )


DIFFERENCE = Effect("difference", ("group_1", "group_2"), _differences)
SLOPE = Effect("slope", (), _slopes)
CHANGE = Effect("change", ("group",), _changes)
