"""Reading a scan set's finished results. Reports and the group level see nothing else."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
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
from .names import RECORD, SIGNALS, STATISTICS_COLUMNS, result_path

_REQUIRED = set(list(STATISTICS_COLUMNS)[:8])  # those of format 1
_REMEDY = "Run this subject again with --overwrite."


@dataclass(frozen=True)
class Results:
    """Reads one scan set's files below `root`. A `stem` is a name after the set's prefix."""

    root: Path
    entities: Entities

    def path(self, name: str, datatype: str = "anat") -> Path:
        """Where the scan set's file of this name lies."""
        return result_path(self.root, self.entities, name, datatype)

    @cached_property
    def record(self) -> Record:
        """What ran, and its quality figures, from report.json."""
        content = read_json(self.path(RECORD))
        check_format(self.path(RECORD), content.get("FormatVersion"))
        return checked_record(self.path(RECORD), content)

    def image(self, stem: str) -> Volume:
        """An image that is no map, such as a mask or labels."""
        return load_volume(self.path(f"{stem}.nii.gz"))

    def map_path(self, entry: Map, space: str = "") -> Path:
        """Where a map lies, on its own grid or in a `space` such as "space-mcbts"."""
        return self.path(f"{space}_{entry.stem}.nii.gz".lstrip("_"), entry.datatype)

    def map(self, entry: Map, space: str = "") -> Volume:
        """A map, in its unit on disk."""
        return load_volume(self.map_path(entry, space))

    def table(self, stem: str) -> pd.DataFrame:
        """One of the scan set's TSV files."""
        return read_own_table(self.path(f"{stem}.tsv"))

    def region_tables(self) -> dict[str, pd.DataFrame]:
        """The statistics of every segmentation, by its label."""
        tables = {name: self.table(f"seg-{name}_stats") for name in self.record["Segmentations"]}
        for name, table in tables.items():
            if not set(table) >= _REQUIRED or not set(table["parameter"]) <= set(TABULATED):
                path = self.path(f"seg-{name}_stats.tsv")
                raise DataError(f"{path}: is not as mcbts wrote it. {_REMEDY}")
        return tables

    @property
    def has_signals(self) -> bool:
        """Whether the fitted magnitudes were kept, as they were not in format 1."""
        return self.path(f"{SIGNALS}.npy").is_file()

    def signals(self, rows: np.ndarray) -> np.ndarray:
        """The magnitudes that the fit saw, (voxel, point), of these `rows` of the mask's voxels."""
        path = self.path(f"{SIGNALS}.npy")
        if not self.has_signals:
            raise DataError(f"{path}: is missing, as in results of format 1. {_REMEDY}")
        try:
            stored = np.load(path, mmap_mode="r")[rows]
            return np.asarray(stored.astype(float) * read_json(path.with_suffix(".json"))["Scale"])
        except (ValueError, IndexError, KeyError, TypeError, EOFError) as error:
            raise DataError(f"{path}: is not as mcbts wrote it ({error}). {_REMEDY}") from error
