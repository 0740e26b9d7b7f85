"""Figure 4 and beyond: fits of Bloch-simulated signals under noise, through steps 2 and 3."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from ...estimation.qmt.priors import Priors
from ...estimation.qmt.three_pool import ThreePoolFit, fit_three_pool
from ...physics.bloch import Simulator
from ...physics.parameters import parameters_in
from ...physics.published import NOISE_AT_SNR, SIMULATED_TISSUE
from ...physics.tissue import Tissue
from ..simulation import Fitting, in_error_unit, with_noise
from .settings import Case, ValidationSettings

CENTRED = "centred on the truth"
POOLED_NOISE = NOISE_AT_SNR[50] / 5


def papers_tissue(settings: ValidationSettings) -> pd.DataFrame:
    """With Gaussian noise as in the paper, under priors that know the answer and that do not."""
    protocol, rng = settings.simulation_protocol, settings.rng("paper")
    clean = Simulator(SIMULATED_TISSUE).signal(protocol)
    other = settings.priors or Priors.preset("brain")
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
    """With a scanner's noise and the product's own settings, voxel by voxel."""
    rng, fitting, tables = settings.rng("in vivo"), settings.fitting, []
    for case in settings.in_vivo_cases:
        clean = np.tile(fitting.simulated(case.tissue, case.protocol), (settings.samples, 1))
        for snr, sigma in NOISE_AT_SNR.items():
            fit = _fit(with_noise(clean, sigma, rng), case, sigma, fitting.model, settings)
            tables.append(
                _summary(fit, case.tissue, tissue=case.name, priors=case.priors.name, snr=snr)
            )
    return pd.concat(tables, ignore_index=True)


def both_models(settings: ValidationSettings) -> pd.DataFrame:
    """White matter along and across B0, with and without fluid, at pooled noise."""
    case, tables = settings.white_matter, []
    for shift, fluid in product((0.0, 13.0), (0.0, 0.25)):
        tissue = replace(case.tissue, fast_shift=shift, f_csf=fluid)
        for fitting in (Fitting("paper"), Fitting("extended"), Fitting("extended", phase=True)):
            clean = np.tile(fitting.simulated(tissue, case.protocol), (settings.samples // 10, 1))
            noisy = with_noise(clean, POOLED_NOISE, settings.rng("models"))
            fit = _fit(noisy, case, POOLED_NOISE, fitting.model, settings)
            tables.append(_summary(fit, tissue, model=fitting.label, shift=shift, fluid=fluid))
    return pd.concat(tables, ignore_index=True)


def _fit(
    signals: np.ndarray, case: Case, sigma: float, model: str, settings: ValidationSettings
) -> ThreePoolFit:
    gain, threads = settings.series_gain, settings.threads
    return fit_three_pool(
        signals, case.protocol, sigma, 1.0, case.priors, gain, threads, model=model
    )


def _summary(fit: ThreePoolFit, truth: Tissue, /, **condition: object) -> pd.DataFrame:
    rows, fitted = [], np.isfinite(fit.values["mwf"])
    for name in (name for name in parameters_in("extended") if name in fit.values):
        true, values = float(getattr(truth, name)), fit.values[name][fitted]
        error = in_error_unit(name, values - true, true)
        rows.append(
            condition
            | {
                "parameter": name,
                "truth": true,
                "mean": values.mean(),
                "bias_percent": error.mean(),
                "sd_percent": error.std(),
                **{f"q{q:02}_percent": np.percentile(error, q) for q in (5, 25, 50, 75, 95)},
                "coverage": np.mean(np.abs(values - true) <= 1.96 * fit.sd[name][fitted]),
                "data_share": np.median(fit.data_share[name][fitted]),
                "fitted": int(fitted.sum()),
                "failed": int((~fitted).sum()),
            }
        )
    return pd.DataFrame(rows)
