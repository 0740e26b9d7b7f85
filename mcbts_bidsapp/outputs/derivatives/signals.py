"""The magnitudes that each voxel's fit saw, kept so that any voxel can be plotted."""

import io

import numpy as np

from ...errors import DataError
from ...formats.atomic import write_bytes, write_json
from ...formats.text import read_json
from .results import Results
from .writer import Writer

SIGNALS = "desc-fit_signals"
_LARGEST = 30_000  # half precision keeps its three digits from here down to 1e-4


def write_signals(writer: Writer, signals: np.ndarray) -> None:
    """A row per masked voxel. Compressing noise would cost seconds and gain little."""
    magnitudes = np.abs(signals)
    scale = float(magnitudes.max(initial=0, where=np.isfinite(magnitudes))) / _LARGEST or 1.0
    content = io.BytesIO()
    np.save(content, (magnitudes / scale).astype(np.float16))
    write_bytes(writer.path(f"{SIGNALS}.npy"), content.getvalue())
    description = (
        "The magnitudes as fitted, over Scale. Rows are the voxels of the fit mask, last index "
        "fastest; columns are the series of report.json's protocol, echo fastest"
    )
    write_json(writer.path(f"{SIGNALS}.json"), {"Description": description, "Scale": scale})


def has_signals(results: Results) -> bool:
    return results.path(f"{SIGNALS}.npy").is_file()


def read_signals(results: Results, rows: np.ndarray) -> np.ndarray:
    path, remedy = results.path(f"{SIGNALS}.npy"), "Run this subject again with --overwrite."
    if not has_signals(results):
        raise DataError(f"{path}: is missing, as in results of format 1. {remedy}")
    try:
        stored = np.load(path, mmap_mode="r")[rows]
        return np.asarray(stored.astype(float) * read_json(path.with_suffix(".json"))["Scale"])
    except (ValueError, IndexError, KeyError, TypeError, EOFError) as error:
        raise DataError(f"{path}: is not as mcbts wrote it ({error}). {remedy}") from error
