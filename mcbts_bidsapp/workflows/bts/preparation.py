"""The MC BTS scan up to the fit: its images become a corrected curve for each masked voxel."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ...estimation.bloch_siegert import TransmitField
from ...estimation.qmt.asymmetry import asymmetries, symmetric_factors
from ...estimation.qmt.priors import Priors, tissue_at
from ...estimation.qmt.status import Status
from ...estimation.qmt.three_pool import fit_three_pool
from ...imaging.adaptive_smoothing import Curves, smooth_adaptively
from ...imaging.corrections.b0 import Field
from ...imaging.corrections.fat import noise_beside_fat, without_beat
from ...imaging.corrections.gibbs import Spectrum, noise_left
from ...imaging.corrections.receive_field import receive_correction
from ...imaging.noise import noise_map
from ...imaging.registration.motion import Motion
from ...imaging.registration.rigid import can_register, register_rigidly
from ...imaging.volume import Volume
from ...inputs.scans import BtsScan, ScanSet, SeriesFiles
from ...physics.protocol import Protocol
from ...progress import stage
from ..masking import Masks, choose_masks
from ..settings import Settings
from .fields import bloch_siegert, read_phases, supplied_b1
from .images import Images, mean_over_echoes, read_series

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Prepared:
    scan: BtsScan
    files: list[SeriesFiles]  # the scan's series, and then those at the opposite offset
    protocol: Protocol  # of those that are fitted
    masks: Masks
    means: list[Volume]  # of each of the files, over its echoes
    reference: int
    motions: list[Motion | None]  # for each mean; None where it was not estimated
    shared_noise: float  # as in Spectrum
    ringing: str  # what was done about it
    transmit: TransmitField | None  # None where B1+ came from a map
    b1: np.ndarray
    field: Field | None  # as the scanner signs it
    curves: Curves
    receive_corrected: bool = False
    voxel_widths: tuple[float, ...] = (0, 0, 0)  # by which the loss in B0 gradients was corrected
    asymmetry: np.ndarray | None = None  # as measured, before it was corrected for
    line_centre: float | None = None  # of the restricted pool, in Hz
    line_centre_error: float = 0.0

    @property
    def placed(self) -> list[tuple[Volume, np.ndarray]]:
        """The images whose position is known, the reference first."""
        others = (
            (mean, motion.matrix)
            for index, (mean, motion) in enumerate(zip(self.means, self.motions, strict=True))
            if motion and index != self.reference
        )
        return [(self.means[self.reference], np.eye(4)), *others]


def prepare(scan_set: ScanSet, scan: BtsScan, settings: Settings) -> Prepared:
    priors, threads = settings.priors_for(settings.anatomy_of(scan_set)), settings.threads
    ready = _corrected(_read(scan_set, scan, settings), priors, settings.series_gain, threads)
    if settings.pooling == "off":
        return ready
    with stage("Pooling"):
        mask, compartments = ready.masks.fitted, ready.masks.compartments
        if settings.model == "paper" and not ready.masks.lesions:
            compartments = None  # cartilage is pooled across its layers
        pooled = smooth_adaptively(
            ready.curves, ready.protocol, mask, threads, compartments, settings.model
        )
    return replace(ready, curves=pooled)


def _read(scan_set: ScanSet, scan: BtsScan, settings: Settings) -> Prepared:
    threads, is_extended = settings.threads, settings.model == "extended"
    files = [*scan.series, *scan.opposites]
    protocol = Protocol(tuple(each.series for each in files))
    if not is_extended:  # it takes only B1+ from the opposite offset
        files, protocol = (
            [*scan.series, *([scan.pair.opposite] if scan.pair else [])],
            scan.protocol,
        )
    with stage("Reading the MC BTS images"):
        series, reference = read_series(files, threads)
        means = [mean_over_echoes(volume) for volume in series]
    with stage("Masking"):
        contrasts = [(each.series, mean) for each, mean in zip(scan.series, means, strict=False)]
        anatomy, source = settings.anatomy_of(scan_set), files[reference].paths[0]
        masks = choose_masks(means[reference], anatomy, scan_set, source, contrasts, threads)
    mask, outline, spectrum = masks.fitted, masks.outline, Spectrum()
    with stage("Estimating motion"):
        motions = _motions(files, means, reference, outline, settings)
    with stage("Estimating noise, filtering and realigning"):
        if is_extended:
            echo_times = files[reference].series.echo_times
            spectrum = Spectrum.of(series[reference], echo_times, outline.data)
        # A taper would carry marrow into thin cartilage. What rings is told by its signal instead.
        is_knee = is_extended and anatomy == "knee"
        taper = () if is_knee else spectrum.sharp
        images = Images(files, series, motions, mask, taper, threads)
        signals, unmoved = images.signals(len(protocol.series))
        if is_knee:
            sigma = noise_beside_fat(unmoved, protocol, mask, outline)
            signals = without_beat(signals, protocol)
        else:
            sigma = noise_map(unmoved, protocol, mask, outline) / noise_left(taper)
        del unmoved
    with stage("Step 1: B1+ and B0"):
        transmit = bloch_siegert(scan, images, outline) if scan.pair else None
        b1 = transmit.b1 if transmit else supplied_b1(scan, mask, outline)
        # In cartilage, fat's ringing bends the phase far more than any shift of the fast pool.
        field, across = (
            read_phases(images, protocol, signals, not is_knee) if is_extended else (None, None)
        )
    curves = Curves.unsmoothed(signals, sigma, b1, noise_left(taper), across)
    return Prepared(
        scan,
        files,
        protocol,
        masks,
        means,
        reference,
        motions,
        spectrum.shared_noise,
        _treatment_of_ringing(spectrum, is_knee),
        transmit,
        b1,
        field,
        curves,
    )


def _treatment_of_ringing(spectrum: Spectrum, is_knee: bool) -> str:
    if spectrum.filtered:
        return "filtered by the scanner"
    if is_knee:
        return "modelled"
    return "suppressed" if spectrum.sharp else "left"


def _corrected(ready: Prepared, priors: Priors, series_gain: float, threads: int) -> Prepared:
    """For motion through the receive field, the loss in B0 gradients, and MT asymmetry."""
    curves, protocol, masks, field = ready.curves, ready.protocol, ready.masks, ready.field

    def trial_fit(signals: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sigma, b1 = curves.floor[rows], curves.b1[rows]
        fit = fit_three_pool(signals, protocol, sigma, b1, priors, series_gain, threads)
        return np.where(fit.status < Status.AT_LIMIT, fit.values["m0"], np.nan), fit.cost

    series = zip(protocol.slices, ready.motions, strict=False)
    moved = [(points, motion) for points, motion in series if motion and motion.matters]
    if moved and masks.is_brain:
        factors = receive_correction(curves.signals, moved, masks.fitted, masks.outline, trial_fit)
        if factors is not None:
            log.info("Correcting %d series for their motion through the receive field", len(moved))
            curves.rescale(factors)
            ready = replace(ready, receive_corrected=True)
    if field and (widths := field.voxel_widths(curves.signals, protocol)).any():
        log.info("Correcting for the signal that B0 gradients cost")
        curves.rescale(1 / field.dephasing(widths, protocol))
        ready = replace(ready, voxel_widths=tuple(widths.round(2).tolist()))
    first = len(ready.scan.series)
    if (asymmetry := asymmetries(curves.signals, protocol, first)) is None:
        return ready
    factors, centre, error = symmetric_factors(
        curves.signals, protocol, first, tissue_at(priors.mean)
    )
    curves.rescale(factors)
    return replace(ready, asymmetry=asymmetry, line_centre=centre, line_centre_error=error)


def _motions(
    files: list[SeriesFiles],
    means: list[Volume],
    reference: int,
    outline: Volume,
    settings: Settings,
) -> list[Motion | None]:
    motions: list[Motion | None] = [None] * len(means)
    if settings.motion_correction == "off":
        return motions
    if not can_register(means[reference].grid):
        log.info("Motion is not corrected: there are too few slices to estimate it")
        return motions
    others = [index for index in range(len(means)) if index != reference]
    matrices = register_rigidly(
        [(means[reference], np.eye(4))],
        [means[index] for index in others],
        outline,
        settings.threads,
    )
    motions[reference] = Motion.of(np.eye(4), outline)
    for index, matrix in zip(others, matrices, strict=True):
        if matrix is None:
            log.warning(
                "The %s series could not be registered, and is used as it lies. Look at it.",
                files[index].series.label,
            )
        else:
            motions[index] = Motion.of(matrix, outline)
    return motions
