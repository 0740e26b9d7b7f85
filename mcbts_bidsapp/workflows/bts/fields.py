"""The B1+ and B0 fields, from the MC BTS scan's phase."""

import logging
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...estimation.bloch_siegert import FIELD_SMOOTHING, TransmitField, estimate_b1, stray_phase
from ...estimation.phase import mean_frequency, phase_freedom
from ...estimation.spatial import Lattice
from ...imaging.corrections.b0 import B0Field
from ...imaging.sampling import sample_known
from ...imaging.smoothing import MaskedSmoother
from ...outputs.record import Step
from ...parallel import thread_map
from ...progress import stage
from ..masking import Masks
from ..plan import Plan
from .images import Images

log = logging.getLogger(__name__)

_MOST_B1_ERROR = 0.05  # from a stray phase; a smaller one can be breathing or the tissue's own


@dataclass(frozen=True)
class Fields:
    """The fields at each masked voxel."""

    b1: np.ndarray  # relative to nominal
    transmit: TransmitField | None  # the Bloch-Siegert estimate, unless B1+ came from a map
    b0: B0Field | None  # as the scanner signs it


def map_fields(
    images: Images, signals: np.ndarray, masks: Masks, plan: Plan
) -> tuple[Fields, np.ndarray | None]:
    """The fields and, if phase is to be fitted, the signals times their phase residuals."""
    with stage("Step 1: B1+ and B0"):
        transmit = _bloch_siegert(images, masks, plan) if plan.scan.pair else None
        b1 = transmit.b1 if transmit else _supplied_b1(masks, plan)
        b0, quadrature = _b0(images, signals, masks, plan) if Step.B0 in plan else (None, None)
    return Fields(b1, transmit, b0), quadrature


def _bloch_siegert(images: Images, masks: Masks, plan: Plan) -> TransmitField:
    pair, read = plan.scan.pair, partial(images.complex_echoes, mask=masks.fitted)
    assert pair
    fitted, opposite = thread_map(read, (pair.fitted, pair.opposite), plan.threads)
    series = pair.fitted.series
    lattice = Lattice.of(masks.fitted.data) if Step.GHOSTS in plan else None
    smooth = MaskedSmoother(masks.fitted, masks.outline)
    transmit = estimate_b1(fitted, opposite, series, smooth, lattice)
    plan.record(Step.BLOCH_SIEGERT, Drift=transmit.drift)
    baselines = [each for each in plan.scan.series if each.has_phase and not each.series.pulse]
    if baselines and transmit.drift is not None:
        plain = min(baselines, key=lambda each: abs(each.series.flip_angle - series.flip_angle))
        echoes = read(plain, required=False)
        stray, b1_error = stray_phase(fitted, opposite, series, echoes, plain.series)
        if b1_error > _MOST_B1_ERROR:
            log.warning(
                "The two offsets' phases do not lie evenly about the baseline's, but are off by "
                "%.0f°. If the scanner reset its phase between them, B1+ is wrong by %.0f %%. "
                "Check it against another B1+ map.",
                *(np.degrees(stray), 100 * b1_error),
            )
    return transmit


def _supplied_b1(masks: Masks, plan: Plan) -> np.ndarray:
    """From the user's map. Small gaps, such as a tighter mask leaves, are filled from nearby."""
    given, mask = masks.b1_map, masks.fitted
    assert given
    plan.record(Step.SUPPLIED_B1)
    b1 = sample_known(given, np.isfinite(given.data), mask.grid.points(mask.data))
    smooth = MaskedSmoother(mask, masks.outline)
    nearby = smooth(np.nan_to_num(b1), np.isfinite(b1), FIELD_SMOOTHING / 2)
    return np.where(np.isfinite(b1), b1, np.where(nearby > 0, nearby, np.nan))


def _b0(
    images: Images, signals: np.ndarray, masks: Masks, plan: Plan
) -> tuple[B0Field | None, np.ndarray | None]:
    fits_phase = Step.PHASE_RESIDUALS in plan and phase_freedom(plan.protocol) > 0
    fits_phase &= all(files.has_phase for files in images.files)
    read = partial(images.phase_parts, mask=masks.fitted, with_quadrature=fits_phase)
    found = thread_map(read, range(len(images.files)), plan.threads)
    if not (slopes := {index: each[0] for index, each in enumerate(found) if each}):
        return None, None
    b0 = B0Field.of(*mean_frequency(slopes, signals, plan.protocol), masks.fitted)
    plan.record(Step.B0)
    quadratures = [each[1] for each in found if each and each[1] is not None]
    return b0, np.hstack(quadratures) if len(quadratures) == len(found) else None
