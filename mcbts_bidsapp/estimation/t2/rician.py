"""The floor that noise puts under magnitudes, which a plain fit takes for water of long T2."""

import numpy as np
from scipy.special import i0e, i1e

_STEP, _HIGHEST = 1 / 64, 32.0  # of the tables, in noise SDs


def _tables() -> tuple[np.ndarray, np.ndarray]:
    """A magnitude's bias and variance, by its expected value. Below the floor, it is all bias."""
    signal = np.arange(0, _HIGHEST + _STEP, _STEP)
    quarter = signal**2 / 4
    mean = np.sqrt(np.pi / 2) * ((1 + 2 * quarter) * i0e(quarter) + 2 * quarter * i1e(quarter))
    bias = np.interp(signal, mean, mean - signal)
    bias[-1] = 0.0
    return bias, np.interp(signal, mean, signal**2 + 2 - mean**2)


_BIAS, _VARIANCE = _tables()


def _look_up(table: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
    positions = fitted * (1 / (_STEP * np.maximum(noise, 1e-9)))[:, None]
    return table.take(positions.astype(np.intp), mode="clip")


def noise_about(fitted: np.ndarray, misfit: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The SD of each decay's complex noise. Magnitudes near the floor scatter less than that."""
    apparent = np.sqrt(misfit / freedom)
    return np.asarray(apparent / np.sqrt(_look_up(_VARIANCE, fitted, apparent).mean(axis=1)))


def without_floor(decays: np.ndarray, fitted: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Less the bias that a first fit to the magnitudes implies for each echo."""
    return np.asarray(decays - noise[:, None] * _look_up(_BIAS, fitted, noise))
