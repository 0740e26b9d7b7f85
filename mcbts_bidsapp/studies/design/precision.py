"""How precisely a protocol measures a range of tissues: predicted, and by Monte Carlo."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ...estimation.qmt.priors import Priors, coordinates_of, tissue_at
from ...estimation.qmt.three_pool import fit_three_pool
from ...estimation.qmt.uncertainty import Information
from ...physics.parameters import coordinates_in, is_extended, parameters_in
from ...physics.protocol import Protocol
from ...physics.tissue import Tissue
from ..simulation import Fitting, error_unit, in_error_unit, with_noise

B1_VALUES = (0.8, 1.0, 1.2)
# The log or logit SD of tissue about each published one. Were it much less than the priors' widths,
# a protocol that measured nothing would score well.
_LARGEST_VARIATION = 0.5
_LINEAR_VARIATION = {"fast_shift": 4.0, "f_csf": 0.04}
_FLUID = 0.12  # of a voxel: few are free of it, and the extended model is there to bear it


@dataclass(frozen=True)
class Scenario:
    """What is to be measured, and how it will be fitted."""

    tissues: dict[str, Tissue]
    priors: Priors
    series_gain: float
    fitting: Fitting = field(default_factory=Fitting)

    @cached_property
    def _voxels(self) -> list[Tissue]:
        has_fluid = is_extended(self.fitting.model) and self.priors.parameters["f_csf"].width > 0
        return [
            replace(self.fitting.typical(tissue, self.priors), f_csf=_FLUID * has_fluid)
            for tissue in self.tissues.values()
        ]

    @cached_property
    def _widths(self) -> np.ndarray:
        return self.priors.widths(self.fitting.model)

    @property
    def cases(self) -> list[tuple[str, float]]:
        return list(product(self.tissues, B1_VALUES))

    @cached_property
    def coordinates(self) -> np.ndarray:
        rows = [coordinates_of(tissue, self.fitting.model) for tissue in self._voxels]
        return np.repeat(rows, len(B1_VALUES), axis=0)

    @property
    def b1(self) -> np.ndarray:
        return np.array([b1 for _, b1 in self.cases])

    @property
    def variation(self) -> np.ndarray:
        """Tissue also varies in what the fit cannot measure, and a good protocol bears that."""
        names = coordinates_in(self.fitting.model)
        most = [_LINEAR_VARIATION.get(name, _LARGEST_VARIATION) for name in names]
        return np.where(np.isinf(self._widths), 0, np.minimum(self._widths, most))

    def information(self, protocol: Protocol, sigma: float) -> Information:
        model, phase = self.fitting.model, self.fitting.is_complex
        return Information.of(
            self.coordinates, protocol, self.b1, sigma, self.series_gain, model, phase
        )

    def expected_precision(self, protocol: Protocol, sigma: float) -> pd.DataFrame:
        known = self.information(protocol, sigma)
        estimates = known.estimates(known.covariance(self._widths), self._widths)
        rows = [
            (
                *case,
                name,
                in_error_unit(name, found.sd, found.value)[index],
                found.data_share[index],
            )
            for name, found in estimates.items()
            for index, case in enumerate(self.cases)
        ]
        return pd.DataFrame(rows, columns=["tissue", "b1", "parameter", "sd_percent", "data_share"])

    def posterior_sd(self, protocol: Protocol, sigma: float) -> dict[str, float]:
        """Each parameter's SD in its `error_unit`, as an RMS over all cases."""
        known = self.information(protocol, sigma)
        return self._overall(known, known.covariance(self._widths))

    def predicted_errors(self, protocol: Protocol, sigma: float) -> dict[str, float]:
        """Likewise the error of its logarithm, for tissues that vary as in `simulated_errors`."""
        known = self.information(protocol, sigma)
        return self._overall(
            known,
            known.squared_error(
                self.priors.means(self.fitting.model), self._widths, self.variation
            ),
        )

    def _overall(self, known: Information, matrix: np.ndarray) -> dict[str, float]:
        return {
            name: _rms(in_error_unit(name, each.sd, each.value))
            for name, each in known.estimates(matrix, self._widths).items()
        }

    def simulated_errors(
        self, protocol: Protocol, sigma: float, samples: int, seed: int, threads: int
    ) -> dict[str, float]:
        """The errors of whole fits. One seed gives every protocol the same tissues."""
        rng, chosen = np.random.default_rng(seed), np.arange(samples) % len(self.cases)
        scatter = rng.normal(0, self.variation, (samples, len(self.variation)))
        truth = tissue_at(self.coordinates[chosen] + scatter, self.fitting.model)
        signals = self.fitting.signal(truth, protocol, self.b1[chosen])
        for points in protocol.slices:
            signals[:, points] *= rng.normal(1, self.series_gain, (samples, 1))
        noisy = with_noise(signals, sigma, rng)
        found = self._fit(noisy, protocol, sigma, b1=self.b1[chosen], threads=threads)
        return {
            name: _rms(100 * np.log(values / getattr(truth, name)))
            if error_unit(name) == "%"
            else _rms(in_error_unit(name, values - getattr(truth, name), 1.0))
            for name, values in found.items()
        }

    def model_bias(self, protocol: Protocol, sigma: float) -> dict[str, float]:
        """The mean change when the signals are Bloch-simulated, not closed-form."""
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

    def _fit(
        self, signals: Any, protocol: Protocol, sigma: float, **options: Any
    ) -> dict[str, np.ndarray]:
        model = self.fitting.model
        options |= {"priors": self.priors, "series_gain": self.series_gain, "model": model}
        values = fit_three_pool(signals, protocol, sigma, **options).values
        return {name: values[name] for name in parameters_in(model)}


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(errors**2)))
