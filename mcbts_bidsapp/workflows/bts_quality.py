"""How well the three-pool fit went: its figures, and warnings where they are implausible."""

import logging
from typing import Any

import numpy as np
import pandas as pd

from ..estimation.status import Status
from ..physics.steady_state import signal
from ..physics.tissue import PARAMETERS, Tissue
from .bts_arm import BtsArm, scanned_series

log = logging.getLogger(__name__)

USUAL_B1 = (0.7, 1.3)  # of the median
LARGE_MOTION = 2.0  # mm
_SAMPLE = 400  # voxels behind each mean curve

CURVE_COLUMNS = {
    "region": "The region",
    "series": "The flip angle and the pulse's offset",
    "echo_time": "In seconds",
    "measured": f"The mean over up to {_SAMPLE} voxels of the fitted data, divided by M0",
    "fitted": "The same for the model, with every series at its nominal scale",
}


def measured_and_fitted(arm: BtsArm, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Curves over M0 for an even sample of these voxels, by the plain closed form."""
    voxels = voxels[arm.fit.status[voxels] < Status.NOT_CONVERGED]
    voxels = voxels[:: len(voxels) // _SAMPLE + 1]
    if not len(voxels):
        unknown = np.full((1, arm.scan.protocol.size), np.nan)
        return unknown, unknown
    free = [name for name in PARAMETERS if name not in ("mwf", "f_slow")]
    tissue = Tissue(**{name: arm.fit.values[name][voxels].astype(float) for name in free})
    model = np.hypot(
        signal(tissue, arm.scan.protocol, arm.curves.b1[voxels]), arm.curves.floor[voxels, None]
    )
    m0 = arm.fit.values["m0"][voxels, None]
    return arm.curves.signals[voxels] / m0, model / m0


def curve_table(arm: BtsArm, regions: dict[str, np.ndarray]) -> pd.DataFrame:
    protocol = arm.scan.protocol
    labels = [series.label for series in protocol.series for _ in series.echo_times]
    tables = []
    for name, voxels in regions.items():
        measured, fitted = (curves.mean(axis=0) for curves in measured_and_fitted(arm, voxels))
        columns = (name, labels, protocol.echo_times, measured, fitted)
        tables.append(pd.DataFrame(dict(zip(CURVE_COLUMNS, columns, strict=True))))
    return pd.concat(tables)


def assess(arm: BtsArm, series_gain: float) -> dict[str, Any]:
    """The quality figures for the record. Logs a warning for each that is implausible."""
    fit, curves = arm.fit, arm.curves
    measured, fitted = measured_and_fitted(arm, np.arange(len(fit.status)))
    scales = [
        float(np.median(measured[:, points].sum(axis=1) / fitted[:, points].sum(axis=1))) - 1
        for points in arm.scan.protocol.slices
    ]
    b1 = np.nanpercentile(arm.b1, [5, 50, 95]).tolist()
    shares = {status.name.lower(): float(np.mean(fit.status == status)) for status in Status}
    displacements = [motion.mean_displacement for motion in arm.motions if motion]
    figures = {
        "SNR": float(np.nanmedian(curves.signals.mean(axis=1) / curves.floor)),
        "Pooled": float(np.median(curves.count)),
        "Residual": float(np.nanmedian(fit.residual)),
        "Status": shares,
        "SeriesScale": scales,
        "B1": b1,
        "Drift": arm.transmit.drift if arm.transmit else None,
        "PhaseSign": arm.transmit.phase_sign if arm.transmit else None,
        "Motion": max(displacements, default=None),
    }
    _warn_of_b1(arm, b1[1])
    _warn_of_scales(arm, scales, measured, series_gain)
    _warn_of_voxels(shares)
    for files, motion in zip(scanned_series(arm.scan), arm.motions, strict=True):
        if motion and motion.mean_displacement > LARGE_MOTION:
            log.warning(
                "The %s series moved by %.1f mm. That is corrected, but motion during a series "
                "is not: look for blurring.",
                *(files.series.label, motion.mean_displacement),
            )
    return figures


def _warn_of_b1(arm: BtsArm, median: float) -> None:
    if not USUAL_B1[0] <= median <= USUAL_B1[1]:
        suspects = (
            "MTPulseB1RMS, MTPulseDuration and the phase's scale" if arm.transmit else "the TB1map"
        )
        log.warning(
            "B1+ is implausible: its median is %.0f %% of nominal. Every map depends on it, so "
            "check %s.",
            *(100 * median, suspects),
        )
    if arm.transmit and arm.transmit.scatter > 0.15:
        log.warning(
            "B1+ is unreliable: single voxels scatter by %.0f %% about the smooth field. Check "
            "that the phase images are raw and of the same coil combination.",
            100 * arm.transmit.scatter,
        )
    if arm.transmit and arm.transmit.drift is None:
        log.warning(
            "The offset pair has phase at one echo only, so drift cannot be removed. 1 Hz of it "
            "moves B1+ by about 5 %."
        )


def _warn_of_scales(
    arm: BtsArm, scales: list[float], measured: np.ndarray, series_gain: float
) -> None:
    protocol = arm.scan.protocol
    worst = int(np.abs(scales).argmax())
    if abs(scales[worst]) > max(2 * series_gain, 0.02):
        log.warning(
            "The series' scales are implausible: the %s series is %+.1f %% from the model, and "
            "the fit hides a part of any such error. Check that all series share one receiver "
            "gain and image scaling, and their FlipAngle.",
            *(protocol.series[worst].label, 100 * scales[worst]),
        )
    typical = np.median(measured, axis=0)
    curves = dict(
        zip(protocol.series, (typical[points] for points in protocol.slices), strict=True)
    )
    for pulsed in (series for series in curves if series.pulse):
        for plain in (series for series in curves if not series.pulse):
            if (plain.flip_angle, plain.repetition_time) == (
                pulsed.flip_angle,
                pulsed.repetition_time,
            ):
                expected = np.interp(pulsed.echo_times[0], plain.echo_times, curves[plain])
                if curves[pulsed][0] > 1.03 * expected:
                    log.warning(
                        "The series' scales are implausible: %s is brighter than its baseline, "
                        "which saturation cannot cause. Check MTState and the image scaling.",
                        pulsed.label,
                    )


def _warn_of_voxels(shares: dict[str, float]) -> None:
    failed = sum(shares[status.name.lower()] for status in Status if status >= Status.NOT_CONVERGED)
    for share, limit, what in (
        (failed, 0.05, "could not be fitted"),
        (shares["poor_fit"] + shares["at_limit"], 0.2, "are fitted poorly"),
        (shares["low_signal"], 0.3, "have too little signal, and are mostly prior"),
    ):
        if share > limit:
            log.warning("%.0f %% of the voxels %s. The status map shows where.", 100 * share, what)
