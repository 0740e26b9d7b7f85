"""The group's tables with headings for people, and cut to what a page can hold."""

from dataclasses import dataclass

import pandas as pd

from ...estimation.qmt.uncertainty import MOSTLY_PRIOR
from ...group.analysis import CONTRASTS
from ...group.confounds import ASSUMPTIONS, OF_THE_SCAN
from ...group.statistics import SIGNIFICANT
from ...group.tables import ALL_REGIONS
from ...outputs.derivatives.names import MAIN_SEGMENTATION
from ..labels import in_order, number, readable
from .figures import FEATURED, map_title

MOST_LISTED = 200
# In the order shown. A column that has no heading here is in the TSV alone.
_HEADINGS = {
    "region": "Region",
    "parameter": "Map",
    "fit": "Protocol group",
    "fit_nnls": "NNLS protocol group",
    "table": "In",
    "session_id": "Session",
    "session_1": "From",
    "session_2": "To",
    "group": "Group",
    "group_1": "Group 1",
    "group_2": "Group 2",
    "n": "n",
    "n_1": "n₁",
    "n_2": "n₂",
    "mean": "Mean",
    "sd": "SD",
    "mean_1": "Mean 1",
    "mean_2": "Mean 2",
    "difference": "2 − 1",
    "slope": "Slope",
    "change": "Change",
    "estimate": "Effect",
    "ci_low": "95 % CI",
    "percent": "%",
    "effect_size": "Effect size",
    "p": "p",
    "p_fdr": "p (FDR)",
    "confounds": "Might come from",
    "p_with_confounds": "p with those held",
    "note": "Note",
    "se_noise": "Error from noise",
    "se_prior": "Error from priors",
    "n_flagged": "Flagged voxels",
    "flagged_percent": "Flagged (%)",
    "bias": "Bias (points)",
    "se_bias": "Its error",
    "lower_limit": "Lower limit",
    "upper_limit": "Upper limit",
    "correlation": "r",
    "sd_noise": "SD from noise",
    "within_errors": "Within the errors (%)",
    "cov": "CoV (%)",
    "icc": "ICC",
} | {name: f"{title} (%)" for name, title in ASSUMPTIONS.items()}
_CONFOUNDS = {"motion": "motion (mm)", "ghosts": "ghost level (%)", "size": "region size (voxels)"}


@dataclass(frozen=True)
class Listing:
    """For the `listing` macro of group_macros.html."""

    shared: list[str]  # the sessions and groups that every row has, and so need no column
    headings: list[str]
    is_text: list[bool]
    rows: list[tuple[str, list[str]]]  # each with its CSS class
    omitted: int


def listing(table: pd.DataFrame, several_fits: bool) -> Listing:
    """A table's first rows as text."""
    omitted, table = max(len(table) - MOST_LISTED, 0), table.head(MOST_LISTED).copy()
    weak = table.get("mostly_prior", table.get("data_share", 1) < MOSTLY_PRIOR)
    weak = pd.Series(weak, table.index, bool)
    strong = pd.Series(table.get("p_fdr", 1) < SIGNIFICANT, table.index, bool)

    table["region"] = [readable(region, None) for region in table["region"]]
    if "segmentation" in table:
        of_atlas = table["segmentation"] != MAIN_SEGMENTATION
        table.loc[of_atlas, "region"] += " (" + table["segmentation"] + ")"
    if "parameter" in table:
        table["parameter"] = [
            _CONFOUNDS.get(name) or map_title(name) for name in table["parameter"]
        ]
    table.loc[weak, "parameter" if "parameter" in table else "region"] += ", MOSTLY PRIOR"
    if "n_flagged" in table:
        table["n_flagged"] = table["n_flagged"].astype("Int64")

    names = [name for name in _HEADINGS if name in table and table[name].notna().any()]
    names = [name for name in names if several_fits or not name.startswith("fit")]
    shared = [name for name in names if name in CONTRASTS and table[name].nunique(False) == 1]
    names = [name for name in names if name not in shared]
    cells = pd.DataFrame({name: _cells(table, name) for name in names})
    classes = ["prior" if a else "found" if b else "" for a, b in zip(weak, strong, strict=True)]
    return Listing(
        [f"{_HEADINGS[name]}: {table[name].iloc[0]}" for name in shared],
        [_HEADINGS[name] for name in names],
        [not pd.api.types.is_numeric_dtype(table[name]) for name in names],
        list(zip(classes, cells.to_numpy().tolist(), strict=True)),
        omitted,
    )


def _cells(table: pd.DataFrame, name: str) -> list[str]:
    if name == "ci_low":
        ends = zip(table["ci_low"], table["ci_high"], strict=True)
        return [f"{number(low)} to {number(high)}" if low < high else "–" for low, high in ends]
    if pd.api.types.is_float_dtype(table[name]):
        digits = 2 if name in ("p", "p_fdr", "p_with_confounds", "effect_size") else 3
        return [number(value, digits) for value in table[name]]
    return ["" if pd.isna(value) else str(value) for value in table[name]]


def findings(table: pd.DataFrame) -> pd.DataFrame:
    """The main maps and any other that differs, in the figures' order, mostly prior last."""
    shown = table[table["parameter"].isin(FEATURED) | (table["p_fdr"] < SIGNIFICANT)]
    orders = {"parameter": [*FEATURED, *shown["parameter"]], "region": in_order(shown["region"])}
    ranks = {
        key: pd.Categorical(shown[key], list(dict.fromkeys(own))) for key, own in orders.items()
    }
    keys = pd.DataFrame({"weak": shown["mostly_prior"]} | ranks)
    shown = shown.loc[keys.sort_values(list(keys), kind="stable").index]
    # Where not all rows fit on the page, a finding must not be among those that are cut.
    is_found = shown["p_fdr"] < SIGNIFICANT
    fits = is_found | ((~is_found).cumsum() <= MOST_LISTED - is_found.sum())
    return pd.concat([shown[fits], shown[~fits]])


def suspects(confounds: pd.DataFrame) -> pd.DataFrame:
    """The confounds that show an effect; one of the whole scan is listed only once."""
    rows = confounds[confounds["p"] < SIGNIFICANT].sort_values("p", kind="stable")
    moved = rows["parameter"].isin(OF_THE_SCAN)
    rows = rows.assign(
        region=rows["region"].mask(moved, ALL_REGIONS),
        segmentation=rows["segmentation"].mask(moved, MAIN_SEGMENTATION),
    )
    return rows.drop_duplicates(rows.columns.difference(["estimate", "ci_low", "ci_high", "p"]))
