"""Why a spin-echo scan may have no myelin water fraction to give. Each reason ends a sentence."""

from collections.abc import Sequence

from ...anatomies import Anatomy
from ..options import SpectrumSettings

MWF_SPREAD = 0.08  # about the SD of MWF among a brain's tissues: a larger error tells nothing new
_AT_3_TESLA = SpectrumSettings()
_FIELD_POWER = -0.6  # a rule of thumb: T2 is 0.6 of its value at 3 T at 7 T, and 0.3 at 21 T
_CUTOFF_SLACK = 1.3  # how far above that rule's a cutoff may lie, for it is a rough one
_LATEST_FIRST_ECHO, _EARLIEST_LAST_ECHO, _SHORTEST_T2 = 0.5, 3.0, 1.25  # times the cutoff
_TYPICAL_T2 = 0.07  # s; the single T2 of white matter, which the default windows suit


def protocol_limits(
    echo_times: Sequence[float],
    field_strength: float | None,
    anatomy: Anatomy,
    settings: SpectrumSettings,
) -> list[str]:
    """Why a protocol cannot give MWF, from its echo times in s and its field strength in T."""
    if not anatomy.has_myelin:
        return [f"a {anatomy.name} has no myelin"]
    reasons, cutoff = [], settings.mwf_cutoff
    scale = min((field_strength / 3) ** _FIELD_POWER, 1) if field_strength else 1
    if cutoff > _CUTOFF_SLACK * scale * _AT_3_TESLA.mwf_cutoff and scale < 1:
        reasons.append(
            f"at {field_strength:g} T other water has a T2 near or below the cutoff of "
            f"{1000 * cutoff:g} ms ({_windows(scale)})"
        )
        cutoff = scale * _AT_3_TESLA.mwf_cutoff
    if echo_times[0] > _LATEST_FIRST_ECHO * cutoff * (1 + 1e-6):
        reasons.append(
            f"myelin water has mostly decayed by the first echo, at {1000 * echo_times[0]:.3g} ms "
            f"(it must come by {1000 * _LATEST_FIRST_ECHO * cutoff:.2g} ms)"
        )
    if echo_times[-1] < _EARLIEST_LAST_ECHO * cutoff * (1 - 1e-6):
        reasons.append(
            f"the echoes end at {1000 * echo_times[-1]:.3g} ms, too soon to tell myelin water from "
            f"the rest (they must reach {1000 * _EARLIEST_LAST_ECHO * cutoff:.0f} ms)"
        )
    return reasons


def tissue_limits(t2: float, mwf_sd: float, snr: float, settings: SpectrumSettings) -> list[str]:
    """Why a fitted scan gives no MWF, from its median single T2 in s, SD of MWF and SNR."""
    if t2 < _SHORTEST_T2 * settings.mwf_cutoff:
        return [
            f"the tissue's T2 of {1000 * t2:.0f} ms is too near to or below the cutoff of "
            f"{1000 * settings.mwf_cutoff:g} ms (if it is nervous tissue, "
            f"{_windows(t2 / _TYPICAL_T2)})"
        ]
    if not mwf_sd <= MWF_SPREAD:
        return [f"at an SNR of {snr:.0f}, noise scatters it by {100 * mwf_sd:.0f} points"]
    return []


def _windows(scale: float) -> str:
    """The options that shrink the default windows by this factor."""
    shortest, longest = (scale * t2 for t2 in _AT_3_TESLA.t2_range)
    cutoff = scale * _AT_3_TESLA.mwf_cutoff
    return f"try --mwf-cutoff {cutoff:.2g} --t2-range {shortest:.2g} {longest:.2g}"
