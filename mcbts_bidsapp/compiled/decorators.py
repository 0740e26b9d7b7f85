"""How kernels are compiled: cached, free of the GIL, and with NumPy's rules for dividing by 0."""

import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding as llvm

from ..caches import cache_root, is_writable, source_digest

Function = TypeVar("Function", bound=Callable[..., object])

# Sums may be reordered and fused, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # kernels allocate nothing, so they need not count references to arrays
}
INNER_OPTIONS: Any = _OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """A compiled function that Python calls."""
    folder = _kernel_cache(function.__module__)
    settings: Any = numba.config
    users_choice, settings.CACHE_DIR = settings.CACHE_DIR, str(folder or "")
    try:
        return cast(Function, numba.njit(cache=bool(folder), nogil=True, **_OPTIONS)(function))
    finally:
        settings.CACHE_DIR = users_choice


def helper(function: Function) -> Function:
    """A compiled function that only kernels call. It is cached as part of them."""
    return cast(Function, numba.njit(**INNER_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper so small that a call would cost more than its work."""
    compiled = numba.njit(forceinline=True, **INNER_OPTIONS)
    return cast(Function, compiled(function))


@cache
def _kernel_cache(module: str) -> Path | None:
    """A folder for this CPU and this source alone, seeded with precompiled kernels if any fit.

    numba's own index names the CPU, but two unlike nodes that write it at once can cross their
    entries. It also misses changes to a helper in another file.
    """
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    root = Path(chosen) if chosen and is_writable(Path(chosen)) else cache_root()
    if root is None:
        return None
    folder = root / f"kernels-{_fingerprint(module)}"
    if (precompiled := os.environ.get("MCBTS_PRECOMPILED")) and not folder.exists():
        with suppress(OSError), tempfile.TemporaryDirectory(dir=root) as staging:
            shutil.copytree(Path(precompiled) / folder.name, Path(staging) / folder.name)
            (Path(staging) / folder.name).rename(folder)
    return folder if is_writable(folder) else None


def _fingerprint(module: str) -> str:
    target = [os.environ.get(name) for name in ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES")]
    host = (llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten())
    return source_digest(module, (target, host, numba.__version__, sys.version))
