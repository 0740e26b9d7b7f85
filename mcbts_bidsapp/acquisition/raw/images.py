"""From the raw series of one scan to complex images, streaming the lines in small pieces."""

import logging
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import fft

from ...errors import DataError
from ...parallel import for_each_chunk, thread_map
from . import coils
from .matching import RawSeries
from .navigator import FieldChanges
from .sense import Sampling, Unfolding

log = logging.getLogger(__name__)

MOST_BYTES = 1.5e9  # of compressed lines held at once; a larger series goes a few echoes at a time
_LINES_A_READ = 64  # about what the processor's cache holds
_FEWEST_NOISE_SAMPLES = 20  # for each channel; with fewer, whitening by them costs 2.5 % of SNR
_GAIN_CHANGE = 1.15  # the noise of one load and gain repeats far better
_LEAST_EXPLAINED = 0.9  # of the best series' share; a head that moved leaves it at 0.99


def sampling_of(series: RawSeries) -> Sampling:
    """The series' lines of k-space. Raises DataError if they cannot be unfolded."""
    sequence = series.sequence
    try:
        period = sequence.matrix[0] / _readout_step(series)
        if abs(period - round(period)) > 0.05:
            raise ValueError("the samples of its readout do not fit its matrix and FOV")
        sampling = Sampling.of(sequence.lines, sequence.matrix[1:])
    except ValueError as error:
        raise DataError(
            f"{sequence.path}: cannot be reconstructed: {error}. Leave it out of --sequence."
        ) from error
    if sampling.acceleration > series.channels:
        raise DataError(
            f"{series.file.path}: has {series.channels} coil channels, too few to unfold an "
            f"acceleration of {sampling.acceleration}. Scan with an array coil, or unaccelerated."
        )
    return sampling


class Reconstructor:
    """What all series of a scan share: noise, virtual coils and coil maps. Making it finds them.

    `mixing` (virtual coils, channels) prewhitens and compresses.
    With a noise scan, the images are in units of the noise that a fully sampled scan would have.
    """

    def __init__(
        self, series: Sequence[RawSeries], navigator: bool = True, threads: int = 1
    ) -> None:
        self.series, self.threads, self.matrix = series, threads, series[0].sequence.matrix
        self._unfolding: Unfolding | None = None
        self._corrections: dict[RawSeries, FieldChanges] = {}
        self.mixing = np.eye(series[0].channels, dtype=np.complex64)
        noise = self._noise_covariance()
        self.knows_noise = noise is not None
        if noise is not None:
            self.mixing = coils.whitening(noise).astype(np.complex64)
        self.mixing = (coils.compression(self._signal_covariance()) @ self.mixing).astype("c8")
        self.field_changes = {each: found for each in series if (found := self._navigate(each))}
        if navigator:
            self._corrections = self.field_changes
        self.maps = self._coil_maps()

    def unfolding(self, series: RawSeries) -> Unfolding:
        """The series' SENSE weights and g-factor. Series that are sampled alike share them."""
        last = self._unfolding
        if not (last and np.array_equal(last.sampling.lines, series.sequence.lines)):
            last = self._unfolding = None  # its memory is free before the next is made
            last = self._unfolding = Unfolding(sampling_of(series), self.maps, self.threads)
        return last

    def noise_map(self, series: RawSeries) -> np.ndarray:
        """The SD of the real or imaginary part of each voxel, if `knows_noise`."""
        return self.unfolding(series).noise * _noise_ratio(series, self.series[0])

    def images(
        self, series: RawSeries, progress: Callable[[float], None] = lambda share: None
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each echo's index and complex image (x, y, z). `progress` gets shares of the work."""
        lines, echoes = series.sequence.echoes.shape
        size = self.matrix[0] * lines * echoes * len(self.mixing) * 8
        for chosen in np.array_split(np.arange(echoes), min(int(size // MOST_BYTES) + 1, echoes)):
            images = self._unfolded(series, chosen, progress)
            yield from zip(chosen.tolist(), np.moveaxis(images, 3, 0), strict=True)

    def _unfolded(
        self, series: RawSeries, echoes: np.ndarray, progress: Callable[[float], None]
    ) -> np.ndarray:
        unfold, all_echoes = self.unfolding(series), series.sequence.echoes
        half = len(echoes) / all_echoes.shape[1] / 2
        data = self.read(series, all_echoes[:, echoes], lambda share: progress(share * half))
        images = np.empty((*self.matrix, len(echoes)), np.complex64)

        def unfold_slice(x: int) -> None:
            images[x] = unfold(x, data[x])
            progress(half / len(images))

        thread_map(unfold_slice, range(len(images)), self.threads)
        return images

    def read(
        self,
        series: RawSeries,
        readouts: np.ndarray,
        progress: Callable[[float], None] = lambda share: None,
    ) -> np.ndarray:
        """Readouts (TRs, echoes) as (x, TRs, echoes, coils): mixed, cropped and corrected."""
        sequence, size = series.sequence, self.matrix[0]
        played, x = sequence.readouts, np.arange(size) - size // 2
        start, step = (k[readouts[0], 0] * sequence.fov[0] for k in (played.k_start, played.k_step))
        period = round(size / abs(step[0]))
        places = np.outer(x, np.sign(step)).astype(int) % period
        # The first sample's place in k-space, and a scale that oversampling does not change.
        ramp = np.exp(-2j * np.pi * np.outer(x, start) / size) * size**0.5 / period
        changes = self._corrections.get(series)
        lines = np.searchsorted(sequence.echoes[:, 0], readouts[:, 0], side="right") - 1
        data = np.empty((size, *readouts.shape, len(self.mixing)), np.complex64)

        def read_part(part: slice) -> None:
            chosen = readouts[part]
            mixed = self.mixing @ series.file.read(series.rows[chosen.ravel()])
            profiles = fft.fft(mixed, period, overwrite_x=True).reshape(*chosen.shape, -1, period)
            phase = -played.phase[chosen][None]  # a phase in Pulseq turns the signal the other way
            if changes:
                turns = changes.field[:, lines[part], None] * played.echo_time[chosen]
                phase = phase - 2 * np.pi * turns
            factors = (ramp[:, None] * np.exp(1j * phase)).astype(np.complex64)
            cropped = np.moveaxis(profiles, (3, 1), (0, 1))[places, np.arange(len(step))]
            np.multiply(cropped.swapaxes(1, 2), factors[..., None], out=data[:, part])

        count, together = len(readouts), max(_LINES_A_READ // readouts.shape[1], 1)
        for_each_chunk(
            read_part, count, together, self.threads, lambda done: progress(done / count)
        )
        return data

    def _noise_covariance(self) -> np.ndarray | None:
        """Between the channels, as it is in the first series' lines once they are cropped."""
        found, counts = {}, []
        for each in (each for each in self.series if len(each.noise_rows)):
            spectra = fft.fft(each.file.read(each.noise_rows).astype(complex), norm="ortho")
            # The receiver's filter falls off in the oversampled part, which the image leaves out.
            share = _readout_step(each)
            kept = spectra[..., np.abs(fft.fftfreq(spectra.shape[2])) <= share / 2]
            samples = kept.swapaxes(0, 1).reshape(each.channels, -1)
            scale = _noise_level(self.series[0]) * _noise_dwell(each) / samples.shape[1]
            found[each] = samples @ samples.conj().T * scale
            counts.append(samples.shape[1])
        levels = np.sqrt([np.trace(each).real for each in found.values()])
        if sum(counts) < _FEWEST_NOISE_SAMPLES * self.series[0].channels or not levels.all():
            log.warning(
                "%s: has no usable noise scan. The coils are not prewhitened, and the fit will "
                "take the noise from the images.",
                self.series[0].file.path,
            )
            return None
        for each, ratio in zip(found, levels / np.median(levels), strict=True):
            if not 1 / _GAIN_CHANGE < ratio < _GAIN_CHANGE:
                log.warning(
                    "%s: its noise is %.2f times that of the other series. If the receiver's gain "
                    "changed, so did the signal, and the maps will be wrong.",
                    *(each.file.path, ratio),
                )
        return np.asarray(np.average(list(found.values()), axis=0, weights=counts))

    def _signal_covariance(self) -> np.ndarray:
        total = np.zeros((len(self.mixing),) * 2, complex)
        for each in self.series:
            samples = self._centre(each, 0).data.reshape(-1, len(total))
            if not samples.any():
                raise DataError(f"{each.file.path}: holds no signal. Repeat the series.")
            samples /= (size := np.abs(samples).max())  # squares of raw units may underflow
            total += (samples.T @ samples.conj()).astype(complex) * float(size) ** 2
        return total

    def _centre(self, series: RawSeries, echo: int) -> coils.Calibration:
        sequence = series.sequence
        central = coils.central_lines(sequence.lines)
        data = self.read(series, sequence.echoes[central, echo, None])
        return coils.Calibration(sequence.lines[central], data[:, :, 0])

    def _navigate(self, series: RawSeries) -> FieldChanges | None:
        if (navigators := series.sequence.navigators) is None:
            return None
        echo_time = float(series.sequence.readouts.echo_time[navigators[0]])
        return FieldChanges.measure(self.read(series, navigators[:, None])[:, :, 0], echo_time)

    def _coil_maps(self) -> coils.CoilMaps:
        kernels = {each: coils.kernel_for(each.sequence.lines, self.matrix) for each in self.series}
        usable = {each: kernel for each, kernel in kernels.items() if kernel is not None}
        if not usable:
            raise DataError(
                f"{self.series[0].sequence.path}: no series samples the centre of k-space fully, "
                "so the coils cannot be calibrated. Write the sequence with calibration lines."
            )
        # The series with the earliest echo has no Bloch-Siegert phase, and gives the maps theirs.
        order = sorted(usable, key=lambda each: each.sequence.series.echo_times[0])
        sequence, later = order[0].sequence, None
        times, steps = sequence.series.echo_times, sequence.readouts.k_step[sequence.echoes[0], 0]
        if len(alike := np.flatnonzero(steps * steps[0] > 0)) > 1:  # a reversed echo has a ramp
            later = self._centre(order[0], alike[1]), times[0] / (times[alike[1]] - times[0])
        calibrations = [self._centre(each, 0) for each in order]
        kernel = min(usable.values(), key=np.sum)
        maps = coils.estimate_maps(calibrations, kernel, self.matrix, later, self.threads)
        if problems := [
            f"{each.file.path}: the coil maps describe only {share:.0%} of its signal, and "
            f"{max(maps.explained):.0%} of another series'. The coil was changed or moved. Repeat "
            "the scan, or leave this series' .seq file out of --sequence."
            for each, share in zip(order, maps.explained, strict=True)
            if share < _LEAST_EXPLAINED * max(maps.explained)
        ]:
            raise DataError(*problems)
        return maps


def _readout_step(series: RawSeries) -> float:
    """From sample to sample, in cycles across the field of view: 0.5 for twofold oversampling."""
    sequence = series.sequence
    return float(abs(sequence.readouts.k_step[sequence.echoes[0, 0], 0] * sequence.fov[0]))


def _noise_dwell(series: RawSeries) -> float:
    """That of the noise scan: as the sequence plays it, or as the file says, or the echoes'."""
    readouts = series.sequence.readouts
    stated = series.file.lines.dwell[series.noise_rows[0]]
    played = readouts.dwell[readouts.is_noise]
    return float(played[0] if len(played) else stated or readouts.dwell[-1])


def _noise_level(series: RawSeries) -> float:
    """The variance in a cropped line, for samples whose variance times dwell time is 1."""
    sequence, first = series.sequence, series.sequence.echoes[0, 0]
    samples, dwell = sequence.readouts.samples[first], sequence.readouts.dwell[first]
    return float(samples * _readout_step(series) ** 2 / (sequence.matrix[0] * dwell))


def _noise_ratio(series: RawSeries, first: RawSeries) -> float:
    return float((_noise_level(series) / _noise_level(first)) ** 0.5)
