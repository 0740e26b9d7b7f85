"""How well a protocol measures a range of tissues: predicted, and by Monte Carlo."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ...estimation.qmt.likelihood import MODEL_ERROR
from ...estimation.qmt.model import signal_jacobian
from ...estimation.qmt.priors import Priors, coordinates_of, tissue_at
from ...estimation.qmt.three_pool import fit_three_pool
from ...estimation.qmt.uncertainty import Information, propagate
from ...physics.parameters import FITTED, coordinates_in, is_extended, parameters_in
from ...physics.protocol import Protocol
from ...physics.tissue import Tissue
from ..simulation import Fitting, error_unit, in_error_unit, with_noise

B1_VALUES = (0.8, 1.0, 1.2)
# The log or logit SD of tissue about each published one. Were it much less than the priors' widths,
# a protocol that measured nothing would score well.
_LARGEST_VARIATION = 0.5
_LINEAR_VARIATION = {"fast_shift": 4.0, "f_csf": 0.04}
_FLUID = 0.12  # of a voxel: few are free of it, and the extended model is there to bear it
_PHASE_ERROR = 0.003  # rad: an image's smooth error of phase, which no region averages away
_MODEL_ERROR_SPAN = 0.00275  # s: MODEL_ERROR holds at the paper's spacing; closer echoes share it


@dataclass(frozen=True)
class Scenario:
    """What is to be measured, and how it will be fitted.

    Its methods take the noise SD of one voxel in units of M0. They give each parameter's error in
    its `error_unit`, as an RMS over all tissues at each of `B1_VALUES`.
    """

    tissues: dict[str, Tissue]
    priors: Priors
    series_gain: float
    fitting: Fitting = field(default_factory=Fitting)
    parameters: tuple[str, ...] = ()  # those whose errors are predicted; by default all

    @cached_property
    def _voxels(self) -> list[Tissue]:
        has_fluid = is_extended(self.fitting.model) and self.priors.parameters["f_csf"].width > 0
        return [
            replace(self.fitting.typical(tissue, self.priors), f_csf=_FLUID * has_fluid)
            for tissue in self.tissues.values()
        ]

    @cached_property
    def _coordinates(self) -> np.ndarray:
        rows = [coordinates_of(tissue, self.fitting.model) for tissue in self._voxels]
        return np.repeat(rows, len(B1_VALUES), axis=0)

    @cached_property
    def _b1(self) -> np.ndarray:
        return np.tile(B1_VALUES, len(self.tissues))

    @cached_property
    def _prior(self) -> tuple[np.ndarray, np.ndarray]:
        return self.priors.means(self.fitting.model), self.priors.widths(self.fitting.model)

    @cached_property
    def _variation(self) -> np.ndarray:
        """Tissue also varies in what the fit cannot measure, and a good protocol bears that."""
        names, widths = coordinates_in(self.fitting.model), self._prior[1]
        most = [_LINEAR_VARIATION.get(name, _LARGEST_VARIATION) for name in names]
        return np.where(np.isinf(widths), 0, np.minimum(widths, most))

    def precision_table(self, protocol: Protocol, sigma: float) -> pd.DataFrame:
        """The posterior SD and the data share of each parameter, tissue and B1+."""
        known, widths = self._information(protocol, sigma), self._prior[1]
        rows = [
            (*case, name, sd, share)
            for name, each in known.estimates(known.covariance(widths), widths).items()
            for case, sd, share in zip(
                product(self.tissues, B1_VALUES),
                in_error_unit(name, each.sd, each.value),
                each.data_share,
                strict=True,
            )
        ]
        return pd.DataFrame(rows, columns=["tissue", "b1", "parameter", "sd_percent", "data_share"])

    def posterior_sd(self, protocol: Protocol, sigma: float) -> dict[str, float]:
        """One voxel's posterior SD."""
        known = self._information(protocol, sigma)
        return self._overall(known.covariance(self._prior[1]))

    def predicted_errors(self, protocol: Protocol, sigma: float) -> dict[str, float]:
        """One voxel's error to first order, for tissues that vary as in `simulated_errors`."""
        known = self._information(protocol, sigma)
        return self._overall(known.squared_error(*self._prior, self._variation))

    def regional_errors(self, protocol: Protocol, sigma: float, voxels: float) -> dict[str, float]:
        """The whole error of the mean over so many voxels, to first order. "b1" is that of B1+.

        Noise averages away. The series' gains, the model's error, the error of B1+ and the pull of
        the priors on tissue that spreads as published values do, all stay.
        """
        usual, sigma = self._magnitudes(protocol, self._b1), sigma / math.sqrt(voxels)
        spacing = min(np.diff(np.unique(protocol.series[0].echo_times)), default=math.inf)
        alike = max(_MODEL_ERROR_SPAN / spacing, 1)
        noise = np.hypot(sigma, MODEL_ERROR * math.sqrt(alike) * usual.mean(axis=1, keepdims=True))
        known = self._information(protocol, noise)
        spreads = np.array([FITTED[name].spread for name in coordinates_in(self.fitting.model)])
        error, b1_error = known.squared_error(*self._prior, spreads), np.zeros_like(self._b1)
        if (paired := protocol.paired_series).pulse and not paired.pulse.is_before:
            # The pair's phases differ by twice the Bloch-Siegert phase, which grows as B1+ squared.
            signal = np.linalg.norm(
                usual[:, protocol.slices[protocol.series.index(paired)]], axis=1
            )
            slope = 4 * paired.pulse.bloch_siegert_phase * self._b1
            b1_error = math.sqrt(2) * np.hypot(sigma / signal, _PHASE_ERROR) / slope
            change = (self._magnitudes(protocol, self._b1 + b1_error) - usual) / noise
            response = known.covariance(self._prior[1]) @ known.noise_weighted.mT
            shift = response[..., : protocol.size] @ change[..., None]
            error += shift @ shift.mT
        return self._overall(error) | {"b1": _rms(100 * b1_error / self._b1)}

    def simulated_errors(
        self, protocol: Protocol, sigma: float, samples: int, seed: int, threads: int
    ) -> dict[str, float]:
        """One voxel's error in whole fits. One seed gives every protocol the same tissues."""
        rng, chosen = np.random.default_rng(seed), np.arange(samples) % len(self._b1)
        scatter = rng.normal(0, self._variation, (samples, len(self._variation)))
        truth = tissue_at(self._coordinates[chosen] + scatter, self.fitting.model)
        signals = self.fitting.signal(truth, protocol, self._b1[chosen])
        for points in protocol.slices:
            signals[:, points] *= rng.normal(1, self.series_gain, (samples, 1))
        noisy = with_noise(signals, sigma, rng)
        found = self._fit(noisy, protocol, sigma, b1=self._b1[chosen], threads=threads)
        return {
            name: _rms(100 * np.log(values / getattr(truth, name)))
            if error_unit(name) == "%"
            else _rms(in_error_unit(name, values - getattr(truth, name), 1.0))
            for name, values in found.items()
        }

    def model_bias(self, protocol: Protocol, sigma: float) -> dict[str, float]:
        """The fit's mean change when the signals are Bloch-simulated, not closed-form."""
        ideal, real = (
            self._fit(
                [source(each, protocol) for each in self._voxels], protocol, sigma, noise_floor=0
            )
            for source in (self.fitting.signal, self.fitting.simulated)
        )
        return {
            name: float(np.mean(in_error_unit(name, real[name] - ideal[name], ideal[name])))
            for name in ideal
        }

    def _information(self, protocol: Protocol, sigma: Any) -> Information:
        model, phase = self.fitting.model, self.fitting.is_complex
        return Information.of(
            self._coordinates, protocol, self._b1, sigma, self.series_gain, model, phase
        )

    def _magnitudes(self, protocol: Protocol, b1: np.ndarray) -> np.ndarray:
        jacobian = signal_jacobian(self._coordinates, protocol, b1, self.fitting.model)
        return jacobian[..., coordinates_in(self.fitting.model).index("m0")]  # M0 is a logarithm

    def _overall(self, matrix: np.ndarray) -> dict[str, float]:
        model, row = self.fitting.model, coordinates_in(self.fitting.model).index
        found = propagate(
            self._coordinates.T,
            lambda a, b: matrix[:, row(a), row(b)],
            self._prior[1],
            model,
            self.parameters,
        )
        return {name: _rms(in_error_unit(name, x.sd, x.value)) for name, x in found.items()}

    def _fit(
        self, signals: Any, protocol: Protocol, sigma: float, **options: Any
    ) -> dict[str, np.ndarray]:
        model = self.fitting.model
        options |= {"priors": self.priors, "series_gain": self.series_gain, "model": model}
        values = fit_three_pool(signals, protocol, sigma, **options).values
        return {name: values[name] for name in parameters_in(model)}


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors[~np.isnan(errors)] ** 2)))
