"""A spin-echo train: its decays at every refocusing angle, and the single T2 that fits one."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...physics.phase_graph import summed_decays
from ...physics.slice_profile import SliceProfile

REFOCUSING_ANGLES = np.linspace(90.0, 180.0, 376)
_B1 = np.linspace(0.5, 1.4, len(REFOCUSING_ANGLES))  # a slice tells B1+ above 1 from below
_LONGEST = 4.0  # s; the shortest is a fifth of the first echo time
_T2_COUNT, _ANGLE_STRIDE = 161, 5
_MOST_STEPS, _NEAR = 5, 0.03  # a step this short is as good as linear


@dataclass(frozen=True)
class EchoTrain:
    """The echoes of a CPMG sequence, and the slice profile of its pulses."""

    spacing: float  # s
    numbers: tuple[int, ...]  # from 1: echo n is at n × spacing
    profile: SliceProfile | None = None  # None for pulses that are the same throughout a voxel

    @property
    def angles(self) -> np.ndarray:
        """The refocusing angles that a fit may choose, in degrees at the middle of the slice."""
        return _B1 * self.profile.central_angle if self.profile else REFOCUSING_ANGLES

    @property
    def scale(self) -> np.ndarray:
        """A rising number per angle, in which the decays have a slope even at 180°."""
        return _B1 if self.profile else -np.cos(np.radians(REFOCUSING_ANGLES))

    @property
    def starts(self) -> np.ndarray:
        """Where to begin among the angles. A slice's misfit can dip on both sides of its best."""
        return np.searchsorted(self.angles, [150.0, 225.0] if self.profile else [155.0]).clip(
            max=len(_B1) - 1
        )

    def decays(self, t2: np.ndarray, chosen: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Phase graphs (angles, len(t2), echoes) for T2 in s, at all angles or the chosen."""
        excited, angles = (each[chosen] for each in _pulses(self.profile))
        decays = summed_decays(t2, excited, angles, self.spacing, self.numbers[-1])
        return decays.take(np.array(self.numbers) - 1, axis=-1)


@lru_cache(maxsize=2)
def _pulses(profile: SliceProfile | None) -> tuple[np.ndarray, np.ndarray]:
    if profile:
        return profile.across(_B1)
    return np.sin(np.radians(REFOCUSING_ANGLES / 2))[:, None], REFOCUSING_ANGLES[:, None]


class _SingleT2Tables(NamedTuple):
    log_t2: np.ndarray
    scale: np.ndarray  # of the angles
    jacobian: np.ndarray  # (angles, T2, 3, echoes): a decay of unit length, and its two derivatives
    solvers: np.ndarray  # their pseudo-inverse


def fit_single_t2(decays: np.ndarray, train: EchoTrain) -> np.ndarray:
    """The one T2, in s, whose phase graph best fits each of the decays (voxels, echoes).

    It has a refocusing angle of its own, and is found by Gauss-Newton steps from each start.
    """
    tables, decays = _single_t2_tables(train), decays.astype(np.float32)
    ends = [_fit_from(start // _ANGLE_STRIDE, decays, tables) for start in train.starts]
    if len(ends) == 1:
        return np.asarray(np.exp(ends[0][0]))
    misfits = [
        np.sum((decays - np.einsum("vk,vke->ve", amounts, tables.jacobian[place])) ** 2, axis=1)
        for _, amounts, place in ends
    ]
    return np.asarray(np.exp(np.choose(np.argmin(misfits, axis=0), [end[0] for end in ends])))


def _fit_from(
    start: int, decays: np.ndarray, tables: _SingleT2Tables
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The logarithm of T2, the last step's three amounts, and its place in the tables."""
    log_t2, scale, jacobian, solvers = tables
    t2 = 4 * (decays @ jacobian[start, ::4, 0].T).argmax(axis=1)
    angle, moving = np.full(len(decays), start), np.arange(len(decays))
    found, amounts = np.empty(len(decays)), np.empty((len(decays), 3), np.float32)
    for steps_left in reversed(range(_MOST_STEPS)):
        place = angle[moving], t2[moving]
        amounts[moving] = step = np.einsum("vke,ve->vk", solvers[place], decays[moving])
        turn, stretch = np.nan_to_num(step[:, 1:] / step[:, :1]).clip(-0.4, 0.4).T
        found[moving] = (log_t2[place[1]] + stretch).clip(log_t2[0], log_t2[-1])
        is_far = ((np.abs(turn) > _NEAR) | (np.abs(stretch) > _NEAR)) & (steps_left > 0)
        moving = moving[is_far]
        angle[moving] = _nearest(scale, scale[angle[moving]] + turn[is_far])
        t2[moving] = _nearest(log_t2, found[moving])
    return found, amounts, (angle, t2)


def _nearest(rising: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted((rising[1:] + rising[:-1]) / 2, values)


@lru_cache(maxsize=2)
def _single_t2_tables(train: EchoTrain) -> _SingleT2Tables:
    log_t2 = np.linspace(np.log(train.spacing * train.numbers[0] / 5), np.log(_LONGEST), _T2_COUNT)
    chosen = slice(None, None, _ANGLE_STRIDE)
    decays, scale = train.decays(np.exp(log_t2), chosen), train.scale[chosen]
    decays /= np.linalg.norm(decays, axis=-1, keepdims=True)
    jacobian = np.stack([decays, *np.gradient(decays, scale, log_t2, axis=(0, 1))], axis=2)
    # The damping holds the angle where it hardly changes the decay.
    solvers = np.linalg.inv(jacobian @ jacobian.mT + np.diag([0, 1e-4, 1e-9])) @ jacobian
    return _SingleT2Tables(log_t2, scale, jacobian.astype(np.float32), solvers.astype(np.float32))
