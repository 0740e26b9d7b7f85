"""From corrected curves to the pools' maps: adaptive smoothing, the fit, and its errors."""

import logging
from dataclasses import dataclass

import numpy as np

from ...errors import DataError
from ...estimation.phase import unit_vectors
from ...estimation.qmt.ghosts import Ghosts, measure_ghosts, trial_residuals
from ...estimation.qmt.likelihood import model_error, with_model_error
from ...estimation.qmt.mean_errors import Averaging, MeanErrors
from ...estimation.qmt.phase_residuals import (
    ERROR_SMOOTHING,
    PhaseResiduals,
    correct_phase_residuals,
)
from ...estimation.qmt.quality import Fitted
from ...estimation.qmt.status import FAILED, Status
from ...estimation.qmt.three_pool import ThreePoolFit, fit_three_pool
from ...estimation.qmt.two_pool import restricted_fractions
from ...estimation.spatial import Lattice
from ...imaging.adaptive_smoothing import Curves, smooth_adaptively
from ...imaging.smoothing import MaskedSmoother
from ...inputs.scans import BtsScan
from ...outputs.record import Step
from ...progress import stage
from ..masking import Masks
from ..plan import Plan
from .corrections import Noise
from .fields import Fields

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PoolFit:
    """The two- and three-pool fits, with what they were given."""

    curves: Curves
    phase: PhaseResiduals | None  # None where magnitudes alone were fitted
    phase_sign: int  # -1 where the scanner's convention is the reverse of the model's
    fitted: Fitted
    errors: MeanErrors

    @property
    def fit(self) -> ThreePoolFit:
        """The maps' values and SDs, and each voxel's status."""
        return self.fitted.fit


def smooth(curves: Curves, masks: Masks, plan: Plan) -> Curves:
    """Average each voxel with the neighbours that agree with it, within its lesion or layer."""
    if Step.ADAPTIVE_SMOOTHING not in plan:
        return curves
    compartments = masks.compartments if Step.CARTILAGE_LAYERS in plan or masks.lesions else None
    plan.record(Step.ADAPTIVE_SMOOTHING)
    with stage("Adaptive smoothing"):
        return smooth_adaptively(
            curves, plan.protocol, masks.fitted, plan.threads, compartments, plan.model
        )


def fit_pools(curves: Curves, fields: Fields, noise: Noise, masks: Masks, plan: Plan) -> PoolFit:
    """Fit two pools and then three in each voxel, and flag those that are not to be trusted."""
    protocol, priors, gain, sigma = plan.protocol, plan.priors, plan.series_gain, curves.sigma
    steep = fields.b0.is_steep(protocol) if fields.b0 else np.zeros(len(fields.b1), bool)
    sign = fields.transmit.phase_sign if fields.transmit else -1  # unless the phase residuals tell
    if len(protocol.series) > len(plan.scan.series):
        plan.record(Step.OPPOSITE_OFFSET)
    if Step.MODEL_ERROR in plan:
        sigma = with_model_error(sigma, curves.signals, protocol)
        plan.record(Step.MODEL_ERROR, Share=model_error(protocol))
    if priors.allows_for_iron(plan.model):
        plan.record(Step.IRON)
    with stage("Steps 2 and 3: two and three pools", len(steep)) as progress:
        lattice = Lattice.of(masks.fitted.data)
        ghosts = _ghosts(curves, lattice, masks, plan) if Step.GHOSTS in plan else None
        phase = _phase_residuals(curves, sigma, ghosts, sign, steep, lattice, masks, plan)
        signals = curves.signals * unit_vectors(phase.residuals) if phase else curves.signals
        fit = fit_three_pool(
            *(signals, protocol, sigma, curves.b1, priors, gain, plan.threads),
            noise_floor=curves.floor,
            progress=progress,
            model=plan.model,
            ghosts=ghosts.levels() if ghosts and not ghosts.is_negligible else None,
        )
    _require_results(fit, plan.scan, fields.b1)
    fit.status[steep & ~np.isin(fit.status, (*FAILED, Status.MOSTLY_FLUID))] = Status.STEEP_FIELD
    if Step.FLAGS in plan:
        plan.record(Step.FLAGS)
    for name in ("m0", "twopool_m0"):  # each voxel has kept its own brightness
        fit.sd[name] = np.hypot(fit.sd[name], fit.values[name] * curves.scale_sd)

    fitted = Fitted(
        *(protocol, plan.model, priors, gain, bool(phase)),
        *(curves.signals, sigma, curves.floor, curves.b1, fit),
        ghosts=ghosts,
    )
    errors = _mean_errors(fitted, curves, fields, noise, masks, plan)
    return PoolFit(curves, phase, (phase and phase.sign) or sign, fitted, errors)


def _ghosts(curves: Curves, lattice: Lattice, masks: Masks, plan: Plan) -> Ghosts | None:
    if Step.ADAPTIVE_SMOOTHING not in plan:  # they are under the noise of single voxels
        curves = smooth_adaptively(
            curves, plan.protocol, masks.fitted, plan.threads, None, plan.model
        )
    signals, sigma, floor, b1 = (
        each[lattice.nodes] for each in (curves.signals, curves.sigma, curves.floor, curves.b1)
    )
    residuals, noise = trial_residuals(
        signals, sigma, floor, b1, plan.protocol, plan.priors, plan.series_gain, plan.threads
    )
    smooth = MaskedSmoother(masks.fitted, masks.outline)
    if ghosts := measure_ghosts(residuals, noise, curves.signals, plan.protocol, lattice, smooth):
        plan.record(Step.GHOSTS, Level=ghosts.quoted, Negligible=ghosts.is_negligible)
    return ghosts


def _phase_residuals(
    curves: Curves,
    sigma: np.ndarray,
    ghosts: Ghosts | None,
    usual_sign: int,
    steep: np.ndarray,
    lattice: Lattice,
    masks: Masks,
    plan: Plan,
) -> PhaseResiduals | None:
    if curves.quadrature is None:
        return None
    protocol, priors = plan.protocol, plan.priors
    with np.errstate(all="ignore"):
        snr, residuals = curves.signals / sigma[:, None], curves.quadrature / curves.signals
    fraction = restricted_fractions(snr, curves.b1, protocol, priors, plan.threads)
    fraction[steep] = np.nan
    smooth = MaskedSmoother(masks.fitted, masks.outline).fit_columns
    levels = ghosts.typical if ghosts else None
    found = correct_phase_residuals(
        residuals, snr, fraction, protocol, priors, usual_sign, smooth, lattice.parts, levels
    )
    if isinstance(found, str):
        log.warning("The magnitudes are fitted without the phase, since %s.", found)
        return None
    plan.record(Step.PHASE_RESIDUALS, Share=found.share)
    return found


def _mean_errors(
    fitted: Fitted, curves: Curves, fields: Fields, noise: Noise, masks: Masks, plan: Plan
) -> MeanErrors:
    smoothing, transmit = curves.smoothing, fields.transmit
    averaged = MaskedSmoother(masks.fitted, masks.outline).voxels_averaged
    line_centre_sd = plan.done.get(Step.MT_ASYMMETRY, {}).get("SD", 0.0)

    def averaging(voxels: np.ndarray) -> Averaging:
        count = smoothing.independent_count(voxels) if smoothing else len(voxels)
        b1_error = transmit.mean_error(averaged, voxels) if transmit else 0.0
        references = averaged(ERROR_SMOOTHING, len(voxels)) / 2  # about half of all voxels are
        ghosts = fitted.ghosts.independent_count(voxels) if fitted.ghosts else 1.0
        return Averaging(count, b1_error, count / references, line_centre_sd, ghosts)

    return MeanErrors(fitted, fitted.floor * np.sqrt(noise.shared), averaging)


def _require_results(fit: ThreePoolFit, scan: BtsScan, b1: np.ndarray) -> None:
    if not np.isin(fit.status, FAILED).all():
        return
    reason = Status(int(np.bincount(fit.status).argmax()))
    if reason == Status.IMPLAUSIBLE_B1:
        source = scan.pair.opposite.paths[-1] if scan.pair else scan.paths[-1]
        found = f"{100 * np.nanmedian(b1):.0f} %" if np.isfinite(b1).any() else "unknown"
        raise DataError(
            f"{source}: B1+ is implausible ({found}) in every voxel. Check the phase images, the "
            "sign of MTOffsetFrequency and MTPulseB1RMS, or that a TB1map lies on this subject."
        )
    raise DataError(
        f"{scan.series[0].paths[0].parent}: no voxel could be fitted ({reason.description}). "
        "Look for an empty or mislabelled series."
    )
