"""Writing one scan set's derivatives, each file with its sidecar."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ... import __version__
from ...formats.atomic import write_json, write_volume
from ...formats.tables import write_table
from ...imaging.volume import Volume
from ...inputs.scans import Entities
from ...parallel import thread_map
from ..record import checked_record
from .folder import FORMAT_VERSION
from .maps import Map
from .names import RECORD


@dataclass(frozen=True)
class MapValues:
    """A value per masked voxel, in the Python API's units, and what its sidecar adds."""

    entry: Map
    values: np.ndarray
    sidecar: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Writer:
    root: Path
    entities: Entities
    threads: int = 1

    def path(self, name: str, datatype: str = "anat") -> Path:
        return self.root / self.entities.folder / datatype / f"{self.entities.prefix}_{name}"

    def image(
        self, stem: str, volume: Volume, sidecar: dict[str, Any], datatype: str = "anat"
    ) -> None:
        if volume.data.dtype == bool:
            volume = volume.with_data(volume.data.astype(np.uint8))
        write_volume(self.path(f"{stem}.nii.gz", datatype), volume)
        made_by = {"SoftwareVersion": f"mcbts {__version__}", "FormatVersion": FORMAT_VERSION}
        write_json(self.path(f"{stem}.json", datatype), sidecar | made_by)

    def maps(
        self, maps: Iterable[MapValues], mask: Volume, shared: dict[str, Any], space: str = ""
    ) -> None:
        """`space` is the start of the name, as in "space-mcbts"."""

        def write(each: MapValues) -> None:
            entry = each.entry
            volume = mask.scattered((each.values * entry.scale).astype(np.float32))
            sidecar = {"Description": entry.title, "Units": entry.unit} | each.sidecar | shared
            self.image(f"{space}_{entry.stem}".lstrip("_"), volume, sidecar, entry.datatype)

        thread_map(write, maps, self.threads)

    def labels(
        self, stem: str, volume: Volume, names: Mapping[int, str], sidecar: dict[str, Any]
    ) -> None:
        table = pd.DataFrame({"index": list(names), "name": list(names.values())})
        self.table(stem, table, {"index": "The value in the image", "name": "What it marks"})
        self.image(stem, volume, sidecar)  # the two share a sidecar, and the image's is kept

    def table(
        self, stem: str, table: pd.DataFrame, columns: dict[str, str], **sidecar: Any
    ) -> None:
        write_table(self.path(f"{stem}.tsv"), table, columns, **sidecar)

    def record(self, content: Mapping[str, Any]) -> None:
        whole = {"FormatVersion": FORMAT_VERSION, "Version": __version__, **content}
        write_json(self.path(RECORD), checked_record(self.path(RECORD), whole))
