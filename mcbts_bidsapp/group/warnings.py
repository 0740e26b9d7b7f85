"""What the user should know before trusting the comparisons, and who is missing from them."""

from collections.abc import Iterator

import pandas as pd

from ..imaging.brain.regions import LESION_REGIONS
from ..inputs.participants import GROUP, NUMBER, SESSION, SUBJECT
from ..lists import listed
from ..outputs.derivatives.names import ARMS
from .analysis import AVERAGED, Analysis
from .effects import UNEQUAL_SPREAD, UNVARYING
from .outcomes import Outcome
from .study import arm_of

_SMALL_GROUP = 5
_ROUTINE = [UNVARYING, UNEQUAL_SPREAD, AVERAGED]  # notes that need no warning


def study_warnings(analysis: Analysis, group_by: str | None) -> list[str]:
    """About those who are not compared, small groups, the models and the sessions."""
    absent = absences(analysis, group_by).groupby("reason", sort=False)["name"].unique()
    found = [
        f"{reason[0].upper()}{reason[1:]} for {listed(names)}, so they are left out of the "
        "comparisons that need it. See left_out.tsv."
        for reason, names in absent.items()
    ]
    if group_by:
        found += _too_few(group_by, analysis.mean)
    elif len(analysis.traits.covariates.columns):
        found.append("--covariates adjusts comparisons, and there are none without --group-by.")
    return [*found, *_notes(analysis), *_on_sessions(analysis), *analysis.visits.warnings]


def absences(analysis: Analysis, group_by: str | None) -> pd.DataFrame:
    """Each finished subject or session that a comparison lacks: `name`, `lacks` and `reason`."""
    return pd.DataFrame(_absences(analysis, group_by), columns=["name", "lacks", "reason"])


def _absences(analysis: Analysis, group_by: str | None) -> Iterator[tuple[str, str, str]]:
    traits = analysis.traits
    columns = (
        [(group_by, traits.factors.iloc[:, 0]), *traits.covariates.items()] if group_by else []
    )
    for column, values in columns:
        known = set(values.dropna().index.get_level_values(SUBJECT))
        unknown = ("_".join(v) if v[0] in known else v[0] for v in values.index[values.isna()])
        yield from ((name, column, f"there is no {column}") for name in dict.fromkeys(unknown))
    for each in analysis.sessions:
        visit = each.labels[SESSION]
        missing = analysis.mean.values.index.difference(each.values.index)
        yield from ((name, visit, f"there is no {visit}") for name in missing)

    # A subject who has no lesion is not missing from their comparison.
    rows = analysis.rows[~analysis.rows["region"].isin(LESION_REGIONS)]
    visit = (rows[SUBJECT] + "_" + rows[SESSION]).str.rstrip("_")
    everyone = set(visit)
    for arm, own in rows.assign(visit=visit).groupby(rows["parameter"].map(arm_of)):
        for name in sorted(everyone - set(own["visit"])):
            yield name, f"all {ARMS[arm]} maps", f"there is no {ARMS[arm]} scan"
        for _, alike in own.groupby("fit"):
            has = alike.groupby(["region", "segmentation", "parameter", "visit"])["mean"].count()
            has = has.unstack("visit", fill_value=0) > 0
            has = has[has.any(axis=1)]
            for name in has.columns[~has.all()]:
                yield name, _gaps(has[name]), "a region or a map has no unflagged voxel"


def _gaps(has: pd.Series) -> str:
    """Maps that are missing everywhere, then whole regions, and then the rest."""
    parts = []
    for level in ("parameter", "region"):
        absent = ~has.groupby(level).transform("any")
        parts += list(has.index[absent].unique(level))
        has = has[~absent]
    return ", ".join([*parts, *(f"{name} in {region}" for region, _, name in has.index[~has])])


def _too_few(group_by: str, outcome: Outcome) -> list[str]:
    factors = outcome.factors[outcome.covariates.notna().all(axis=1)]
    if GROUP not in factors:
        enough = factors[NUMBER].nunique() >= _SMALL_GROUP
        return [] if enough else [f"The slope rests on under {_SMALL_GROUP} values of {group_by}."]
    sizes = factors[GROUP].value_counts().sort_index()
    if (sizes >= 2).sum() < 2:
        return [f"Testing by {group_by} needs two groups of at least two subjects."]
    if small := [f"{name} has {size}" for name, size in sizes.items() if size < _SMALL_GROUP]:
        return [
            f"Some groups have under {_SMALL_GROUP} subjects ({', '.join(small)}). Their tests "
            "find only large effects, and one subject can sway them."
        ]
    return []


def _notes(analysis: Analysis) -> list[str]:
    """The tables' notes on the model, each once."""
    places: dict[str, list[str]] = {}
    for name, table in analysis.tables.items():
        if "note" in table:
            counts = table["note"].dropna().astype(str).str.split("; ").explode().value_counts()
            for note, count in counts.drop(_ROUTINE, errors="ignore").items():
                places.setdefault(note, []).append(f"{count} of {len(table)} rows of {name}.tsv")
    return [f"In {', '.join(where)}, {note}." for note, where in places.items()]


def _on_sessions(analysis: Analysis) -> Iterator[str]:
    if analysis.sessions and not analysis.sessions_are:
        yield (
            "Are the sessions visits, between which values may change, or repeats that should "
            "agree? Say which with --sessions-are. Until then both are reported, and "
            "repeatability.tsv includes any true change."
        )
    if analysis.sessions and not analysis.changes:
        labels = [each.labels[SESSION] for each in analysis.sessions]
        yield (
            f"In what order did the sessions {listed(labels)} take place? Neither dates nor their "
            "labels say, so no change is computed. Give --session-order, or an acq_time in "
            "sessions.tsv or scans.tsv."
        )
