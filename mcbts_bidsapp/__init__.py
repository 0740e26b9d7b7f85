"""MC BTS quantitative MRI. The names in `__all__` are the public API; all else is internal."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .estimation.qmt.priors import Prior, Priors
    from .estimation.qmt.three_pool import fit_three_pool
    from .estimation.t2.spectrum import fit_t2_spectrum
    from .physics.protocol import Protocol, Pulse, Series
    from .physics.steady_state import signal
    from .physics.tissue import Tissue

__version__ = "0.3.0"
__all__ = [
    "Prior",
    "Priors",
    "Protocol",
    "Pulse",
    "Series",
    "Tissue",
    "fit_t2_spectrum",
    "fit_three_pool",
    "signal",
]

# Imported on first use, so that `mcbts --help` does not wait for NumPy and numba.
_HOMES = {
    "Prior": "estimation.qmt.priors",
    "Priors": "estimation.qmt.priors",
    "Protocol": "physics.protocol",
    "Pulse": "physics.protocol",
    "Series": "physics.protocol",
    "Tissue": "physics.tissue",
    "fit_t2_spectrum": "estimation.t2.spectrum",
    "fit_three_pool": "estimation.qmt.three_pool",
    "signal": "physics.steady_state",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
