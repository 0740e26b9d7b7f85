"""One session of one simulated subject: its scans, their noise, and their files."""

from pathlib import Path
from typing import Any

import numpy as np

from ...formats.atomic import write_json, write_volume
from ...imaging.volume import Grid, Volume
from ...inputs.scans import Entities
from ...inputs.settings.protocol_file import sidecar_values
from ...physics.protocol import Series
from ..simulation import as_scanned
from .anatomy import Anatomy
from .encoding import filtered
from .fields import noise_gain, smooth_error
from .scanner import SPIN_ECHO_REPETITION, SPIN_ECHO_SPACING, View
from .scene import Physics, Scene
from .settings import PhantomSettings
from .subject import rigid_move
from .truth import write_labels, write_scene_truth, write_truth

DRIFT = 1.5  # Hz, by which the opposite offset's scan differs; with that effect, each series' SD
_NOISE_IN_STORED_UNITS = 2.5  # rounding to integers then adds under 1 % to it
_SAGITTAL = np.array([[0, 0, -1], [-1, 0, 0], [0, 1, 0]])
_AXIAL = np.diag([-1, 1, 1])


def centred_grid(
    anatomy: Anatomy, axes: np.ndarray, voxel_size: np.ndarray, shape: np.ndarray
) -> Grid:
    affine = np.eye(4)
    affine[:3, :3] = axes * voxel_size
    affine[:3, 3] = anatomy.centre - affine[:3, :3] @ (shape - 1) / 2
    x, y, z = (int(length) for length in shape)
    return Grid((x, y, z), affine)


class Visit:
    def __init__(
        self,
        root: Path,
        entities: Entities,
        physics: Physics,
        settings: PhantomSettings,
        seed: tuple[int, ...],
    ) -> None:
        self._root, self._entities, self._settings = root, entities, settings
        self._physics, self._anatomy = physics, physics.subject.anatomy
        # Each has its own stream, so that one effect does not change the others.
        self._rng = np.random.default_rng(seed)
        self._drifts = np.random.default_rng([*seed, 1])
        self._phase_errors = np.random.default_rng([*seed, 2])
        self._new_noise = np.random.default_rng([*seed, 3, settings.noise_seed or 0])
        self._moves: dict[str, np.ndarray] = {}

        usual = (1.0, 1.0, 3.0) if settings.anatomy == "knee" else (3.0,)
        self._voxel_size = np.broadcast_to(settings.resolution or usual, 3)
        shape = np.array(settings.matrix or np.ceil(self._anatomy.field_of_view / self._voxel_size))
        self._grid = centred_grid(self._anatomy, _SAGITTAL, self._voxel_size, shape)
        self._still = self._placed(np.eye(4))
        self._view = self._still.view if isinstance(self._still, Scene) else self._still

    def scan(self) -> None:
        settings, truth = self._settings, self._stem("derivatives/truth")
        self._scan_gradient_echoes()
        with_spin_echo = settings.spin_echo and settings.anatomy == "brain"
        spin_echo_view = self._scan_spin_echoes() if with_spin_echo else None
        if self._physics.protocol.is_ordinary:
            self._write_transmit_map()

        write_truth(truth, self._view, spin_echo_view, without_fluid="fluid" in settings.effects)
        if isinstance(self._still, Scene):
            write_scene_truth(truth, self._still)
        write_json(
            self._root / "sourcedata" / f"{self._entities.prefix}_motion.json",
            {name: matrix.tolist() for name, matrix in self._moves.items()},
        )
        if settings.anatomy == "knee":
            plates = {label: name for label, name in self._anatomy.label_names.items() if label > 1}
            write_labels(Path(f"{self._stem('derivatives/cartilage')}_dseg"), self._view, plates)

    def _placed(self, move: np.ndarray) -> View | Scene:
        if self._settings.is_ideal:
            return View.of(self._physics.subject, self._grid, move)
        return Scene(self._physics, self._grid, move)

    def _scan_gradient_echoes(self) -> None:
        protocol, settings = self._physics.protocol, self._settings
        paired, listed = protocol.paired_series, protocol.series
        dimmest = min(listed, key=lambda series: (bool(series.pulse), series.flip_angle))
        flips, names = sorted({series.flip_angle for series in listed}), set()
        for position, series in enumerate(as_scanned(protocol).series):
            is_opposite, placed = position == len(listed), self._still
            if settings.motion and series in (dimmest, paired):
                placed = self._placed(self._move(series.label))
            kind = f"flip-{flips.index(series.flip_angle) + 1}_mt-{'on' if series.pulse else 'off'}"
            acquisition = "btsneg" if is_opposite else "mt" if protocol.is_ordinary else "bts"
            if (acquisition, kind) in names:
                acquisition += str(position + 1)
            names.add((acquisition, kind))

            drift = -DRIFT * is_opposite
            if "drift" in settings.effects:
                drift = self._drifts.normal(0, DRIFT)
            in_pair = is_opposite or (series == paired and not protocol.is_ordinary)
            for echo, clean in enumerate(placed.gradient_echoes(series, drift), start=1):
                if isinstance(placed, Scene):
                    image = self._as_reconstructed(clean)
                else:
                    image = self._with_noise(clean, placed.body)
                name, sidecar = f"acq-{acquisition}_echo-{echo}_{kind}", _sidecar(series, echo)
                with_phase = in_pair or settings.has_all_phases
                self._write(name, "MPM", Volume(image, self._grid.affine), sidecar, with_phase)

    def _scan_spin_echoes(self) -> View:
        size = self._voxel_size.prod() ** (1 / 3) * np.array([1.15, 1.15, 1.35])
        usual = centred_grid(self._anatomy, _AXIAL, size, np.ceil((180, 220, 170) / size))
        grid = self._settings.spin_echo_grid or usual
        view = View.of(self._physics.subject, grid, self._move("spin echo"))
        for echo, clean in enumerate(view.spin_echoes(), start=1):
            sidecar = {
                "EchoTime": round(echo * SPIN_ECHO_SPACING, 9),
                "RepetitionTimeExcitation": SPIN_ECHO_REPETITION,
            }
            image = Volume(self._with_noise(clean, view.body), grid.affine)
            self._write(f"acq-grase_echo-{echo}", "MESE", image, sidecar)
        return view

    def _move(self, label: str) -> np.ndarray:
        motion = self._settings.motion
        self._moves[label] = rigid_move(self._anatomy.centre, motion, motion, self._rng)
        return self._moves[label]

    def _noise(self, count: int) -> np.ndarray:
        real, imaginary = self._rng.standard_normal((2, count), np.float32)
        if self._settings.noise_seed is not None:  # still drawn above, for the moves that follow
            real, imaginary = self._new_noise.standard_normal((2, count), np.float32)
        return np.asarray(self._settings.noise * (real + 1j * imaginary))

    def _with_noise(self, clean: np.ndarray, body: np.ndarray) -> np.ndarray:
        """An image whose background is zeroed, as many scanners leave it."""
        image = np.zeros(clean.shape, np.complex64)
        image[body] = clean[body] + self._noise(int(body.sum()))
        return image

    def _as_reconstructed(self, clean: np.ndarray) -> np.ndarray:
        settings, noise = self._settings, self._noise(clean.size).reshape(clean.shape)
        if "phase-error" in settings.effects:
            error = smooth_error(self._grid, self._view.body, self._phase_errors)
            clean = clean * np.exp(1j * settings.phase_error * error)
        if "uneven-noise" in settings.effects:
            noise *= noise_gain(self._grid)
        image = np.asarray(clean + noise)
        return filtered(image, settings.scanner_filter) if settings.scanner_filter else image

    def _stem(self, dataset: str = "", datatype: str = "anat") -> Path:
        return self._root / dataset / self._entities.folder / datatype / self._entities.prefix

    def _write_transmit_map(self) -> None:
        path = Path(f"{self._stem(datatype='fmap')}_TB1map")
        percent = self._view.image(100 * self._view.b1.astype(np.float32))
        write_volume(path.with_suffix(".nii.gz"), Volume(percent, self._grid.affine))
        write_json(path.with_suffix(".json"), {"Units": "percent"})

    def _write(
        self,
        name: str,
        suffix: str,
        image: Volume,
        sidecar: dict[str, Any],
        with_phase: bool = False,
    ) -> None:
        stored_m0 = _NOISE_IN_STORED_UNITS / np.clip(self._settings.noise, 2e-4, 2e-3)
        parts: dict[str, tuple[np.ndarray, dict[str, str]]] = {
            "_part-mag" if suffix == "MPM" else "": (np.abs(image.data) * stored_m0, {})
        }
        if with_phase:  # as Siemens stores it
            phase = self._settings.phase_sign * np.angle(image.data)
            steps = 2 * (np.rint(phase * 2048 / np.pi + 2048) % 4096) - 4096
            parts["_part-phase"] = (steps, {"Units": "arbitrary"})
        sidecar = {"MagneticFieldStrength": 3, "BodyPart": self._anatomy.body_part} | sidecar
        for part, (data, units) in parts.items():
            path = Path(f"{self._stem()}_{name}{part}_{suffix}")
            volume = image.with_data(np.rint(data).astype(np.int16))
            is_small = data.size < 200_000 and self._settings.is_ideal
            write_volume(path.with_suffix(".nii.gz"), volume, 9 if is_small else 1)
            write_json(path.with_suffix(".json"), sidecar | units)


def _sidecar(series: Series, echo: int) -> dict[str, Any]:
    values = sidecar_values(series) | {"EchoTime": series.echo_times[echo - 1]}
    if series.pulse:
        values["MTPulseShape"] = "GAUSSIAN" if series.pulse.is_before else "FERMI"
    if series.spoiling_increment is not None:
        values |= {"SpoilingState": True, "SpoilingType": "COMBINED"}
    return values
