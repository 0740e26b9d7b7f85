"""The tissue: three pools that exchange magnetization."""

from dataclasses import dataclass, fields

import numpy as np

from .parameters import parameters_in

Value = float | np.ndarray

PARAMETERS = parameters_in("paper")


@dataclass(frozen=True, kw_only=True)
class Tissue:
    """Fast water, slow water and macromolecules ("restricted").

    Times are in seconds, rates in 1/s and `fast_shift` in hertz; fractions are of all three
    pools. `k_a_b` is the rate from pool a to pool b, and its reverse follows from detailed
    balance. `f_csf` is the share of the voxel's `m0` that is fluid, which exchanges with no pool.
    Any field may be an array, one value per voxel.
    """

    f_fast: Value
    f_restricted: Value
    t1_fast: Value
    t1_slow: Value
    t1_restricted: Value
    t2star_fast: Value
    t2star_slow: Value
    k_fast_restricted: Value
    k_slow_restricted: Value
    k_slow_fast: Value
    m0: Value = 1.0
    fast_shift: Value = 0.0
    f_csf: Value = 0.0
    t1_csf: Value = 4.0
    t2star_csf: Value = 0.3

    def __post_init__(self) -> None:
        for field in fields(self):
            value = np.asarray(getattr(self, field.name))
            if field.name.startswith("t") and np.any(value <= 0):
                raise ValueError(f"{field.name} must be positive")
            if field.name not in ("fast_shift", "f_csf") and np.any(value < 0):
                raise ValueError(f"{field.name} must not be negative")
        if np.any(np.asarray(self.f_slow) <= 0):
            raise ValueError("f_fast and f_restricted are fractions, and must sum to less than 1")
        if np.any(np.abs(self.f_csf) > 1):  # noise can take a fit's a little below 0
            raise ValueError("f_csf is a fraction of 1")

    @property
    def f_slow(self) -> Value:
        """The slow pool's fraction: what the other two leave."""
        return 1 - self.f_fast - self.f_restricted

    @property
    def mwf(self) -> Value:
        """The fast pool's share of the water: the myelin water fraction in brain."""
        return self.f_fast / (1 - self.f_restricted)

    @property
    def k_restricted_fast(self) -> Value:
        """The rate from the restricted to the fast pool, in 1/s."""
        return _reverse_rate(self.k_fast_restricted, self.f_fast, self.f_restricted)

    @property
    def k_restricted_slow(self) -> Value:
        """The rate from the restricted to the slow pool, in 1/s."""
        return _reverse_rate(self.k_slow_restricted, self.f_slow, self.f_restricted)

    @property
    def k_fast_slow(self) -> Value:
        """The rate from the fast to the slow pool, in 1/s."""
        return _reverse_rate(self.k_slow_fast, self.f_slow, self.f_fast)


def _reverse_rate(forward: Value, source: Value, target: Value) -> Value:
    """Detailed balance. An empty pool sends nothing back, so it may receive nothing."""
    empty = np.asarray(target) == 0
    if np.any(empty & (np.asarray(forward * source) > 0)):
        raise ValueError("the exchange rate into a pool of fraction 0 must be 0")
    return forward * source / np.where(empty, 1.0, target)
