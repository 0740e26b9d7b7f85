"""The SDs of the values that come from a T2 spectrum, by a parametric bootstrap.

The angle, the active columns and λ all jump with the noise, which no linear formula follows. So
the whole fit is repeated on simulated noise: not for every voxel, but for classes of like ones,
whose mean decay is also nearer to the truth than any one voxel's.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...parallel import thread_map
from .inversion import Inversion, without_floor

SCATTERED = ("mwf", "free_water_fraction", "t2_myelin", "t2_intra_extra", "t2_single")
_NOISE_POWER = 0.7  # of the SD within a class; under 1, since λ grows with the noise
_ALIKE = 0.08  # a class is cut while a trait's real spread is more than this
_SMALLEST_CUT, _MOST_CLASSES = 24, 128
_TRIAL_REPEATS, _FEWEST_REPEATS, _MOST_REPEATS, _ALL_REPEATS = 24, 48, 384, 8192


def standard_deviations(
    fit: Mapping[str, np.ndarray], decays: np.ndarray, inversion: Inversion, threads: int = 1
) -> dict[str, np.ndarray]:
    """Each voxel's SD of the values in SCATTERED. `decays` are divided by their first echo."""
    found = {name: np.full_like(fit["mwf"], np.nan) for name in SCATTERED}
    fitted = np.flatnonzero(np.isfinite(fit["mwf"]))
    if not len(fitted):
        return found
    voxels = _Voxels(decays, np.maximum(fit["noise"], 1e-9), _traits(fit), inversion)
    classes = voxels.classes(fitted, threads)
    budget = np.clip(len(fitted) // 40, min(_ALL_REPEATS, 2 * len(fitted)), None) + _MOST_REPEATS

    def measure(members: np.ndarray) -> None:
        repeats = np.clip(budget * len(members) // len(fitted), _FEWEST_REPEATS, _MOST_REPEATS)
        again, level = voxels.simulate(members, int(repeats))
        factor = (voxels.noise[members] / level) ** _NOISE_POWER
        for name in SCATTERED:
            known = again[name][np.isfinite(again[name])]
            found[name][members] = factor * (known.std(ddof=1) if len(known) > 1 else np.nan)

    thread_map(measure, classes, threads)
    return found


def _traits(fit: Mapping[str, np.ndarray]) -> np.ndarray:
    """A row for each, scaled by roughly how much it changes the logarithm of the SD of MWF."""
    return np.array(
        [
            _NOISE_POWER * np.log(np.maximum(fit["noise"], 1e-9)),
            2.0 * np.log(fit["t2_single"]),
            3.0 * fit["mwf"],
            2.0 * fit["free_water_fraction"],
            0.008 * fit["refocusing_angle"],
        ]
    )


@dataclass(frozen=True)
class _Voxels:
    decays: np.ndarray
    noise: np.ndarray
    traits: np.ndarray
    inversion: Inversion

    def classes(self, members: np.ndarray, threads: int) -> list[np.ndarray]:
        """Cut in two again and again, the most diverse first, until only noise tells them apart."""
        settled: list[np.ndarray] = []
        fresh, waiting = [members], []
        while fresh:
            for each, (excess, halves) in zip(
                fresh, thread_map(self._cut, fresh, threads), strict=True
            ):
                if halves:
                    waiting.append((len(each) * excess, each, halves))
                else:
                    settled.append(each)
            waiting.sort(key=lambda entry: -entry[0])
            count = min(len(waiting) // 2 + 1, _MOST_CLASSES - len(settled) - len(waiting))
            fresh = [half for *_, halves in waiting[:count] for half in halves]
            del waiting[:count]
        return settled + [each for _, each, _ in waiting]

    def _cut(self, members: np.ndarray) -> tuple[float, list[np.ndarray]]:
        """The largest variance of a trait that noise does not explain, and the halves by it."""
        if len(members) < _SMALLEST_CUT:
            return 0.0, []
        of_noise = np.nan_to_num(_traits(self.simulate(members, _TRIAL_REPEATS)[0])).var(axis=1)
        excess = self.traits[:, _some(members)].var(axis=1) - 1.5 * of_noise
        values = self.traits[excess.argmax(), members]
        above = values > values.mean(dtype=float)
        is_diverse = excess.max() > _ALIKE**2
        return float(excess.max()), [members[above], members[~above]] if is_diverse else []

    def simulate(self, members: np.ndarray, repeats: int) -> tuple[dict[str, np.ndarray], float]:
        """Fits to noisy copies of the members' mean decay, and the SD of that noise."""
        some, inversion = _some(members), self.inversion
        mean = self.decays[some].mean(axis=0, dtype=float, keepdims=True)
        level = np.sqrt(np.mean(self.noise[some] ** 2, dtype=float, keepdims=True))
        with np.errstate(all="ignore"):
            clean = inversion.fitted(without_floor(mean, mean, level))
            shape = (2, repeats, clean.shape[1])
            real, imaginary = np.random.default_rng(members[0]).normal(0, level[0], shape)
            decays = np.hypot(clean + real, imaginary)
            return inversion.invert(decays / decays[:, :1]), float(level[0])


def _some(members: np.ndarray) -> np.ndarray:
    return members[:: len(members) // 1000 + 1]
