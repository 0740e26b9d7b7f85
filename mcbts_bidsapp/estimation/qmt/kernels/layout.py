"""What the three-pool kernels are told of the model and the protocol."""

from typing import NamedTuple

import numpy as np

from .algebra import Matrix, Vector


class Rows(NamedTuple):
    """Where each parameter stands among the coordinates; -1 if the model lacks it."""

    m0: int
    f_restricted: int
    mwf: int
    t1_fast: int
    t1_slow: int
    t1_restricted: int
    exchange_fast_restricted: int
    exchange_slow_restricted: int
    exchange_slow_fast: int
    t2star_fast: int
    t2star_slow: int
    fast_shift: int
    f_csf: int
    t1_csf: int
    t2star_csf: int


# Work is spared on what a parameter does not touch.
_FLUID = {"f_csf", "t1_csf", "t2star_csf"}
LEAVE_MZ = {"t2star_fast", "t2star_slow", "fast_shift", *_FLUID}
LEAVE_MXY = {"t1_fast", "t1_slow", "t1_restricted", *_FLUID}
LEAVE_MXY |= {"exchange_fast_restricted", "exchange_slow_restricted"}


class Columns(NamedTuple):
    """The Jacobian's columns. The first is along log M0, and so is the signal itself."""

    rows: Rows
    along: np.ndarray  # each column's coordinate
    moves_mz: np.ndarray
    moves_mxy: np.ndarray


class Timing(NamedTuple):
    """The timing of a protocol, as arrays."""

    repetition_times: np.ndarray
    stretches: np.ndarray  # (series, 3): how long Mz is free, under the pulse, and free again
    new_timing: np.ndarray  # False where a series can reuse the propagators of the one before
    series_starts: np.ndarray  # series s holds points series_starts[s] to series_starts[s + 1]
    echo_times: np.ndarray  # the distinct ones
    time_of_point: np.ndarray
    ghost_memory: np.ndarray  # each point's correlation with the next; 0 at a series' end


# The `PulseEffects` of series s, flattened, stand from row EFFECTS * s of a table, `transmit`.
SINE, COSINE, KEPT, SATURATION, EFFECTS = 0, 1, 2, 5, 8


class System(NamedTuple):
    """The symmetric Bloch-McConnell system, or its derivative."""

    root: Vector  # of the fractions: the state at equilibrium, and the weights of the readout
    recovery: Vector  # M_z,eq of Eq. 14
    longitudinal: Matrix
    transverse: Vector  # entries fast-fast, fast-slow and slow-slow
