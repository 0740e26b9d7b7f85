"""Simulated voxels for both fits."""

import numpy as np

from mcbts_bidsapp import Priors, Protocol, Tissue, signal
from mcbts_bidsapp.estimation.qmt.priors import tissue_at
from mcbts_bidsapp.physics.phase_graph import spin_echo_decay
from mcbts_bidsapp.studies.simulation import with_noise

PROTOCOL, SIGMA = Protocol.preset("brain"), 0.0018
_DISTINCT = 4000  # tissues; more voxels repeat them with noise of their own


def brain_voxels(count: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Signals and B1+ of tissue that scatters widely about the brain priors, at SNR 50."""
    rng, priors, distinct = (
        np.random.default_rng(seed),
        Priors.preset("brain"),
        min(count, _DISTINCT),
    )
    tissue = tissue_at(priors.mean + rng.normal(size=(distinct, 11)) * np.minimum(priors.sd, 0.4))
    b1, chosen = rng.uniform(0.7, 1.2, distinct), np.arange(count) % distinct
    return with_noise(signal(tissue, PROTOCOL, b1)[chosen], SIGMA, rng), b1[chosen]


def uniform_voxels(tissue: Tissue | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Of one tissue, or of noise alone."""
    clean = signal(tissue, PROTOCOL) if tissue else np.zeros(PROTOCOL.size)
    return with_noise(np.tile(clean, (count, 1)), SIGMA, np.random.default_rng(0)), np.ones(count)


def brain_decays(count: int, snr: float = 200, seed: int = 0) -> np.ndarray:
    """32 echoes, 10 ms apart, with 2 to 20 % myelin water."""
    rng, distinct = np.random.default_rng(seed), min(count, _DISTINCT)
    mwf, angle = rng.uniform(0.02, 0.2, (distinct, 1)), rng.uniform(130, 180, distinct)
    myelin, rest = (
        spin_echo_decay(rng.uniform(*t2, distinct), angle, 0.010, 32)
        for t2 in ((0.015, 0.025), (0.065, 0.11))
    )
    clean = (mwf * myelin + (1 - mwf) * rest)[np.arange(count) % distinct]
    return with_noise(clean / clean[:, :1], 1 / snr, rng)
