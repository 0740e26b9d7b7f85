"""Scanning a simulated study, and writing it as a BIDS dataset."""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...errors import CannotCreateError, UsageError
from ...formats.atomic import write_json, write_text, write_volume
from ...imaging.volume import Grid, Volume
from ...inputs.scans import Entities
from ...inputs.settings.protocol_file import sidecar_values
from ...outputs.derivatives.folder import BIDS_VERSION, make_folder
from ...physics.protocol import Series
from ..simulation import as_scanned
from . import scanner, signals
from .anatomy import OTHER, BodyModel
from .settings import PhantomSettings
from .signals import BlochModel, Scene
from .subject import Subject, View, draw_subject, rigid_move
from .truth import write_labels, write_spin_echo_truth, write_truth

__all__ = ["PhantomSettings", "centred_grid", "draw_subject", "write_phantom"]

log = logging.getLogger(__name__)

DRIFT = 1.5  # Hz, by which the opposite offset's scan differs; with that effect, each series' SD
SAGITTAL = np.array([[0, 0, -1], [-1, 0, 0], [0, 1, 0]])
_AXIAL = np.diag([-1, 1, 1])
_NOISE_IN_STORED_UNITS = 2.5  # rounding to integers then adds under 1 % to it


def write_phantom(root: Path, settings: PhantomSettings) -> None:
    """Simulates a study into a new folder, with its true maps in derivatives/truth."""
    subjects = start_study(root, settings)
    _describe(root, settings)
    rows = ["participant_id\tgroup"]
    for number, subject in enumerate(subjects, start=1):
        label = f"{number:02d}"
        log.info("Simulating sub-%s", label)
        rows.append(f"sub-{label}\t{'a' if number % 2 else 'b'}")
        model = BlochModel(subject, as_scanned(settings.scanned_protocol), settings.effects)
        still = _placed(model, settings, np.eye(4))
        for session in range(1, settings.sessions + 1):
            entities = Entities(label, str(session) if settings.sessions > 1 else None)
            seed = settings.seed, number, session
            _Session(root, entities, model, still, settings, seed).scan()
    write_text(root / "participants.tsv", "\n".join(rows) + "\n")


def start_study(root: Path, settings: PhantomSettings) -> list[Subject]:
    """Draws the subjects and makes the folder, once it is clear that both can be done."""
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise CannotCreateError(f"{root}: is not an empty folder. Name a new one.")
    try:
        subjects = [draw_subject(settings, number + 1) for number in range(settings.subjects)]
    except ValueError as error:
        raise UsageError(f"That tissue cannot be: {error}.") from error
    make_folder(root)
    return subjects


def centred_grid(
    anatomy: BodyModel, axes: np.ndarray, voxel_size: np.ndarray, shape: np.ndarray
) -> Grid:
    """A grid around the anatomy's centre. The columns of `axes` are its directions in RAS."""
    affine = np.eye(4)
    affine[:3, :3] = axes * voxel_size
    affine[:3, 3] = anatomy.centre - affine[:3, :3] @ (shape - 1) / 2
    x, y, z = (int(length) for length in shape)
    return Grid((x, y, z), affine)


def _voxel_size(settings: PhantomSettings) -> np.ndarray:
    usual = (1.0, 1.0, 3.0) if settings.anatomy == "knee" else (3.0,)
    return np.broadcast_to(settings.resolution or usual, 3)


def _placed(model: BlochModel, settings: PhantomSettings, move: np.ndarray) -> View | Scene:
    anatomy, voxel_size = model.subject.anatomy, _voxel_size(settings)
    shape = np.array(settings.matrix or np.ceil(anatomy.field_of_view / voxel_size))
    grid = centred_grid(anatomy, SAGITTAL, voxel_size, shape)
    return View.of(model.subject, grid, move) if settings.is_ideal else Scene(model, grid, move)


class _Session:
    """One visit of one subject: its scans, their noise, and their files."""

    def __init__(
        self,
        root: Path,
        entities: Entities,
        model: BlochModel,
        still: View | Scene,
        settings: PhantomSettings,
        seed: tuple[int, ...],
    ) -> None:
        self._root, self._entities, self._settings = root, entities, settings
        self._model, self._anatomy, self._grid = model, model.subject.anatomy, still.grid
        self._still, self._view = still, still.view if isinstance(still, Scene) else still
        # Each has its own stream, so that one effect does not change the others.
        self._rng = np.random.default_rng(seed)
        self._drifts = np.random.default_rng([*seed, 1])
        self._phase_errors = np.random.default_rng([*seed, 2])
        self._new_noise = np.random.default_rng([*seed, 3, settings.noise_seed or 0])
        self._breaths = np.random.default_rng([*seed, 4, settings.breathing_seed])
        self._moves: dict[str, np.ndarray] = {}

    def scan(self) -> None:
        settings, truth = self._settings, self._stem("derivatives/truth")
        self._scan_gradient_echoes()
        write_truth(truth, self._still, without_fluid="fluid" in settings.effects)
        if settings.anatomy == "knee":
            plates = {n: name for n, name in self._anatomy.label_names.items() if n != OTHER}
            write_labels(Path(f"{self._stem('derivatives/cartilage')}_dseg"), self._view, plates)
        elif settings.spin_echo:
            write_spin_echo_truth(truth, self._scan_spin_echoes())
        if settings.scanned_protocol.is_ordinary:
            percent = self._view.image(100 * self._view.b1.astype(np.float32))
            path = Path(f"{self._stem(datatype='fmap')}_TB1map")
            write_volume(path.with_suffix(".nii.gz"), Volume(percent, self._grid.affine))
            write_json(path.with_suffix(".json"), {"Units": "percent"})
        write_json(
            self._root / "sourcedata" / f"{self._entities.prefix}_motion.json",
            {name: matrix.tolist() for name, matrix in self._moves.items()},
        )

    def _scan_gradient_echoes(self) -> None:
        settings, protocol = self._settings, self._settings.scanned_protocol
        paired, listed = protocol.paired_series, protocol.series
        dimmest = min(listed, key=lambda series: (bool(series.pulse), series.flip_angle))
        flips, names = sorted({series.flip_angle for series in listed}), set()
        for position, series in enumerate(self._model.protocol.series):
            is_opposite, placed = position == len(listed), self._still
            if settings.motion and series in (dimmest, paired):
                placed = _placed(self._model, settings, self._move(series.label))
            kind = f"flip-{flips.index(series.flip_angle) + 1}_mt-{'on' if series.pulse else 'off'}"
            acquisition = "btsneg" if is_opposite else "mt" if protocol.is_ordinary else "bts"
            if (acquisition, kind) in names:
                acquisition += str(position + 1)
            names.add((acquisition, kind))

            drift = -DRIFT * is_opposite
            if "drift" in settings.effects:
                drift = self._drifts.normal(0, DRIFT)
            in_pair = is_opposite or (series == paired and not protocol.is_ordinary)
            for echo, image in enumerate(self._echoes(placed, series, drift), start=1):
                name = f"acq-{acquisition}_echo-{echo}_{kind}"
                volume = Volume(image, self._grid.affine)
                with_phase = in_pair or settings.has_all_phases
                self._write(name, "MPM", volume, _sidecar(series, echo), with_phase)

    def _echoes(self, placed: View | Scene, series: Series, drift: float) -> Iterator[np.ndarray]:
        """A series' complex images, as the scanner reconstructs them."""
        settings, grid = self._settings, self._grid
        if isinstance(placed, View):
            for image in signals.closed_form_echoes(placed, series, drift):
                yield self._with_noise(image, placed.body)
            return
        sizes = settings.breathing, settings.fidgeting
        lines = scanner.LineErrors.draw(grid, series.repetition_time, *sizes, self._breaths)
        pattern = scanner.breathing_pattern(grid, self._anatomy.centre)
        for echo, image in enumerate(placed.gradient_echoes(series, drift)):
            if any(sizes):
                image = lines.ghosted(image, grid, pattern, series.echo_times[echo])
            if settings.bipolar and echo % 2:
                image *= scanner.even_echo_factor(grid.shape[scanner.READOUT], settings.bipolar)
            if "phase-error" in settings.effects:
                error = scanner.smooth_error(grid, self._view.body, self._phase_errors)
                image = image * np.exp(1j * settings.phase_error * error)
            gain = scanner.noise_gain(grid) if "uneven-noise" in settings.effects else 1
            image = image + gain * self._noise(image.size).reshape(image.shape)
            name = settings.scanner_filter
            yield scanner.filtered(image, name) if name else image

    def _scan_spin_echoes(self) -> View:
        size = _voxel_size(self._settings).prod() ** (1 / 3) * np.array([1.15, 1.15, 1.35])
        usual = centred_grid(self._anatomy, _AXIAL, size, np.ceil((180, 220, 170) / size))
        grid = self._settings.spin_echo_grid or usual
        view = View.of(self._model.subject, grid, self._move("spin echo"))
        for echo, clean in enumerate(signals.spin_echoes(view), start=1):
            sidecar = {
                "EchoTime": round(echo * signals.SPIN_ECHO_SPACING, 9),
                "RepetitionTimeExcitation": signals.SPIN_ECHO_REPETITION,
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

    def _stem(self, dataset: str = "", datatype: str = "anat") -> Path:
        return self._root / dataset / self._entities.folder / datatype / self._entities.prefix

    def _write(
        self, name: str, suffix: str, image: Volume, sidecar: dict[str, Any], phase: bool = False
    ) -> None:
        stored_m0 = _NOISE_IN_STORED_UNITS / np.clip(self._settings.noise, 2e-4, 2e-3)
        parts: dict[str, tuple[np.ndarray, dict[str, str]]] = {
            "_part-mag" if suffix == "MPM" else "": (np.abs(image.data) * stored_m0, {})
        }
        if phase:  # as Siemens stores it
            angle = self._settings.phase_sign * np.angle(image.data)
            steps = 2 * (np.rint(angle * 2048 / np.pi + 2048) % 4096) - 4096
            parts["_part-phase"] = (steps, {"Units": "arbitrary"})
        sidecar = {"MagneticFieldStrength": 3, "BodyPart": self._anatomy.body_part} | sidecar
        for part, (data, units) in parts.items():
            path = Path(f"{self._stem()}_{name}{part}_{suffix}")
            volume = image.with_data(np.rint(data).astype(np.int16))
            is_small = data.size < 200_000 and isinstance(self._still, View)
            write_volume(path.with_suffix(".nii.gz"), volume, 9 if is_small else 1)
            write_json(path.with_suffix(".json"), sidecar | units)


def _sidecar(series: Series, echo: int) -> dict[str, Any]:
    values = sidecar_values(series) | {"EchoTime": series.echo_times[echo - 1]}
    if series.pulse:
        values["MTPulseShape"] = "GAUSSIAN" if series.pulse.is_before else "FERMI"
    if series.spoiling_increment is not None:
        values |= {"SpoilingState": True, "SpoilingType": "COMBINED"}
    return values


def write_readme(root: Path, settings: PhantomSettings, contents: str) -> None:
    """Says that the folder is simulated, how, what it holds, and whose anatomy it is."""
    effects = ", ".join(settings.all_effects)
    credit = (
        "\nThe anatomy derives from the ICBM 2009a nonlinear symmetric template (Fonov et al.\n"
        "2009, 2011), copyright 1993-2009 Louis Collins, McConnell Brain Imaging Centre,\n"
        "Montreal Neurological Institute, McGill University, as bundled with nilearn.\n"
    )
    write_text(
        root / "README",
        f"SIMULATED MC BTS {settings.anatomy} study\n\n"
        "No person was scanned: `mcbts-tools phantom` computed every image, with noise\n"
        f"of SD {settings.noise:g} M0, motion of {settings.motion:g} mm and degrees, and seed "
        f"{settings.seed}.\n{contents}\n"
        + (f"Its effects are: {effects}.\n" if effects else "")
        + (credit if settings.anatomy == "brain" else ""),
    )


def _describe(root: Path, settings: PhantomSettings) -> None:
    name = f"SIMULATED MC BTS {settings.anatomy} study"
    datasets = {"": (name, "raw"), "derivatives/truth": (f"{name}: true maps", "derivative")}
    if settings.anatomy == "knee":
        datasets["derivatives/cartilage"] = f"{name}: cartilage labels", "derivative"
    common = {
        "BIDSVersion": BIDS_VERSION,
        "GeneratedBy": [{"Name": "mcbts-tools phantom", "Version": __version__}],
    }
    for folder, (title, kind) in datasets.items():
        description = {"Name": title, "DatasetType": kind} | common
        write_json(root / folder / "dataset_description.json", description)
    ignored = "*_fractionmap.*\n" + ("" if settings.is_ideal else "*_shiftmap.*\n*_fieldmap.*\n")
    write_text(root / "derivatives" / "truth" / ".bidsignore", ignored)
    write_json(
        root / "participants.json", {"group": {"Description": "Subjects alternate between a and b"}}
    )
    write_readme(
        root, settings, "derivatives/truth holds the true maps, and sourcedata the true motion."
    )
