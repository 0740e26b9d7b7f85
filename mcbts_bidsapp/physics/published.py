"""The tissue values that Jang et al. report (arXiv:2510.06022): means over five volunteers."""

import math
import re
from dataclasses import dataclass

from .tissue import Tissue

SIMULATED_TISSUE = Tissue(
    f_fast=0.217,
    f_restricted=0.132,
    t1_fast=0.35,
    t1_slow=0.8,
    t1_restricted=0.257,
    t2star_fast=0.010,
    t2star_slow=0.040,
    k_fast_restricted=1.5,
    k_slow_restricted=3.1,
    k_slow_fast=3.33,
)

# The noise SD, in units of M0, at each SNR of the paper's Monte Carlo study.
NOISE_AT_SNR = {25: 0.0035, 50: 0.0018, 100: 0.0009}

# The myelin water fractions that the paper's discussion gives for the T2-based method.
NNLS_MWF = {"frontal_wm": 0.137, "splenium": 0.194}


@dataclass(frozen=True)
class PublishedRegion:
    """A row of Table 2 or 3 by parameter name, in seconds, 1/s and fractions of 1."""

    mean: dict[str, float]
    sd: dict[str, float]

    @property
    def tissue(self) -> Tissue:
        """The region's mean tissue."""
        return Tissue(**{name: self.mean[name] for name in _COLUMNS[:11] if name != "f_slow"})


_COLUMNS = (
    *("t1_fast", "t1_slow", "t1_restricted", "f_fast", "f_slow", "f_restricted"),
    *("k_fast_restricted", "k_slow_restricted", "k_slow_fast", "t2star_fast", "t2star_slow"),
    *("twopool_t1", "twopool_f_restricted", "twopool_k"),
)


def _row(means: list[float], sds: list[float]) -> PublishedRegion:
    return PublishedRegion(
        dict(zip(_COLUMNS, means, strict=False)), dict(zip(_COLUMNS, sds, strict=False))
    )


# fmt: off
BRAIN_REGIONS = {
    "genu": _row(
        [.285, 0.96, .79, .132, .708, .160, 2.69, 3.69, 7.14, .012, .057, 0.969, .132, 3.09],
        [.010, 0.21, .06, .051, .060, .031, 1.10, 0.72, 3.47, .001, .013, 0.220, .036, 0.86]),
    "splenium": _row(
        [.283, 1.34, .87, .090, .776, .134, 2.15, 3.08, 4.65, .011, .051, 1.020, .122, 2.88],
        [.006, 0.33, .07, .035, .055, .028, 0.92, 0.65, 2.07, .001, .008, 0.260, .033, 0.80]),
    "frontal_wm": _row(
        [.282, 1.23, .83, .095, .780, .125, 2.12, 2.88, 5.12, .012, .063, 0.864, .132, 3.10],
        [.006, 0.39, .07, .039, .065, .032, 0.94, 0.73, 2.48, .001, .013, 0.180, .021, 0.51]),
    "caudate": _row(
        [.278, 1.60, .86, .067, .859, .075, 1.34, 1.72, 3.69, .013, .061, 1.317, .067, 1.55],
        [.004, 0.36, .07, .024, .042, .023, 0.59, 0.53, 1.54, .001, .013, 0.180, .012, 0.29]),
    "thalamus": _row(
        [.277, 1.72, .91, .062, .850, .088, 1.75, 2.01, 3.75, .012, .056, 1.319, .086, 2.00],
        [.004, 0.48, .10, .028, .044, .021, 0.42, 0.49, 1.67, .001, .010, 0.430, .029, 0.69]),
    "cortex": _row(
        [.274, 1.65, .88, .065, .863, .072, 1.19, 1.66, 3.46, .013, .083, 1.408, .065, 1.51],
        [.009, 0.53, .09, .035, .061, .036, 0.81, 0.83, 2.24, .001, .024, 0.180, .022, 0.51]),
}
KNEE_REGIONS = {
    "patella": _row(
        [.280, .900, .768, .175, .690, .135, 2.70, 3.09, 10.53, .012, .063],
        [.009, .246, .025, .061, .089, .042, 0.85, 0.97, 3.65, .001, .018]),
    "trochlea": _row(
        [.277, .813, .762, .179, .660, .161, 3.21, 3.68, 10.77, .013, .069],
        [.011, .154, .025, .059, .080, .043, 0.86, 0.99, 3.57, .001, .019]),
    "lateral_tibial_plateau": _row(
        [.283, .938, .770, .207, .627, .166, 3.32, 3.80, 12.44, .011, .050],
        [.013, .197, .038, .066, .081, .043, 0.87, 1.00, 3.96, .001, .012]),
}
# fmt: on

_ALIASES = dict.fromkeys(("ltp", "lateral_tibia_plateau"), "lateral_tibial_plateau")


def published_value(region: str, parameter: str) -> tuple[float, float]:
    """The mean and SD for a region, however its name is spelt. NaN where the paper has none."""
    key = re.sub(r"[\s-]+", "_", region.lower())
    if not (row := (BRAIN_REGIONS | KNEE_REGIONS).get(_ALIASES.get(key, key))):
        return math.nan, math.nan
    mwf = row.mean["f_fast"] / (1 - row.mean["f_restricted"])
    means = row.mean | {"mwf": mwf, "mwf_nnls": NNLS_MWF.get(key, math.nan)}
    return means.get(parameter, math.nan), row.sd.get(parameter, math.nan)
