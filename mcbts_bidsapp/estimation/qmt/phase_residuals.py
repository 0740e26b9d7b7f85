"""Each series' phase residual, which measures the fast pool's shift, freed of smooth errors.

A straight line through a series' phases holds B0, drift, the coil and the Bloch-Siegert shift.
Dropping it costs the shift almost no precision. What is left is about 0.01 rad, as large as a
scanner's phase errors. Those are smooth in space, while the residual follows the myelin, so they
can be read off where there is little: in grey matter, or in muscle.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...physics.parameters import coordinates_in
from ...physics.protocol import Protocol
from ..phase import line_fit, phase_freedom
from .model import signal_jacobian
from .priors import Priors

ERROR_SMOOTHING = 15.0  # mm
_LEAST_FRACTION = 0.03  # restricted; below it a voxel is fluid or fat
_LEAST_CONTRAST = 1.25  # between the upper and the lower quartile of the restricted fraction
_REFERENCE_SHIFT = 0.3  # of the prior's centre: that of tissue with little myelin
_CLEAR_SHIFT = 1.0  # Hz
_MOST_ROUGHNESS = 2.0  # of the residuals that the shift cannot explain, in noise SDs
_FEWEST_VOXELS = 200


@dataclass(frozen=True)
class PhaseResiduals:
    residuals: np.ndarray  # radians, with the model's sign
    sign: int | None  # -1 where the scanner's convention is the reverse; None if they do not tell
    error: float  # the RMS of what was removed, in radians


def correct_phase_residuals(
    residuals: np.ndarray,
    snr: np.ndarray,
    fraction: np.ndarray,
    protocol: Protocol,
    priors: Priors,
    usual_sign: int,
    smooth: Callable[[np.ndarray, np.ndarray, float], np.ndarray],
) -> PhaseResiduals | str:
    """Or else why they cannot be used. `fraction` is the restricted one, or NaN to be ignored."""
    tissue = (fraction > _LEAST_FRACTION) & np.isfinite(residuals).all(axis=1)
    if tissue.sum() < _FEWEST_VOXELS:
        return "there is too little tissue to find its errors"
    low, middle, high = np.percentile(fraction[tissue], [25, 50, 75])
    has_contrast, centre = high > _LEAST_CONTRAST * low, priors.parameters["fast_shift"].centre
    reference = tissue & (fraction <= min(middle, (low + high) / 2)) if has_contrast else tissue
    expected = centre * (_REFERENCE_SHIFT if has_contrast else 1)

    typical = np.median(snr[tissue][:: tissue.sum() // 2000 + 1], axis=0)
    per_hertz = _residual_per_hertz(protocol, priors)
    measure = (
        per_hertz * typical**2 / ((per_hertz * typical) ** 2).sum()
    )  # from a residual to hertz

    def unexplained(residual: np.ndarray) -> np.ndarray:
        return np.asarray(residual - (residual @ measure)[..., None] * per_hertz)

    size = np.linalg.norm(np.where(tissue[:, None], residuals, 0) * typical, axis=1)
    reference &= size <= 2.5 * np.median(size[reference])  # not fat, and not vessels
    errors = smooth(residuals, reference, ERROR_SMOOTHING)
    left = residuals - errors
    some = np.flatnonzero(tissue)[:: tissue.sum() // 20_000 + 1]
    roughness = np.median(np.linalg.norm(unexplained(left[some]) * snr[some], axis=1))
    if (roughness := roughness / np.sqrt(phase_freedom(protocol))) > _MOST_ROUGHNESS:
        return f"its errors are not smooth, and leave {roughness:.1f} times the noise"

    # The reference's own shift is believed only where it stands far above the errors beside it.
    overall = residuals[reference].mean(axis=0, dtype=float)
    seen = overall @ measure
    error = np.linalg.norm(unexplained(overall) * typical) / np.linalg.norm(per_hertz * typical)
    contrast = np.median(left[tissue & (fraction >= high)] @ measure) if has_contrast else 0.0
    evidence = contrast if abs(contrast) > _CLEAR_SHIFT else seen * (abs(seen) > 4 * error + 1)
    sign = int(np.sign(evidence * centre)) or None
    surprise = (sign or usual_sign) * seen - expected
    shift = expected + surprise**5 / (surprise**4 + (4 * error) ** 4 + 1e-30)
    own = (shift * per_hertz).astype(np.float32)
    removed = (sign or usual_sign) * errors[some] - own
    return PhaseResiduals(
        np.nan_to_num((sign or usual_sign) * left + own, posinf=0, neginf=0),
        sign,
        float(np.sqrt(np.mean(removed**2))),
    )


def _residual_per_hertz(protocol: Protocol, priors: Priors) -> np.ndarray:
    jacobian = signal_jacobian(
        priors.means("extended")[None], protocol, np.ones(1), "extended", True
    )
    phases = jacobian[0, protocol.size :, coordinates_in("extended").index("fast_shift")]
    trains = zip(protocol.series, protocol.slices, strict=True)
    return np.concatenate([phases[at] @ line_fit(each.echo_times)[1] for each, at in trains])
