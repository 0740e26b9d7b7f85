"""Each series' phase residual, which measures the fast pool's shift, freed of smooth errors.

A straight line through a series' phases holds B0, drift, the coil and the Bloch-Siegert shift.
Dropping it costs the shift almost no precision. What is left is about 0.01 rad, as large as a
scanner's phase errors. Those are smooth in space, while the residual follows the myelin, so they
can be read off where there is little: in grey matter, or in muscle.
"""

from dataclasses import dataclass

import numpy as np

from ...physics.parameters import coordinates_in
from ...physics.protocol import Protocol
from ..phase import line_fit, phase_freedom
from ..spatial import Smoother, shrunk
from .likelihood import ghost_covariance
from .model import signal_jacobian
from .priors import Priors

ERROR_SMOOTHING = 15.0  # mm
_LEAST_FRACTION = 0.03  # restricted; below it a voxel is fluid or fat
_LEAST_CONTRAST = 1.25  # between the upper and the lower quartile of the restricted fraction
_REFERENCE_SHIFT = 0.3  # of the prior's centre: that of tissue with little myelin
_CLEAR_SHIFT = 1.0  # Hz; less does not tell the sign
_CLEAR = 4.0  # errors from the expected at which half of the reference's own shift is believed
_OUTLIER = 2.5  # times the median residual: fat, or a vessel
_MOST_ROUGHNESS = 2.0  # of the residuals that the shift cannot explain, over what is expected
_FEWEST_VOXELS, _SAMPLE = 200, 10_000


@dataclass(frozen=True)
class PhaseResiduals:
    """The corrected residuals, of shape (voxels, points)."""

    residuals: np.ndarray  # radians, with the model's sign
    sign: int | None  # -1 where the scanner's convention is the reverse; None if they do not tell
    error: float  # the RMS of what was removed, in radians
    share: float  # of the errors' variation across the sample, how much was removed


def correct_phase_residuals(
    residuals: np.ndarray,
    snr: np.ndarray,
    fraction: np.ndarray,
    protocol: Protocol,
    priors: Priors,
    usual_sign: int,
    smooth: Smoother,
    parts: np.ndarray,
    ghosts: np.ndarray | None = None,
) -> PhaseResiduals | str:
    """Remove smooth errors from residuals of shape (voxels, points), or say why they are unusable.

    `fraction` is each voxel's restricted one, or NaN to be ignored, and `parts` its part of the
    sample. `smooth` takes all columns at once. `ghosts` is each series' level, in 1/s.
    """
    tissue = (fraction > _LEAST_FRACTION) & np.isfinite(residuals).all(axis=1)
    if tissue.sum() < _FEWEST_VOXELS:
        return "there is too little tissue to find its errors"
    low, middle, high = np.percentile(fraction[tissue], [25, 50, 75])
    has_contrast, centre = high > _LEAST_CONTRAST * low, priors.parameters["fast_shift"].centre
    reference = tissue & (fraction <= min(middle, (low + high) / 2)) if has_contrast else tissue
    expected = centre * (_REFERENCE_SHIFT if has_contrast else 1)

    some = np.flatnonzero(tissue)[:: tissue.sum() // _SAMPLE + 1]
    typical, per_hertz = np.median(snr[some[::5]], axis=0), _residual_per_hertz(protocol, priors)
    to_hertz = per_hertz * typical**2 / ((per_hertz * typical) ** 2).sum()

    def unexplained(residual: np.ndarray) -> np.ndarray:
        return np.asarray(residual - (residual @ to_hertz)[..., None] * per_hertz)

    size = np.linalg.norm(np.where(tissue[:, None], residuals, 0) * typical, axis=1)
    reference &= size <= _OUTLIER * np.median(size[reference])
    overall = residuals[reference].mean(axis=0, dtype=float)
    errors, share = smooth(residuals, reference, ERROR_SMOOTHING) - overall.astype("f4"), 1.0
    if has_contrast:  # the field is applied as far as it predicts tissue that it has not seen
        unseen = some[fraction[some] >= high]
        unseen = unseen[size[unseen] <= _OUTLIER * np.median(size[unseen])]
        field, found = (each[unseen] * typical for each in (errors, residuals))
        field -= field.mean(axis=0)
        share = float(np.clip((field * found).sum() / ((field**2).sum() + 1e-30), 0, 1))
    errors = np.float32(share) * errors + overall.astype("f4")
    left = residuals - errors

    variance = snr[some] ** -2.0 + (0 if ghosts is None else _ghost_variance(protocol, ghosts))
    squares = np.median((unexplained(left[some]) ** 2 / variance).sum(axis=1))
    if (roughness := np.sqrt(squares / phase_freedom(protocol))) > _MOST_ROUGHNESS:
        return f"its errors are not smooth, and leave {roughness:.1f} times the noise"

    # The reference's own shift is believed only where it stands far above the errors beside it,
    # and above its variation between the parts.
    seen, shifts, where = overall @ to_hertz, residuals[reference] @ to_hertz, parts[reference]
    deviations = np.bincount(where, shifts - seen) / len(shifts)
    beside = np.linalg.norm(unexplained(overall) * typical) / np.linalg.norm(per_hertz * typical)
    doubtful = _CLEAR * float(np.hypot(beside, np.linalg.norm(deviations)))
    contrast = np.median(left[tissue & (fraction >= high)] @ to_hertz) if has_contrast else 0.0
    is_clear = abs(seen) > doubtful + _CLEAR_SHIFT
    evidence = contrast if abs(contrast) > _CLEAR_SHIFT else seen * is_clear
    sign = int(np.sign(evidence * centre)) or None
    shift = expected + shrunk((sign or usual_sign) * seen - expected, doubtful)
    own = (shift * per_hertz).astype(np.float32)
    removed = float(np.sqrt(np.mean(((sign or usual_sign) * errors[some] - own) ** 2)))
    corrected = np.nan_to_num((sign or usual_sign) * left + own, posinf=0, neginf=0)
    return PhaseResiduals(corrected, sign, removed, share)


def _ghost_variance(protocol: Protocol, levels: np.ndarray) -> np.ndarray:
    """What ghosts add to each point's residual."""
    variances = []
    for series, level in zip(protocol.series, levels, strict=True):
        rest = line_fit(series.echo_times)[1]
        variances.append(level**2 * np.diag(rest.T @ ghost_covariance(series.echo_times) @ rest))
    return np.concatenate(variances)


def _residual_per_hertz(protocol: Protocol, priors: Priors) -> np.ndarray:
    jacobian = signal_jacobian(
        priors.means("extended")[None], protocol, np.ones(1), "extended", True
    )
    phases = jacobian[0, protocol.size :, coordinates_in("extended").index("fast_shift")]
    trains = zip(protocol.series, protocol.slices, strict=True)
    return np.concatenate([phases[at] @ line_fit(each.echo_times)[1] for each, at in trains])
