"""The bias and error of the NNLS myelin water fraction, by regulariser and SNR."""

import numpy as np
import pandas as pd

from ...estimation.options import REGULARIZERS
from ...estimation.t2.spectrum import fit_t2_spectrum
from ...physics.phase_graph import spin_echo_decay
from ..simulation import with_noise
from .settings import ValidationSettings

_SPACING, _ECHOES = 0.010, 32
_SNRS = (50, 100, 200, 400, 800)  # of the first echo


def nnls_errors(settings: ValidationSettings) -> pd.DataFrame:
    """Two peaks of some width, at T2 values and angles that lie on no grid of the fit."""
    rng, count = settings.rng("nnls"), max(settings.samples // 10, 50)
    mwf, angle = rng.uniform(0.05, 0.25, (count, 1)), rng.uniform(130, 180, (count, 1))
    width = np.exp([-0.15, 0.0, 0.15])
    myelin, rest = (
        spin_echo_decay(rng.uniform(*centres, (count, 1)) * width, angle, _SPACING, _ECHOES).mean(
            axis=1
        )
        for centres in ((0.015, 0.025), (0.065, 0.090))
    )
    clean = mwf * myelin + (1 - mwf) * rest
    rows = []
    for snr in _SNRS:
        noisy = with_noise(clean / clean[:, :1], 1 / snr, rng)
        for name in REGULARIZERS:
            error = 100 * (fit_t2_spectrum(noisy, _SPACING, name, settings.threads).mwf - mwf[:, 0])
            rows.append((name, snr, error.mean(), np.sqrt(np.mean(error**2)), count))
    return pd.DataFrame(
        rows, columns=["regularizer", "snr", "bias_points", "rmse_points", "decays"]
    )
