"""The spin-echo arm's maps, on its own grid and on that of the MC BTS maps."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...estimation.qmt.uncertainty import MOSTLY_PRIOR
from ...estimation.t2.spin_echo import MEANINGS, SpinEchoStatus, median
from ...imaging.sampling import onto
from ...outputs.derivatives.maps import NNLS_DIAGNOSTICS, NNLS_MAPS
from ...outputs.derivatives.names import (
    FIT_MASK,
    OWN_SPACE,
    SPECTRUM,
    SPIN_ECHO_MASK,
    SPIN_ECHO_REFERENCE,
    SPIN_ECHO_STATUS,
)
from ...outputs.derivatives.writer import MapValues, Writer
from ...outputs.record import SpinEchoRecord, SpinEchoSettings
from ..bts.pipeline import BtsArm
from ..settings import Settings
from .pipeline import SPECTRUM_MAPS, SpinEchoArm

_NNLS = {"EstimationAlgorithm": "Regularised non-negative least squares on phase-graph bases"}


def _settings(arm: SpinEchoArm) -> SpinEchoSettings:
    chosen, choice = arm.plan.spectrum, arm.result.choice
    return {
        "Model": arm.plan.model,
        "Regularization": chosen.regularization,
        "T2Range": list(chosen.t2_range),
        "T2Count": chosen.t2_count,
        "MWFCutoff": chosen.mwf_cutoff,
        "SliceProfile": choice.profile.fields if choice else None,
    }


def _sidecar(arm: SpinEchoArm, settings: Settings) -> dict[str, Any]:
    return arm.masks.sidecar | {
        "Settings": _settings(arm),
        "Sources": settings.sources(arm.scan.paths),
    }


def _data_share(arm: SpinEchoArm) -> float:
    return round(float(np.median(arm.result.data_share()[np.isfinite(arm.fit.t2_single)])), 4)


def _maps(arm: SpinEchoArm, is_moved: bool) -> dict[str, MapValues]:
    """The tabulated maps and the SD of MWF, on their own grid or the main one."""
    share, reasons = _data_share(arm), list(arm.result.undetermined)
    marks = {"MedianDataShare": share, "MostlyPrior": share < MOSTLY_PRIOR, "Undetermined": reasons}
    single = {"EstimationAlgorithm": "Least squares of one phase graph"}
    found = {
        name: MapValues(
            entry,
            arm.moved(arm.values(name)) if is_moved else arm.values(name),
            _NNLS | marks if name in SPECTRUM_MAPS else single,
        )
        for name, entry in NNLS_MAPS.items()
    }
    entry, sd = NNLS_MAPS["mwf_nnls"].sd, arm.fit.sd["mwf"]
    about = {"EstimationAlgorithm": "The scatter of the whole fit, repeated on simulated noise"}
    return found | {
        entry.name: MapValues(entry, arm.moved.sd(sd) if is_moved else sd, about | marks)
    }


def spin_echo_template_maps(arm: SpinEchoArm, settings: Settings) -> list[MapValues]:
    """The maps that go to template spaces, at the voxels of the MC BTS maps if there are any."""
    mwf = _maps(arm, is_moved=True)["mwf_nnls"]
    return [replace(mwf, sidecar=mwf.sidecar | _sidecar(arm, settings))]


def write_spin_echo(
    arm: SpinEchoArm, bts: BtsArm | None, writer: Writer, settings: Settings
) -> SpinEchoRecord:
    """Write the scan's maps, and return its part of report.json."""
    mask, fit, shared = arm.masks.fitted, arm.fit, _sidecar(arm, settings)
    checks = (MapValues(entry, arm.values(name), _NNLS) for name, entry in NNLS_DIAGNOSTICS.items())
    writer.maps([*_maps(arm, is_moved=False).values(), *checks], mask, shared)
    names = {int(status): status.name.lower() for status in SpinEchoStatus}
    status = mask.scattered(arm.result.status)
    writer.labels(SPIN_ECHO_STATUS, status, names, shared | {"Meanings": MEANINGS})
    writer.image(SPIN_ECHO_MASK, mask, {"Type": "ROI", "Sources": shared["Sources"]})
    about = {"Description": "The mean of the first four spin echoes", "SkullStripped": False}
    writer.image(SPIN_ECHO_REFERENCE, arm.reference, about)
    if settings.save_spectrum:
        with np.errstate(invalid="ignore"):
            percent = 100 * fit.spectrum / fit.spectrum.sum(axis=1, keepdims=True)
        about = {"Description": "T2 spectrum", "Units": "percent", "T2Values": fit.t2.tolist()}
        writer.image(SPECTRUM, mask.scattered(percent), about | _NNLS | shared)

    if bts:
        target = bts.masks.fitted
        anchor = writer.path(f"{FIT_MASK}.nii.gz").relative_to(writer.root).as_posix()
        placed = {"SpatialReference": f"bids::{anchor}"}
        writer.maps(_maps(arm, is_moved=True).values(), target, shared | placed, OWN_SPACE)
        aligned = arm.reference.moved_back(arm.matrix)
        about = placed | {"SkullStripped": False}
        writer.image(f"{OWN_SPACE}_{SPIN_ECHO_REFERENCE}", onto(aligned, target.grid), about)
    return _record(arm)


def _record(arm: SpinEchoArm) -> SpinEchoRecord:
    def known(value: float) -> float | None:
        return value if math.isfinite(value) else None

    scan, result = arm.scan, arm.result
    return {
        "EchoSpacing": scan.echo_spacing,
        "EchoNumbers": list(scan.echo_numbers),
        "Settings": _settings(arm),
        "Mask": arm.masks.summary,
        "Registered": arm.motion is not None,
        "RefocusingAngle": known(median(arm.fit.refocusing_angle)),
        "Residual": known(median(arm.fit.residual)),
        "SNR": known(result.snr),
        "MWFSD": known(result.mwf_sd),
        "FieldStrength": scan.field_strength,
        "Assumed": list(result.choice.assumed) if result.choice else [],
        "Undetermined": list(result.undetermined),
        "DataShare": dict.fromkeys(SPECTRUM_MAPS, _data_share(arm)),
        "Status": {
            each.name.lower(): float(np.mean(result.status == each)) for each in SpinEchoStatus
        },
    }
