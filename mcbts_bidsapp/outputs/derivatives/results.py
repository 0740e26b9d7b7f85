"""Reading a scan set's finished results. Reports and the group level see nothing else."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ...errors import DataError
from ...formats.images import load_volume
from ...formats.tables import read_own_table
from ...formats.text import read_json
from ...imaging.volume import Volume
from ...inputs.scans import Entities
from ..record import Record, checked_record
from .folder import check_format
from .maps import TABULATED, Map
from .names import RECORD, STATISTICS_COLUMNS
from .writer import Writer

if TYPE_CHECKING:
    from ..provenance.manifest import Ledger

_REQUIRED = set(list(STATISTICS_COLUMNS)[:8])


@dataclass(frozen=True)
class Results:
    root: Path
    entities: Entities

    def path(self, name: str, datatype: str = "anat") -> Path:
        return Writer(self.root, self.entities).path(name, datatype)

    @cached_property
    def record(self) -> Record:
        """What ran, and its quality figures."""
        content = read_json(self.path(RECORD))
        check_format(self.path(RECORD), content.get("FormatVersion"))
        return checked_record(self.path(RECORD), content)

    def image(self, stem: str) -> Volume:
        return load_volume(self.path(f"{stem}.nii.gz"))

    def map_path(self, entry: Map, space: str = "") -> Path:
        return self.path(f"{space}_{entry.stem}.nii.gz".lstrip("_"), entry.datatype)

    def map(self, entry: Map, space: str = "") -> Volume:
        return load_volume(self.map_path(entry, space))

    def table(self, stem: str) -> pd.DataFrame:
        return read_own_table(self.path(f"{stem}.tsv"))

    def region_tables(self) -> dict[str, pd.DataFrame]:
        """The statistics of every segmentation, by its label."""
        tables = {name: self.table(f"seg-{name}_stats") for name in self.record["Segmentations"]}
        for name, table in tables.items():
            if not set(table) >= _REQUIRED or not set(table["parameter"]) <= set(TABULATED):
                raise DataError(
                    f"{self.path(f'seg-{name}_stats.tsv')}: is not as mcbts wrote it. Run this "
                    "subject again with --overwrite."
                )
        return tables


def results_in(ledger: "Ledger") -> list[Results]:
    """Those that are whole."""
    return [ledger.results(key) for key in sorted(ledger.entries) if not ledger.damaged(key)]
