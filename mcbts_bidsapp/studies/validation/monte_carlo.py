"""Figure 4 and beyond: fits of Bloch-simulated signals under noise, through steps 2 and 3."""

import numpy as np
import pandas as pd

from ...estimation.priors import Priors
from ...estimation.three_pool import ThreePoolFit, fit_three_pool
from ...physics.bloch import Simulator
from ...physics.published import NOISE_AT_SNR, SIMULATED_TISSUE
from ...physics.tissue import PARAMETERS, Tissue
from ..simulation import with_rician_noise
from .settings import ValidationSettings

CENTRED = "centred on the truth"


def papers_tissue(settings: ValidationSettings) -> pd.DataFrame:
    """With Gaussian noise as in the paper, under priors that know the answer and that do not."""
    protocol, rng = settings.simulation_protocol, settings.rng("paper")
    clean, other = (
        Simulator(SIMULATED_TISSUE).signal(protocol),
        settings.priors or Priors.preset("brain"),
    )
    tables = []
    for snr, sigma in NOISE_AT_SNR.items():
        noisy = clean + rng.normal(0, sigma, (settings.samples, protocol.size))
        for name, priors in ((CENTRED, Priors.preset("simulation")), (other.name, other)):
            for gain in dict.fromkeys((0.0, settings.series_gain)):
                fit = fit_three_pool(
                    noisy, protocol, sigma, 1.0, priors, gain, settings.threads, noise_floor=0.0
                )
                tables.append(
                    _summary(fit, SIMULATED_TISSUE, priors=name, series_gain=gain, snr=snr)
                )
    return pd.concat(tables, ignore_index=True)


def in_vivo_tissues(settings: ValidationSettings) -> pd.DataFrame:
    """With Rician noise and the product's own settings, voxel by voxel."""
    rng, tables = settings.rng("in vivo"), []
    for case in settings.in_vivo_cases:
        clean = np.tile(Simulator(case.tissue).signal(case.protocol), (settings.samples, 1))
        for snr, sigma in NOISE_AT_SNR.items():
            noisy = with_rician_noise(clean, sigma, rng)
            fit = fit_three_pool(
                noisy,
                case.protocol,
                sigma,
                1.0,
                case.priors,
                settings.series_gain,
                settings.threads,
            )
            tables.append(
                _summary(fit, case.tissue, tissue=case.name, priors=case.priors.name, snr=snr)
            )
    return pd.concat(tables, ignore_index=True)


def _summary(fit: ThreePoolFit, truth: Tissue, /, **condition: object) -> pd.DataFrame:
    rows, fitted = [], np.isfinite(fit.values["mwf"])
    for name in PARAMETERS:
        true, values = float(getattr(truth, name)), fit.values[name][fitted]
        error = 100 * (values / true - 1)
        quantiles = dict(
            zip(
                ("q05", "q25", "q50", "q75", "q95"),
                np.percentile(error, [5, 25, 50, 75, 95]),
                strict=True,
            )
        )
        rows.append(
            condition
            | {
                "parameter": name,
                "truth": true,
                "mean": values.mean(),
                "bias_percent": error.mean(),
                "sd_percent": error.std(),
                **{f"{key}_percent": value for key, value in quantiles.items()},
                "coverage": np.mean(np.abs(values - true) <= 1.96 * fit.sd[name][fitted]),
                "data_share": np.median(fit.data_share[name][fitted]),
                "fitted": int(fitted.sum()),
                "failed": int((~fitted).sum()),
            }
        )
    return pd.DataFrame(rows)
