"""A row of quality figures per scan set, with the outliers named."""

from typing import Any, NamedTuple

import pandas as pd

from ..outputs.derivatives.names import MAIN_SEGMENTATION
from .protocol_groups import ADAPTATIONS
from .statistics import outliers
from .study import Study, identifiers


class Measure(NamedTuple):
    """A column of the quality table."""

    heading: str
    least_scale: float  # differences smaller than this are not worth a flag
    description: str


MEASURES = {
    "mask_ml": Measure("Mask (mL)", 60, "The mask's volume in mL"),
    "motion": Measure("Motion (mm)", 0.3, "The largest mean displacement of a series, in mm"),
    "ghosts": Measure("Ghosts (%)", 0.2, "Their RMS, in percent of the signal at a TE of 20 ms"),
    "snr": Measure("SNR", 2, "The median of mean signal over noise SD"),
    "b1": Measure("B1+ (%)", 2, "The median B1+, in percent"),
    "drift": Measure("Drift (Hz)", 1, "Between the two offsets, in Hz"),
    "residual": Measure("Residual", 0.05, "The median RMS residual over the expected error"),
    "flagged": Measure("Flagged (%)", 1.5, "The voxels whose status is not good, in percent"),
    "nnls_residual": Measure("NNLS residual (%)", 0.05, "Its median, in percent of the first echo"),
    "template": Measure("Template r", 0.02, "The lowest correlation with a registered template"),
    "mwf": Measure("MWF (%)", 0.3, "The mean over white matter, or else over the largest region"),
    "f_restricted": Measure("Restricted (%)", 0.2, "Likewise"),
}
DESCRIPTIONS = {
    **{name: measure.description for name, measure in MEASURES.items()},
    **{each.column: f"The {each.title}, which the data decided" for each in ADAPTATIONS.values()},
    "warnings": "The number of warnings in the subject's report",
    "outliers": "The columns over 3.5 robust SDs from the median of five or more like fits",
}
_IN_PERCENT = ["ghosts", "b1", "flagged", "nnls_residual"]


def quality_table(study: Study) -> pd.DataFrame:
    """A row per scan set, with the columns of DESCRIPTIONS. Outliers are only named."""
    typical, rows = _typical_values(study.regions), []
    for results in study.scan_sets:
        names, adapted = identifiers(results), study.adaptations(results)
        key = tuple(label or "" for label in names.values())
        rows.append(
            names
            | {"fit": study.letter(results, "mwf"), "fit_nnls": study.letter(results, "mwf_nnls")}
            | {name: typical.get((*key, name)) for name in MEASURES}
            | _recorded(results.record)
            | {each.column: adapted.get(name) for name, each in ADAPTATIONS.items()}
            | {"warnings": len(results.record["Warnings"])}
        )
    table = pd.DataFrame(rows).astype(dict.fromkeys(MEASURES, float))
    table[_IN_PERCENT] *= 100
    flags = pd.DataFrame(False, table.index, list(MEASURES))
    for _, alike in table.groupby("fit", dropna=False):
        for name, measure in MEASURES.items():
            flags.loc[alike.index, name] = outliers(alike[name].to_numpy(), measure.least_scale)
    return table.assign(outliers=[", ".join(flags.columns[row]) or None for row in flags.values])


def _recorded(record: Any) -> dict[str, float | None]:
    found = {
        "mask_ml": record["Mask"]["Millilitres"],
        "nnls_residual": record["SpinEcho"] and record["SpinEcho"]["Residual"],
        "template": min(record["TemplateSimilarity"].values(), default=None),
    }
    if own := record["MCBTS"] and record["MCBTS"]["Quality"]:
        found |= {"motion": own["Motion"], "snr": own["SNR"]}
        found |= {"ghosts": own["GhostLevel"], "b1": own["B1"][1], "drift": own["Drift"]}
        found |= {"residual": own["Residual"], "flagged": 1 - own["Status"]["good"]}
    return found


def _typical_values(regions: pd.DataFrame) -> dict[tuple[str, ...], Any]:
    rows = regions[regions["segmentation"] == MAIN_SEGMENTATION]
    rows = rows[rows["parameter"].isin(["mwf", "f_restricted"])]
    rows = rows.assign(preferred=rows["region"] == "white_matter").sort_values(["preferred", "n"])
    keys = rows[["participant_id", "session_id", "acq", "run", "parameter"]].fillna("")
    return dict(zip(keys.itertuples(index=False, name=None), rows["mean"], strict=True))
