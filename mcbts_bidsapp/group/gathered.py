"""What the analysis takes from the scan sets, beside their regional values."""

import pandas as pd

from ..inputs.participants import Visit
from ..outputs.derivatives.names import DEPTH_TABLE
from ..outputs.derivatives.results import Results
from .study import Study, identifiers


def visit_of(results: Results) -> Visit:
    session = results.entities.session
    return f"sub-{results.entities.subject}", f"ses-{session}" if session else ""


def sensitivities(study: Study) -> dict[str, dict[str, float]]:
    """By the fit's letter: the median of how MWF answers to each assumed parameter."""
    rows = [
        {"fit": study.letter(each, "mwf")} | recorded["mwf"]
        for each in study.scan_sets
        if (bts := each.record["MCBTS"]) and (recorded := bts["Sensitivity"])
    ]
    return pd.DataFrame(rows).groupby("fit").median().to_dict("index") if rows else {}


def depth_table(study: Study) -> pd.DataFrame:
    """The depth profiles of every knee that has them."""
    tables = []
    for each in study.scan_sets:
        if each.path(f"{DEPTH_TABLE}.tsv").exists():
            table = each.table(DEPTH_TABLE)
            letters = {name: study.letter(each, name) for name in table["parameter"].unique()}
            own = identifiers(each) | {"fit": table["parameter"].map(letters)}
            tables.append(pd.DataFrame(own).join(table))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
