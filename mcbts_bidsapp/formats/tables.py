"""Our own TSV files. Users' text in them stays text, even in a spreadsheet."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

from .atomic import write_json, write_text
from .text import MISSING

# A spreadsheet runs a cell that starts like this. An apostrophe before it makes it text.
_FORMULA = re.compile(r"'*[=+\-@]")
_TEXT_COLUMNS = ("name", "region", "parameter", "unit", "series")


def write_table(path: Path, table: pd.DataFrame, columns: dict[str, str], **sidecar: Any) -> None:
    """The TSV, and a JSON with the description of each of its columns."""
    cells = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        distinct = table[name].dropna().unique()
        cells[name] = table[name].map({cell: _defused(cell) for cell in distinct})
    text = cells.to_csv(
        sep="\t", index=False, na_rep=MISSING, float_format="%.7g", lineterminator="\n"
    )
    write_text(path, text)
    described = {name: {"Description": columns[name]} for name in table.columns}
    write_json(path.with_suffix(".json"), sidecar | described)


def _defused(cell: object) -> str:
    text = re.sub(r"[\x00-\x1f]+", " ", str(cell)).strip()
    return f"'{text}" if _FORMULA.match(text) else text


def read_own_table(path: Path) -> pd.DataFrame:
    """Read a TSV that `write_table` wrote."""

    def restored(text: str) -> str:
        return text[1:] if text.startswith("'") and _FORMULA.match(text) else text

    return pd.read_csv(
        path,
        sep="\t",
        converters=dict.fromkeys(_TEXT_COLUMNS, restored),
        keep_default_na=False,
        na_values=[MISSING],
    )
