"""What the MC BTS scan's phase gives: B1+, B0, and the bends that measure the fast pool's shift."""

import logging

import numpy as np

from ...estimation.bloch_siegert import FIELD_SMOOTHING, TransmitField, estimate_b1, stray_phase
from ...estimation.qmt.likelihood import phase_freedom
from ...estimation.qmt.phase_residuals import (
    PhaseResiduals,
    correct_phase_residuals,
    mean_frequency,
)
from ...estimation.qmt.priors import Priors
from ...estimation.qmt.two_pool import restricted_fractions
from ...imaging.adaptive_smoothing import Curves
from ...imaging.corrections.b0 import Field
from ...imaging.sampling import sample_known
from ...imaging.smoothing import MaskedSmoother
from ...imaging.volume import Volume
from ...inputs.scans import BtsScan
from ...inputs.signals import load_b1_map
from ...parallel import thread_map
from ...physics.protocol import Protocol
from ..masking import Masks
from .images import Images

log = logging.getLogger(__name__)


def bloch_siegert(scan: BtsScan, images: Images, outline: Volume) -> TransmitField:
    assert scan.pair
    sides = scan.pair.fitted, scan.pair.opposite
    fitted, opposite = thread_map(images.complex_echoes, sides, images.threads)
    series = scan.pair.fitted.series
    transmit = estimate_b1(fitted, opposite, series, MaskedSmoother(images.mask, outline))
    baselines = [each for each in scan.series if each.has_phase and not each.series.pulse]
    if baselines and transmit.drift is not None:
        plain = min(baselines, key=lambda each: abs(each.series.flip_angle - series.flip_angle))
        echoes = images.complex_echoes(plain, required=False)
        stray, b1_error = stray_phase(fitted, opposite, series, echoes, plain.series)
        if b1_error > 0.05:
            log.warning(
                "The two offsets' phases do not lie evenly about the baseline's, but are off by "
                "%.0f°. If the scanner reset its phase between them, B1+ is wrong by %.0f %%. "
                "Check it against another B1+ map.",
                *(np.degrees(stray), 100 * b1_error),
            )
    return transmit


def supplied_b1(scan: BtsScan, mask: Volume, outline: Volume) -> np.ndarray:
    """Placed by its header. Small gaps, such as a tighter mask leaves, are filled from nearby."""
    assert scan.b1_map
    log.info("B1+ comes from %s", scan.b1_map.name)
    given = load_b1_map(scan.b1_map, scan.b1_nominal)
    b1 = sample_known(given, np.isfinite(given.data), mask.grid.points(mask.data))
    nearby = MaskedSmoother(mask, outline)(np.nan_to_num(b1), np.isfinite(b1), FIELD_SMOOTHING / 2)
    return np.where(np.isfinite(b1), b1, np.where(nearby > 0, nearby, np.nan))


def read_phases(
    images: Images, protocol: Protocol, signals: np.ndarray, with_residuals: bool
) -> tuple[Field | None, np.ndarray | None]:
    """B0 and, if they are wanted and all series have phase, the signals times their bends."""
    with_residuals &= phase_freedom(protocol) > 0 and all(files.has_phase for files in images.files)
    indices = range(len(images.files))
    found = thread_map(lambda index: images.phase(index, with_residuals), indices, images.threads)
    if not (slopes := {index: each[0] for index, each in enumerate(found) if each}):
        return None, None
    field = Field.of(*mean_frequency(slopes, signals, protocol), images.mask)
    across = [each[1] for each in found if each and each[1] is not None]
    return field, np.hstack(across) if len(across) == len(found) else None


def usable_phase_residuals(
    curves: Curves,
    protocol: Protocol,
    priors: Priors,
    usual_sign: int,
    steep: np.ndarray,
    masks: Masks,
    threads: int,
) -> PhaseResiduals | None:
    if curves.quadrature is None:
        return None
    with np.errstate(all="ignore"):
        snr, bends = curves.signals / curves.sigma[:, None], curves.quadrature / curves.signals
    fraction = restricted_fractions(snr, curves.b1, protocol, priors, threads)
    fraction[steep] = np.nan
    smooth = MaskedSmoother(masks.fitted, masks.outline).fit_columns
    found = correct_phase_residuals(bends, snr, fraction, protocol, priors, usual_sign, smooth)
    if isinstance(found, str):
        log.warning("The magnitudes are fitted without the phase, since %s.", found)
        return None
    return found
