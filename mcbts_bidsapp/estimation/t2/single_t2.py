"""The one T2 whose phase graph best fits a decay, with a refocusing angle of its own."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .echo_train import EchoTrain

_LONGEST = 4.0  # s; the shortest is a fifth of the first echo time
_T2_COUNT, _ANGLE_STRIDE = 161, 5
_MOST_STEPS, _NEAR = 5, 0.03  # a step this short is as good as linear


class _Tables(NamedTuple):
    log_t2: np.ndarray
    scale: np.ndarray  # of the angles
    slopes: np.ndarray  # (angles, T2, 3, echoes): a decay of unit length, and its two derivatives
    solvers: np.ndarray  # their pseudo-inverse


def fit_single_t2(decays: np.ndarray, train: EchoTrain) -> np.ndarray:
    """In seconds, by Gauss-Newton steps from each of the train's starting angles."""
    tables, decays = _tables(train), decays.astype(np.float32)
    ends = [_fit_from(start // _ANGLE_STRIDE, decays, tables) for start in train.starts]
    if len(ends) == 1:
        return np.asarray(np.exp(ends[0][0]))
    misfits = [
        np.sum((decays - np.einsum("vk,vke->ve", amounts, tables.slopes[place])) ** 2, axis=1)
        for _, amounts, place in ends
    ]
    return np.asarray(np.exp(np.choose(np.argmin(misfits, axis=0), [end[0] for end in ends])))


def _fit_from(
    start: int, decays: np.ndarray, tables: _Tables
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The logarithm of T2, the last step's three amounts, and its place in the tables."""
    log_t2, scale, slopes, solvers = tables
    t2 = 4 * (decays @ slopes[start, ::4, 0].T).argmax(axis=1)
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
def _tables(train: EchoTrain) -> _Tables:
    log_t2 = np.linspace(np.log(train.spacing * train.numbers[0] / 5), np.log(_LONGEST), _T2_COUNT)
    chosen = slice(None, None, _ANGLE_STRIDE)
    decays, scale = train.decays(np.exp(log_t2), chosen), train.scale[chosen]
    decays /= np.linalg.norm(decays, axis=-1, keepdims=True)
    slopes = np.stack([decays, *np.gradient(decays, scale, log_t2, axis=(0, 1))], axis=2)
    # The damping holds the angle where it hardly changes the decay.
    solvers = np.linalg.inv(slopes @ slopes.mT + np.diag([0, 1e-4, 1e-9])) @ slopes
    return _Tables(log_t2, scale, slopes.astype(np.float32), solvers.astype(np.float32))
