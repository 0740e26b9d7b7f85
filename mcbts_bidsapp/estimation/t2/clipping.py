"""Echoes that were too bright for the numbers that store them."""

import numpy as np

_CEILINGS = (4095, 32767, 65535)  # of 12 and 16 bits
_FEWEST, _PILE_UP, _NEIGHBOURS = 5, 4, 8


def clipped_echoes(decays: np.ndarray) -> np.ndarray:
    """Whether each value of shape (voxels, echoes) lies at a ceiling.

    That is an echo's highest value if many more voxels have it than the values just below, or
    the scan's highest if it is the end of an integer type.
    """
    highest = np.fmax.reduce(decays, axis=0)
    clipped = decays == highest
    ceilings = [
        highest[echo]
        for echo in np.flatnonzero(clipped.sum(axis=0) >= _FEWEST).tolist()
        if _piles_up(decays, echo, clipped[:, echo])
    ]
    if (top := np.fmax.reduce(highest)) in _CEILINGS:
        ceilings.append(top)
    return np.asarray(clipped & np.isin(highest, ceilings))


def _piles_up(decays: np.ndarray, echo: int, at_top: np.ndarray) -> bool:
    values, counts = np.unique(decays[np.isfinite(decays[:, echo]), echo], return_counts=True)
    below = counts[-1 - _NEIGHBOURS : -1]
    # A blank echo is not clipped, nor is one tissue simulated without noise.
    return bool(
        values[-1] > 0
        and counts[-1] > _PILE_UP * below.max(initial=0)
        and np.nanmax(np.abs(decays[at_top] - decays[at_top][0])) > 0.001 * values[-1]
    )
