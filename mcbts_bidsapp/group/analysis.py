"""From every scan set's regional values to the study's tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from ..estimation.qmt.uncertainty import MOSTLY_PRIOR
from ..inputs.participants import GROUP, NUMBER, SESSION, SUBJECT, Traits
from ..outputs.derivatives.maps import TABULATED
from . import tables
from .columns import EFFECT_COLUMNS
from .confounds import (
    ASSUMPTIONS,
    CONFOUNDS,
    confound_rows,
    explaining_changes,
    handling_of_sessions,
    with_confounds,
)
from .effects import CHANGE, DIFFERENCE, SLOPE, Effect
from .outcomes import Outcome, change_outcomes, mean_outcome, session_outcomes
from .statistics import false_discovery_rates
from .tables import KEYS, PLACE, SCAN
from .visits import Visits, name_visits

AVERAGED = "the visits are averaged, which dilutes a change"
CONTRASTS = (SESSION, "session_1", "session_2", "group", "group_1", "group_2")


@dataclass(frozen=True)
class Analysis:
    """The study's tables, and what they were made from."""

    tables: dict[str, pd.DataFrame]  # by file name; none is empty
    traits: Traits
    rows: pd.DataFrame  # the regional values that are compared
    measures: pd.DataFrame  # the keys and data share of each column of an outcome
    mean: Outcome
    sessions: list[Outcome]
    changes: list[Outcome]
    visits: Visits
    sessions_are: str | None  # "visits" or "repeats", if the user said
    pairs: pd.DataFrame  # see paired_mwf


def analyse(
    regions: pd.DataFrame,
    quality: pd.DataFrame,
    traits: Traits,
    sensitivity: Mapping[str, Mapping[str, float]],
    sessions_are: str | None = None,
    session_order: Sequence[str] = (),
) -> Analysis:
    """Summarise and compare the rows of regions.tsv, with those of quality.tsv as confounds.

    `sensitivity` is that of MWF, by protocol group and assumed parameter. No result decides which
    tables are made.
    """
    regions, quality = (_prepared(table) for table in (regions, quality))
    regions = regions.reindex(columns=regions.columns.union(["se_noise", "se_prior", "n_flagged"]))
    rows = tables.comparable(regions)
    scans, measures = _by_measure(pd.concat([rows, confound_rows(rows, quality)]))
    visits, handling = name_visits(traits.times, session_order), handling_of_sessions(quality)
    by_session = scans.groupby([SUBJECT, SESSION]).mean()
    sessions = session_outcomes(by_session, handling, traits, visits.names)
    sessions_are = sessions_are if sessions else None
    may_change = bool(sessions) and sessions_are != "repeats"
    mean = mean_outcome(by_session, handling, traits, visits.names if may_change else None)
    changes = change_outcomes(sessions) if visits.is_in_order or not may_change else []

    # By table: the effect, and the outcomes in which to look for it.
    plan = {"changes": (CHANGE, [_unadjusted(change) for change in changes])}
    for prefix, outcomes in (("", [mean]), ("session_", sessions), ("change_", changes)):
        for factor, effect in ((GROUP, DIFFERENCE), (NUMBER, SLOPE)):
            if factor in traits.factors:
                plan[f"{prefix}{effect.name}s"] = (effect, outcomes)
    tested = {
        name: (effect, table)
        for name, (effect, outcomes) in plan.items()
        if len(table := _tested(effect, outcomes, measures))
    }
    made = {name: _findings(effect, table) for name, (effect, table) in tested.items()}
    if tested:
        every = pd.concat({name: table for name, (_, table) in tested.items()}, names=["table"])
        every = every.reset_index(0).reset_index(drop=True)
        made |= {"confounds": _confounds(every), "assumptions": _assumptions(every, sensitivity)}

    for name in made.keys() & {"differences", "slopes"} if may_change else ():
        made[name]["note"] = (made[name]["note"] + f"; {AVERAGED}").fillna(AVERAGED)

    across_sessions = bool(sessions) and sessions_are != "visits"
    repeats = tables.repeatability(scans[_tabulated(measures).index], across_sessions)
    if len(repeats):
        made["repeatability"] = measures.merge(repeats, on="measure").drop(columns="measure")
        made["repeatability"]["repeats"] += ", with any true change" * (
            across_sessions and may_change
        )
    if sessions:
        named = visits.names.reindex(pd.MultiIndex.from_frame(regions[[SUBJECT, SESSION]]))
        by_visit = tables.summary(regions.assign(**{SESSION: named.array}), [SESSION])
        made["session_summary"] = by_visit.sort_values(SESSION, kind="stable")
    pairs = tables.paired_mwf(regions)
    made |= {"summary": tables.summary(regions), "agreement": tables.agreement(pairs)}
    made = {name: table for name, table in made.items() if len(table)}
    return Analysis(
        made, traits, rows, measures, mean, sessions, changes, visits, sessions_are, pairs
    )


def _prepared(table: pd.DataFrame) -> pd.DataFrame:
    """Without the missing labels that grouping would drop."""
    return table.assign(**{name: table[name].fillna("").astype(str) for name in SCAN})


def _by_measure(rows: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The means, with a row per scan set and a numbered column per measure; and their keys."""
    alike = rows.groupby(KEYS, sort=False)
    measures = alike["data_share"].median().reset_index().rename_axis("measure")
    scans = rows.assign(measure=alike.ngroup()).pivot(index=SCAN, columns="measure", values="mean")
    return scans.astype(float), measures


def _tabulated(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["parameter"].isin(TABULATED)]


def _unadjusted(outcome: Outcome) -> Outcome:
    """Each subject is their own control."""
    return replace(outcome, covariates=outcome.covariates[[]])


def _tested(effect: Effect, outcomes: list[Outcome], measures: pd.DataFrame) -> pd.DataFrame:
    parts = []
    for outcome in outcomes:
        if len(table := effect.table(outcome)):
            table = table.sort_values("measure", kind="stable").join(measures, on="measure")
            parts.append(with_confounds(table, effect, outcome))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _findings(effect: Effect, table: pd.DataFrame) -> pd.DataFrame:
    """One family of tests, without those of maps that only echo their priors."""
    table = _tabulated(table).assign(mostly_prior=lambda rows: rows["data_share"] < MOSTLY_PRIOR)
    family = table["p"].mask(table["mostly_prior"]).to_numpy(float)
    table = table.assign(p_fdr=false_discovery_rates(family))
    return _ordered(table.rename(columns={"estimate": effect.name}), EFFECT_COLUMNS)


def _confounds(tested: pd.DataFrame) -> pd.DataFrame:
    rows = tested[tested["parameter"].isin(CONFOUNDS)].dropna(subset="estimate")
    return _ordered(rows, ["table", *KEYS, *CONTRASTS, "estimate", "ci_low", "ci_high", "p"])


def _assumptions(
    tested: pd.DataFrame, sensitivity: Mapping[str, Mapping[str, float]]
) -> pd.DataFrame:
    rows = tested[(tested["parameter"] == "mwf") & tested["fit"].isin(list(sensitivity))]
    slopes = pd.DataFrame([sensitivity[fit] for fit in rows["fit"]], rows.index, list(ASSUMPTIONS))
    rows = _ordered(rows, ["table", *PLACE, *CONTRASTS, "percent", "p"])
    return rows.join(explaining_changes(rows["percent"], slopes))


def _ordered(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    table = table[[name for name in columns if name in table]]
    return table.mask(table == "")
