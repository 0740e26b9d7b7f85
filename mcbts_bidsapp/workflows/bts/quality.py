"""The figures by which the three-pool fit is judged, and what regional tables take from it."""

import logging
from functools import partial

import numpy as np
import pandas as pd

from ...estimation.qmt import quality
from ...estimation.qmt.ghosts import QUOTED_AT
from ...estimation.qmt.quality import CURVE_SAMPLE
from ...estimation.qmt.status import Status
from ...estimation.regional import Measured
from ...imaging.smoothing import MaskedSmoother
from ...outputs.record import BtsQuality, Step
from .pipeline import BtsArm

log = logging.getLogger(__name__)

LARGE_MOTION = 2.0  # mm between series; a head that moves so far seldom lay still during them

CURVE_COLUMNS = {
    "region": "The region",
    "series": "The flip angle and the pulse's offset",
    "echo_time": "In seconds",
    "measured": f"The mean over up to {CURVE_SAMPLE} voxels of the fitted data, divided by M0",
    "fitted": "The same for the model, with every series at its nominal scale",
}


def tabulated(arm: BtsArm) -> dict[str, Measured]:
    """Each parameter's values, with the flags and the errors that a regional mean needs."""
    fit, errors, transmit = arm.pools.fit, arm.pools.errors, arm.fields.transmit
    flagged = fit.status != Status.GOOD if Step.FLAGS in arm.plan else None

    def parameter(name: str) -> Measured:
        return Measured(
            fit.values[name],
            flagged,
            fit.data_share[name],
            lambda voxels: errors.of(voxels)[name].noise,
            lambda voxels: errors.of(voxels)[name].prior,
        )

    averaged = MaskedSmoother(arm.masks.fitted, arm.masks.outline).voxels_averaged
    b1_error = (lambda at: transmit.mean_error(averaged, at)) if transmit else None
    found = {"b1": Measured(arm.fields.b1, se_noise=b1_error)}
    if (values := arm.artefacts.get("mt_asymmetry")) is not None:
        found["mt_asymmetry"] = Measured(
            values,
            flagged,
            se_noise=partial(errors.of_asymmetry, len(arm.plan.scan.series)),
            se_prior=lambda _: np.sqrt(2) * arm.plan.series_gain,  # a gain would pass for it
        )
    return found | {name: parameter(name) for name in fit.values}


def curve_table(arm: BtsArm, regions: dict[str, np.ndarray]) -> pd.DataFrame:
    """Each region's mean measured and fitted curve, with the columns of CURVE_COLUMNS."""
    protocol = arm.plan.protocol
    labels = np.repeat(protocol.labels, [len(series.echo_times) for series in protocol.series])
    tables = []
    for name, voxels in regions.items():
        measured, fitted = (curves.mean(axis=0) for curves in arm.pools.fitted.curves(voxels))
        columns = (name, labels, protocol.echo_times, measured, fitted)
        tables.append(pd.DataFrame(dict(zip(CURVE_COLUMNS, columns, strict=True))))
    return pd.concat(tables)


def assess(arm: BtsArm) -> BtsQuality:
    """The quality figures for the record. Logs a warning for each that is implausible."""
    pools, transmit, motions = arm.pools, arm.fields.transmit, arm.alignment.motions
    fit, curves, ghosts, done = pools.fit, pools.curves, pools.fitted.ghosts, arm.plan.done
    measured, fitted = pools.fitted.curves(np.arange(len(fit.status)))
    scales = quality.series_scales(measured, fitted, arm.plan.protocol)
    b1 = np.nanpercentile(arm.fields.b1, [5, 50, 95]).tolist()
    shares = {status: float(np.mean(fit.status == status)) for status in Status}
    for message in (
        *quality.check_b1(b1[1], transmit),
        *quality.check_scales(pools.fitted, scales, measured),
        *quality.check_ghosts(ghosts, arm.plan.protocol),
        *quality.check_voxels(shares),
        *quality.check_spoiling(pools.fitted),
    ):
        log.warning("%s", message)
    for files, motion in zip(arm.plan.series, motions, strict=True):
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
        "Drift": transmit.drift if transmit else None,
        "PhaseSign": transmit.phase_sign if transmit else None,
        "Motion": max((each.mean_displacement for each in motions if each), default=None),
        "PhaseError": pools.phase.error if pools.phase else None,
        "LineCentre": done.get(Step.MT_ASYMMETRY, {}).get("LineCentre"),
        "LineCentreError": done.get(Step.MT_ASYMMETRY, {}).get("SD"),
        "Ghosts": (QUOTED_AT * ghosts.typical).tolist() if ghosts else None,
        "GhostLevel": ghosts.quoted if ghosts else None,
        "VoxelWidths": done.get(Step.B0_GRADIENTS, {}).get("VoxelWidths", [0, 0, 0]),
    }
