"""A row of quality figures per scan set, with the outliers named."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..outputs.derivatives.names import MAIN_SEGMENTATION
from .statistics import outliers
from .study import Study, identifiers


@dataclass(frozen=True)
class Measure:
    heading: str
    description: str
    least_scale: float  # differences smaller than this are not worth a flag
    read: Callable[[Any], Any] | None = None  # from the record; or else from the regions


def _quality(record: Any) -> Any:
    return record["MCBTS"]["Quality"]


MEASURES = {
    "mask_ml": Measure(
        "Mask (mL)", "The mask's volume in mL", 60, lambda record: record["Mask"]["Millilitres"]
    ),
    "motion": Measure(
        "Motion (mm)",
        "The largest mean displacement of a series, in mm",
        0.3,
        lambda record: _quality(record)["Motion"],
    ),
    "snr": Measure(
        "SNR", "The median of mean signal over noise SD", 2, lambda record: _quality(record)["SNR"]
    ),
    "b1": Measure(
        "B1+ (%)", "The median B1+, in percent", 2, lambda record: 100 * _quality(record)["B1"][1]
    ),
    "drift": Measure(
        "Drift (Hz)", "Between the two offsets, in Hz", 1, lambda record: _quality(record)["Drift"]
    ),
    "residual": Measure(
        "Residual",
        "The median RMS residual over the noise SD",
        0.05,
        lambda record: _quality(record)["Residual"],
    ),
    "flagged": Measure(
        "Flagged (%)",
        "The voxels whose status is not good, in percent",
        1.5,
        lambda record: 100 * (1 - _quality(record)["Status"]["good"]),
    ),
    "nnls_residual": Measure(
        "NNLS residual (%)",
        "The median RMS residual, in percent of the first echo",
        0.05,
        lambda record: 100 * record["SpinEcho"]["Residual"],
    ),
    "template": Measure(
        "Template r",
        "The lowest correlation with a template after registration",
        0.02,
        lambda record: min(record["TemplateSimilarity"].values(), default=None),
    ),
    "mwf": Measure("MWF (%)", "The mean over white matter, or else over the largest region", 0.3),
    "f_restricted": Measure("Restricted (%)", "Likewise", 0.2),
}
DESCRIPTIONS = {name: measure.description for name, measure in MEASURES.items()} | {
    "warnings": "The number of warnings in the subject's report",
    "outliers": (
        "The columns that lie over 3.5 robust SDs from the median of five or more like fits"
    ),
}


def quality_table(study: Study) -> pd.DataFrame:
    typical = _typical_values(study.regions)
    rows = []
    for results in study.scan_sets:
        names = identifiers(results)
        row: dict[str, Any] = names | {
            "fit": study.letter(results, "mwf"),
            "fit_nnls": study.letter(results, "mwf_nnls"),
        }
        for name, measure in MEASURES.items():
            key = (*(label or "" for label in names.values()), name)
            try:
                row[name] = float(
                    measure.read(results.record) if measure.read else typical.get(key, np.nan)
                )
            except TypeError:  # that arm or step did not run
                row[name] = np.nan
        rows.append(row | {"warnings": len(results.record["Warnings"])})

    table = pd.DataFrame(rows)
    flags = pd.DataFrame(False, table.index, list(MEASURES))
    for _, alike in table.groupby("fit", dropna=False):
        for name, measure in MEASURES.items():
            flags.loc[alike.index, name] = outliers(alike[name].to_numpy(), measure.least_scale)
    return table.assign(
        outliers=[", ".join(flags.columns[row]) or None for row in flags.to_numpy()]
    )


def _typical_values(regions: pd.DataFrame) -> dict[tuple[str, ...], Any]:
    rows = regions[
        (regions["segmentation"] == MAIN_SEGMENTATION) & regions["parameter"].isin(MEASURES)
    ]
    rows = rows.assign(preferred=rows["region"] == "white_matter").sort_values(["preferred", "n"])
    keys = rows[["participant_id", "session_id", "acq", "run", "parameter"]].fillna("")
    return dict(zip(keys.itertuples(index=False, name=None), rows["mean"], strict=True))
