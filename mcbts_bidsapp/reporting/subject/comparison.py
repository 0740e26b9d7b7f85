"""The regional tables: as the paper's Tables 2 and 3 beside its values, and the means' errors."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...estimation.qmt.uncertainty import MOSTLY_PRIOR
from ...imaging.knee.labels import structures
from ...outputs.derivatives.maps import NNLS_MAPS, TABULATED, Map, published
from ..labels import in_order, number, plus_minus, readable

# A table for each, with what the data determine first and what the priors do last.
_COLUMN_GROUPS = (
    ("f_restricted", "mwf", "t1_slow", "t2star_slow", "f_fast", "f_slow", "fast_shift", "f_csf"),
    ("twopool_f_restricted", "twopool_t1", "twopool_k", "b1", "mt_asymmetry"),
    ("mwf_nnls", "t2_nnls", "t2_intra_extra_nnls", "f_free_nnls"),
    (
        *("t1_fast", "t1_restricted", "t2star_fast"),
        *("k_fast_restricted", "k_slow_restricted", "k_slow_fast"),
    ),
)
_ERRORS_ACROSS = 4


@dataclass(frozen=True)
class Cell:
    """A regional value as text, beside the paper's or with its errors."""

    text: str
    paper: str
    mostly_prior: bool
    errors: tuple[str, ...] = ()  # from noise, and from the priors


@dataclass(frozen=True)
class RegionRow:
    """One region's cells, with its numbers of used and of flagged voxels."""

    region: str
    is_part: bool  # a side or a layer of the region above
    count: int
    flagged: int
    cells: list[Cell]

    @property
    def is_published(self) -> bool:
        """Whether the paper gives any of its values."""
        return any(cell.paper for cell in self.cells)


@dataclass(frozen=True)
class RegionTable:
    """For the `regions` and `errors` macros of macros.html."""

    columns: list[Map]
    rows: list[RegionRow]
    is_leading: bool = True

    def unit(self, column: int) -> str:
        """The unit in which a column is shown."""
        return "ms" if _factor(self.columns[column].name) > 1 else self.columns[column].short_unit

    def verdict(self, column: int) -> str:
        """The warning over a column that is no measurement in most regions."""
        if 2 * sum(row.cells[column].mostly_prior for row in self.rows) <= len(self.rows):
            return ""
        return "not determined" if self.columns[column].name in NNLS_MAPS else "mostly prior"


def _factor(parameter: str) -> int:
    """T2 and T2* are shown in ms."""
    return 1000 if TABULATED[parameter].suffix in ("T2starmap", "T2map") else 1


def _mean_and_sd(parameter: str, mean: float, sd: float) -> str:
    factor = _factor(parameter)
    decimals = 1 if factor > 1 or TABULATED[parameter].unit in ("percent", "Hz") else 2
    return plus_minus(factor * mean, factor * sd, decimals)


class _Statistics:
    """Long-form rows of region, parameter, n, mean, sd and data_share, and perhaps the errors."""

    def __init__(self, table: pd.DataFrame) -> None:
        rows: list[Any] = table.to_dict("records")
        self.found = {(row["region"], row["parameter"]): row for row in rows}
        # A region whose voxels are all flagged is still shown.
        self.regions = in_order(row["region"] for row in rows if row["n"] or _flagged(row))
        self.parameters = {row["parameter"] for row in rows if row["n"]}
        self.bones = {n for n, each in structures(self.regions).items() if each.kind == "bone"}

    def table(
        self, parameters: list[str], with_errors: bool = False, lead: bool = True
    ) -> RegionTable:
        cell, rows = self._errors if with_errors else self._beside_paper, []
        for region, is_part in self.regions.items():
            own = [self.found[region, name] for name in parameters if (region, name) in self.found]
            if own:
                name = readable(region, None)
                cells = [cell(region, parameter) for parameter in parameters]
                rows.append(RegionRow(name, is_part, int(own[0]["n"]), _flagged(own[0]), cells))
        return RegionTable([TABULATED[name] for name in parameters], rows, lead)

    def _beside_paper(self, region: str, name: str) -> Cell:
        row = self.found.get((region, name))
        paper = published("patella" if region == "patellar_cartilage" else region, name)
        is_published = math.isfinite(paper[0]) and region not in self.bones
        return Cell(
            _mean_and_sd(name, row["mean"], row["sd"]) if row else "–",
            _mean_and_sd(name, *paper) if is_published else "",
            bool(row and row["data_share"] < MOSTLY_PRIOR),
        )

    def _errors(self, region: str, name: str) -> Cell:
        if not (row := self.found.get((region, name))):
            return Cell("–", "", False, ("–", "–"))
        mean, noise, prior = (_factor(name) * row[key] for key in ("mean", "se_noise", "se_prior"))
        errors = (number(noise, 2), number(prior, 2))
        return Cell(number(mean, 4), "", row["data_share"] < MOSTLY_PRIOR, errors)


def _flagged(row: dict[str, Any]) -> int:
    count = row.get("n_flagged", 0)
    return int(count) if math.isfinite(count) else 0


def region_tables(statistics: pd.DataFrame, first: str = "") -> list[RegionTable]:
    """The table that holds the parameter `first` leads."""
    known, order = _Statistics(statistics), sorted(_COLUMN_GROUPS, key=lambda g: first not in g)
    groups = ([name for name in group if name in known.parameters] for group in order)
    return [known.table(group) for group in groups if group]


def error_tables(statistics: pd.DataFrame, leading: Iterable[str]) -> list[RegionTable]:
    """Of the parameters that have errors. The arms stay apart, since each flags its own voxels."""
    errors = statistics.reindex(columns=["se_noise", "se_prior"]).astype(float)
    have = set(statistics["parameter"][errors.notna().any(axis=1)]) - {"m0", "twopool_m0"}
    known, tables = _Statistics(statistics), list[RegionTable]()
    ordered = [name for name in dict.fromkeys([*leading, *TABULATED]) if name in have]
    for is_spin_echo in (False, True):
        own = [name for name in ordered if (name in NNLS_MAPS) == is_spin_echo]
        tables += [
            known.table(own[start : start + _ERRORS_ACROSS], with_errors=True, lead=not start)
            for start in range(0, len(own), _ERRORS_ACROSS)
        ]
    return tables
