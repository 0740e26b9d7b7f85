"""The MC BTS scan's images: loaded, masked and realigned, and read out at the masked voxels."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from ...estimation.phase import split_phase, unit_vectors
from ...imaging.corrections.bipolar import Alternation
from ...imaging.corrections.gibbs import drop_spikes, tapered
from ...imaging.registration.motion import Motion, realigned
from ...imaging.registration.rigid import can_register, register_rigidly
from ...imaging.volume import Volume, bounding_box
from ...inputs.scans import Echo, SeriesFiles
from ...inputs.signals import load_magnitudes, load_phases, usable_phases
from ...outputs.record import Step
from ...parallel import thread_map
from ...progress import stage
from ..masking import Masks, choose_masks
from ..plan import Plan

log = logging.getLogger(__name__)

_MARGIN = 8  # voxels that the taper and the interpolation reach


@dataclass(frozen=True)
class Alignment:
    """Where the head lay in each of the plan's series."""

    means: list[Volume]  # each series' magnitude, averaged over its echoes
    reference: int  # the brightest baseline, on whose grid and head position the maps lie
    motions: list[Motion | None]  # None where it was not estimated

    @property
    def placed(self) -> list[tuple[Volume, np.ndarray]]:
        """The means whose position is known, with their matrices. The reference comes first."""
        others = (
            (mean, motion.matrix)
            for index, (mean, motion) in enumerate(zip(self.means, self.motions, strict=True))
            if motion and index != self.reference
        )
        return [(self.means[self.reference], np.eye(4)), *others]


@dataclass(frozen=True)
class Images:
    """The plan's series. The methods give tables of (masked voxels, echoes), with motion undone."""

    files: tuple[SeriesFiles, ...]
    magnitudes: list[Volume]
    alignment: Alignment
    taper: tuple[int, ...] = ()  # the axes along which Gibbs ringing is to be suppressed
    elliptical: tuple[int, ...] = ()  # those of them over which the taper is radial
    alternation: Alternation | None = None  # a bipolar readout's, to be removed from the phase
    _phases: dict[tuple[Echo, ...], Volume | None] = field(default_factory=dict)  # read already

    def signals(self, index: int, mask: Volume) -> tuple[np.ndarray, np.ndarray]:
        """A series' tapered magnitudes, and the same before realigning, which shows the noise."""
        series, motion = self.magnitudes[index], self.alignment.motions[index]
        if self.taper:
            box = self._box(mask)
            series = tapered(series.cropped(box), self.taper, self.elliptical)
            mask = mask.cropped(box)
        unmoved = series.data[mask.data]
        return realigned(series, mask, motion) if motion and motion.matters else unmoved, unmoved

    def phases(self, files: SeriesFiles, required: bool = False) -> Volume | None:
        """A series' phase images, read once. None if they are absent or bad, and not `required`."""
        if files.echoes not in self._phases or (required and not self._phases[files.echoes]):
            phases = (load_phases if required else usable_phases)(files, self.magnitudes[0].grid)
            if phases and self.alternation:
                self.alternation.remove_from_phase(phases, files.series.echo_times)
            self._phases[files.echoes] = phases
        return self._phases[files.echoes]

    def without(self, alternation: Alternation) -> "Images":
        """These images, with a bipolar readout's phase removed as it is read."""
        return replace(self, alternation=alternation, _phases={})

    def complex_echoes(self, files: SeriesFiles, mask: Volume, required: bool = True) -> np.ndarray:
        """Some echoes of a series, untapered. NaN if their phase is bad, and not `required`."""
        index = next(i for i, each in enumerate(self.files) if files.echoes[0] in each.echoes)
        echoes = [self.files[index].echoes.index(echo) for echo in files.echoes]
        magnitudes, motion, where = self.magnitudes[index], self.alignment.motions[index], mask.data
        if not (phase := self.phases(files, required)):
            return np.full((where.sum(), len(echoes)), np.nan, np.complex64)
        if motion and motion.matters:
            both = magnitudes.with_data(magnitudes.data[..., echoes] * unit_vectors(phase.data))
            return realigned(both, mask, motion)
        return np.asarray(magnitudes.data[where][:, echoes] * unit_vectors(phase.data[where]))

    def phase_parts(
        self, index: int, mask: Volume, with_quadrature: bool
    ) -> tuple[np.ndarray, np.ndarray | None] | None:
        """A series' slope of phase in rad/s, and its magnitudes times their phase residuals."""
        files, motion, box = self.files[index], self.alignment.motions[index], self._box(mask)
        if len(files.echoes) < 2:
            return None
        whole = self.phases(files)
        del self._phases[files.echoes]  # this is its last use
        if not whole:
            return None
        phases, mask = whole.cropped(box), mask.cropped(box)
        *shape, echoes = phases.data.shape
        parts = split_phase(phases.data.reshape(-1, echoes, order="F"), files.series.echo_times)
        slope, residual = (phases.with_data(each.reshape(*shape, -1, order="F")) for each in parts)
        # A slope may wrap from one voxel to the next, so it is not interpolated.
        slopes = realigned(slope, mask, motion, nearest=True)[:, 0]
        if not with_quadrature:
            return slopes, None
        quadrature = residual.with_data(residual.data * self.magnitudes[index].data[box])
        return slopes, realigned(tapered(quadrature, self.taper, self.elliptical), mask, motion)

    def _box(self, mask: Volume) -> tuple[slice, ...]:
        moved = max((each.mean_displacement for each in self.alignment.motions if each), default=0)
        return bounding_box(mask.data, _MARGIN + int(3 * moved / min(mask.grid.voxel_size)))


def load_images(plan: Plan) -> Images:
    """The magnitudes, on the grid of the brightest baseline. Phase is read when it is needed."""
    with stage("Reading the MC BTS images"):
        files, reference = plan.series, _brightest_baseline(plan.series)

        def read(each: SeriesFiles) -> tuple[Volume, int]:
            series = load_magnitudes(each.echoes, files[reference].grid)
            return series, drop_spikes(series)

        magnitudes, spikes = zip(*thread_map(read, files, plan.threads), strict=True)
        if count := sum(spikes):
            log.info("%d isolated values far above all others are treated as missing", count)
        means = [mean_over_echoes(series) for series in magnitudes]
    return Images(files, list(magnitudes), Alignment(means, reference, [None] * len(files)))


def _brightest_baseline(series: tuple[SeriesFiles, ...]) -> int:
    baselines = {index: files for index, files in enumerate(series) if not files.series.pulse}
    time = max(files.series.echo_times[0] for files in baselines.values())

    def brightness(index: int) -> float:
        files = baselines[index]
        echo = files.echoes[int(np.abs(np.subtract(files.series.echo_times, time)).argmin())]
        return float(np.nansum(load_magnitudes([echo], files.grid).data, dtype=float))

    return max(baselines, key=brightness)


def mean_over_echoes(series: Volume) -> Volume:
    """The mean of each voxel's known echoes, or 0 where it has none."""
    data = series.data
    mean = data.sum(axis=3) / data.shape[3]
    gaps = data[~np.isfinite(mean)]
    mean[~np.isfinite(mean)] = np.nansum(gaps, axis=1) / np.maximum(np.isfinite(gaps).sum(1), 1)
    return series.with_data(mean)


def find_masks(images: Images, plan: Plan) -> Masks:
    """The voxels to fit, from the contrasts between the series or from the user's own mask."""
    means, reference = images.alignment.means, images.alignment.reference
    contrasts = list(zip(plan.scan.protocol.series, means, strict=False))
    with stage("Masking"):
        source = images.files[reference].paths[0]
        return choose_masks(
            means[reference], plan.anatomy.name, plan.scan_set, source, contrasts, plan.threads
        )


def realign(images: Images, masks: Masks, plan: Plan) -> Images:
    """Estimate each series' rigid motion. It is undone in one resampling, as voxels are read."""
    means, reference = images.alignment.means, images.alignment.reference
    if Step.REALIGNMENT not in plan:
        return images
    if not can_register(means[reference].grid):
        log.info("Motion is not corrected: there are too few slices to estimate it")
        return images
    with stage("Estimating motion"):
        others = [mean for index, mean in enumerate(means) if index != reference]
        matrices = register_rigidly(images.alignment.placed, others, masks.outline, plan.threads)
        matrices.insert(reference, np.eye(4))
        motions = [None if each is None else Motion.of(each, masks.outline) for each in matrices]
    for files, motion in zip(images.files, motions, strict=True):
        if not motion:
            log.warning(
                "The %s series could not be registered, and is used as it lies. Look at it.",
                files.series.label,
            )
    resampled = sum(motion.matters for motion in motions if motion)
    label = images.files[reference].series.label
    plan.record(Step.REALIGNMENT, Reference=label, Resampled=resampled)
    return replace(images, alignment=Alignment(means, reference, motions))
