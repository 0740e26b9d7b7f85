"""What a scan that was imported from raw data brings to the fit, and to its report."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from ...errors import DataError
from ...formats.images import load_volume
from ...formats.text import as_number, read_table
from ...imaging.volume import Volume
from ...inputs.scans import BtsScan
from ...outputs.derivatives.maps import G_FACTOR_MAP
from ...outputs.derivatives.names import BREATHING_TABLE
from ...outputs.derivatives.writer import MapValues, Writer
from ...outputs.record import AcquisitionRecord

log = logging.getLogger(__name__)

_TRACE_COLUMNS = {
    "time": "From the start of the series, in seconds",
    "field": "The change of B0 that the navigator measured, in Hz",
    "gradient": "That of its gradient along the readout, in Hz/m",
}


def known_noise(scan: BtsScan, mask: Volume) -> np.ndarray | None:
    """Each masked voxel's noise SD, as the RMS over the series. None unless all have a map."""
    paths = scan.reconstruction.noise_maps if scan.reconstruction else ()
    if not (paths and all(paths)):
        return None
    variances = [load_volume(path, mask.grid).data[mask.data] ** 2 for path in paths if path]
    sigma = np.sqrt(np.mean(variances, axis=0))
    return np.where(sigma > 0, sigma, np.nan) if (sigma > 0).any() else None


def write_acquisition(
    scan: BtsScan, reference: int, mask: Volume, writer: Writer
) -> AcquisitionRecord | None:
    """Copy the `reference` series' g-factor, and the breathing of all. Returns their record."""
    if not (known := scan.reconstruction):
        return None
    if path := known.g_factor_maps[reference]:
        values = load_volume(path, mask.grid).data[mask.data]
        writer.maps([MapValues(G_FACTOR_MAP, values)], mask, {})
    traces = [
        _trace(path).assign(series=files.series.label)
        for files, path in zip(scan.series, known.breathing_traces, strict=True)
        if path
    ]
    if traces:
        writer.table(BREATHING_TABLE, pd.concat(traces), _TRACE_COLUMNS | {"series": "The series"})
    if known.partition_axis_checked is False:
        log.warning(
            "The site has not checked the direction of this scan's partition axis, so the maps may "
            "be mirrored. In a sagittal scan that swaps left and right."
        )
    return {
        "NavigatorCorrection": known.navigator_correction,
        "PartitionAxisChecked": known.partition_axis_checked,
        "MirroredAxes": list(known.mirrored_axes),
    }


def _trace(path: Path) -> pd.DataFrame:
    table = pd.DataFrame(read_table(path, _TRACE_COLUMNS), columns=list(_TRACE_COLUMNS))
    try:
        return table.map(as_number)
    except ValueError as error:
        raise DataError(f"{path}: a cell {error}. Delete the file, or import again.") from error
