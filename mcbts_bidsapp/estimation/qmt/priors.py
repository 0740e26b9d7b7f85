"""Gaussian priors on the coordinates of the three-pool fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...physics.parameters import FITTED, TABLE, coordinates_in, value_and_gradient
from ...physics.published import SIMULATED_TISSUE
from ...physics.tissue import Tissue, Value

PRESETS = ("brain", "cartilage", "simulation")
WITH_PRIOR = tuple(name for name in FITTED if name != "m0")


@dataclass(frozen=True)
class Prior:
    """A centre in the parameter's own unit, and an SD in its coordinate. Width 0 fixes it."""

    centre: float
    width: float


@dataclass(frozen=True)
class Priors:
    """A prior for every coordinate but M0, whose logarithm has a flat one.

    Those of the extended model may be left out, and are then the brain's.
    """

    name: str
    parameters: Mapping[str, Prior]

    def __post_init__(self) -> None:
        usual = {name: _usual(name, "brain") for name in WITH_PRIOR if TABLE[name].extended}
        given = usual | dict(self.parameters)
        if difference := set(given) ^ set(WITH_PRIOR):
            raise ValueError(
                f"unknown or missing priors: {', '.join(sorted(difference))}; "
                f"the names are {', '.join(WITH_PRIOR)}"
            )
        object.__setattr__(self, "parameters", {name: given[name] for name in WITH_PRIOR})
        for name, prior in self.parameters.items():
            low, high = FITTED[name].limits
            if not low <= prior.centre <= high:
                raise ValueError(
                    f"{name}: {prior.centre:g} is outside {low:g} to {high:g}; "
                    "give seconds, 1/s, hertz, or a fraction of 1"
                )
            if not (math.isfinite(prior.width) and prior.width >= 0):
                raise ValueError(f"{name}: the width must be 0 or more, not {prior.width:g}")

    @classmethod
    def preset(cls, name: str) -> "Priors":
        """Centred on the paper's "brain" (Table 2), "cartilage" (Table 3) or "simulation"."""
        if name not in PRESETS:
            raise ValueError(f"unknown priors {name!r}; choose from {', '.join(PRESETS)}")
        return cls(name, {key: _usual(key, name) for key in WITH_PRIOR})

    def replace(self, **changes: Prior) -> "Priors":
        return Priors(f"{self.name}, modified", {**self.parameters, **changes})

    def of(self, model: str) -> dict[str, Prior]:
        """Those that a model uses."""
        return {name: self.parameters[name] for name in coordinates_in(model) if name != "m0"}

    def means(self, model: str) -> np.ndarray:
        """The centres as a model's coordinates, with M0 = 1."""
        centres = {name: prior.centre for name, prior in self.parameters.items()}
        return coordinates_from({"m0": 1.0} | centres, model)

    def widths(self, model: str) -> np.ndarray:
        """Those of a model's coordinates: infinite for M0, 0 where fixed."""
        given = {"m0": np.inf} | {name: prior.width for name, prior in self.parameters.items()}
        return np.array([given[name] for name in coordinates_in(model)], dtype=float)

    @property
    def mean(self) -> np.ndarray:
        return self.means("paper")

    @property
    def sd(self) -> np.ndarray:
        return self.widths("paper")


def _usual(name: str, preset: str) -> Prior:
    row = FITTED[name]
    if preset == "simulation":
        return Prior(float(fitted_values(vars(SIMULATED_TISSUE))[name]), row.width)
    return Prior(row.centres[PRESETS.index(preset)], row.width)


def fitted_values(known: Mapping[str, Value]) -> dict[str, Value]:
    """From a tissue's fields, or its maps: with MWF and the fundamental rates added."""
    values = {"mwf": known["f_fast"] / (1 - known["f_restricted"]), **known}
    for pools in ("fast_restricted", "slow_restricted", "slow_fast"):
        values[f"exchange_{pools}"] = known[f"k_{pools}"] / known[f"f_{pools.split('_')[1]}"]
    return values


def coordinates_from(values: Mapping[str, Value], model: str) -> np.ndarray:
    """Shape (..., the model's coordinates), from the fitted parameters' values."""
    columns = (FITTED[name].scale.coordinate(values[name]) for name in coordinates_in(model))
    return np.stack(np.broadcast_arrays(*columns), axis=-1, dtype=float)


def values_at(coordinates: np.ndarray, model: str) -> dict[str, np.ndarray]:
    """The inverse of `coordinates_from`."""
    columns = zip(coordinates_in(model), np.moveaxis(coordinates, -1, 0), strict=True)
    return {name: FITTED[name].scale.value(column) for name, column in columns}


def coordinates_of(tissue: Tissue, model: str = "paper") -> np.ndarray:
    return coordinates_from(fitted_values(vars(tissue)), model)


def tissue_at(coordinates: np.ndarray, model: str = "paper") -> Tissue:
    """The inverse of `coordinates_of`."""
    values = values_at(coordinates, model)
    names = (name for name in vars(SIMULATED_TISSUE) if name in values or TABLE[name].product)
    return Tissue(**{name: value_and_gradient(name, values)[0] for name in names})
