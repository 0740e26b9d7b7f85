"""Whether a finding might come from something other than the tissue."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..inputs.participants import SESSION, SUBJECT
from ..lists import grouped
from .effects import ROUNDING, UNVARYING, Effect
from .outcomes import Outcome
from .protocol_groups import ADAPTATIONS
from .statistics import SIGNIFICANT
from .study import arm_of
from .tables import PLACE, SCAN

# These are tested like the maps. Those of the whole scan are columns of the quality table.
OF_THE_SCAN = {"motion": "mm", "ghosts": "percent"}
CONFOUNDS = {
    "motion": "motion",
    "ghosts": "ghost level",
    "b1": "B1+",
    "f_csf": "fluid share",
    "size": "region size",
}
ASSUMPTIONS = {
    "t2star_fast": "Fast T2*",
    "t1_fast": "Fast T1",
    "t1_restricted": "Restricted T1",
    "exchange_slow_fast": "Exchange slow–fast",
    "exchange_slow_restricted": "Exchange slow–restricted",
    "exchange_fast_restricted": "Exchange fast–restricted",
}
_LARGEST_FACTOR = 10  # beyond it, a local slope says nothing


def confound_rows(regions: pd.DataFrame, quality: pd.DataFrame) -> pd.DataFrame:
    """Each region's size and its scan's motion and ghosts, as rows like those of the maps."""
    first = regions.drop_duplicates([*SCAN, *PLACE])
    places, scans = first[[*SCAN, *PLACE]], quality.reindex(columns=[*SCAN, *OF_THE_SCAN])
    size = first["n"] + first["n_flagged"].fillna(0)
    rows = places.merge(scans, on=SCAN).melt(list(places), None, "parameter", "mean")
    rows = rows.assign(unit=rows["parameter"].map(OF_THE_SCAN))
    return pd.concat([places.assign(parameter="size", unit="voxels", mean=size), rows])


def handling_of_sessions(quality: pd.DataFrame) -> pd.DataFrame:
    """For each adaptation that varies: the share of each session's runs that had each variant."""
    scans = quality.set_index(SCAN)
    shares = {
        each.title: pd.get_dummies(scans[each.column], dtype=float)
        for each in ADAPTATIONS.values()
        if each.column in scans and scans[each.column].nunique() > 1
    }
    none = pd.DataFrame(index=scans.index, columns=pd.MultiIndex.from_arrays([[], []]))
    return (pd.concat(shares, axis=1) if shares else none).groupby([SUBJECT, SESSION]).mean()


def with_confounds(table: pd.DataFrame, effect: Effect, outcome: Outcome) -> pd.DataFrame:
    """Name each row's confounds, and test its finding again with those held as covariates.

    A measured confound is named if it shows the same effect. A difference in how subjects' data
    were handled is always named, since a test would miss one that concerns few subjects.
    """
    is_confound = table["parameter"].isin(CONFOUNDS)
    is_certain = (table["note"] == UNVARYING) & (
        table["estimate"].abs() > 10 * ROUNDING * table["level"].abs()
    )
    keys = [*PLACE, *effect.contrast]
    showing = table[is_confound & ((table["p"] < SIGNIFICANT) | is_certain)]
    suspects = grouped(showing.to_dict("records"), lambda row: tuple(map(row.get, keys)))
    table = table.assign(confounds="", p_with_confounds=np.nan)
    maps = table[~is_confound]
    for (*key, arm), rows in maps.groupby([*keys, maps["parameter"].map(arm_of)]):
        held = _unequal_handling(outcome, arm, rows["measure"])
        for suspect in suspects.get(tuple(key), []):
            held[CONFOUNDS[suspect["parameter"]], ""] = outcome.values[suspect["measure"]]
        if not held:
            continue
        table.loc[rows.index, "confounds"] = ", ".join(dict.fromkeys(name for name, _ in held))
        if len(found := rows[rows["p"] < SIGNIFICANT]):
            added = pd.DataFrame({f"({' '.join(name)})": values for name, values in held.items()})
            wider = replace(outcome, covariates=outcome.covariates.join(added))
            again = effect.table(wider.of(np.ones(len(added), bool), list(found["measure"])))
            if len(again):
                same = ["measure", *effect.contrast]
                retested = found[same].merge(again, "left", same)["p"].to_numpy()
                table.loc[found.index, "p_with_confounds"] = retested
    return table


def _unequal_handling(
    outcome: Outcome, arm: str, measures: pd.Series
) -> dict[tuple[str, str], pd.Series]:
    if outcome.handling.empty:
        return {}
    others = {each.title for each in ADAPTATIONS.values() if arm not in each.arms}
    compared = outcome.handling[outcome.values[measures].notna().any(axis=1)]
    differs = compared.any() if outcome.is_change else compared.nunique() > 1
    return {
        name: outcome.handling[name] for name in differs.index[differs] if name[0] not in others
    }


def explaining_changes(percent: pd.Series, sensitivity: pd.DataFrame) -> pd.DataFrame:
    """The change in each assumed parameter that alone would move MWF by `percent`, in percent.

    `sensitivity` has, for each row, d log(estimated MWF) / d log(true parameter).
    """
    with np.errstate(all="ignore"):
        logarithm = np.log1p(percent.to_numpy(float)[:, None] / 100) / sensitivity.astype(float)
    return 100 * np.expm1(logarithm.where(logarithm.abs() < np.log(_LARGEST_FACTOR)))
