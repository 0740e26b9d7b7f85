"""A subject's noiseless images: by the paper's closed form, or by Bloch simulation.

Images are complex and in units of M0. Phase falls with time where the frequency is higher.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product

import numpy as np

from ...imaging.volume import Grid
from ...physics.bloch import FLUID_DIFFUSIVITY, Simulator, Surroundings
from ...physics.phase_graph import spin_echo_decay
from ...physics.protocol import Protocol, Series
from ...physics.steady_state import signal, transverse_magnetization
from ...physics.tissue import Tissue
from .anatomy import FAST_T2, OTHER, BodyModel, Material, inside
from .scanner import averaged, truncated
from .subject import Subject, View

SPIN_ECHO_SPACING, SPIN_ECHOES, SPIN_ECHO_REPETITION = 0.010, 32, 1.0
_SPIN_ECHO_GAIN = 0.7  # leaves the first echo an SNR of about 200 at the default noise
_B1_STEPS = np.linspace(0.4, 1.3, 181)  # closed forms are computed at these, and interpolated
_TRANSMIT_PHASE = 5.0  # rad per unit of B1+

_FAT_SHIFT = -434.0  # Hz, at 3 T
_LINE_CENTRE = -300.0  # Hz, of the restricted pool
_DIFFUSIVITY = {"fluid": FLUID_DIFFUSIVITY, "fat": 2e-11}  # m²/s
# Axonal against extracellular water (Nam et al., NeuroImage 2015): its R2* is lower by this in
# 1/s, and its frequency by this in Hz where fibres lie across B0.
_SLOW_RATE_GAP, _SLOW_FREQUENCY_GAP = 1 / 0.048 - 1 / 0.064, 3.0
_AIR_SPHERE = 400.0  # Hz: a third of 9.4 ppm at 3 T
_FIBRE_WAVELENGTH, _SULCUS_WAVELENGTH, _SULCUS_WIDTH = 110.0, 45.0, 1.2  # mm
_STEP = 1e-5  # s, of the Bloch simulation

# Bloch simulations are interpolated by a polynomial through these nodes, ordered so that the first
# few are well spread too. The variables are B1+, sin² of the fibres' angle, and B0 as the pulses
# feel it. Beyond its range each is held.
_NODES = np.array([0.0, -1.0, 1.0, 0.58, -0.66, 0.84])
_MIDDLE, _HALF_RANGE = np.array([0.9, 0.5, 0.0]), np.array([0.4, 0.5, 125.0])


def closed_form_echoes(view: View, series: Series, drift: float) -> Iterator[np.ndarray]:
    """Each echo's image by the paper's closed form, at a frequency higher by `drift` Hz."""
    tables = {
        name: signal(material.tissue, Protocol((series,)), _B1_STEPS)
        for name, material in view.anatomy.materials.items()
    }
    shift = view.b1**2 * (series.pulse.bloch_siegert_phase if series.pulse else 0.0)
    field = view.smooth_field[view.body.ravel()] + drift
    for echo, time in enumerate(series.echo_times):
        phase = _TRANSMIT_PHASE * view.b1 + shift - 2 * np.pi * field * time
        yield view.image(_mixed(view, tables, echo) * np.exp(1j * phase))


def spin_echoes(view: View) -> Iterator[np.ndarray]:
    """Each echo's image of a multi-echo spin echo, with stimulated echoes."""
    tables = {}
    for name, material in view.anatomy.materials.items():
        fast, slow = (
            spin_echo_decay(t2, 160 * _B1_STEPS, SPIN_ECHO_SPACING, SPIN_ECHOES)
            for t2 in (FAST_T2, material.t2_slow)
        )
        mwf = material.tissue.mwf
        tables[name] = spin_echo_amplitude(material) * (mwf * fast + (1 - mwf) * slow)
    return (view.image(_mixed(view, tables, echo)) for echo in range(SPIN_ECHOES))


def spin_echo_amplitude(material: Material) -> float:
    """The water that a spin-echo scan sees. Its pools recover alike, so MWF is unweighted."""
    tissue = material.tissue
    recovered = 1 - np.exp(-SPIN_ECHO_REPETITION / tissue.t1_slow)
    return float(_SPIN_ECHO_GAIN * tissue.m0 * (1 - tissue.f_restricted) * recovered)


def _mixed(view: View, tables: dict[str, np.ndarray], echo: int) -> np.ndarray:
    """The sum over materials, from tables of shape (_B1_STEPS, echoes)."""
    total = np.zeros_like(view.b1)
    for name, table in tables.items():
        present = np.flatnonzero(view.fractions[name])
        own = np.interp(view.b1[present], _B1_STEPS, table[:, echo])
        total[present] += view.fractions[name][present] * own
    return np.asarray(total * view.receive)


@dataclass(frozen=True)
class BlochPolynomial:
    """A material's signals at any B1+, fibre angle and B0, from a few Bloch simulations.

    It leaves out `rapid_phase`, which no polynomial could follow.
    """

    powers: np.ndarray  # of the three variables in each term
    coefficients: dict[Series, np.ndarray]  # shape (echoes, terms)

    @classmethod
    def of(
        cls, name: str, material: Material, protocol: Protocol, effects: frozenset[str]
    ) -> "BlochPolynomial":
        """For the material of that name, under those of EFFECTS that change a voxel's signal."""
        surroundings = Surroundings(
            t2_fast=FAST_T2,
            t2_slow=material.t2_slow,
            diffusivity=_DIFFUSIVITY.get(name, Surroundings.diffusivity),
            line_centre=_LINE_CENTRE if "asymmetry" in effects else 0.0,
        )
        own = _FAT_SHIFT if name == "fat" and "fat" in effects else 0.0
        powers = [(power, 0, 0) for power in range(len(_NODES))]
        if material.fast_shift or material.has_axons:
            powers += product(range(4), (1, 2, 3), (0,))
        if "field" in effects and (material.label != OTHER or name == "fluid"):
            powers += product(range(3), (0,), (1, 2))
        nodes, rows = _NODES[np.array(powers)], []
        for b1, across, field in _MIDDLE + _HALF_RANGE * nodes:
            tissue = replace(material.tissue, fast_shift=material.fast_shift * across)
            here = replace(surroundings, off_resonance=own + field)
            simulator = Simulator(tissue, b1, surroundings=here, step=_STEP)
            fast, slow = np.concatenate(
                [simulator.steady_state(series).transverse for series in protocol.series]
            ).T
            if material.has_axons:  # two equal halves, either side of the slow pool's values
                gap = _SLOW_RATE_GAP + 2j * np.pi * _SLOW_FREQUENCY_GAP * across
                slow = slow * np.cosh(gap / 2 * np.array(protocol.echo_times))
            signals = -1j * (fast + slow)
            if "finite-pulses" not in effects:
                signals *= _ideal_over_finite(tissue, b1, protocol)
            phases = [rapid_phase(series, b1, field) for series in protocol.series]
            rows.append(signals * np.exp(-1j * np.concatenate(phases)))
        solved = np.linalg.solve(_terms(nodes.T, np.array(powers)).T, rows).T.astype(np.complex64)
        parts = zip(protocol.series, protocol.slices, strict=True)
        return cls(np.array(powers), {series: solved[part] for series, part in parts})

    def terms(self, b1: np.ndarray, across: np.ndarray, field: np.ndarray) -> np.ndarray:
        """Shape (terms, points), at B1+, sin² of the fibres' angle to B0, and B0 in Hz."""
        scaled = (np.array([b1, across, field]).T - _MIDDLE) / _HALF_RANGE
        return _terms(np.clip(scaled.T, -1, 1).astype(np.float32, order="C"), self.powers)


def rapid_phase(series: Series, b1: float, field: float) -> np.ndarray:
    """Each echo's Bloch-Siegert phase and its precession in a B0 of `field` Hz, in radians."""
    shift = series.pulse.bloch_siegert_phase if series.pulse else 0.0
    return np.asarray(b1**2 * shift - 2 * np.pi * field * np.array(series.echo_times))


def _terms(variables: np.ndarray, powers: np.ndarray) -> np.ndarray:
    raised = [np.ones_like(variables)]
    for _ in range(powers.max()):
        raised.append(raised[-1] * variables)
    return np.array([raised[i][0] * raised[j][1] * raised[k][2] for i, j, k in powers])


def _ideal_over_finite(tissue: Tissue, b1: float, protocol: Protocol) -> np.ndarray:
    """What takes finite pulses back out, for a protocol that the paper's closed form covers."""
    if any(series.pulse and series.pulse.is_before for series in protocol.series):
        return np.ones(protocol.size)
    plain = Protocol(tuple(replace(each, spoiling_increment=None) for each in protocol.series))
    finite = Simulator(tissue, b1, step=_STEP).complex_signal(plain)
    return np.asarray(transverse_magnetization(tissue, plain, b1).sum(axis=-1) / finite)


@dataclass(frozen=True)
class BlochModel:
    """How a subject's materials answer to every series of a protocol, in whatever position."""

    subject: Subject
    protocol: Protocol
    effects: frozenset[str]

    def polynomial(self, name: str) -> BlochPolynomial:
        """That of one material, which is simulated only once."""
        material = self.subject.anatomy.materials[name]
        return _polynomial(name, material, self.protocol, self.effects & _VOXEL_EFFECTS)


_VOXEL_EFFECTS = {"asymmetry", "fat", "field", "finite-pulses"}  # those that the polynomials read
_polynomial = lru_cache(256)(BlochPolynomial.of)


class Scene:
    """A subject in one position. With effects, materials are added on a grid twice as fine."""

    def __init__(
        self, model: BlochModel, grid: Grid, move: np.ndarray, has_receive_field: bool = True
    ) -> None:
        self.grid, self._model = grid, model
        fine_grid = grid.with_voxel_size(grid.voxel_size / (2 if model.effects else 1))
        fine = View.of(model.subject, fine_grid, move)
        if not has_receive_field:
            fine.receive[:] = 1
        places = fine.places[fine.body.ravel()]
        if "fluid" in model.effects and "grey" in fine.fractions:
            fluid = fine.fractions["grey"] * _sulci(places, float(fine_grid.voxel_size.mean()))
            fine.fractions["grey"] = fine.fractions["grey"] - fluid
            fine.fractions["fluid"] = fine.fractions["fluid"] + fluid
        self._fine, self._across = fine, _fibres_across_b0(places)

        field = fine.smooth_field
        if "field" in model.effects:
            field = field + _air_field(fine.anatomy, fine.places)
        field = field.reshape(fine_grid.shape).astype(np.float32)
        self._field = field[fine.body]
        self._steps = np.zeros((3, len(places)), np.float32)  # Hz, from one fine voxel to the next
        for axis in np.flatnonzero(np.array(field.shape) > 1):
            self._steps[axis] = np.gradient(field, axis=axis)[fine.body]

    def gradient_echoes(self, series: Series, drift: float = 0.0) -> Iterator[np.ndarray]:
        """Each echo's image, at a frequency higher by `drift` Hz."""
        fine = self._fine
        signals = np.zeros((len(series.echo_times), len(fine.b1)), np.complex64)
        for name, (present, terms) in self._weighted_terms.items():
            factors = self._model.polynomial(name).coefficients[series]
            real, imaginary = np.array([factors.real, factors.imag]) @ terms
            for echo, own in zip(signals, real + 1j * imaginary, strict=True):
                echo[present] += own

        encode = truncated if "ringing" in self._model.effects else averaged
        b1, steepest = fine.b1.astype(np.float32), np.abs(self._steps).max(axis=0)
        start = _TRANSMIT_PHASE * b1 + float(rapid_phase(series, 1.0, 0.0)[0]) * b1**2
        image = np.zeros(fine.grid.shape, np.complex64)
        for echo, time in zip(signals, series.echo_times, strict=True):
            phase = start - 2 * np.pi * time * (self._field + drift)
            # Near half a turn per fine voxel the signal has long left k-space, but would alias.
            echo *= np.clip(5 - 10 * time * steepest, 0, 1) * (np.cos(phase) + 1j * np.sin(phase))
            image[fine.body] = echo
            yield encode(image, self.grid.shape)

    @cached_property
    def _weighted_terms(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Where each material is, and there its polynomial's terms times its amount."""
        fine, found = self._fine, {}
        for name, fraction in fine.fractions.items():
            if len(present := np.flatnonzero(fraction > 1e-5)):
                terms = self._model.polynomial(name).terms(
                    fine.b1[present], self._across[present], self._field[present]
                )
                terms *= (fraction * fine.receive)[present].astype(np.float32)
                found[name] = present, terms
        return found

    @cached_property
    def view(self) -> View:
        """The means over the scanner's voxels."""
        fine, body = self._fine, self._filled > 0
        return replace(
            fine,
            grid=self.grid,
            body=body,
            fractions={name: self._mean(part)[body] for name, part in fine.fractions.items()},
            b1=self._body_mean(fine.b1),
            receive=self._body_mean(fine.receive),
        )

    def true_maps(self) -> dict[str, np.ndarray]:
        """For the voxels of `view`: the fast pool's shift and B0 in Hz, its gradient in Hz/mm."""
        fine, materials = self._fine, self._fine.anatomy.materials
        fast = {
            name: fine.fractions[name] * material.tissue.m0 * material.tissue.f_fast
            for name, material in materials.items()
        }
        shifted = self._across * sum(fast[name] * materials[name].fast_shift for name in fast)
        all_fast = np.maximum(self._body_mean(np.asarray(sum(fast.values()))), 1e-30)
        slopes = [self._body_mean(each) for each in self._steps / fine.grid.voxel_size[:, None]]
        return {
            "fast_shift": self._body_mean(shifted) / all_fast,
            "b0": self._body_mean(self._field),
            "b0_gradient": np.linalg.norm(slopes, axis=0),
        }

    @cached_property
    def _filled(self) -> np.ndarray:
        return self._mean(np.ones(len(self._field)))

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return averaged(self._fine.image(values.astype(np.float32)), self.grid.shape)

    def _body_mean(self, values: np.ndarray) -> np.ndarray:
        body = self._filled > 0
        return np.asarray(self._mean(values)[body] / self._filled[body])


def _air_field(anatomy: BodyModel, places: np.ndarray) -> np.ndarray:
    """B0 in Hz around spheres of air, as dipoles along z. It fades to 0 within them."""
    x, y, z = np.ascontiguousarray(places.T)
    field = np.zeros_like(x)
    for (x0, y0, z0), radius in anatomy.air_spaces:
        along, across = (z - z0) ** 2, (x - x0) ** 2 + (y - y0) ** 2
        square = np.maximum(along + across, radius**2)
        field += _AIR_SPHERE * radius**3 * (2 * along - across) / (square**2 * np.sqrt(square))
    return field


def _fibres_across_b0(places: np.ndarray) -> np.ndarray:
    """sin² of the angle between B0 and fibres, which wind smoothly through all directions."""
    x, y, z = _gyroid_terms(places + 11, _FIBRE_WAVELENGTH) ** 2
    return np.asarray((x + y) / np.maximum(x + y + z, 1e-12))


def _sulci(places: np.ndarray, voxel: float) -> np.ndarray:
    """The share of a voxel within thin, folded sheets, such as an average brain has lost."""
    slope = 1.5 * 2 * np.pi / _SULCUS_WAVELENGTH
    distance = _gyroid_terms(places, _SULCUS_WAVELENGTH).sum(axis=0) / slope
    half = _SULCUS_WIDTH / 2
    return inside(distance + half, voxel) - inside(distance - half, voxel)


def _gyroid_terms(places: np.ndarray, wavelength: float) -> np.ndarray:
    angles = 2 * np.pi / wavelength * places.T
    return np.asarray(np.sin(angles) * np.roll(np.cos(angles), -1, axis=0))
