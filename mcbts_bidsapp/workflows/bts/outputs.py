"""The MC BTS arm's maps, and what their sidecars say."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...estimation.qmt.status import Status
from ...estimation.qmt.two_pool import TWO_POOL_NAMES, common_echo_time, two_pool_priors
from ...estimation.qmt.uncertainty import MOSTLY_PRIOR
from ...imaging.registration.motion import Motion
from ...inputs.settings.protocol_file import sidecar_values
from ...outputs.derivatives import maps
from ...outputs.derivatives.names import MOTION_TABLE, REFERENCE, STATUS
from ...outputs.derivatives.writer import MapValues, Writer
from ...outputs.record import BtsRecord, BtsSettings, Step
from ...physics.parameters import FITTED, TABLE
from ..settings import Settings
from .pipeline import BtsArm
from .quality import assess
from .reconstructed import write_acquisition

log = logging.getLogger(__name__)

_MOTION_COLUMNS = {
    "series": "The series, relative to the brightest baseline",
    **{f"trans_{axis}": f"Shift of the mask's centre along RAS {axis}, in mm" for axis in "xyz"},
    **{f"rot_{axis}": f"Rotation about RAS {axis}, in degrees" for axis in "xyz"},
    "mean_displacement": "Over the mask, in mm",
    "resampled": "Whether the motion was large enough to be undone by resampling",
}


_WITHOUT_PHASE = (
    "Not every series has phase, so the fast pool's shift is poorly known, and MWF depends more on "
    "the fibres' angle to B0. Export phase for every series: in a simulated head that cuts the "
    "dependence, and the shift's error, by over a third."
)


def _fitted_maps(arm: BtsArm, entries: dict[str, maps.Map]) -> list[MapValues]:
    """Each parameter's map and its SD map."""
    found, priors, fit = [], arm.plan.priors, arm.pools.fit
    for name in (name for name in entries if name in fit.values):
        used = (two_pool_priors(priors) if name in TWO_POOL_NAMES else priors).parameters
        factors = (key.removeprefix("1-") for key in TABLE[TWO_POOL_NAMES.get(name, name)].factors)
        stated = {
            key: vars(used[key]) | {"scale": FITTED[key].scale.name}
            if key in used
            else "flat in its logarithm"
            for key in factors
        }
        share = _median_share(arm, name)
        sidecar = {"Prior": stated, "MedianDataShare": share, "MostlyPrior": share < MOSTLY_PRIOR}
        found += [
            MapValues(entries[name], fit.values[name], sidecar),
            MapValues(entries[name].sd, fit.sd[name], sidecar),
        ]
    return found


def bts_template_maps(arm: BtsArm, settings: Settings) -> list[MapValues]:
    """The maps that are also written in each template's space."""
    shared = _sidecar(arm, settings)
    native = _fitted_maps(arm, maps.THREE_POOL_MAPS)
    return [replace(each, sidecar=each.sidecar | shared) for each in native]


def _median_share(arm: BtsArm, name: str) -> float:
    shares = arm.pools.fit.data_share[name]
    return round(float(np.nanmedian(shares)), 4) if np.isfinite(shares).any() else 0.0


def write_bts(arm: BtsArm, writer: Writer, settings: Settings) -> BtsRecord:
    """Write the maps on the scan's own grid. Returns the arm's part of the record."""
    plan, scan, mask, quality = arm.plan, arm.plan.scan, arm.masks.fitted, assess(arm)
    fit, curves, shared = arm.pools.fit, arm.pools.curves, _sidecar(arm, settings)
    means, reference = arm.alignment.means, arm.alignment.reference
    at_one_echo = {"EchoTime": common_echo_time(plan.protocol)}
    writer.maps(_fitted_maps(arm, maps.THREE_POOL_MAPS), mask, shared)
    writer.maps(_fitted_maps(arm, maps.TWO_POOL_MAPS), mask, shared | at_one_echo)
    _write_fields(arm, writer, shared)
    others = [MapValues(maps.RESIDUAL_MAP, fit.residual), MapValues(maps.NOISE_MAP, curves.floor)]
    if Step.ADAPTIVE_SMOOTHING in plan:
        others.append(MapValues(maps.POOLING_MAP, curves.count))
    others += [MapValues(maps.TABULATED[name], values) for name, values in arm.artefacts.items()]
    writer.maps(others, mask, shared)
    writer.signals(curves.signals)
    meanings = {status.name.lower(): status.description for status in Status}
    names = {int(status): status.name.lower() for status in Status}
    writer.labels(STATUS, mask.scattered(fit.status), names, shared | {"Meanings": meanings})
    about = {"Description": "The brightest baseline series, averaged over its echoes"}
    writer.image(REFERENCE, means[reference], about | {"SkullStripped": False})

    notes = []
    lacks_phase = Step.PHASE_RESIDUALS in plan and not all(each.has_phase for each in plan.series)
    if lacks_phase and plan.anatomy.is_brain and _median_share(arm, "mwf") >= MOSTLY_PRIOR:
        log.info(_WITHOUT_PHASE)
        notes.append(_WITHOUT_PHASE)
    return {
        "Protocol": [sidecar_values(series) for series in scan.protocol.series],
        "OppositeOffset": scan.pair.opposite.series.label if scan.pair else None,
        "SuppliedB1": scan.b1_map.path.name if scan.b1_map else None,
        "Reference": scan.series[reference].series.label,
        "ReceiveCorrected": Step.RECEIVE_FIELD in plan.done,
        "FieldStrength": scan.field_strength,
        "Assumptions": list(scan.assumptions),
        "Settings": _as_fitted(arm, settings),
        "DataShare": {name: _median_share(arm, name) for name in fit.data_share},
        "Steps": {step.value: plan.done[step] for step in Step if step in plan.done},
        "Quality": quality,
        "Acquisition": write_acquisition(scan, reference, mask, writer),
        "Sensitivity": arm.pools.errors.sensitivities("mwf", "f_restricted"),
        "Notes": notes,
    }


def _write_fields(arm: BtsArm, writer: Writer, shared: dict[str, Any]) -> None:
    mask, fields, pools = arm.masks.fitted, arm.fields, arm.pools
    transmit, b1_map = fields.transmit, arm.plan.scan.b1_map
    if transmit:
        about: dict[str, Any] = {
            "EstimationAlgorithm": "Bloch-Siegert shift, with drift removed, smoothed",
            "Drift": transmit.drift,
            "VoxelScatter": 100 * transmit.scatter,
        }
        writer.maps([MapValues(maps.B1_MAP, fields.b1)], mask, shared | about)
    elif b1_map:
        about = {"EstimationAlgorithm": f"Resampled from {b1_map.path.name}"}
        writer.maps([MapValues(maps.SUPPLIED_B1_MAP, fields.b1)], mask, shared | about)
    if fields.b0:
        sign = "the sign of MTOffsetFrequency" if transmit else "assumption: phase grows with B0"
        if pools.phase and pools.phase.sign:
            sign = "white matter's positive shift"
        about = {
            "EstimationAlgorithm": "The slope of phase over echo time, unwrapped in space",
            "SignFrom": sign,
        }
        hertz = -pools.phase_sign * fields.b0.frequency
        writer.maps([MapValues(maps.B0_MAP, hertz)], mask, shared | about)
        # BIDS wants a field map's magnitude image beside it.
        reference, stem = arm.alignment.placed[0][0], f"desc-{maps.B0_MAP.desc}_magnitude"
        writer.image(stem, reference, {"SkullStripped": False}, maps.B0_MAP.datatype)


def _as_fitted(arm: BtsArm, settings: Settings) -> BtsSettings:
    plan, priors = arm.plan, arm.plan.priors
    ringing = "modelled" if Step.FAT in plan else "left"
    ringing = "suppressed" if Step.GIBBS in plan.done else ringing
    return {
        "Model": plan.model,
        "PriorsName": priors.name,
        "Priors": {
            name: {"centre": prior.centre, "width": prior.width}
            for name, prior in priors.of(plan.model).items()
        },
        "SeriesGain": plan.series_gain,
        "MotionCorrection": settings.motion_correction,
        "Pooling": settings.pooling,
        "Signals": "complex" if arm.pools.phase else "magnitude",
        "Ringing": "filtered by the scanner" if Step.SCANNER_FILTER in plan.done else ringing,
    }


def _sidecar(arm: BtsArm, settings: Settings) -> dict[str, Any]:
    known = arm.plan.scan.reconstruction
    axis = {"PartitionAxisChecked": known.partition_axis_checked} if known else {}
    return {
        **arm.masks.sidecar,
        **axis,
        "EstimationAlgorithm": "Maximum a posteriori, with a Laplace approximation for the SD",
        "EstimationReference": "Jang et al., MC BTS, doi:10.1002/mrm.70179, arXiv:2510.06022",
        "Settings": _as_fitted(arm, settings),
        "Assumptions": list(arm.plan.scan.assumptions),
        "Sources": settings.sources(arm.plan.scan.paths),
    }


def write_motion(arm: BtsArm, spin_echo: Motion | None, writer: Writer) -> bool:
    """Write the table of each series' motion. Returns whether any had been estimated."""
    labels = [files.series.label for files in arm.plan.series]
    labelled = zip([*labels, "spin echo"], [*arm.alignment.motions, spin_echo], strict=True)
    known = [(label, motion) for label, motion in labelled if motion]
    rows = [
        (
            label,
            *each.translation,
            *each.rotation,
            each.mean_displacement,
            each.matters or each is spin_echo,
        )
        for label, each in known
    ]
    if rows:
        writer.table(
            MOTION_TABLE,
            pd.DataFrame(rows, columns=list(_MOTION_COLUMNS)),
            _MOTION_COLUMNS,
            Description="Matrices, one per row, take RAS+ mm of the maps to those of the series",
            Matrices=[motion.matrix.round(6).tolist() for _, motion in known],
        )
    return bool(rows)
