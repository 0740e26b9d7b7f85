"""The tables and figures by which the three-pool fit is judged."""

import logging

import numpy as np
import pandas as pd

from ...estimation.qmt import quality
from ...estimation.qmt.fitted import CURVE_SAMPLE
from ...estimation.qmt.status import Status
from ...outputs.record import BtsQuality
from .pipeline import BtsArm

log = logging.getLogger(__name__)

LARGE_MOTION = 2.0  # mm

CURVE_COLUMNS = {
    "region": "The region",
    "series": "The flip angle and the pulse's offset",
    "echo_time": "In seconds",
    "measured": f"The mean over up to {CURVE_SAMPLE} voxels of the fitted data, divided by M0",
    "fitted": "The same for the model, with every series at its nominal scale",
}


def curve_table(arm: BtsArm, regions: dict[str, np.ndarray]) -> pd.DataFrame:
    protocol = arm.fitted.protocol
    labels = np.repeat(protocol.labels, [len(series.echo_times) for series in protocol.series])
    tables = []
    for name, voxels in regions.items():
        measured, fitted = (curves.mean(axis=0) for curves in arm.fitted.curves(voxels))
        columns = (name, labels, protocol.echo_times, measured, fitted)
        tables.append(pd.DataFrame(dict(zip(CURVE_COLUMNS, columns, strict=True))))
    return pd.concat(tables)


def assess(arm: BtsArm) -> BtsQuality:
    """The quality figures for the record. Logs a warning for each that is implausible."""
    fit, curves = arm.fit, arm.curves
    measured, fitted = arm.fitted.curves(np.arange(len(fit.status)))
    scales = quality.series_scales(measured, fitted, arm.fitted.protocol)
    b1 = np.nanpercentile(arm.b1, [5, 50, 95]).tolist()
    shares = {status: float(np.mean(fit.status == status)) for status in Status}
    for message in (
        *quality.check_b1(b1[1], arm.transmit),
        *quality.check_scales(arm.fitted, scales, measured),
        *quality.check_voxels(shares),
        *quality.check_spoiling(arm.fitted),
    ):
        log.warning("%s", message)
    for files, motion in zip(arm.files, arm.motions, strict=True):
        if motion and motion.mean_displacement > LARGE_MOTION:
            log.warning(
                "The %s series moved by %.1f mm. That is corrected, but motion during a series "
                "is not: look for blurring.",
                *(files.series.label, motion.mean_displacement),
            )
    return {
        "SNR": float(np.nanmedian(curves.signals.mean(axis=1) / curves.floor)),
        "Pooled": float(np.median(curves.count)),
        "Residual": float(np.nanmedian(fit.residual)),
        "Status": {status.name.lower(): share for status, share in shares.items()},
        "SeriesScale": scales,
        "B1": b1,
        "Drift": arm.transmit.drift if arm.transmit else None,
        "PhaseSign": arm.transmit.phase_sign if arm.transmit else None,
        "Motion": max((each.mean_displacement for each in arm.motions if each), default=None),
        "PhaseError": arm.bends.error if arm.bends else None,
        "LineCentre": arm.line_centre,
        "VoxelWidths": list(arm.voxel_widths),
    }
