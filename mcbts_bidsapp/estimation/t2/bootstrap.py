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
_BATCH = 600  # decays for a thread at a time


def standard_deviations(
    fit: Mapping[str, np.ndarray], decays: np.ndarray, inversion: Inversion, threads: int = 1
) -> dict[str, np.ndarray]:
    """Each voxel's SD of the values in SCATTERED. `decays` are divided by their first echo."""
    found = {name: np.full_like(fit["mwf"], np.nan) for name in SCATTERED}
    fitted = np.flatnonzero(np.isfinite(fit["mwf"]))
    if not len(fitted):
        return found
    voxels = _Voxels(decays, np.maximum(fit["noise"], 1e-9), _traits(fit), inversion, threads)
    classes = voxels.classes(fitted)
    budget = max(len(fitted) // 40, min(_ALL_REPEATS, 2 * len(fitted))) + _MOST_REPEATS
    shares = np.array([budget * len(members) // len(fitted) for members in classes])
    repeats = shares.clip(_FEWEST_REPEATS, _MOST_REPEATS).tolist()
    for members, (again, level) in zip(classes, voxels.simulate(classes, repeats), strict=True):
        factor = (voxels.noise[members] / level) ** _NOISE_POWER
        for name in SCATTERED:
            known = again[name][np.isfinite(again[name])]
            found[name][members] = factor * (known.std(ddof=1) if len(known) > 1 else np.nan)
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
    threads: int

    def classes(self, members: np.ndarray) -> list[np.ndarray]:
        """Cut in two again and again, the most diverse first, until only noise tells them apart."""
        settled: list[np.ndarray] = []
        fresh, waiting = [members], []
        while fresh:
            settled += [each for each in fresh if len(each) < _SMALLEST_CUT]
            large = [each for each in fresh if len(each) >= _SMALLEST_CUT]
            trials = self.simulate(large, [_TRIAL_REPEATS] * len(large))
            for each, (trial, _) in zip(large, trials, strict=True):
                # The variance of each trait that noise does not explain.
                of_noise = np.nan_to_num(_traits(trial)).var(axis=1)
                excess = self.traits[:, _some(each)].var(axis=1) - 1.5 * of_noise
                if excess.max() > _ALIKE**2:
                    values = self.traits[excess.argmax(), each]
                    above = values > values.mean(dtype=float)
                    waiting.append((len(each) * excess.max(), each, [each[above], each[~above]]))
                else:
                    settled.append(each)
            waiting.sort(key=lambda entry: -entry[0])
            count = min(len(waiting) // 2 + 1, _MOST_CLASSES - len(settled) - len(waiting))
            fresh = [half for *_, halves in waiting[:count] for half in halves]
            del waiting[:count]
        return settled + [each for _, each, _ in waiting]

    def simulate(
        self, classes: list[np.ndarray], repeats: list[int]
    ) -> list[tuple[dict[str, np.ndarray], float]]:
        """For each class, the fits to noisy copies of its mean decay, and the SD of that noise.

        All are fitted in one batch: a call for each would spend its time in the interpreter.
        """
        if not classes:
            return []
        samples, copies = [_some(members) for members in classes], []
        means = np.array([self.decays[some].mean(axis=0, dtype=float) for some in samples])
        levels = np.sqrt([np.mean(self.noise[some] ** 2, dtype=float) for some in samples])
        clean = self.inversion.fitted(without_floor(means, means, levels))
        for members, decay, level, count in zip(classes, clean, levels, repeats, strict=True):
            noise = np.random.default_rng(members[0]).normal(0, level, (2, count, len(decay)))
            copies.append(np.hypot(decay + noise[0], noise[1]))

        def invert(decays: np.ndarray) -> dict[str, np.ndarray]:
            with np.errstate(all="ignore"):
                return self.inversion.invert(decays / decays[:, :1])

        batches = np.array_split(np.vstack(copies), sum(repeats) // _BATCH + 1)
        fits, ends = thread_map(invert, batches, self.threads), np.cumsum(repeats)
        whole = {name: np.concatenate([each[name] for each in fits]) for name in fits[0]}
        return [
            ({name: values[end - count : end] for name, values in whole.items()}, level)
            for end, count, level in zip(ends, repeats, levels, strict=True)
        ]


def _some(members: np.ndarray) -> np.ndarray:
    return members[:: len(members) // 1000 + 1]
