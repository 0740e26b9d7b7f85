"""What sampling k-space does to an image: Gibbs ringing, filters, ghosts and errors of phase.

Images are sagittal. Their axes are the phase encoding, the readout from foot to head, and the
partition encoding.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft

from ...imaging.volume import Grid

READOUT = 1  # the axis
_ZERO_FILL_ACQUIRED = 0.7  # of k-space, along each in-plane axis
_PHASE_WAVELENGTHS = (np.inf, 400.0, 200.0, 133.0)  # mm
_BREATH, _BREATH_SPREAD, _DEPTH_SPREAD = 4.0, 0.2, 0.25  # s, and the relative SDs between breaths
_LUNGS = np.array([0.0, 20.0, -290.0])  # mm from mid-brain: the field doubles 60 mm below that
_EVEN_ECHO_GAIN = 0.02  # lost for each radian of the ramp


def averaged(fine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The mean of a finer image over each voxel of this shape."""
    for length in shape:
        fine = np.moveaxis(fine.reshape(length, -1, *fine.shape[1:]).mean(axis=1), 0, -1)
    return fine


def truncated(fine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """A finer image from as many points of k-space as this shape has: it rings, and wraps."""
    for length in shape:
        fine = np.tensordot(fine, _truncation(len(fine), length), (0, 0))  # the axes take turns
    return fine


@cache
def _truncation(fine: int, coarse: int) -> np.ndarray:
    def waves(length: int) -> np.ndarray:
        centres = (np.arange(length) + 0.5) / length
        return np.exp(2j * np.pi * np.outer(centres, fft.fftfreq(coarse, 1 / coarse)))

    return np.asarray(waves(fine).conj() @ waves(coarse).T / fine, np.complex64)


def filtered(image: np.ndarray, name: str) -> np.ndarray:
    """The image after one of the k-space FILTERS, which acts on its noise too."""
    spectrum = fft.fftn(image)
    for axis, length in enumerate(image.shape):
        radius = 2 * np.abs(fft.fftfreq(length))
        window = {
            "tukey": np.cos(np.pi * np.clip(radius - 0.5, 0, 0.5)) ** 2,
            "hamming": 0.54 + 0.46 * np.cos(np.pi * radius),
            "zero-fill": (radius <= _ZERO_FILL_ACQUIRED) | (axis == 2),
        }[name]
        spectrum *= window.reshape(-1, *(1,) * (image.ndim - axis - 1))
    return np.asarray(fft.ifftn(spectrum))


def noise_gain(grid: Grid) -> np.ndarray:
    """A g-factor: 1.4 in the middle of the field of view, and 0.8 far from it."""
    x, y, z = (np.exp(-((axis / 65) ** 2)) for axis in _axes(grid))
    return np.asarray(0.8 + 0.6 * x[:, None, None] * y[:, None] * z, np.float32)


def smooth_error(grid: Grid, body: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random image of long waves, with an RMS of 1 over the mask `body`."""
    field = rng.standard_normal((len(_PHASE_WAVELENGTHS),) * 3)
    for axis in _axes(grid):
        waves = np.cos(2 * np.pi * np.outer(np.reciprocal(_PHASE_WAVELENGTHS), axis + 100))
        field = np.tensordot(field, waves / np.arange(1, len(waves) + 1)[:, None], (0, 0))
    return np.asarray(field / np.sqrt(np.mean(field[body] ** 2)), np.float32)


def _axes(grid: Grid) -> list[np.ndarray]:
    """The voxels' places along each axis, in mm from the middle."""
    sizes = zip(grid.shape, grid.voxel_size, strict=True)
    return [(np.arange(length) - (length - 1) / 2) * size for length, size in sizes]


def even_echo_factor(length: int, ramp: float) -> np.ndarray:
    """What a bipolar readout multiplies even echoes by, shape (length, 1).

    A gradient delay gives a phase of ±`ramp` radians at the readout's ends. Eddy currents add an
    offset and a curvature, and the receiver's uneven passband another gain.
    """
    along = np.linspace(-1, 1, length)[:, None]
    phase = ramp * (0.1 + along + 0.3 * along**2)
    return np.asarray((1 - _EVEN_ECHO_GAIN * ramp) * np.exp(1j * phase))


def breathing_trace(times: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Between about -1 and 1, at rising times in s. Each breath has its own length and depth."""
    count = int(3 * np.ptp(times) / _BREATH) + 4
    lengths, depths = np.exp(rng.normal(0, [[_BREATH_SPREAD], [_DEPTH_SPREAD]], (2, count)))
    ends = times[0] + _BREATH * (np.cumsum(lengths) - lengths[0] - rng.uniform() * lengths[1])
    breaths = np.interp(times, ends, np.arange(count))
    return np.asarray(depths[breaths.astype(int)] * np.sin(2 * np.pi * breaths))


def random_walk(steps: int, origin: int, rng: np.random.Generator) -> np.ndarray:
    """Shape (3, steps), with an SD of 1 from end to end. It passes 0 at the step `origin`.

    That step should read the centre of k-space, which puts the head where the true maps have it.
    """
    walk = rng.standard_normal((3, steps)).cumsum(axis=1) / np.sqrt(steps)
    return np.asarray(walk - walk[:, [origin]])


def breathing_pattern(grid: Grid, centre: tuple[float, float, float]) -> np.ndarray:
    """How breathing's change of B0 varies over a grid: as the lungs' dipole, and 1 at `centre`."""

    def dipole(points: np.ndarray) -> np.ndarray:
        away = points - centre - _LUNGS
        square = (away**2).sum(axis=1)
        return np.asarray((3 * away[:, 2] ** 2 - square) / square**2.5)

    pattern = dipole(grid.points()) / dipole(np.array([centre]))
    return np.asarray(pattern.reshape(grid.shape), np.float32)


@dataclass(frozen=True)
class LineErrors:
    """B0 and the head's position during each k-space line of one series.

    Arrays have the shape (phase encodings, 1, partitions), in the FFT's order.
    """

    field: np.ndarray  # Hz, where the breathing pattern is 1
    shifts: np.ndarray  # mm along each of the grid's axes, which come first

    @classmethod
    def draw(
        cls,
        grid: Grid,
        repetition_time: float,
        breathing: float,
        fidgeting: float,
        rng: np.random.Generator,
    ) -> "LineErrors":
        """For lines in linear order, partition by partition. See PhantomSettings for the sizes."""
        lines, _, partitions = grid.shape
        turn = fft.ifftshift(np.arange(lines * partitions).reshape(partitions, 1, lines).T)
        trace = breathing * breathing_trace(repetition_time * np.arange(turn.size), rng)
        return cls(trace[turn], fidgeting * random_walk(turn.size, turn[0, 0, 0], rng)[:, turn])

    def ghosted(self, image: np.ndarray, grid: Grid, pattern: np.ndarray, te: float) -> np.ndarray:
        """The image as it is reconstructed from such lines, at an echo time in seconds."""
        # exp(phase × pattern) as a series, so that each term is one transform of the whole image.
        phase = (-2j * np.pi * te * self.field).astype(np.complex64)
        largest = float(np.abs(phase).max() * np.abs(pattern).max())
        spectrum, factor, bound, order = fft.fftn(image), np.ones_like(phase), largest, 1
        while bound > 1e-4:
            image, factor = image * pattern, factor * phase / order
            spectrum += factor * fft.fftn(image)
            order += 1
            bound *= largest / order
        if self.shifts.any():
            waves = np.ix_(*map(fft.fftfreq, grid.shape, grid.voxel_size))
            turns = sum(wave * shift for wave, shift in zip(waves, self.shifts, strict=True))
            spectrum *= np.exp(-2j * np.pi * np.asarray(turns, np.float32))
        return np.asarray(fft.ifftn(spectrum))
