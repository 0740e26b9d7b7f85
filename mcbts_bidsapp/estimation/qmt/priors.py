"""Gaussian priors on the coordinates of the three-pool fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...physics.parameters import FITTED, TABLE, coordinates_in, is_extended, value_and_gradient
from ...physics.published import SIMULATED_TISSUE
from ...physics.tissue import Tissue, Value

IRON_ONSET = 2.0  # 1/s over which the fast R2* begins to follow the slow; a kink would stall a fit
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

    Those of the extended model may be left out, and are then the brain's. Iron adds the same R2*
    to both water pools. So with `follows_iron`, the extended model raises the centre of the
    fast R2* by whatever the slow R2* has over its own centre.
    """

    name: str
    parameters: Mapping[str, Prior]
    follows_iron: bool = False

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
        return cls(name, {key: _usual(key, name) for key in WITH_PRIOR}, name == "brain")

    def replace(self, **changes: Prior) -> "Priors":
        """A copy with these priors. One for `t2star_fast` is taken as it is, without iron."""
        follows_iron = self.follows_iron and "t2star_fast" not in changes
        return Priors(f"{self.name}, modified", {**self.parameters, **changes}, follows_iron)

    def allows_for_iron(self, model: str) -> bool:
        """Whether the fast T2* follows the slow one in this model's fit. Neither may be fixed."""
        free = all(self.parameters[name].width for name in ("t2star_fast", "t2star_slow"))
        return self.follows_iron and is_extended(model) and free

    def with_iron(self, t2star_slow: np.ndarray) -> np.ndarray:
        """The centre of the fast T2* in voxels of this slow T2*, both in seconds."""
        excess = 1 / t2star_slow - 1 / self.parameters["t2star_slow"].centre
        added = (excess + np.hypot(excess, IRON_ONSET)) / 2
        return np.asarray(1 / (1 / self.parameters["t2star_fast"].centre + added))

    def of(self, model: str) -> dict[str, Prior]:
        """The priors that a model uses, by name."""
        return {name: self.parameters[name] for name in coordinates_in(model) if name != "m0"}

    def means(self, model: str) -> np.ndarray:
        """The centres as a model's coordinates, with M0 = 1."""
        centres = {name: prior.centre for name, prior in self.parameters.items()}
        return coordinates_from({"m0": 1.0} | centres, model)

    def widths(self, model: str) -> np.ndarray:
        """The widths in a model's coordinates: infinite for M0, 0 where fixed."""
        given = {"m0": np.inf} | {name: prior.width for name, prior in self.parameters.items()}
        return np.array([given[name] for name in coordinates_in(model)], dtype=float)

    @property
    def mean(self) -> np.ndarray:
        """The centres as the coordinates of the paper's model."""
        return self.means("paper")

    @property
    def sd(self) -> np.ndarray:
        """The widths in the coordinates of the paper's model."""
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
    """The fitted parameters' values by name, from coordinates along the last axis."""
    columns = zip(coordinates_in(model), np.moveaxis(coordinates, -1, 0), strict=True)
    return {name: FITTED[name].scale.value(column) for name, column in columns}


def coordinates_of(tissue: Tissue, model: str = "paper") -> np.ndarray:
    """A tissue as a model's coordinates, along the last axis."""
    return coordinates_from(fitted_values(vars(tissue)), model)


def tissue_at(coordinates: np.ndarray, model: str = "paper") -> Tissue:
    """The tissue at a model's coordinates, which lie along the last axis."""
    values = values_at(coordinates, model)
    names = (name for name in vars(SIMULATED_TISSUE) if name in values or TABLE[name].product)
    return Tissue(**{name: value_and_gradient(name, values)[0] for name in names})
