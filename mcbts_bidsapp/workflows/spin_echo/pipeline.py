"""The spin-echo scan, from its images to its T2 spectra."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...errors import DataError
from ...estimation.regional import Measured
from ...estimation.t2.echo_train import EchoTrain
from ...estimation.t2.inversion import Inversion
from ...estimation.t2.myelin_limits import protocol_limits
from ...estimation.t2.spectrum import T2SpectrumFit
from ...estimation.t2.spin_echo import SpinEchoFit, SpinEchoStatus, fit_scan, warn_of
from ...imaging.registration.motion import Motion
from ...imaging.registration.rigid import can_register, register_rigidly
from ...imaging.sampling import Interpolation, onto, voxels_sharing_noise
from ...imaging.smoothing import MaskedSmoother, smoothed
from ...imaging.volume import Volume, transformed
from ...inputs.scans import SpinEchoScan
from ...inputs.signals import load_magnitudes
from ...outputs.derivatives.maps import NNLS_MAPS
from ...outputs.record import Step
from ...parallel import Progress, SpareTime
from ...progress import stage
from ..bts.images import Alignment, mean_over_echoes
from ..masking import Masks, choose_masks
from ..plan import Plan

log = logging.getLogger(__name__)

_FIELDS = {
    "mwf_nnls": "mwf",
    "t2_myelin_nnls": "t2_myelin",
    "t2_intra_extra_nnls": "t2_intra_extra",
    "f_free_nnls": "free_water_fraction",
    "t2_nnls": "t2_single",
    "angle_nnls": "refocusing_angle",
    "lambda_nnls": "regularization_weight",
    "residual_nnls": "residual",
}
SPECTRUM_MAPS = tuple(name for name in NNLS_MAPS if name != "t2_nnls")  # they need the windows


@dataclass(frozen=True)
class SpinEchoArm:
    """A fitted spin-echo scan. Its arrays have an entry per voxel of `masks.fitted`."""

    plan: Plan
    scan: SpinEchoScan
    masks: Masks
    reference: Volume
    motion: Motion | None  # from the MC BTS maps, where that was estimated
    result: SpinEchoFit
    target: Volume | None  # the mask of the MC BTS maps

    @property
    def fit(self) -> T2SpectrumFit:
        """The spectra, and the values that come from them."""
        return self.result.spectra

    @property
    def matrix(self) -> np.ndarray:
        """From the points of the MC BTS maps to this scan's, in mm."""
        return self.motion.matrix if self.motion else np.eye(4)

    @cached_property
    def moved(self) -> Interpolation:
        """Trilinear interpolation to the MC BTS maps, if any: splines would ring on noise."""
        if self.target is None:
            return Interpolation.unmoved(len(self.fit.mwf))
        points = transformed(self.matrix, self.target.grid.points(self.target.data))
        return Interpolation.of(self.masks.fitted, points)

    def values(self, name: str) -> np.ndarray:
        """A parameter of the regional table, at this scan's own voxels."""
        return np.asarray(getattr(self.fit, _FIELDS[name]))

    def measured(self) -> dict[str, Measured]:
        """Each tabulated parameter with its errors, at the MC BTS voxels or else its own."""
        result, moved = self.result, self.moved
        flagged = moved.weights @ (result.status != SpinEchoStatus.GOOD) >= 0.5
        share = np.nan_to_num(moved(result.data_share()))
        sharing = voxels_sharing_noise(result.noise_sample, self.masks.fitted)

        def measure(name: str) -> Measured:
            field, values = _FIELDS[name], moved(self.values(name))
            sd = np.where(np.isfinite(self.values(name)), self.fit.sd[field], np.nan)
            return Measured(
                values,
                flagged,
                data_share=share if name in SPECTRUM_MAPS else None,
                se_noise=partial(moved.error_of_mean, sd, sharing=sharing),
                se_prior=result.choice.error_of_mean(field, values) if result.choice else None,
            )

        return {name: measure(name) for name in NNLS_MAPS}


class SpinEchoFitter:
    """Fits a scan set's spin-echo scan, if it has one, in the spare time of its MC BTS fit."""

    def __init__(self, plan: Plan, spare: SpareTime) -> None:
        self._plan, self._spare, self._early = plan, spare, list[int]()
        self._progress: Progress = self._early.append
        self._finish: Callable[[], SpinEchoArm] | None = None

    def start(self, bts_masks: Masks | None = None, alignment: Alignment | None = None) -> None:
        """Read, place and mask the scan, by the MC BTS scan's masks and series if there are any."""
        plan, scan, threads = self._plan, self._plan.scan_set.spin_echo, self._plan.threads
        if not scan:
            return
        with stage("Reading the spin-echo images"):
            series = load_magnitudes(scan.echoes, scan.grid, threads)
            reference = mean_over_echoes(series.with_data(series.data[..., :4]))
        with stage("Placing and masking the spin-echo scan"):
            motion = None
            if bts_masks and alignment:
                motion = _place(reference, bts_masks.outline, alignment, threads)
            if bts_masks and motion and bts_masks.kind != "foreground":
                masks = _carried_over(bts_masks, motion, reference)
            else:
                masks = choose_masks(reference, plan.anatomy.name, plan.scan_set, scan.paths[0])
            decays = series.data[masks.fitted.data]
        if not len(decays):
            raise _no_decay(scan)
        fit = partial(_fit, decays, scan, masks.fitted, plan, lambda count: self._progress(count))
        wait, target = self._spare.start(fit), bts_masks.fitted if bts_masks else None

        def finish() -> SpinEchoArm:
            with stage("T2 spectra", int(masks.fitted.data.sum())) as self._progress:
                self._progress(sum(self._early))
                result = wait()
            warn_of(result)
            return SpinEchoArm(plan, scan, masks, reference, motion, result, target)

        self._finish = finish

    def finish(self) -> SpinEchoArm | None:
        """The fitted scan. It is started now if no MC BTS fit has done so."""
        if not self._finish:
            self.start()
        finish, self._finish = self._finish, None  # which lets go of the decays
        return finish() if finish else None


def _fit(
    decays: np.ndarray, scan: SpinEchoScan, mask: Volume, plan: Plan, progress: Progress
) -> SpinEchoFit:
    times = [number * scan.echo_spacing for number in scan.echo_numbers]
    limits = protocol_limits(times, scan.field_strength, plan.anatomy, plan.spectrum)
    is_sliced = scan.is_2d or bool(set(scan.slice_profile) - {"RefocusingFlipAngle"})
    if is_sliced and Step.SLICE_PROFILE not in plan:
        limits.append("the scan is 2D, and --model paper leaves out its slice profile")
    profile = scan.slice_profile if is_sliced and Step.SLICE_PROFILE in plan else None
    train, smooth = EchoTrain(scan.echo_spacing, scan.echo_numbers), MaskedSmoother(mask)
    inversion = Inversion(train, plan.spectrum, has_floor=Step.RICIAN_FLOOR in plan)
    result = fit_scan(decays, inversion, profile, limits, smooth, plan.threads, progress)
    if np.isnan(result.spectra.t2_single).all():
        raise _no_decay(scan)
    return result


def _no_decay(scan: SpinEchoScan) -> DataError:
    return DataError(
        f"{scan.paths[0]}: no voxel of its scan has a usable decay. Look at its echoes."
    )


def _place(reference: Volume, outline: Volume, bts: Alignment, threads: int) -> Motion | None:
    if can_register(reference.grid) and can_register(outline.grid):
        (matrix,) = register_rigidly(bts.placed, [reference], outline, threads)
        if matrix is not None:
            return Motion.of(matrix, outline)
    overlap = reference.grid.holds(outline.grid.points(outline.data)).mean()
    log.warning(
        "The spin-echo scan could not be registered to the MC BTS scan, so the two are compared "
        "as their headers place them (%.0f %% overlap).",
        100 * overlap,
    )
    return None


def _carried_over(masks: Masks, motion: Motion, reference: Volume) -> Masks:
    """A little generously, so that every MC BTS voxel has spin-echo voxels around it."""

    def moved(mask: Volume) -> Volume:
        soft = smoothed(Volume(mask.data, motion.matrix @ mask.affine), 0.3 * mask.grid.voxel_size)
        return reference.with_data(onto(soft, reference.grid).data > 0.25)

    fitted, is_whole = moved(masks.fitted), np.array_equal(masks.fitted.data, masks.outline.data)
    return Masks(fitted, masks.kind, fitted if is_whole else moved(masks.outline), masks.is_brain)
