"""Writing one scan set's derivatives, each file with its sidecar."""

import io
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ... import __version__
from ...formats.atomic import write_bytes, write_json, write_volume
from ...formats.tables import write_table
from ...imaging.volume import Volume
from ...inputs.scans import Entities
from ...parallel import thread_map
from ..record import checked_record
from .folder import FORMAT_VERSION
from .maps import Map
from .names import RECORD, SIGNALS, result_path

_LARGEST_SIGNAL = 30_000  # half precision keeps its three digits from here down to 1e-4


@dataclass(frozen=True)
class MapValues:
    """A value per masked voxel, in the Python API's units, and what its sidecar adds."""

    entry: Map
    values: np.ndarray
    sidecar: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Writer:
    """Writes one scan set's files below `root`. A `stem` is a name after the set's prefix."""

    root: Path
    entities: Entities
    threads: int = 1

    def path(self, name: str, datatype: str = "anat") -> Path:
        """Where the scan set's file of this name lies."""
        return result_path(self.root, self.entities, name, datatype)

    def image(
        self, stem: str, volume: Volume, sidecar: dict[str, Any], datatype: str = "anat"
    ) -> None:
        """Write a NIfTI image in its own data type, and its sidecar."""
        if volume.data.dtype == bool:
            volume = volume.with_data(volume.data.astype(np.uint8))
        write_volume(self.path(f"{stem}.nii.gz", datatype), volume)
        made_by = {"SoftwareVersion": f"mcbts {__version__}", "FormatVersion": FORMAT_VERSION}
        write_json(self.path(f"{stem}.json", datatype), sidecar | made_by)

    def maps(
        self, maps: Iterable[MapValues], mask: Volume, shared: dict[str, Any], space: str = ""
    ) -> None:
        """Write float32 maps in their units on disk. `space` starts the name: "space-mcbts"."""

        def write(each: MapValues) -> None:
            entry = each.entry
            volume = mask.scattered((each.values * entry.scale).astype(np.float32))
            sidecar = {"Description": entry.title, "Units": entry.unit} | each.sidecar | shared
            self.image(f"{space}_{entry.stem}".lstrip("_"), volume, sidecar, entry.datatype)

        thread_map(write, maps, self.threads)

    def labels(
        self, stem: str, volume: Volume, names: Mapping[int, str], sidecar: dict[str, Any]
    ) -> None:
        """Write an image of labels, and the table of their names."""
        table = pd.DataFrame({"index": list(names), "name": list(names.values())})
        self.table(stem, table, {"index": "The value in the image", "name": "What it marks"})
        self.image(stem, volume, sidecar)  # the two share a sidecar, and the image's is kept

    def table(
        self, stem: str, table: pd.DataFrame, columns: dict[str, str], **sidecar: Any
    ) -> None:
        """Write a TSV, and a sidecar with the description of each of its `columns`."""
        write_table(self.path(f"{stem}.tsv"), table, columns, **sidecar)

    def signals(self, signals: np.ndarray) -> None:
        """Keep the magnitudes that the fit saw, (masked voxel, point), so that any can be plotted.

        Compressing their noise would cost seconds and gain little.
        """
        magnitudes, content = np.abs(signals), io.BytesIO()
        largest = float(magnitudes.max(initial=0, where=np.isfinite(magnitudes)))
        scale = largest / _LARGEST_SIGNAL or 1.0
        np.save(content, (magnitudes / scale).astype(np.float16))
        write_bytes(self.path(f"{SIGNALS}.npy"), content.getvalue())
        description = (
            "The magnitudes as fitted, over Scale. Rows are the voxels of the fit mask, last index "
            "fastest; columns are the series of report.json's protocol, echo fastest"
        )
        write_json(self.path(f"{SIGNALS}.json"), {"Description": description, "Scale": scale})

    def record(self, content: Mapping[str, Any]) -> None:
        """Write report.json, after checking it against its declared types."""
        whole = {"FormatVersion": FORMAT_VERSION, "Version": __version__, **content}
        write_json(self.path(RECORD), checked_record(self.path(RECORD), whole))
