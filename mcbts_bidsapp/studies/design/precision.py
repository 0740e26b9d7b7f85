"""How precisely a protocol measures a range of tissues: predicted, and by Monte Carlo."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from ...estimation.information import Information
from ...estimation.priors import Priors, coordinates_of, tissue_at
from ...estimation.three_pool import fit_three_pool
from ...physics.bloch import Simulator
from ...physics.protocol import Protocol
from ...physics.steady_state import signal
from ...physics.tissue import PARAMETERS, Tissue
from ..simulation import with_rician_noise

B1_VALUES = (0.8, 1.0, 1.2)
# The log or logit SD of tissue about each published one. Were it much less than the priors' widths,
# a protocol that measured nothing would score well.
_LARGEST_VARIATION = 0.5


@dataclass(frozen=True)
class Scenario:
    """What is to be measured, and how it will be fitted."""

    tissues: dict[str, Tissue]
    priors: Priors
    series_gain: float

    @property
    def cases(self) -> list[tuple[str, float]]:
        return list(product(self.tissues, B1_VALUES))

    @property
    def coordinates(self) -> np.ndarray:
        return np.repeat(
            [coordinates_of(tissue) for tissue in self.tissues.values()], len(B1_VALUES), axis=0
        )

    @property
    def b1(self) -> np.ndarray:
        return np.array([b1 for _, b1 in self.cases])

    @property
    def variation(self) -> np.ndarray:
        """Tissue also varies in what the fit cannot measure, and a good protocol bears that."""
        return np.where(np.isinf(self.priors.sd), 0, np.minimum(self.priors.sd, _LARGEST_VARIATION))

    def information(self, protocol: Protocol, sigma: float) -> Information:
        return Information.of(self.coordinates, protocol, self.b1, sigma, self.series_gain)

    def expected_precision(self, protocol: Protocol, sigma: float) -> pd.DataFrame:
        known = self.information(protocol, sigma)
        estimates = known.estimates(known.covariance(self.priors.sd), self.priors.sd)
        rows = [
            (*case, name, 100 * found.sd[index] / found.value[index], found.data_share[index])
            for name, found in estimates.items()
            for index, case in enumerate(self.cases)
        ]
        return pd.DataFrame(rows, columns=["tissue", "b1", "parameter", "sd_percent", "data_share"])

    def posterior_sd(self, protocol: Protocol, sigma: float) -> dict[str, float]:
        """Each parameter's relative SD, as an RMS over all cases in percent."""
        known = self.information(protocol, sigma)
        return self._overall(known, known.covariance(self.priors.sd))

    def predicted_errors(self, protocol: Protocol, sigma: float) -> dict[str, float]:
        """Likewise the error of its logarithm, for tissues that vary as in `simulated_errors`."""
        known = self.information(protocol, sigma)
        return self._overall(
            known, known.squared_error(self.priors.mean, self.priors.sd, self.variation)
        )

    def _overall(self, known: Information, matrix: np.ndarray) -> dict[str, float]:
        return {
            name: 100 * float(np.sqrt(np.mean((each.sd / each.value) ** 2)))
            for name, each in known.estimates(matrix, self.priors.sd).items()
        }

    def simulated_errors(
        self, protocol: Protocol, sigma: float, samples: int, seed: int, threads: int
    ) -> dict[str, float]:
        """The errors of whole fits. One seed gives every protocol the same tissues."""
        rng, chosen = np.random.default_rng(seed), np.arange(samples) % len(self.cases)
        truth = tissue_at(
            self.coordinates[chosen] + rng.normal(0, self.variation, (samples, len(self.variation)))
        )
        signals = signal(truth, protocol, self.b1[chosen])
        for points in protocol.slices:
            signals[:, points] *= rng.normal(1, self.series_gain, (samples, 1))
        noisy = with_rician_noise(signals, sigma, rng)
        fit = fit_three_pool(
            noisy, protocol, sigma, self.b1[chosen], self.priors, self.series_gain, threads
        )
        return {
            name: 100
            * float(np.sqrt(np.nanmean(np.log(fit.values[name] / getattr(truth, name)) ** 2)))
            for name in PARAMETERS
        }

    def model_bias(self, protocol: Protocol, sigma: float) -> dict[str, float]:
        """The mean change in percent when the signals are Bloch-simulated, not closed-form."""
        closed = [signal(tissue, protocol) for tissue in self.tissues.values()]
        simulated = [Simulator(tissue).signal(protocol) for tissue in self.tissues.values()]
        ideal, real = (
            fit_three_pool(
                signals, protocol, sigma, 1.0, self.priors, self.series_gain, noise_floor=0
            ).values
            for signals in (closed, simulated)
        )
        return {name: 100 * float(np.mean(real[name] / ideal[name] - 1)) for name in PARAMETERS}
