"""The one table of the three-pool model's parameters. A new one is a row here, and its physics."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit


class Scale(NamedTuple):
    """From a value to the coordinate in which it is fitted and its prior is Gaussian."""

    name: str
    coordinate: Callable[..., np.ndarray]
    value: Callable[..., np.ndarray]
    derivative: Callable[..., np.ndarray]  # d value / d coordinate, from the value


LOG = Scale("log", np.log, np.exp, np.asarray)
LOGIT = Scale("logit", logit, expit, lambda value: value * (1 - value))
LINEAR = Scale("linear", np.asarray, np.asarray, np.ones_like)


class Coordinate(NamedTuple):
    """How a parameter is fitted."""

    scale: Scale
    limits: tuple[float, float]  # generous: a centre outside is a slip of units; the fit stops here
    centres: tuple[float, float]  # of the priors for brain and for cartilage
    width: float  # of the priors, as a coordinate; 0 fixes it
    spread: float  # of the published values, likewise: see docs/methods/model.md
    stride: float = 1.0  # a large step of the coordinate
    spreads_with: str | None = None  # another parameter, whose published values move with these


class Shown(NamedTuple):
    """How a parameter's map is named and drawn."""

    stem: str  # of the map's file name, after desc-
    unit: str  # on disk, in tables and in figures
    title: str
    colour_map: str = "batlow"  # of cmcrameri
    brain_range: tuple[float, float] | None = None  # fixed colour scales, in `unit`
    knee_range: tuple[float, float] | None = None


@dataclass(frozen=True)
class Parameter:
    """It is fitted, or else is the product of fitted ones and their complements ("1-mwf")."""

    name: str
    shown: Shown | None = None
    fitted: Coordinate | None = None
    product: tuple[str, ...] = ()
    extended: bool = False  # the paper's model lacks it

    @property
    def factors(self) -> tuple[str, ...]:
        """The fitted parameters, or their complements, whose product this one is."""
        return self.product or (self.name,)


_T1, _EXCHANGE = (0.01, 30.0), (0.01, 2000.0)

# Exchange is fitted as the fundamental rate (k over the receiving pool's fraction), which varies
# far less between tissues than k.
# fmt: off
TABLE = {row.name: row for row in (
    Parameter("m0", Shown("mcbts_M0map", "arbitrary", "M0", "grayC"),
              Coordinate(LOG, (np.exp(-100), np.exp(100)), (1.0, 1.0), np.inf, 0.0)),
    Parameter("f_restricted",
              Shown("restricted_fractionmap", "percent", "Restricted fraction",
                    "batlow", (0, 20), (0, 25)),
              Coordinate(LOGIT, (1e-4, 0.9), (0.10, 0.15), 1.0, 0.3)),
    Parameter("mwf", Shown("mcbts_MWFmap", "percent", "MWF", "batlow", (0, 25), (0, 40)),
              Coordinate(LOGIT, (1e-4, 0.99), (0.09, 0.22), 1.0, 0.4)),
    Parameter("f_fast",
              Shown("fast_fractionmap", "percent", "Fast fraction", "batlow", (0, 25), (0, 40)),
              product=("mwf", "1-f_restricted")),
    Parameter("f_slow",
              Shown("slow_fractionmap", "percent", "Slow fraction", "batlow", (60, 100), (40, 100)),
              product=("1-mwf", "1-f_restricted")),
    Parameter("t1_fast", Shown("fast_T1map", "s", "Fast T1", "lipari", (0, 0.5), (0, 0.5)),
              Coordinate(LOG, _T1, (0.28, 0.28), 0.15, 0.35)),
    Parameter("t1_slow", Shown("slow_T1map", "s", "Slow T1", "lipari", (0, 3), (0, 2)),
              Coordinate(LOG, _T1, (1.3, 0.9), 0.7, 0.3)),
    Parameter("t1_restricted",
              Shown("restricted_T1map", "s", "Restricted T1", "lipari", (0, 1.5), (0, 1.5)),
              Coordinate(LOG, _T1, (0.85, 0.77), 0.2, 0.55)),
    Parameter("exchange_fast_restricted",
              fitted=Coordinate(LOG, _EXCHANGE, (17.0, 20.0), 0.2, 0.3,
                                spreads_with="exchange_slow_restricted")),
    Parameter("exchange_slow_restricted",
              fitted=Coordinate(LOG, _EXCHANGE, (23.0, 23.0), 0.15, 0.38)),
    Parameter("exchange_slow_fast", fitted=Coordinate(LOG, _EXCHANGE, (54.0, 60.0), 0.25, 0.55)),
    Parameter("t2star_fast",
              Shown("fast_T2starmap", "s", "Fast T2*", "navia", (0, 0.02), (0, 0.02)),
              Coordinate(LOG, (0.0003, 0.5), (0.012, 0.012), 0.15, 0.22)),
    Parameter("t2star_slow",
              Shown("slow_T2starmap", "s", "Slow T2*", "navia", (0, 0.12), (0, 0.12)),
              Coordinate(LOG, (0.001, 5.0), (0.060, 0.060), 0.7, 0.3)),
    Parameter("k_fast_restricted",
              Shown("fastToRestricted_ratemap", "1/s", "k fast→restricted",
                    "batlow", (0, 4), (0, 5)),
              product=("exchange_fast_restricted", "f_restricted")),
    Parameter("k_slow_restricted",
              Shown("slowToRestricted_ratemap", "1/s", "k slow→restricted",
                    "batlow", (0, 5), (0, 6)),
              product=("exchange_slow_restricted", "f_restricted")),
    Parameter("k_slow_fast",
              Shown("slowToFast_ratemap", "1/s", "k slow→fast", "batlow", (0, 12), (0, 20)),
              product=("exchange_slow_fast", "mwf", "1-f_restricted")),
    Parameter("fast_shift",
              Shown("fast_shiftmap", "Hz", "Fast pool's shift", "batlow", (-5, 20), (-10, 10)),
              Coordinate(LINEAR, (-60.0, 60.0), (7.0, 0.0), 8.0, 4.0, stride=5.0), extended=True),
    # A centre other than 0 lets it be negative, as joint fluid is where it rings into cartilage.
    Parameter("f_csf",
              Shown("csf_fractionmap", "percent", "Fluid fraction", "batlow", (0, 100), (0, 100)),
              Coordinate(LINEAR, (-0.9, 0.98), (0.0, 0.02), 0.25, 0.0, stride=0.2), extended=True),
    Parameter("t1_csf", fitted=Coordinate(LOG, _T1, (4.0, 3.6), 0.0, 0.1), extended=True),
    Parameter("t2star_csf",
              fitted=Coordinate(LOG, (0.01, 5.0), (0.3, 0.3), 0.0, 0.5), extended=True),
)}
# fmt: on

FITTED = {name: row.fitted for name, row in TABLE.items() if row.fitted}


def is_extended(model: str) -> bool:
    """Whether a model's name is that of the extended one. Raises ValueError for an unknown name."""
    if model not in ("extended", "paper"):
        raise ValueError(f"model must be 'extended' or 'paper', not {model!r}")
    return model == "extended"


def _rows(model: str) -> list[Parameter]:
    return [row for row in TABLE.values() if is_extended(model) or not row.extended]


@cache
def coordinates_in(model: str) -> tuple[str, ...]:
    """What a model fits, in the order of every array of coordinates."""
    return tuple(row.name for row in _rows(model) if row.fitted)


def parameters_in(model: str) -> tuple[str, ...]:
    """The names of the parameters that a model maps."""
    return tuple(row.name for row in _rows(model) if row.shown)


def value_and_gradient(
    name: str, fitted: dict[str, np.ndarray]
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """From the fitted parameters' values: this one's, and its gradient in their coordinates."""
    value, gradient = np.ones(()), dict[str, np.ndarray]()
    for factor in TABLE[name].factors:
        key = factor.removeprefix("1-")
        own, derivative = fitted[key], FITTED[key].scale.derivative(fitted[key])
        if key != factor:
            own, derivative = 1 - own, -derivative
        gradient = {other: each * own for other, each in gradient.items()} | {
            key: value * derivative
        }
        value = value * own
    return value, gradient
