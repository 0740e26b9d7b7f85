"""How far the fit moves when the scan or the tissue is not what the model takes it to be."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ...estimation.qmt.three_pool import fit_three_pool
from ...physics.lineshape import SUPER_LORENTZIAN
from ...physics.parameters import parameters_in
from ...physics.protocol import Protocol, Series
from ..simulation import Fitting, in_error_unit
from .identifiability import SIGMA
from .settings import Case, ValidationSettings

_PERCENT = np.linspace(-10, 10, 11)


def sensitivities(settings: ValidationSettings) -> pd.DataFrame:
    """Noise-free frontal white matter, weighted as at SNR 100, relative to its undisturbed fit."""
    case, model, rows = settings.white_matter, settings.fitting.model, []
    for cause, (unit, amounts, disturbed) in _disturbances(case, settings.fitting).items():
        signals = np.array([disturbed(amount) for amount in (0.0, *amounts)])
        for gain in dict.fromkeys((0.0, settings.series_gain)):
            fit = fit_three_pool(
                signals, case.protocol, SIGMA, 1.0, case.priors, gain, noise_floor=0, model=model
            )
            for name in parameters_in(model):
                undisturbed = fit.values[name][0]
                changes = in_error_unit(name, fit.values[name][1:] - undisturbed, undisturbed)
                rows += [
                    (cause, unit, amount, gain, name, change)
                    for amount, change in zip(amounts, changes, strict=True)
                ]
    return pd.DataFrame(
        rows, columns=["cause", "unit", "amount", "series_gain", "parameter", "change_percent"]
    )


def _disturbances(
    case: Case, fitting: Fitting
) -> dict[str, tuple[str, np.ndarray, Callable[[float], np.ndarray]]]:
    """By cause: a unit, the amounts by which the truth differs, and the signal for an amount."""
    tissue, protocol, signal = case.tissue, case.protocol, fitting.signal

    def scanned(change: Callable[[Series, float], Series]) -> Callable[[float], np.ndarray]:
        return lambda percent: signal(
            tissue, Protocol(tuple(change(series, 1 + percent / 100) for series in protocol.series))
        )

    def line(field: str) -> Callable[[float], np.ndarray]:
        usual = getattr(SUPER_LORENTZIAN, field)
        return lambda percent: signal(
            tissue, protocol, line=replace(SUPER_LORENTZIAN, **{field: usual * (1 + percent / 100)})
        )

    def scaled(points: slice) -> Callable[[float], np.ndarray]:
        chosen = np.zeros(protocol.size)
        chosen[points] = 1
        return lambda percent: signal(tissue, protocol) * (1 + chosen * percent / 100)

    def offset(series: Series, factor: float) -> Series:
        return replace(
            series,
            pulse=series.pulse and replace(series.pulse, offset=series.pulse.offset * factor),
        )

    return {
        "flip angle": (
            "%",
            _PERCENT,
            scanned(lambda series, factor: replace(series, flip_angle=series.flip_angle * factor)),
        ),
        "B1+": ("%", _PERCENT, lambda percent: signal(tissue, protocol, 1 + percent / 100)),
        "offset frequency": ("%", _PERCENT, scanned(offset)),
        "G(0)": ("%", _PERCENT, line("on_resonance")),
        "T2R": ("%", _PERCENT, line("t2_restricted")),
        "fast pool shift": (
            "Hz",
            np.linspace(0, 20, 9),
            lambda hertz: signal(replace(tissue, fast_shift=hertz), protocol),
        ),
        "fluid": (
            "%",
            np.linspace(0, 40, 9),
            lambda percent: signal(replace(tissue, f_csf=percent / 100), protocol),
        ),
        "T1 of a quarter of fluid": (
            "%",
            2.5 * _PERCENT,
            lambda percent: signal(
                replace(tissue, f_csf=0.25, t1_csf=tissue.t1_csf * (1 + percent / 100)), protocol
            ),
        ),
    } | {
        f"scale of {series.label}": ("%", np.linspace(-3, 3, 7), scaled(points))
        for series, points in zip(protocol.series, protocol.slices, strict=True)
    }
