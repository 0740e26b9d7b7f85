"""How kernels are compiled: cached, free of the GIL, and with NumPy's rules for dividing by 0."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "arcp", "nsz"}


def kernel(function: Function) -> Function:
    compiled = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=_FAST_MATH)
    return cast(Function, compiled(function))


def inlined(function: Function) -> Function:
    """For small helpers of a kernel: a loop that still holds a call cannot be vectorised."""
    compiled = numba.njit(forceinline=True, error_model="numpy", fastmath=_FAST_MATH)
    return cast(Function, compiled(function))
