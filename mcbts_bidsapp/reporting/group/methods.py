"""The model that was fitted to the subjects, as a record and as a methods paragraph."""

from importlib.metadata import version

import pandas as pd

from ...group.analysis import Analysis
from ...inputs.participants import GROUP, NUMBER, SESSION


def describe_model(analysis: Analysis, group_by: str | None) -> dict[str, str]:
    """The model's terms and the study's visits, by heading."""
    traits, described = analysis.traits, {}
    if group_by:
        described["Model"] = "regional mean ~ " + " + ".join([group_by, *traits.covariates])
        columns = [(group_by, analysis.mean.factors[kind]) for kind in traits.factors]
        kinds = [_kind(*each) for each in (*columns, *analysis.mean.covariates.items())]
        described["Terms"] = "; ".join(kinds)
    if analysis.sessions:
        order = ", ".join(each.labels[SESSION] for each in analysis.sessions)
        described["Sessions"] = f"{order}: {analysis.sessions_are or 'visits or repeats'}"
    return described


def _kind(name: object, values: pd.Series) -> str:
    if values.isna().all():
        return f"{name}: unknown"
    if pd.api.types.is_numeric_dtype(values):
        return f"{name}: a number, from {values.min():g} to {values.max():g}"
    counts = values.value_counts().sort_index()
    return f"{name}: " + ", ".join(f"{level} (n = {count})" for level, count in counts.items())


def describe_statistics(analysis: Analysis, group_by: str | None) -> str:
    """A paragraph for a paper, on the tests that were made."""
    made, factors = analysis.tables, analysis.traits.factors
    covariates = ", ".join(analysis.traits.covariates)
    adjusted = f", adjusting for {covariates}" if covariates else ""
    count = len(analysis.mean.values)
    sentences = [
        f"Regional means of {count} subject{'s' * (count > 1)} were analysed, with runs averaged "
        "and then sessions, so that each subject counted once."
    ]
    if GROUP in factors and "differences" in made:
        test = f"ordinary least squares{adjusted}" if covariates else "Welch's t test"
        sentences.append(
            f"Groups, defined by the column {group_by}, were compared in pairs by {test}, with "
            "Hedges' g as the effect size."
        )
    if NUMBER in factors and "slopes" in made:
        sentences.append(f"Slopes on {group_by} were fitted by ordinary least squares{adjusted}.")
    if "changes" in made:
        sentences.append(
            "Changes from the first session, and from each to the next, were tested by paired t "
            "tests in the subjects who had both; a missed visit cost only the changes that "
            "involved it, and nothing was imputed."
        )
    if made.keys() & {"change_differences", "change_slopes"}:
        when = ", with the covariates at the earlier session and their own changes" * bool(
            covariates
        )
        sentences.append(
            "Each session's values and the changes were related to that column in the same "
            f"way{when}."
        )
    if any("p_fdr" in table for table in made.values()):
        sentences.append(
            f"Tests were two-sided (statsmodels {version('statsmodels')}). Within each table, p "
            "values were adjusted by the method of Benjamini and Hochberg over all regions and "
            "maps, except those determined mostly by their priors. Motion, ghost level, B1+, fluid "
            "share and region size, where known, were tested alike as possible confounds."
        )
    if "repeatability" in made:
        repeats = made["repeatability"]["repeats"].iloc[0]
        sentences.append(
            f"The within-subject coefficient of variation and ICC(1,1) are across {repeats}."
        )
    return " ".join(sentences)
