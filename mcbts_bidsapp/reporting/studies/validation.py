"""The report of `mcbts-tools validate`, drawn from its tables."""

from pathlib import Path
from typing import Any

import pandas as pd

from ...estimation.qmt.uncertainty import MOSTLY_PRIOR
from ..labels import readable
from ..page import drawing, embed, write_page
from . import validation_figures as figures
from .validation_figures import TITLES, error_titles


def write_validation_report(
    path: Path, tables: dict[str, pd.DataFrame], settings: dict[str, Any], protocol: str
) -> None:
    """Draw validation.html from the tables of a validation run, by their names."""
    paper = tables["monte_carlo"]
    with drawing():
        drawn = {
            "sweep": embed(figures.draw_sweep(tables["bloch_sweep"])),
            "tissues": embed(figures.draw_tissues(tables["tissues"])),
            "profiles": embed(figures.draw_profiles(tables["profiles"])),
            "sensitivity": embed(figures.draw_sensitivity(tables["sensitivity"])),
            "nnls": embed(figures.draw_nnls(tables["nnls"])),
        }
        conditions = [
            {
                "priors": priors,
                "gain": gain,
                "figure": embed(figures.draw_spread(rows)) if gain == 0 else None,
                "table": _by_snr(rows),
                "worst": rows.loc[rows["bias_percent"].abs().idxmax()].to_dict(),
            }
            for (priors, gain), rows in paper.groupby(["priors", "series_gain"], sort=False)
        ]
    differences = tables["bloch_differences"].set_axis(
        ["Component", "Series", "Pool", "Ours (%)", "Paper (%)"], axis=1
    )
    bounds = tables["cramer_rao"]
    white = bounds[bounds["tissue"] == "frontal_wm"]
    is_weak = white["data_share"] < MOSTLY_PRIOR
    write_page(
        path,
        "validation.html",
        settings=settings,
        protocol=protocol,
        figures=drawn,
        conditions=conditions,
        differences=differences,
        bounds=_bounds(bounds),
        models=_models(tables["models"]),
        ordinary=_ordinary(tables["ordinary"]),
        titles=TITLES,
        measured=list(white["parameter"][~is_weak].map(TITLES)),
        assumed=list(white["parameter"][is_weak].map(TITLES)),
        tables=list(tables),
    )


def _by_snr(rows: pd.DataFrame) -> pd.DataFrame:
    table = {"Parameter": [TITLES[name] for name in rows["parameter"].unique()]}
    for snr, own in rows.groupby("snr"):
        table[f"SNR {snr}: bias ± SD (%)"] = _bias_and_sd(own)
        table[f"covered at {snr}"] = [f"{share:.0%}" for share in own["coverage"]]
    return pd.DataFrame(table)


def _bounds(bounds: pd.DataFrame) -> pd.DataFrame:
    table = {"Parameter": list(error_titles(bounds).values())}
    for tissue in ("simulation", "frontal_wm", "patella"):
        own, name = bounds[bounds["tissue"] == tissue], readable(tissue)
        table[f"{name}: no priors (%)"] = [f"{each:,.0f}" for each in own["without_priors_percent"]]
        table[f"{name}: priors (%)"] = [f"{value:.1f}" for value in own["with_priors_percent"]]
        table[f"{name}: data share"] = [f"{value:.0%}" for value in own["data_share"]]
    return pd.DataFrame(table)


def _bias_and_sd(rows: pd.DataFrame) -> list[str]:
    pairs = zip(rows["bias_percent"], rows["sd_percent"], strict=True)
    return [f"{bias:+z.1f} ± {sd:.1f}" for bias, sd in pairs]


def _models(models: pd.DataFrame) -> pd.DataFrame:
    rows = models[
        models["parameter"].isin(("mwf", "f_restricted", "t1_slow", "fast_shift", "f_csf"))
    ]
    titles = error_titles(rows)
    table = rows.assign(text=_bias_and_sd(rows)).pivot_table(
        "text", ["shift", "fluid", "model"], "parameter", "first", fill_value="", sort=False
    )
    table = table.reset_index().assign(fluid=lambda each: each["fluid"].map("{:.0%}".format))
    return table.rename(columns=titles | {"shift": "Shift (Hz)", "fluid": "Fluid", "model": "Fit"})


def _ordinary(rows: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "Tissue": rows["tissue"].map(readable),
            "T2 of water (ms)": (1000 * rows["water_t2"]).map("{:.0f}".format),
            "B1+": rows["b1"].map("{:.0%}".format),
            "Two pools (%)": rows["two_pool_percent"].map("{:+z.1f}".format),
            "Three pools (%)": rows["three_pool_percent"].map("{:+z.1f}".format),
        }
    )
