"""The MC BTS scan's images, from their files to tables with a row per masked voxel."""

import logging
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...estimation.qmt.phase_residuals import split_phase, unit_vectors
from ...imaging.corrections.gibbs import drop_spikes, tapered
from ...imaging.registration.motion import Motion, realigned
from ...imaging.volume import Volume, bounding_box
from ...inputs.scans import Echo, SeriesFiles
from ...inputs.signals import load_magnitudes, load_phases, usable_phases
from ...parallel import thread_map

log = logging.getLogger(__name__)

_MARGIN = 8  # voxels that the taper and the interpolation reach


def read_series(files: list[SeriesFiles], threads: int) -> tuple[list[Volume], int]:
    """The magnitudes on the grid of the brightest baseline, and which of them that is."""
    reference = _brightest_baseline(files)

    def read(each: SeriesFiles) -> tuple[Volume, int]:
        series = load_magnitudes(each.echoes, files[reference].grid)
        return series, drop_spikes(series)

    series, spikes = zip(*thread_map(read, files, threads), strict=True)
    if any(spikes):
        log.info("%d isolated values far above all others are treated as missing", sum(spikes))
    return list(series), reference


def _brightest_baseline(series: list[SeriesFiles]) -> int:
    baselines = {index: files for index, files in enumerate(series) if not files.series.pulse}
    time = max(files.series.echo_times[0] for files in baselines.values())

    def brightness(index: int) -> float:
        files = baselines[index]
        echo = files.echoes[int(np.abs(np.subtract(files.series.echo_times, time)).argmin())]
        return float(np.nansum(load_magnitudes([echo], files.grid).data, dtype=float))

    return max(baselines, key=brightness)


def mean_over_echoes(series: Volume) -> Volume:
    """With 0 for what is unknown, and over the echoes that are known."""
    data = series.data
    mean = data.sum(axis=3) / data.shape[3]
    gaps = data[~np.isfinite(mean)]
    mean[~np.isfinite(mean)] = np.nansum(gaps, axis=1) / np.maximum(np.isfinite(gaps).sum(1), 1)
    return series.with_data(mean)


@dataclass(frozen=True)
class Images:
    files: list[SeriesFiles]
    magnitudes: list[Volume]
    motions: list[Motion | None]
    mask: Volume
    taper: tuple[int, ...]  # the axes along which ringing is suppressed
    threads: int
    _phases: dict[tuple[Echo, ...], Volume | None] = field(default_factory=dict)  # read already

    @cached_property
    def _box(self) -> tuple[slice, ...]:
        moved = max((motion.mean_displacement for motion in self.motions if motion), default=0)
        return bounding_box(
            self.mask.data, _MARGIN + int(3 * moved / min(self.mask.grid.voxel_size))
        )

    def signals(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The first `count` series' magnitudes side by side, and the same before any realigning."""

        def tables(index: int) -> tuple[np.ndarray, np.ndarray]:
            series, mask = self.magnitudes[index], self.mask
            if self.taper:
                series, mask = (
                    tapered(series.cropped(self._box), self.taper),
                    mask.cropped(self._box),
                )
            unmoved, motion = series.data[mask.data], self.motions[index]
            return realigned(
                series, mask, motion
            ) if motion and motion.matters else unmoved, unmoved

        moved, unmoved = zip(*thread_map(tables, range(count), self.threads), strict=True)
        return np.hstack(moved), np.hstack(unmoved)

    def complex_echoes(self, files: SeriesFiles, required: bool = True) -> np.ndarray:
        """Of some echoes of one of the series. NaN if their phase is bad, and not required."""
        index = next(i for i, each in enumerate(self.files) if files.echoes[0] in each.echoes)
        echoes = [self.files[index].echoes.index(echo) for echo in files.echoes]
        magnitudes, motion, where = self.magnitudes[index], self.motions[index], self.mask.data
        load = load_phases if required else usable_phases
        phase = self._phases[files.echoes] = load(files, self.mask.grid)
        if not phase:
            return np.full((where.sum(), len(echoes)), np.nan, np.complex64)
        if motion and motion.matters:
            both = magnitudes.with_data(magnitudes.data[..., echoes] * unit_vectors(phase.data))
            return realigned(both, self.mask, motion)
        return np.asarray(magnitudes.data[where][:, echoes] * unit_vectors(phase.data[where]))

    def phase(
        self, index: int, with_residuals: bool
    ) -> tuple[np.ndarray, np.ndarray | None] | None:
        """A series' phase: its slope in rad/s, and each echo's bend times its magnitude."""
        files, box = self.files[index], self._box
        if len(files.echoes) < 2:
            return None
        is_read = files.echoes in self._phases
        whole = self._phases.pop(files.echoes) if is_read else usable_phases(files, self.mask.grid)
        if not whole:
            return None
        phases = whole.cropped(box)
        *shape, echoes = phases.data.shape
        slope, bend = (
            phases.with_data(table.reshape(*shape, -1, order="F"))
            for table in split_phase(
                phases.data.reshape(-1, echoes, order="F"), files.series.echo_times
            )
        )
        # A slope may wrap from one voxel to the next, so it is not interpolated.
        slopes = realigned(slope, self.mask.cropped(box), self.motions[index], nearest=True)[:, 0]
        if not with_residuals:
            return slopes, None
        across = tapered(bend.with_data(bend.data * self.magnitudes[index].data[box]), self.taper)
        return slopes, realigned(across, self.mask.cropped(box), self.motions[index])
