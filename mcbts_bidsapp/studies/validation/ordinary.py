"""The restricted fraction from an ordinary MT scan, whose pulse lies before the excitation."""

import numpy as np
import pandas as pd

from ...estimation.qmt.priors import Priors
from ...estimation.qmt.three_pool import fit_three_pool
from ...physics.bloch import Simulator, Surroundings
from ...physics.protocol import Protocol, Pulse, Series
from ...physics.published import BRAIN_REGIONS
from .identifiability import SIGMA
from .settings import ValidationSettings

_ECHOES = tuple(round(0.0023 * echo, 9) for echo in range(1, 9))
_GAUSSIAN = Pulse(offset=2000.0, duration=0.004, b1_rms=4.68, position="BEFORE")  # 220°
HMRI_STYLE = Protocol(
    (
        Series(6, 0.025, _ECHOES),
        Series(21, 0.025, _ECHOES),
        Series(6, 0.025, _ECHOES[:6], _GAUSSIAN),
    )
)


def restricted_fraction_errors(settings: ValidationSettings) -> pd.DataFrame:
    """Bloch-simulated and noise-free, over B1+ and over the T2 of water, which the fit assumes."""
    cases = [
        (name, b1, t2)
        for name in ("frontal_wm", "cortex")
        for t2 in (0.05, 0.07, 0.09)
        for b1 in (0.8, 1.0, 1.15)
    ]
    signals = [
        Simulator(BRAIN_REGIONS[name].tissue, b1, surroundings=Surroundings(t2_slow=t2)).signal(
            HMRI_STYLE
        )
        for name, b1, t2 in cases
    ]
    table = pd.DataFrame(cases, columns=["tissue", "b1", "water_t2"])
    priors, gain = settings.priors or Priors.preset("brain"), settings.series_gain
    model = settings.fitting.model
    found = fit_three_pool(
        signals, HMRI_STYLE, SIGMA, table["b1"], priors, gain, noise_floor=0, model=model
    ).values
    truth = np.array([BRAIN_REGIONS[name].tissue.f_restricted for name, *_ in cases])
    return table.assign(
        two_pool_percent=100 * (found["twopool_f_restricted"] / truth - 1),
        three_pool_percent=100 * (found["f_restricted"] / truth - 1),
    )
