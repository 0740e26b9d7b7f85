"""Both fits done plainly with SciPy: the baseline for speed, and the tests' reference."""

from functools import cache

import numpy as np
from scipy.optimize import least_squares, minimize_scalar, nnls

from mcbts_bidsapp import Priors, Protocol, signal
from mcbts_bidsapp.estimation.qmt.likelihood import GHOST_MEMORY
from mcbts_bidsapp.estimation.qmt.posterior import limits
from mcbts_bidsapp.estimation.qmt.priors import tissue_at
from mcbts_bidsapp.estimation.t2.echo_train import REFOCUSING_ANGLES
from mcbts_bidsapp.physics.parameters import coordinates_in
from mcbts_bidsapp.physics.phase_graph import spin_echo_decay

T2 = np.geomspace(0.010, 2.0, 60)


def fit_voxel(
    signals: np.ndarray,
    protocol: Protocol,
    sigma: float,
    b1: float,
    priors: Priors,
    series_gain: float,
    model: str = "paper",
    ghosts: float = 0.0,
) -> tuple[np.ndarray, float, np.ndarray]:
    """The coordinates at the posterior mode, the cost there, and their covariance.

    It starts from the priors. Each series' gain is an unknown of its own, and so are the phase and
    the frequency of a complex one. A fixed parameter has a very narrow prior.
    """
    mean, sd = priors.means(model), np.maximum(priors.widths(model), 1e-5)
    count, trains, times = len(mean), len(protocol.series), np.array(protocol.echo_times)
    series = np.repeat(range(trains), [len(each.echo_times) for each in protocol.series])
    magnitudes, is_complex = np.abs(signals), np.iscomplexobj(signals)

    # Noise and ghosts, as one covariance matrix in units of the noise.
    sizes, apart = ghosts * times * magnitudes / sigma, np.abs(times[:, None] - times)
    shared = np.outer(sizes, sizes) * np.exp(-apart / GHOST_MEMORY) * (series[:, None] == series)
    whiten = np.linalg.inv(np.linalg.cholesky(np.eye(len(times)) + shared)).T
    fast, slow = map(coordinates_in(model).index, ("t2star_fast", "t2star_slow"))

    def simulate(coordinates: np.ndarray) -> np.ndarray:
        return signal(tissue_at(coordinates, model), protocol, b1, model=model, phase=True)

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        coordinates, gains = unknowns[..., :count], unknowns[..., count : count + trains]
        clean = simulate(coordinates)
        lifted = np.hypot(np.abs(clean), sigma) * (1 + series_gain * gains[..., series])
        off_centre = coordinates - mean
        if priors.allows_for_iron(model):
            centre = priors.with_iron(np.exp(coordinates[..., slow]))
            off_centre[..., fast] = coordinates[..., fast] - np.log(centre)
        parts = [(magnitudes - lifted) / sigma @ whiten, off_centre / sd, gains]
        if is_complex:
            phase, frequency = (unknowns[..., count + n * trains + series] for n in (1, 2))
            turned = signals * clean.conj() * np.exp(-1j * (phase + 100 * frequency * times))
            parts.append(np.angle(turned) * magnitudes / sigma @ whiten)
        return np.concatenate(parts, axis=-1)

    def jacobian(unknowns: np.ndarray) -> np.ndarray:
        steps = 1e-7 * np.eye(len(unknowns) + 1, len(unknowns), -1)  # all in one call of `signal`
        shifted = residuals(unknowns + steps)
        return (shifted[1:] - shifted[0]).T / 1e-7

    extras = np.zeros(trains * (3 if is_complex else 1))
    start, (lowest, highest) = np.append(mean, extras), limits(model)
    start[0] = np.log(magnitudes.mean() / np.abs(simulate(mean)).mean())
    bounds = np.append(lowest, extras - np.inf), np.append(highest, extras + np.inf)
    found = least_squares(residuals, start, jacobian, bounds)
    covariance = np.linalg.inv(found.jac.T @ found.jac)
    return found.x[:count], 2 * found.cost, covariance[:count, :count]


def spin_echo_bases(spacing: float = 0.010, echoes: int = 32) -> np.ndarray:
    """Shape (angles, echoes, T2 values)."""
    return spin_echo_decay(T2, REFOCUSING_ANGLES[:, None], spacing, echoes).mT.copy()


def solve(basis: np.ndarray, decay: np.ndarray, weight: float) -> np.ndarray:
    columns = basis.shape[1]
    stacked = np.vstack([basis, np.sqrt(weight) * np.eye(columns)])
    return nnls(stacked, np.append(decay, np.zeros(columns)), maxiter=50 * columns)[0]


def gcv_score(basis: np.ndarray, decay: np.ndarray, weight: float) -> float:
    spectrum = solve(basis, decay, weight)
    squares = np.linalg.svd(basis[:, spectrum > 0], compute_uv=False) ** 2
    freedom = len(decay) - np.sum(squares / (squares + weight))
    return float(np.sum((basis @ spectrum - decay) ** 2) / freedom**2)


def invert_decay(decay: np.ndarray, bases: np.ndarray) -> tuple[float, float, float]:
    """MWF, refocusing angle and λ by GCV, tried at every decade and then refined twice."""
    decay = decay / decay[0]
    misfit = cache(lambda index: nnls(bases[index], decay, maxiter=3000)[1])
    near = round(
        minimize_scalar(
            lambda index: misfit(round(index)), bounds=(0, len(bases) - 1), options={"xatol": 0.5}
        ).x
    )
    angle = min(range(max(near - 1, 0), min(near + 2, len(bases))), key=misfit)
    basis = bases[angle]
    scores = {float(power): gcv_score(basis, decay, 10.0**power) for power in range(-8, 2)}
    for step in (0.5, 0.25):
        best = min(scores, key=scores.get)
        for power in (power for power in (best + step, best - step) if -8 <= power <= 1):
            scores[power] = gcv_score(basis, decay, 10.0**power)
    weight = 10.0 ** min(scores, key=scores.get)
    spectrum = solve(basis, decay, weight)
    return spectrum[T2 <= 0.04].sum() / spectrum.sum(), REFOCUSING_ANGLES[angle], weight
