"""The MC BTS arm: the prepared scan, its fit, and what the regional tables take from it."""

from dataclasses import dataclass, replace

import numpy as np

from ...errors import DataError
from ...estimation.qmt.asymmetry import with_errors
from ...estimation.qmt.fitted import Fitted
from ...estimation.qmt.mean_errors import Averaging, MeanErrors
from ...estimation.qmt.phase_residuals import ERROR_SMOOTHING, PhaseResiduals, unit_vectors
from ...estimation.qmt.status import FAILED, Status
from ...estimation.qmt.three_pool import ThreePoolFit, fit_three_pool
from ...estimation.regional import Measured
from ...imaging.smoothing import MaskedSmoother
from ...inputs.scans import BtsScan, ScanSet
from ...progress import stage
from ..settings import Settings
from .fields import usable_phase_residuals
from .preparation import Prepared, prepare


@dataclass(frozen=True, kw_only=True)
class BtsArm(Prepared):
    b0: np.ndarray | None
    bends: PhaseResiduals | None
    fitted: Fitted
    errors: MeanErrors

    @property
    def fit(self) -> ThreePoolFit:
        return self.fitted.fit

    def measured(self) -> dict[str, Measured]:
        """The paper's fit leaves out only the voxels that failed."""
        fit, errors = self.fit, self.errors
        flagged = fit.status != Status.GOOD if self.fitted.model == "extended" else None

        def parameter(name: str) -> Measured:
            return Measured(
                fit.values[name],
                flagged,
                fit.data_share[name],
                lambda voxels: errors.of(voxels)[name].noise,
                lambda voxels: errors.of(voxels)[name].prior,
            )

        transmit, averaged = (
            self.transmit,
            MaskedSmoother(self.masks.fitted, self.masks.outline).voxels_averaged,
        )
        b1_error = (lambda at: transmit.mean_error(averaged, len(at))) if transmit else None
        found = {"b1": Measured(self.b1, se_noise=b1_error)}
        if self.asymmetry is not None:
            asymmetry = with_errors(self.asymmetry, len(self.scan.series), errors)
            found["mt_asymmetry"] = replace(asymmetry, flagged=flagged)
        return found | {name: parameter(name) for name in fit.values}


def fit_bts(scan_set: ScanSet, scan: BtsScan, settings: Settings) -> BtsArm:
    ready, threads = prepare(scan_set, scan, settings), settings.threads
    curves, protocol, field = ready.curves, ready.protocol, ready.field
    priors, gain = settings.priors_for(settings.anatomy_of(scan_set)), settings.series_gain
    steep = field.is_steep(protocol) if field else np.zeros(len(ready.b1), bool)
    sign = ready.transmit.phase_sign if ready.transmit else -1  # unless the bends tell
    with stage("Steps 2 and 3: two and three pools", len(steep)) as progress:
        bends = usable_phase_residuals(curves, protocol, priors, sign, steep, ready.masks, threads)
        signals = curves.signals * unit_vectors(bends.residuals) if bends else curves.signals
        fit = fit_three_pool(
            *(signals, protocol, curves.sigma, curves.b1, priors, gain, threads),
            noise_floor=curves.floor,
            progress=progress,
            model=settings.model,
        )
    _require_results(fit, scan, ready.b1)
    fit.status[steep & ~np.isin(fit.status, (*FAILED, Status.MOSTLY_FLUID))] = Status.STEEP_FIELD
    for name in ("m0", "twopool_m0"):  # each voxel has kept its own brightness
        fit.sd[name] = np.hypot(fit.sd[name], fit.values[name] * curves.scale_sd)

    fitted = Fitted(
        *(protocol, settings.model, priors, gain, bool(bends)),
        *(curves.signals, curves.sigma, curves.floor, curves.b1, fit),
    )
    return BtsArm(
        **vars(ready),
        b0=-((bends and bends.sign) or sign) * field.frequency if field else None,
        bends=bends,
        fitted=fitted,
        errors=_mean_errors(ready, fitted),
    )


def _mean_errors(ready: Prepared, fitted: Fitted) -> MeanErrors:
    pooling, transmit = ready.curves.smoothing, ready.transmit
    averaged = MaskedSmoother(ready.masks.fitted, ready.masks.outline).voxels_averaged

    def averaging(voxels: np.ndarray) -> Averaging:
        count = pooling.independent_count(voxels) if pooling else len(voxels)
        b1_error = transmit.mean_error(averaged, len(voxels)) if transmit else 0.0
        references = averaged(ERROR_SMOOTHING, len(voxels)) / 2  # about half of all voxels are
        return Averaging(count, b1_error, count / references, ready.line_centre_error)

    return MeanErrors(fitted, fitted.floor * np.sqrt(ready.shared_noise), averaging)


def _require_results(fit: ThreePoolFit, scan: BtsScan, b1: np.ndarray) -> None:
    if not np.isin(fit.status, FAILED).all():
        return
    reason = Status(int(np.bincount(fit.status).argmax()))
    if reason == Status.IMPLAUSIBLE_B1:
        source = scan.pair.opposite.paths[-1] if scan.pair else scan.b1_map
        found = f"{100 * np.nanmedian(b1):.0f} %" if np.isfinite(b1).any() else "unknown"
        raise DataError(
            f"{source}: B1+ is implausible ({found}) in every voxel. Check the phase images, the "
            "sign of MTOffsetFrequency and MTPulseB1RMS, or that a TB1map lies on this subject."
        )
    raise DataError(
        f"{scan.series[0].paths[0].parent}: no voxel could be fitted ({reason.description}). "
        "Look for an empty or mislabelled series."
    )
