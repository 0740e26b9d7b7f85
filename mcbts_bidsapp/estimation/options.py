"""The choices that the fits offer. Free of NumPy, so that the command line can check them."""

import math
from dataclasses import dataclass

DEFAULT_SERIES_GAIN = 0.015
MODELS = ("extended", "paper")
REGULARIZERS = ("gcv", "chi2", "lcurve", "none")
FREE_WATER_T2 = 0.2  # s; the intra- and extracellular window ends here
MIN_ECHOES = 8  # fewer cannot separate two components and a refocusing angle
MAX_T2_COUNT = 256  # the tables grow with its square


@dataclass(frozen=True)
class SpectrumSettings:
    """How a T2 spectrum is fitted. Times are in seconds."""

    regularization: str | float = "gcv"
    t2_range: tuple[float, float] = (0.010, 2.0)
    t2_count: int = 60
    mwf_cutoff: float = 0.040

    def __post_init__(self) -> None:
        choice, (shortest, longest) = self.regularization, self.t2_range
        if not (choice in REGULARIZERS if isinstance(choice, str) else 0 <= choice < math.inf):
            raise ValueError(
                f"regularization must be one of {', '.join(REGULARIZERS)} or a weight of 0 or "
                f"more, not {choice!r}"
            )
        if not 1e-4 <= shortest < longest <= 20:
            raise ValueError(
                f"the T2 range must ascend within 0.0001 to 20 seconds, not {shortest:g} to "
                f"{longest:g}"
            )
        if not 4 <= self.t2_count <= MAX_T2_COUNT:
            raise ValueError(f"the T2 count must be 4 to {MAX_T2_COUNT}, not {self.t2_count}")
        if not shortest <= self.mwf_cutoff < min(longest, FREE_WATER_T2):
            raise ValueError(
                f"the MWF cutoff must be in seconds, from {shortest:g} to below "
                f"{min(longest, FREE_WATER_T2):g}, not {self.mwf_cutoff:g}"
            )
