"""The study's report."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ...estimation.qmt.uncertainty import MOSTLY_PRIOR
from ...group.analysis import Analysis
from ...group.mean_maps import GroupMap
from ...group.quality import MEASURES
from ...group.statistics import SIGNIFICANT
from ...group.study import Study
from ...group.tables import separate_regions
from ...lists import grouped
from .. import plots
from ..page import drawing, embed, write_page
from ..subject.comparison import region_tables
from ..subject.methods import describe_methods
from . import figures, listings
from .methods import describe_model, describe_statistics

# In the order shown. Changes lead, since a mean over visits dilutes them.
_OF_CHANGES = ("change_differences", "change_slopes", "changes")
_EFFECTS = (*_OF_CHANGES, "differences", "slopes", "session_differences", "session_slopes")


def write_group_report(
    path: Path,
    study: Study,
    analysis: Analysis,
    made: dict[str, pd.DataFrame],
    mean_maps: Sequence[GroupMap],
    group_by: str | None,
    selection: dict[str, str],
    warnings: list[str],
) -> None:
    """Draw group.html from the tables `made` and the mean maps in group/ beside it.

    `selection` is what the user selected and pooled, by heading.
    """
    effects = [name for name in _EFFECTS if name in made]
    if analysis.sessions_are == "visits":
        effects = [name for name in effects if name not in ("differences", "slopes")]
    elif analysis.sessions_are == "repeats":
        effects.sort(key=lambda name: name not in ("differences", "slopes"))
    several_fits = made["summary"]["fit"].nunique() > 1
    with drawing():
        drawn = {
            "fits": _fits(analysis, made),
            "plotted": _effect_figures(analysis, effects, group_by or ""),
            "forests": {name: _forests(made[name], analysis) for name in effects},
            "agreements": _agreements(analysis.pairs),
            "pictures": _pictures(mean_maps, path.with_name("group")),
        }
    fullest = max(
        study.scan_sets, key=lambda each: bool(each.record["MCBTS"]) + bool(each.record["SpinEcho"])
    )
    subjects = (quality := made["quality"])["participant_id"].unique()
    write_page(
        path,
        "group.html",
        **drawn,
        study=study,
        subjects=len(subjects),
        reports={each for each in subjects if path.with_name(f"{each}.html").exists()},
        analysis=analysis,
        by=group_by,
        left_out=made["left_out"].to_dict("records") if "left_out" in made else [],
        warnings=warnings,
        effects={name: _counts(made[name]) for name in effects},
        listed={
            name: listings.listing(table, several_fits)
            for name, table in _chosen(made, effects).items()
            if len(table)
        },
        measures={name: own.heading for name, own in MEASURES.items() if quality[name].count()},
        quality=_quality_rows(study, quality),
        model=selection | describe_model(analysis, group_by),
        statistics=describe_statistics(analysis, group_by),
        example=fullest.entities.prefix,
        methods=describe_methods(fullest.record),
    )


def _chosen(made: dict[str, pd.DataFrame], effects: list[str]) -> dict[str, pd.DataFrame]:
    """The rows to list, by table."""
    chosen = {name: listings.findings(made[name]) for name in effects}
    chosen["agreement"] = made.get("agreement", pd.DataFrame())
    for name in made.keys() & {"summary", "session_summary", "repeatability"}:
        chosen[name] = made[name][made[name]["parameter"].isin(figures.FEATURED)]
    for name in made.keys() & {"confounds", "assumptions"}:
        rows = made[name][made[name]["table"].isin(effects) & (made[name]["p"] < SIGNIFICANT)]
        chosen[name] = listings.suspects(rows) if name == "confounds" else rows.sort_values("p")
    return chosen


def _counts(table: pd.DataFrame) -> dict[str, int]:
    found = table[table["p_fdr"] < SIGNIFICANT]
    return {
        "tests": int(table["p_fdr"].count()),
        "found": len(found),
        "confounded": int(found["confounds"][~(found["p_with_confounds"] < SIGNIFICANT)].count()),
        "in_mwf": int(((table["parameter"] == "mwf") & (table["p"] < SIGNIFICANT)).sum()),
    }


def _fits(analysis: Analysis, made: dict[str, pd.DataFrame]) -> list[dict[str, Any]]:
    depths = dict(list(made["depth"].groupby("fit"))) if "depth" in made else {}
    fits = []
    for letter, summary in made["summary"].groupby("fit"):
        dots = figures.regional_dots(analysis, letter)
        depth = figures.depth_profiles(depths[letter], analysis) if letter in depths else None
        tables = {
            name: region_tables(own) for name, own in summary.groupby("segmentation", sort=False)
        }
        drawn = {"dots": dots and figures.linked(dots), "depth": depth and figures.linked(depth)}
        fits.append({"letter": letter, "tables": tables} | drawn)
    return fits


def _forests(table: pd.DataFrame, analysis: Analysis) -> dict[str, str]:
    drawn = figures.effect_plots(table, list(analysis.measures["region"].unique()))
    return {caption: embed(figure) for caption, figure in drawn.items()}


def _effect_figures(analysis: Analysis, effects: list[str], column: str) -> dict[str, Any]:
    """By the table that each goes with. The subjects' courses go with the first on changes."""
    outcomes = {
        "slopes": [analysis.mean],
        "session_slopes": analysis.sessions,
        "change_slopes": analysis.changes,
    }
    first = next((name for name in ("change_differences", "changes") if name in effects), None)
    drawn = {}
    for name in filter({*outcomes, first}.__contains__, effects):
        if rows := figures.in_reference_region(analysis.tables[name], analysis.measures):
            drawn[name] = figures.linked(
                figures.courses(rows, analysis)
                if name == first
                else figures.slopes(rows, outcomes[name], column)
            )
    return drawn


def _agreements(pairs: pd.DataFrame) -> dict[str, Any]:
    drawn = {}
    for letters, rows in separate_regions(pairs).groupby(["fit", "fit_nnls"]):
        own, nnls = rows["mean"].to_numpy(), rows["mean_nnls"].to_numpy()
        figure = plots.mwf_agreement(own, nnls, rows["data_share"].median() < MOSTLY_PRIOR)
        if not figure.axes[0].collections:  # dots, and not a density
            places = ((nnls, own), ((own + nnls) / 2, own - nnls))
            for axes, (x, y) in zip(figure.axes, places, strict=False):
                axes.scatter(x, y, s=0).set_urls(list(rows["participant_id"]))
        drawn["/".join(letters)] = figures.linked(figure)
    return drawn


def _pictures(mean_maps: Sequence[GroupMap], folder: Path) -> dict[str, Any]:
    featured = (each for each in mean_maps if each.entry.name in figures.FEATURED)
    return {
        caption: figures.mean_maps(alike, folder)
        for caption, alike in grouped(featured, lambda each: each.caption).items()
    }


def _quality_rows(study: Study, table: pd.DataFrame) -> list[dict[str, Any]]:
    """Those to distrust come first."""
    table = table.fillna({"outliers": "", "fit": "–"})
    table["outliers"] = table["outliers"].str.findall(r"\w+")
    rows: Any = table.assign(name=[each.entities.prefix for each in study.scan_sets]).to_dict(
        "records"
    )
    return sorted(rows, key=lambda row: not (row["outliers"] or row["warnings"]))
