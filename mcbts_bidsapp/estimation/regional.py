"""A map's statistics within a region, and warnings of regions that rest on too little tissue."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..lists import listed
from .qmt.uncertainty import MOSTLY_PRIOR

# From the positions of some voxels to a standard error of their mean.
MeanError = Callable[[np.ndarray], float]


class Summary(NamedTuple):
    """A row of the regional table."""

    n: int
    mean: float
    sd: float
    median: float
    data_share: float
    se_noise: float
    se_prior: float
    n_flagged: int


@dataclass(frozen=True)
class Measured:
    """One parameter, with an entry per masked voxel. None is for what its method cannot give."""

    values: np.ndarray
    flagged: np.ndarray | None = None
    data_share: np.ndarray | None = None
    se_noise: MeanError | None = None
    se_prior: MeanError | None = None

    def summary(self, voxels: np.ndarray, scale: float = 1.0) -> Summary:
        """Over those of the voxels that have a value and no flag."""
        usable = np.isfinite(self.values[voxels])
        if self.flagged is not None:
            usable &= ~self.flagged[voxels]
        kept, nan = voxels[usable], math.nan
        if not len(kept):
            return Summary(0, nan, nan, nan, nan, nan, nan, len(voxels))
        found = self.values[kept].astype(float) * scale
        return Summary(
            n=len(kept),
            mean=float(found.mean()),
            sd=float(found.std(ddof=1)) if len(kept) > 1 else nan,
            median=float(np.median(found)),
            data_share=nan if self.data_share is None else float(np.median(self.data_share[kept])),
            se_noise=scale * self.se_noise(kept) if self.se_noise else nan,
            se_prior=scale * self.se_prior(kept) if self.se_prior else nan,
            n_flagged=len(voxels) - len(kept),
        )


_MOST_FLAGGED = 1 / 3  # of a region's voxels; the rest may then not stand for it
_MOST_FLUID = 0.25  # here a T1 of fluid that is a quarter off moves the restricted fraction by 5 %
_NOT_TISSUE = re.compile("csf|ventric|fluid|vessel|plexus|background", re.IGNORECASE)


def region_warnings(regions: dict[str, np.ndarray], measured: dict[str, Measured]) -> list[str]:
    """Warnings of regions with many flags or much fluid. `regions` holds each one's voxels."""
    flagged, watery = [], []
    for name, voxels in regions.items():
        if _NOT_TISSUE.search(name) or not len(voxels):
            continue
        arms = (measured[each] for each in ("f_restricted", "mwf_nnls") if each in measured)
        if (share := max(_share_flagged(arm, voxels) for arm in arms)) > _MOST_FLAGGED:
            flagged.append(f"{name} ({100 * share:.0f} %)")
        if (share := _share_of_fluid(measured.get("f_csf"), voxels)) > _MOST_FLUID:
            watery.append(f"{name} ({100 * share:.0f} %)")
    told = {
        "Many voxels are flagged, and left out of the tables, in {}. See the status maps.": flagged,
        "There is much fluid in {}, so their values lean on the model of it.": watery,
    }
    return [message.format(listed(names, 8)) for message, names in told.items() if names]


def _share_flagged(measured: Measured, voxels: np.ndarray) -> float:
    seen = voxels[np.isfinite(measured.values[voxels])]
    return float(measured.flagged[seen].mean()) if measured.flagged is not None and len(seen) else 0


def _share_of_fluid(fluid: Measured | None, voxels: np.ndarray) -> float:
    if not fluid:
        return 0.0
    found = Measured(fluid.values, data_share=fluid.data_share).summary(voxels)
    return found.mean if found.data_share >= MOSTLY_PRIOR else 0.0
