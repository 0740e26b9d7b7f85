"""Which regions' values rest on too little of their tissue."""

import re

import numpy as np

from .qmt.uncertainty import MOSTLY_PRIOR
from .regional import Measured

_MOST_FLAGGED, _MOST_FLUID = 1 / 3, 0.25
_MOST_NAMED = 8
_NOT_TISSUE = re.compile("csf|ventric|fluid|vessel|plexus|background", re.IGNORECASE)


def doubts_about(regions: dict[str, np.ndarray], measured: dict[str, Measured]) -> list[str]:
    """`regions` holds the positions of each one's voxels."""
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
    return [message.format(_listed(names)) for message, names in told.items() if names]


def _share_flagged(measured: Measured, voxels: np.ndarray) -> float:
    seen = voxels[np.isfinite(measured.values[voxels])]
    return float(measured.flagged[seen].mean()) if measured.flagged is not None and len(seen) else 0


def _share_of_fluid(fluid: Measured | None, voxels: np.ndarray) -> float:
    if not fluid:
        return 0.0
    found = Measured(fluid.values, data_share=fluid.data_share).summary(voxels)
    return found.mean if found.data_share >= MOSTLY_PRIOR else 0.0


def _listed(names: list[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {rest} more" if rest > 0 else "")
