"""A finished three-pool fit, and the checks of it, each of which yields warnings."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...physics.bloch import Simulator
from ...physics.protocol import Protocol
from ..bloch_siegert import TransmitField
from .ghosts import GHOSTS_MATTER, QUOTED_AT, Ghosts
from .model import fitted_magnitudes
from .priors import Priors, tissue_at
from .status import FAILED, Status
from .three_pool import ThreePoolFit, fit_three_pool

CURVE_SAMPLE = 400  # voxels behind each mean curve
USUAL_B1 = (0.7, 1.3)  # of the median; a scanner's calibration is better than that
_MOST_B1_SCATTER = 0.15  # noise alone gives 0.02 at the paper's SNR
_MOST_SCALE = 0.02  # or twice the series' gain: no drift of a receiver is larger
_BRIGHTER = 1.03  # a pulsed series over its baseline, beyond what gains explain
# The relative changes by imperfect spoiling that are worth a warning.
_SPOILING_MATTERS = {"f_restricted": 0.01, "t1_slow": 0.05}


def evenly(voxels: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of these voxels, evenly spaced among them."""
    return voxels[:: len(voxels) // most + 1]


@dataclass(frozen=True)
class Fitted:
    """A finished fit beside what it was given. Arrays have an entry or a row per masked voxel."""

    protocol: Protocol
    model: str
    priors: Priors
    series_gain: float
    with_phase: bool
    signals: np.ndarray  # magnitudes
    sigma: np.ndarray
    floor: np.ndarray
    b1: np.ndarray
    fit: ThreePoolFit
    ghosts: Ghosts | None = None

    def values_at(self, voxels: np.ndarray) -> dict[str, np.ndarray]:
        """Every map's values at these voxels, by parameter."""
        return {name: values[voxels].astype(float) for name, values in self.fit.values.items()}

    def curves(self, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Measured and fitted, over M0, for an even sample of these voxels."""
        voxels = evenly(voxels[~np.isin(self.fit.status[voxels], FAILED)], CURVE_SAMPLE)
        if not len(voxels):
            unknown = np.full((1, self.protocol.size), np.nan)
            return unknown, unknown
        values = self.values_at(voxels)
        model = fitted_magnitudes(
            values, self.protocol, self.b1[voxels], self.floor[voxels], self.model, self.priors
        )
        return self.signals[voxels] / values["m0"][:, None], model / values["m0"][:, None]


def series_scales(measured: np.ndarray, fitted: np.ndarray, protocol: Protocol) -> list[float]:
    """How far each series lies above the model, in the median voxel."""
    return [
        float(np.median(measured[:, points].sum(axis=1) / fitted[:, points].sum(axis=1))) - 1
        for points in protocol.slices
    ]


def check_b1(median: float, transmit: TransmitField | None) -> Iterator[str]:
    """Warn of a B1+ whose median or scatter is implausible, or whose drift is unknown."""
    if not USUAL_B1[0] <= median <= USUAL_B1[1]:
        suspects = (
            "MTPulseB1RMS, MTPulseDuration and the phase's scale" if transmit else "the TB1map"
        )
        yield (
            f"B1+ is implausible: its median is {100 * median:.0f} % of nominal. Every map depends "
            f"on it, so check {suspects}."
        )
    if transmit and transmit.scatter > _MOST_B1_SCATTER:
        yield (
            f"B1+ is unreliable: single voxels scatter by {100 * transmit.scatter:.0f} % about the "
            "smooth field. Check that the phase images are raw and of the same coil combination."
        )
    if transmit and transmit.drift is None:
        yield (
            "The offset pair has phase at one echo only, so drift cannot be removed. 1 Hz of it "
            "moves B1+ by about 5 %."
        )


def check_scales(fitted: Fitted, scales: list[float], measured: np.ndarray) -> Iterator[str]:
    """Warn of series whose `series_scales`, or `measured` curves, suggest another image scaling."""
    protocol, worst = fitted.protocol, int(np.abs(scales).argmax())
    if abs(scales[worst]) > max(2 * fitted.series_gain, _MOST_SCALE):
        yield (
            f"The series' scales are implausible: the {protocol.series[worst].label} series is "
            f"{100 * scales[worst]:+.1f} % from the model, and the fit hides a part of any such "
            "error. Check that all series share one receiver gain and image scaling, and their "
            "FlipAngle."
        )
    typical = np.median(measured, axis=0)
    curves = [
        (each, typical[at]) for each, at in zip(protocol.series, protocol.slices, strict=True)
    ]
    for pulsed, saturated in (each for each in curves if each[0].pulse):
        for plain, unsaturated in (each for each in curves if not each[0].pulse):
            alike = plain.flip_angle == pulsed.flip_angle
            alike &= plain.repetition_time == pulsed.repetition_time
            expected = np.interp(pulsed.echo_times[0], plain.echo_times, unsaturated)
            if alike and saturated[0] > _BRIGHTER * expected:
                yield (
                    f"The series' scales are implausible: {pulsed.label} is brighter than its "
                    "baseline, which saturation cannot cause. Check MTState and the image scaling."
                )


def check_ghosts(ghosts: Ghosts | None, protocol: Protocol) -> Iterator[str]:
    """Warn of ghosts that limit the maps' precision."""
    if ghosts and ghosts.quoted > GHOSTS_MATTER:
        worst = int(ghosts.typical.argmax())
        yield (
            f"Ghosts, as from breathing or motion within a series, are {100 * ghosts.quoted:.1f} % "
            f"of the signal at a TE of {1000 * QUOTED_AT:g} ms, and most in the "
            f"{protocol.labels[worst]} series. The fit and its errors allow for them, but MWF and "
            "the slow T1 are less certain and lean more on their priors. A navigator echo, as "
            "`mcbts-tools sequence` writes, lets the import of raw data remove them."
        )


def check_voxels(shares: dict[Status, float]) -> Iterator[str]:
    """Warn where many voxels have a flag, from each status's share of the voxels."""
    for statuses, limit, what in (
        (FAILED, 0.05, "could not be fitted"),
        ((Status.POOR_FIT, Status.AT_LIMIT), 0.2, "are fitted poorly"),
        ((Status.LOW_SIGNAL,), 0.3, "have too little signal, and are mostly prior"),
        ((Status.STEEP_FIELD,), 0.2, "lie in too steep a B0 gradient; check the shim"),
    ):
        if (share := sum(shares[status] for status in statuses)) > limit:
            yield f"{100 * share:.0f} % of the voxels {what}. The status map shows where."


def check_spoiling(fitted: Fitted) -> Iterator[str]:
    """Warn of RF spoiling that biases the fit of the priors' own tissue, as simulated."""
    protocol, priors = fitted.protocol, fitted.priors
    is_stated = any(series.spoiling_increment is not None for series in protocol.series)
    if not is_stated or any(min(each.echo_times) < each.rf_end for each in protocol.series):
        return
    simulator = Simulator(tissue_at(priors.mean), step=1e-5)
    ideal = Protocol(tuple(replace(each, spoiling_increment=None) for each in protocol.series))
    signals = np.array([simulator.signal(each) for each in (ideal, protocol)])
    found = fit_three_pool(
        signals, protocol, 3e-4, 1.0, priors, fitted.series_gain, noise_floor=0, model=fitted.model
    ).values
    change = {name: found[name][1] / found[name][0] - 1 for name in _SPOILING_MATTERS}
    if not all(abs(change[name]) <= most for name, most in _SPOILING_MATTERS.items()):
        unknown = any(series.spoiling_moment is None for series in protocol.series)
        yield (
            "The RF spoiling that the sidecars describe is imperfect, and is not corrected for: "
            f"expect the restricted fraction to be off by {100 * change['f_restricted']:+.0f} % "
            f"and the slow T1 by {100 * change['t1_slow']:+.0f} %. "
            + (
                "That is with no help from diffusion: add SpoilingGradientMoment to the sidecars."
                if unknown
                else "The paper spoils with 169° and 0.51 mT·s/m."
            )
        )
