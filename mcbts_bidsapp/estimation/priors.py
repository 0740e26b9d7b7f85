"""The coordinates of the three-pool fit, and the Gaussian priors on them.

Fractions are fitted as logits and all else as logarithms. Exchange is fitted as the fundamental
rate (k divided by the receiving pool's fraction), which varies far less between tissues than k.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from ..physics.published import SIMULATED_TISSUE
from ..physics.tissue import Tissue, Value

COORDINATES = (
    "m0",
    "f_restricted",
    "mwf",
    "t1_fast",
    "t1_slow",
    "t1_restricted",
    "exchange_fast_restricted",
    "exchange_slow_restricted",
    "exchange_slow_fast",
    "t2star_fast",
    "t2star_slow",
)
FRACTIONS = ("f_restricted", "mwf")
PRESETS = ("brain", "cartilage", "simulation")

# What a tissue could have, generously: a centre outside is a slip of units, and the fit stops here.
LIMITS = {
    "f_restricted": (1e-4, 0.9),
    "mwf": (1e-4, 0.99),
    "t1_fast": (0.01, 30.0),
    "t1_slow": (0.01, 30.0),
    "t1_restricted": (0.01, 30.0),
    "exchange_fast_restricted": (0.01, 2000.0),
    "exchange_slow_restricted": (0.01, 2000.0),
    "exchange_slow_fast": (0.01, 2000.0),
    "t2star_fast": (0.0003, 0.5),
    "t2star_slow": (0.001, 5.0),
}


@dataclass(frozen=True)
class Prior:
    """A centre in the parameter's own unit, and an SD in log or logit units. Width 0 fixes it."""

    centre: float
    width: float


@dataclass(frozen=True)
class Priors:
    """A prior for every coordinate but M0, whose logarithm has a flat one."""

    name: str
    parameters: Mapping[str, Prior]

    def __post_init__(self) -> None:
        if difference := set(self.parameters) ^ set(LIMITS):
            raise ValueError(
                f"unknown or missing priors: {', '.join(sorted(difference))}; "
                f"the names are {', '.join(LIMITS)}"
            )
        for name, prior in self.parameters.items():
            low, high = LIMITS[name]
            if not low <= prior.centre <= high:
                raise ValueError(
                    f"{name}: {prior.centre:g} is outside {low:g} to {high:g}; "
                    "give seconds, 1/s, or a fraction of 1"
                )
            if not (math.isfinite(prior.width) and prior.width >= 0):
                raise ValueError(f"{name}: the width must be 0 or more, not {prior.width:g}")

    @classmethod
    def preset(cls, name: str) -> "Priors":
        """Centred on the paper's "brain" (Table 2), "cartilage" (Table 3) or "simulation"."""
        if name not in PRESETS:
            raise ValueError(f"unknown priors {name!r}; choose from {', '.join(PRESETS)}")
        if name == "simulation":
            centres = _natural_values(SIMULATED_TISSUE)
        else:
            centres = {key: row[PRESETS.index(name)] for key, row in _PRESET_TABLE.items()}
        return cls(
            name, {key: Prior(float(centres[key]), row[2]) for key, row in _PRESET_TABLE.items()}
        )

    def replace(self, **changes: Prior) -> "Priors":
        return Priors(f"{self.name}, modified", {**self.parameters, **changes})

    @property
    def mean(self) -> np.ndarray:
        """The centres as coordinates, with M0 = 1."""
        centres = {"m0": 1.0} | {name: prior.centre for name, prior in self.parameters.items()}
        return np.array([to_coordinate(name, centres[name]) for name in COORDINATES])

    @property
    def sd(self) -> np.ndarray:
        """The widths of the coordinates: infinite for M0, 0 where fixed."""
        return np.array([np.inf, *(self.parameters[name].width for name in COORDINATES[1:])])


# Brain centre, cartilage centre, width.
_PRESET_TABLE = {
    "f_restricted": (0.10, 0.15, 1.0),
    "mwf": (0.09, 0.22, 1.0),
    "t1_fast": (0.28, 0.28, 0.15),
    "t1_slow": (1.3, 0.9, 0.7),
    "t1_restricted": (0.85, 0.77, 0.2),
    "exchange_fast_restricted": (17.0, 20.0, 0.2),
    "exchange_slow_restricted": (23.0, 23.0, 0.15),
    "exchange_slow_fast": (54.0, 60.0, 0.25),
    "t2star_fast": (0.012, 0.012, 0.15),
    "t2star_slow": (0.060, 0.060, 0.7),
}


def to_coordinate(name: str, value: Value) -> Value:
    return logit(value) if name in FRACTIONS else np.log(value)


def coordinates_of(tissue: Tissue) -> np.ndarray:
    """Shape (..., 11), ordered as COORDINATES."""
    values = _natural_values(tissue)
    columns = np.broadcast_arrays(*(to_coordinate(name, values[name]) for name in COORDINATES))
    return np.stack(columns, axis=-1)


def tissue_at(coordinates: np.ndarray) -> Tissue:
    """The inverse of `coordinates_of`."""
    value = {
        name: (expit if name in FRACTIONS else np.exp)(coordinates[..., index])
        for index, name in enumerate(COORDINATES)
    }
    f_restricted = value["f_restricted"]
    f_fast = value["mwf"] * (1 - f_restricted)
    return Tissue(
        f_fast=f_fast,
        k_fast_restricted=value["exchange_fast_restricted"] * f_restricted,
        k_slow_restricted=value["exchange_slow_restricted"] * f_restricted,
        k_slow_fast=value["exchange_slow_fast"] * f_fast,
        **{name: value[name] for name in value if name != "mwf" and "exchange" not in name},
    )


def _natural_values(tissue: Tissue) -> dict[str, Value]:
    return {name: getattr(tissue, name) for name in COORDINATES if "exchange" not in name} | {
        "exchange_fast_restricted": tissue.k_fast_restricted / tissue.f_restricted,
        "exchange_slow_restricted": tissue.k_slow_restricted / tissue.f_restricted,
        "exchange_slow_fast": tissue.k_slow_fast / tissue.f_fast,
    }
