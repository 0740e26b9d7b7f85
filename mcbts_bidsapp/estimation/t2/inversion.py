"""From decays that start at 1 to their spectra: the tables, the kernel and the Rician floor."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import i0e, i1e

from ...compiled.lanes import BLOCK, WIDTH
from ..options import FREE_WATER_T2, SpectrumSettings
from .echo_train import EchoTrain, fit_single_t2
from .kernels import nnls, spectrum

_TASKS = {"gcv": spectrum.GCV, "chi2": spectrum.CHI2, "lcurve": spectrum.LCURVE}
_GUESS_NOISE = 0.003  # of the first echo
_RICIAN_STEP, _RICIAN_HIGHEST = 1 / 64, 32.0  # of the floor's tables, in noise SDs


class BasisTables(NamedTuple):
    """What the kernel needs of one protocol, at every refocusing angle."""

    bases: np.ndarray  # as in nnls.Solver
    grams: np.ndarray
    angles: spectrum.Angles
    guesser: np.ndarray  # its product with a decay that starts at 1 is about the angle's scale


@dataclass(frozen=True)
class Inversion:
    """Regularised NNLS of one echo train's decays into T2 spectra."""

    train: EchoTrain
    settings: SpectrumSettings
    has_floor: bool  # whether to allow for the Rician floor

    @cached_property
    def t2(self) -> np.ndarray:
        """The T2 of each entry of a spectrum, in s."""
        return np.geomspace(*self.settings.t2_range, self.settings.t2_count)

    @property
    def tables(self) -> BasisTables:
        """The bases of this train and these T2 values, computed once."""
        return _tables(self.train, tuple(self.t2))

    def invert(self, decays: np.ndarray) -> dict[str, np.ndarray]:
        """A T2SpectrumFit's arrays, for decays (voxels, echoes) divided by their first echo."""
        solver, found = self._unregularised(decays)
        freedom = np.maximum(decays.shape[1] - 1 - np.count_nonzero(found.amplitudes, axis=1), 1)
        noise = _noise_about(found.fitted, found.misfit, freedom)
        if self.has_floor:
            decays = without_floor(decays, found.fitted, noise)
        choice = self.settings.regularization
        found.penalty[:] = 0.0 if isinstance(choice, str) else choice
        task = _TASKS.get(str(choice), spectrum.FIXED)
        order = found.angle.argsort()
        spectrum.find_spectra(decays, order, task, solver, self.tables.angles, found)
        single = fit_single_t2(decays, self.train)
        return self._summary(found) | {"noise": noise, "t2_single": single}

    def fitted(self, decays: np.ndarray) -> np.ndarray:
        """The nearest decays, (voxels, echoes), that an unregularised spectrum can give."""
        return self._unregularised(decays)[1].fitted

    def _unregularised(self, decays: np.ndarray) -> tuple[nnls.Solver, spectrum.Spectra]:
        (bases, grams, angles, guesser), count = self.tables, len(decays)
        solver = _solver(bases, grams, len(self.t2))
        guess = np.searchsorted(angles.scale[:-1], np.einsum("ve,e->v", decays, guesser))
        found = spectrum.Spectra(
            amplitudes=np.zeros((count, len(self.t2))),
            starts=np.tile(self.train.starts, (count, 1)) if self.train.profile else guess[:, None],
            angle=np.empty(count, np.intp),
            penalty=np.empty(count),
            misfit=np.empty(count),
            fitted=np.empty(decays.shape),
        )
        spectrum.find_spectra(decays, guess.argsort(), spectrum.ANGLE, solver, angles, found)
        return solver, found

    def _summary(self, found: spectrum.Spectra) -> dict[str, np.ndarray]:
        t2, slack = self.t2, 1 + 1e-9
        myelin, free = t2 <= self.settings.mwf_cutoff * slack, t2 > FREE_WATER_T2 * slack

        def amount(window: np.ndarray) -> np.ndarray:
            return np.asarray(np.einsum("vt,t->v", found.amplitudes, window.astype(float)))

        def geometric_mean(window: np.ndarray) -> np.ndarray:
            return np.asarray(np.exp(amount(window * np.log(t2)) / amount(window)))

        water = amount(np.ones_like(t2))
        return {
            "spectrum": found.amplitudes,
            "mwf": amount(myelin) / water,
            "free_water_fraction": amount(free) / water,
            "t2_myelin": geometric_mean(myelin),
            "t2_intra_extra": geometric_mean(~myelin & ~free),
            "refocusing_angle": self.train.angles[found.angle],
            "regularization_weight": found.penalty,
            "residual": np.sqrt(found.misfit / len(self.train.numbers)),
        }


@lru_cache(maxsize=2)
def _tables(train: EchoTrain, t2: tuple[float, ...]) -> BasisTables:
    """This protocol's basis and Gram matrix at every refocusing angle."""
    decays, count = train.decays(np.array(t2)), len(t2)
    width = count + -count % BLOCK
    bases = _aligned_zeros(len(decays), len(train.numbers), width)
    grams = _aligned_zeros(len(decays), count + 1, width)
    bases[..., :count] = decays.mT
    np.matmul(decays, bases, out=grams[:, :count])
    grams[:, count, :count] = grams[:, range(count), range(count)]
    angles = spectrum.Angles(decays, train.scale)
    guesser = _guesser(decays[::15], train.scale[::15])
    return BasisTables(bases.reshape(-1, width), grams.reshape(-1, width), angles, guesser)


def _guesser(decays: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """By ridge regression on single components. Being linear, it serves for their mixtures too."""
    rows, goals = decays.reshape(-1, decays.shape[-1]), (scale[:, None] * decays[..., 0]).ravel()
    ridge = _GUESS_NOISE**2 * len(rows) * np.eye(rows.shape[1])
    return np.linalg.solve(rows.T @ rows + ridge, rows.T @ goals)


def _solver(bases: np.ndarray, grams: np.ndarray, t2_count: int) -> nnls.Solver:
    width, most_sweeps = grams.shape[1], t2_count + 40
    vectors = _aligned_zeros(nnls.VECTOR_COUNT, width)
    sweeps, weights = _aligned_zeros(most_sweeps, width), np.zeros(most_sweeps + 1)
    members, blocks = np.zeros(t2_count, np.intp), tuple(range(0, width, BLOCK))
    return nnls.Solver(bases, grams, sweeps, weights, vectors, members, blocks)


def _aligned_zeros(*shape: int) -> np.ndarray:
    """A vector load that straddles two cache lines costs twice as much."""
    memory = np.zeros(math.prod(shape) + WIDTH)
    start = -memory.ctypes.data // memory.itemsize % WIDTH
    return memory[start : start + math.prod(shape)].reshape(shape)


def _rician_tables() -> tuple[np.ndarray, np.ndarray]:
    """A magnitude's bias and variance, by its expected value. Below the floor, it is all bias."""
    signal = np.arange(0, _RICIAN_HIGHEST + _RICIAN_STEP, _RICIAN_STEP)
    quarter = signal**2 / 4
    mean = np.sqrt(np.pi / 2) * ((1 + 2 * quarter) * i0e(quarter) + 2 * quarter * i1e(quarter))
    bias = np.interp(signal, mean, mean - signal)
    bias[-1] = 0.0
    return bias, np.interp(signal, mean, signal**2 + 2 - mean**2)


_BIAS, _VARIANCE = _rician_tables()


def _look_up(table: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
    positions = fitted * (1 / (_RICIAN_STEP * np.maximum(noise, 1e-9)))[:, None]
    return table.take(positions.astype(np.intp), mode="clip")


def _noise_about(fitted: np.ndarray, misfit: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The SD of each decay's complex noise. Magnitudes near the floor scatter less than that."""
    apparent = np.sqrt(misfit / freedom)
    return np.asarray(apparent / np.sqrt(_look_up(_VARIANCE, fitted, apparent).mean(axis=1)))


def without_floor(decays: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Decays (voxels, echoes) less the Rician bias that a first fit and its noise SD imply.

    A plain fit takes that floor for water of long T2.
    """
    return np.asarray(decays - noise[:, None] * _look_up(_BIAS, fitted, noise))
