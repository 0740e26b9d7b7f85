"""The choices of a validation run."""

from dataclasses import dataclass, field

import numpy as np

from ...estimation.options import DEFAULT_SERIES_GAIN
from ...estimation.qmt.priors import Priors
from ...physics.protocol import Protocol
from ...physics.published import BRAIN_REGIONS, KNEE_REGIONS
from ...physics.tissue import Tissue
from ..simulation import Fitting


@dataclass(frozen=True)
class Case:
    """A tissue, with how it is scanned and fitted."""

    name: str
    tissue: Tissue
    protocol: Protocol
    priors: Priors


@dataclass(frozen=True)
class ValidationSettings:
    """A protocol or priors, if given, take the place of the paper's and the default ones."""

    protocol: Protocol | None = None
    priors: Priors | None = None
    series_gain: float = DEFAULT_SERIES_GAIN
    samples: int = 50_000
    seed: int = 0
    threads: int = 1
    fitting: Fitting = field(default_factory=Fitting)  # of the studies beyond the paper's own

    @property
    def simulation_protocol(self) -> Protocol:
        """The protocol of the paper's simulations, unless one was given."""
        return self.protocol or Protocol.preset("simulation")

    @property
    def in_vivo_cases(self) -> list[Case]:
        """The nine tissues of Tables 2 and 3."""
        return [
            Case(name, self.fitting.typical(region.tissue, priors), protocol, priors)
            for regions, protocol, priors in (
                (BRAIN_REGIONS, *self._given_or("brain", "brain")),
                (KNEE_REGIONS, *self._given_or("knee", "cartilage")),
            )
            for name, region in regions.items()
        ]

    def _given_or(self, protocol: str, priors: str) -> tuple[Protocol, Priors]:
        return self.protocol or Protocol.preset(protocol), self.priors or Priors.preset(priors)

    @property
    def white_matter(self) -> Case:
        """The case of frontal white matter."""
        return next(case for case in self.in_vivo_cases if case.name == "frontal_wm")

    def rng(self, study: str) -> np.random.Generator:
        """One stream per study, so that changing one leaves the others' figures alone."""
        return np.random.default_rng([self.seed, *study.encode()])
