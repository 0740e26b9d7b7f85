"""Playing a sequence folder on a phantom.

A sample is the sum over voxels of magnetization × sensitivity × exp(2πi k·r), with r measured
from the centre of the field of view. As in Pulseq, phase rises where the frequency is higher.
"""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ....formats.atomic import write_json, write_text
from ....imaging.volume import Grid, bounding_box
from ....parallel import thread_map
from ....physics.protocol import Protocol
from .. import scanner
from ..anatomy import BodyModel
from ..dataset import DRIFT, start_study, write_readme
from ..settings import PhantomSettings
from ..signals import BlochModel, Scene
from ..subject import rigid_move
from ..truth import write_truth
from .coils import ReceiveArray
from .files import WRITERS, Prescription
from .playback import Playback, read_playbacks

log = logging.getLogger(__name__)

# Sagittal, in LPS: the readout x runs to the head, y to the back and z to the left.
_AXES = np.array([[0.0, 0, 1], [0, 1, 0], [1, 0, 0]])
_LPS = np.array([-1, -1, 1])  # from RAS, and back
_DRIFT_RATE = 1 / 60  # Hz/s within a series, with that effect: its SD
_SAME_K = 1e-3  # cycles a metre: a thousandth of a step, and more than the file's rounding
_AIR = 0.1  # of the brightest voxel: planes that stay below it hold only Gibbs ringing
_SAMPLE_SCALE = 1e-7  # a voxel of M0, so that samples are as small as a scanner's


def write_raw_phantom(
    root: Path, sequence: Path, settings: PhantomSettings, threads: int = 1
) -> None:
    """Simulates a raw file for each .seq into a new folder, and the true maps in its truth/."""
    playbacks = read_playbacks(sequence)
    (subject,) = start_study(root, settings)
    write_readme(root, settings, "truth/ holds the true maps, motion and changes of B0.")
    protocol = Protocol(tuple(each.series for each in playbacks))
    model = BlochModel(subject, protocol, settings.effects)
    grid = _covering_grid(subject.anatomy, playbacks[0])
    still = Scene(model, grid, np.eye(4), has_receive_field=False)
    first = np.array(grid.shape) // 2 - playbacks[0].matrix // 2
    imaged = tuple(map(slice, first, first + playbacks[0].matrix))
    still.view = replace(still.view, imaged=imaged)
    write_truth(root / "truth/sub-01/anat/sub-01", still, "fluid" in settings.effects)

    # Each has its own stream, so that one effect does not change the others.
    seeds = (0, 0, 0, settings.noise_seed or 0, settings.breathing_seed)
    fixed, drifts, phase_errors, noise, breaths = (
        np.random.default_rng([settings.seed, stream, seed]) for stream, seed in enumerate(seeds)
    )
    coils = ReceiveArray.around(still.view, settings.coils, fixed)
    pattern = scanner.breathing_pattern(grid, subject.anatomy.centre)
    dimmest = min(protocol.series, key=lambda series: (bool(series.pulse), series.flip_angle))
    moves, start = {}, 0.0
    for number, played in enumerate(playbacks, start=1):
        log.info("Playing %s (%d of %d)", played.name, number, len(playbacks))
        scene = still
        if settings.motion and played.series in (dimmest, protocol.paired_series):
            move = rigid_move(subject.anatomy.centre, settings.motion, settings.motion, fixed)
            scene = Scene(model, grid, move, has_receive_field=False)
            moves[played.name] = move.tolist()
        offset, rate = drifts.normal(0, (DRIFT, _DRIFT_RATE)) * ("drift" in settings.effects)
        images = np.conj(list(scene.gradient_echoes(played.series, float(offset))))
        for image in images if "phase-error" in settings.effects else ():
            error = scanner.smooth_error(grid, still.view.body, phase_errors)
            image *= np.exp(1j * settings.phase_error * error)

        changes = Changes.draw(played, settings, rate, breaths)
        write_text(root / "truth" / f"{played.name}.tsv", changes.table(played))
        signals = encode(images, coils.sensitivities, grid, played, changes, pattern, threads)
        size = settings.noise * np.sqrt(played.samples * played.matrix[1:].prod())
        chunks = _with_noise(signals, played, size * coils.noise_mixing, noise)
        centre, body_part = _LPS * subject.anatomy.centre, subject.anatomy.body_part
        setup = Prescription(centre, _AXES, settings.coils, body_part, number, start)
        WRITERS[settings.raw_format](root, played, setup, chunks)
        start += played.duration
    write_json(root / "truth" / "motion.json", moves)


def _covering_grid(anatomy: BodyModel, played: Playback) -> Grid:
    """The sequence's voxels, with more of them where the anatomy overhangs its field of view."""
    voxel = played.fov / played.matrix
    along_y, along_x, along_z = anatomy.field_of_view
    shape = np.maximum(played.matrix, np.ceil((along_x, along_y, along_z) / voxel).astype(int))
    affine = np.eye(4)
    affine[:3, :3] = (_AXES * _LPS).T * voxel
    affine[:3, 3] = anatomy.centre - affine[:3, :3] @ (shape // 2)
    x, y, z = shape.tolist()
    return Grid((x, y, z), affine)


@dataclass(frozen=True)
class Changes:
    """What differs from one TR of a series to the next. Arrays have a row for each TR."""

    breathing: np.ndarray  # Hz, where the breathing pattern is 1
    drift: np.ndarray  # Hz, everywhere
    shifts: np.ndarray  # mm, of the head along the sequence's x, y and z

    @classmethod
    def draw(
        cls, played: Playback, settings: PhantomSettings, drift: float, rng: np.random.Generator
    ) -> "Changes":
        """`drift` is in Hz/s. It and fidgeting count from the centre of k-space."""
        times, k = played.readouts["time"][:, 0], played.readouts["k"][:, 0]
        centre = int(np.abs(k[:, 1:]).sum(axis=1).argmin())
        trace = settings.breathing * scanner.breathing_trace(times, rng)
        walk = settings.fidgeting * scanner.random_walk(len(times), centre, rng).T
        return cls(trace, drift * (times - times[centre]), walk)

    def table(self, played: Playback) -> str:
        """As tab-separated text, with times in seconds from the start of the series."""
        columns = played.readouts["time"][:, 0], self.breathing, self.drift, *self.shifts.T
        rows = ("\t".join(f"{value:.4f}" for value in row) for row in zip(*columns, strict=True))
        return "\n".join(["time\tbreathing\tdrift\tx\ty\tz", *rows, ""])


def encode(
    images: np.ndarray,
    sensitivities: np.ndarray,
    grid: Grid,
    played: Playback,
    changes: Changes,
    pattern: np.ndarray,
    threads: int = 1,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The readouts of a few TRs at a time, and their samples: (readouts, channels, samples).

    `images` has one on the grid for each readout of a TR. The sum runs over y, z and x in turn, so
    TRs that share their ky share most of the work. Breathing's field, of the shape `pattern`, is
    exact in its mean over each plane across the readout, and of first order in what is left.
    """
    box = bounding_box(np.abs(images[0]) > _AIR * np.abs(images[0]).max(), margin=2)
    x, y, z = (
        1e-3 * size * (np.arange(length) - length // 2)[part]
        for size, length, part in zip(grid.voxel_size, grid.shape, box, strict=True)
    )
    images, pattern = images[:, *box], pattern[box]
    plane_means = np.average(pattern, axis=(1, 2), weights=np.abs(images[0]) + 1e-12)
    terms = [images]
    if changes.breathing.any():
        terms.append(images * (pattern - plane_means[:, None, None]))
    objects = np.ascontiguousarray(np.transpose(terms, (2, 4, 0, 1, 3)))  # x, z, term, echo, y
    coils = np.ascontiguousarray(sensitivities[box].swapaxes(1, 2))  # x, z, y, channel
    echo_times = np.array(played.series.echo_times)[:, None]

    def acquire(trs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        readouts = played.readouts[trs]
        kx, ky, kz = readouts["k"].T  # each by echo and TR
        kx = kx[:, :1] + readouts["step"][0][:, None] * np.arange(played.samples)  # echo, sample
        lines = _sum_over_planes(objects, coils, _wave(ky[:, :1] * y), _wave(kz[..., None] * z))

        breath = (echo_times * changes.breathing[trs])[..., None]  # in turns
        dx, dy, dz = 1e-3 * changes.shifts[trs].T
        uniform = echo_times * changes.drift[trs] + ky * dy + kz * dz
        uniform += readouts["phase"].T / (2 * np.pi)
        if len(terms) > 1:
            lines[0] += (2j * np.pi * breath[..., None]).astype(np.complex64) * lines[1]
        profiles = lines[0] * _wave(breath * plane_means + uniform[..., None])[..., None]

        samples = profiles.swapaxes(2, 3).reshape(len(kx), -1, len(x)) @ _wave(
            x[:, None] * kx[:, None]
        )
        samples = samples.reshape(*ky.shape, -1, played.samples)  # echo, TR, channel, sample
        samples *= _wave(kx[:, None] * dx[:, None])[:, :, None]
        return readouts.ravel(), samples.swapaxes(0, 1).reshape(readouts.size, -1, played.samples)

    is_new = np.abs(np.diff(played.readouts["k"][..., :2], axis=0)).max(axis=(1, 2)) > _SAME_K
    runs = np.split(np.arange(len(played.readouts)), 1 + np.flatnonzero(is_new))
    for first in range(0, len(runs), threads):
        yield from thread_map(acquire, runs[first : first + threads], threads)


def _sum_over_planes(
    objects: np.ndarray, coils: np.ndarray, along_y: np.ndarray, along_z: np.ndarray
) -> np.ndarray:
    """Shape (term, echo, TR, x, channel), for waves of shape (echo, y) and (echo, TR, z)."""
    x, z, terms, echoes, y = objects.shape
    summed = (objects * along_y).reshape(x, z, -1, y) @ coils
    summed = summed.reshape(x, z, terms, echoes, -1).transpose(2, 3, 1, 0, 4)
    lines = along_z @ summed.reshape(terms, echoes, z, -1)
    return np.asarray(lines.reshape(*lines.shape[:3], x, -1))


def _wave(turns: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(2j * np.pi * turns), np.complex64)


def _with_noise(
    signals: Iterator[tuple[np.ndarray, np.ndarray]],
    played: Playback,
    mixing: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The noise scans and then the signals, with noise and in the scanner's units."""
    mixing = mixing.astype(np.complex64)

    def received(readouts: np.ndarray, signal: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        shape = len(readouts), len(mixing), 2 * played.samples
        samples = mixing @ rng.standard_normal(shape, np.float32).view(np.complex64)
        samples += signal
        samples *= _SAMPLE_SCALE
        return readouts, samples

    yield received(played.noise_scans, 0.0)
    for readouts, signal in signals:
        yield received(readouts, signal)
