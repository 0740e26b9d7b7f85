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
from ...outputs.record import BtsRecord, BtsSettings
from ...physics.parameters import FITTED, TABLE
from ..settings import Settings
from .pipeline import BtsArm
from .quality import assess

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


def fitted_maps(arm: BtsArm, entries: dict[str, maps.Map]) -> list[MapValues]:
    """Each parameter's map and its SD map."""
    found, priors = [], arm.fitted.priors
    for name in (name for name in entries if name in arm.fit.values):
        beliefs = (two_pool_priors(priors) if name in TWO_POOL_NAMES else priors).parameters
        factors = (key.removeprefix("1-") for key in TABLE[TWO_POOL_NAMES.get(name, name)].factors)
        stated = {
            key: vars(beliefs[key]) | {"scale": FITTED[key].scale.name}
            if key in beliefs
            else "flat in its logarithm"
            for key in factors
        }
        share = median_share(arm, name)
        sidecar = {"Prior": stated, "MedianDataShare": share, "MostlyPrior": share < MOSTLY_PRIOR}
        found += [
            MapValues(entries[name], arm.fit.values[name], sidecar),
            MapValues(entries[name].sd, arm.fit.sd[name], sidecar),
        ]
    return found


def bts_template_maps(arm: BtsArm, anatomy: str, settings: Settings) -> list[MapValues]:
    shared = bts_sidecar(arm, anatomy, settings)
    native = fitted_maps(arm, maps.THREE_POOL_MAPS)
    return [replace(each, sidecar=each.sidecar | shared) for each in native]


def median_share(arm: BtsArm, name: str) -> float:
    shares = arm.fit.data_share[name]
    return round(float(np.nanmedian(shares)), 4) if np.isfinite(shares).any() else 0.0


def write_bts(arm: BtsArm, anatomy: str, writer: Writer, settings: Settings) -> BtsRecord:
    """Returns the arm's part of the record."""
    scan, mask, quality = arm.scan, arm.masks.fitted, assess(arm)
    shared = bts_sidecar(arm, anatomy, settings)
    at_one_echo = {"EchoTime": common_echo_time(arm.fitted.protocol)}
    writer.maps(fitted_maps(arm, maps.THREE_POOL_MAPS), mask, shared)
    writer.maps(fitted_maps(arm, maps.TWO_POOL_MAPS), mask, shared | at_one_echo)
    _write_fields(arm, writer, shared)
    others = [
        MapValues(maps.RESIDUAL_MAP, arm.fit.residual),
        MapValues(maps.NOISE_MAP, arm.curves.floor),
    ]
    if settings.pooling != "off":
        others.append(MapValues(maps.POOLING_MAP, arm.curves.count))
    if arm.asymmetry is not None:
        others.append(MapValues(maps.ASYMMETRY_MAP, arm.asymmetry))
    writer.maps(others, mask, shared)
    writer.signals(arm.curves.signals)
    meanings = {status.name.lower(): status.description for status in Status}
    names = {int(status): status.name.lower() for status in Status}
    writer.labels(STATUS, mask.scattered(arm.fit.status), names, shared | {"Meanings": meanings})
    about = {"Description": "The brightest baseline series, averaged over its echoes"}
    writer.image(REFERENCE, arm.means[arm.reference], about | {"SkullStripped": False})

    lacks_phase = settings.model == "extended" and not all(each.has_phase for each in arm.files)
    notes = (
        [_WITHOUT_PHASE]
        if lacks_phase and anatomy == "brain" and median_share(arm, "mwf") >= MOSTLY_PRIOR
        else []
    )
    for note in notes:
        log.info(note)
    return {
        "Protocol": [sidecar_values(series) for series in scan.protocol.series],
        "OppositeOffset": scan.pair.opposite.series.label if scan.pair else None,
        "SuppliedB1": scan.b1_map.name if scan.b1_map else None,
        "Reference": scan.series[arm.reference].series.label,
        "ReceiveCorrected": arm.receive_corrected,
        "FieldStrength": scan.field_strength,
        "Assumptions": list(scan.assumptions),
        "Settings": _as_fitted(arm, settings),
        "DataShare": {name: median_share(arm, name) for name in arm.fit.data_share},
        "Steps": None,
        "Quality": quality,
        "Sensitivity": arm.errors.sensitivities("mwf", "f_restricted"),
        "Notes": notes,
    }


def _write_fields(arm: BtsArm, writer: Writer, shared: dict[str, Any]) -> None:
    mask, transmit = arm.masks.fitted, arm.transmit
    if transmit:
        about: dict[str, Any] = {
            "EstimationAlgorithm": "Bloch-Siegert shift, with drift removed, smoothed",
            "Drift": transmit.drift,
            "VoxelScatter": 100 * transmit.scatter,
        }
        writer.maps([MapValues(maps.B1_MAP, arm.b1)], mask, shared | about)
    elif arm.scan.b1_map:
        about = {"EstimationAlgorithm": f"Resampled from {arm.scan.b1_map.name}"}
        writer.maps([MapValues(maps.SUPPLIED_B1_MAP, arm.b1)], mask, shared | about)
    if arm.b0 is not None:
        sign = "the sign of MTOffsetFrequency" if transmit else "assumption: phase grows with B0"
        about = {
            "EstimationAlgorithm": "The slope of phase over echo time, unwrapped in space",
            "SignFrom": "white matter's positive shift" if arm.bends and arm.bends.sign else sign,
        }
        writer.maps([MapValues(maps.B0_MAP, arm.b0)], mask, shared | about)
        # BIDS wants a field map's magnitude image beside it.
        reference, stem = arm.means[arm.reference], f"desc-{maps.B0_MAP.desc}_magnitude"
        writer.image(stem, reference, {"SkullStripped": False}, maps.B0_MAP.datatype)


def _as_fitted(arm: BtsArm, settings: Settings) -> BtsSettings:
    priors = arm.fitted.priors
    return {
        "Model": settings.model,
        "PriorsName": priors.name,
        "Priors": {
            name: {"centre": prior.centre, "width": prior.width}
            for name, prior in priors.of(settings.model).items()
        },
        "SeriesGain": settings.series_gain,
        "MotionCorrection": settings.motion_correction,
        "Pooling": settings.pooling,
        "Signals": "complex" if arm.bends else "magnitude",
        "Ringing": arm.ringing,
    }


def bts_sidecar(arm: BtsArm, anatomy: str, settings: Settings) -> dict[str, Any]:
    return arm.masks.sidecar | {
        "EstimationAlgorithm": "Maximum a posteriori, with a Laplace approximation for the SD",
        "EstimationReference": "Jang et al., MC BTS, doi:10.1002/mrm.70179, arXiv:2510.06022",
        "Settings": _as_fitted(arm, settings),
        "Assumptions": list(arm.scan.assumptions),
        "Sources": settings.sources(arm.scan.paths),
    }


def write_motion(arm: BtsArm, spin_echo: Motion | None, writer: Writer) -> bool:
    """Returns whether there was any estimate to write."""
    labels = [files.series.label for files in arm.files]
    labelled = zip([*labels, "spin echo"], [*arm.motions, spin_echo], strict=True)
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
