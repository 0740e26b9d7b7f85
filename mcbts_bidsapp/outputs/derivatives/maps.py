"""The one table of quantitative maps: each one's name in tables, on disk and in figures."""

from dataclasses import dataclass, replace

from ...anatomies import ANATOMIES
from ...physics.parameters import TABLE, Shown
from ...physics.published import published_value


@dataclass(frozen=True)
class Map:
    """A quantitative map: its names, its unit and how it is drawn."""

    name: str  # in tables and in Python
    desc: str
    suffix: str
    unit: str  # on disk, in tables and in figures
    title: str
    colour_map: str = "batlow"  # of cmcrameri
    brain_range: tuple[float, float] | None = None  # fixed colour scales, in `unit`
    knee_range: tuple[float, float] | None = None
    datatype: str = "anat"

    @property
    def scale(self) -> float:
        """The factor from the Python API's units, where a fraction is of 1, to `unit`."""
        return 100.0 if self.unit == "percent" else 1.0

    @property
    def short_unit(self) -> str:
        """The unit as a symbol, for figures."""
        return {"percent": "%", "degree": "°"}.get(self.unit, self.unit)

    @property
    def stem(self) -> str:
        """The file's name after the scan set's prefix, without an extension."""
        return f"desc-{self.desc}_{self.suffix}"

    def colour_range(self, anatomy: str) -> tuple[float, float] | None:
        """The ends of the colour scale, in `unit`, if the map has fixed ones."""
        return self.brain_range if ANATOMIES[anatomy].is_brain else self.knee_range

    @property
    def sd(self) -> "Map":
        """The map of this one's posterior standard deviation."""
        return replace(
            self,
            name=f"{self.name}_sd",
            desc=f"{self.desc}SD",
            title=f"{self.title} SD",
            brain_range=None,
            knee_range=None,
        )


def _by_name(*maps: Map) -> dict[str, Map]:
    return {entry.name: entry for entry in maps}


def _of_parameter(name: str, shown: Shown) -> Map:
    desc, suffix = shown.stem.split("_")
    return Map(name, desc, suffix, *shown[1:])


THREE_POOL_MAPS = _by_name(
    *(_of_parameter(name, row.shown) for name, row in TABLE.items() if row.shown)
)
# fmt: off
TWO_POOL_MAPS = _by_name(
    Map("twopool_m0", "twopool", "M0map", "arbitrary", "Two-pool M0", "grayC"),
    Map("twopool_t1", "twopool", "T1map", "s", "Two-pool T1", "lipari", (0, 3), (0, 2)),
    Map("twopool_f_restricted", "twopool", "fractionmap", "percent", "Two-pool fraction",
        "batlow", (0, 20), (0, 25)),
    Map("twopool_k", "twopool", "ratemap", "1/s", "Two-pool k",
        "batlow", (0, 5), (0, 6)),
)
B1_MAP = Map("b1", "blochsiegert", "TB1map", "percent", "B1+", "vik", (60, 140), (60, 140), "fmap")
B0_MAP = Map("b0", "mcbts", "fieldmap", "Hz", "B0", "vik", (-80, 80), (-80, 80), "fmap")
ASYMMETRY_MAP = Map("mt_asymmetry", "mtAsymmetry", "fractionmap", "percent", "MT asymmetry",
                    "vik", (-5, 5), (-5, 5))
RESIDUAL_MAP = Map("residual", "mcbts", "residualmap", "ratio", "Residual over noise",
                   "batlow", (0, 3), (0, 3))
SUPPLIED_B1_MAP = replace(B1_MAP, desc="supplied")
NOISE_MAP = Map("noise", "noise", "residualmap", "arbitrary", "Noise SD of one magnitude")
POOLING_MAP = Map("pooled", "pooled", "residualmap", "voxels", "Effective number of voxels pooled",
                  "batlow", (0, 100), (0, 100))
G_FACTOR_MAP = Map("g_factor", "gfactor", "residualmap", "ratio", "g-factor",
                   "batlow", (1, 1.5), (1, 1.5))
NNLS_MAPS = _by_name(
    Map("mwf_nnls", "nnls", "MWFmap", "percent", "NNLS MWF", "batlow", (0, 25), (0, 40)),
    Map("t2_myelin_nnls", "nnlsMyelin", "T2map", "s", "Myelin water T2",
        "navia", (0, 0.04), (0, 0.04)),
    Map("t2_intra_extra_nnls", "nnlsIntraExtra", "T2map", "s", "Intra- and extracellular T2",
        "navia", (0.04, 0.12), (0.04, 0.12)),
    Map("f_free_nnls", "nnlsFreeWater", "fractionmap", "percent", "Free-water fraction",
        "batlow", (0, 100), (0, 100)),
    Map("t2_nnls", "nnls", "T2map", "s", "Single T2", "navia", (0, 0.15), (0, 0.15)),
)
NNLS_DIAGNOSTICS = _by_name(
    Map("angle_nnls", "nnlsAngle", "residualmap", "degree", "Refocusing angle",
        "batlow", (90, 180), (90, 180)),
    Map("lambda_nnls", "nnlsLambda", "residualmap", "ratio", "Regularisation weight λ"),
    Map("residual_nnls", "nnls", "residualmap", "percent", "Residual over first echo",
        "batlow", (0, 2), (0, 2)),
)
# fmt: on

# What the regional tables hold, in their order.
TABULATED = THREE_POOL_MAPS | TWO_POOL_MAPS | _by_name(B1_MAP, ASYMMETRY_MAP) | NNLS_MAPS


def published(region: str, parameter: str) -> tuple[float, float]:
    """Jang et al.'s mean and SD in the tables' units, NaN where they give none."""
    mean, sd = published_value(region, parameter)
    return mean * TABULATED[parameter].scale, sd * TABULATED[parameter].scale
