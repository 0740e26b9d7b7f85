"""What the data determine: minimum-residual profiles, and Cramér-Rao bounds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ...estimation.qmt.model import transmit_at
from ...estimation.qmt.posterior import Voxels, find_posterior
from ...estimation.qmt.priors import Prior, Priors, coordinates_of
from ...estimation.qmt.two_pool import common_echo_time, two_pool_priors
from ...estimation.qmt.uncertainty import Information
from ...physics.lineshape import SUPER_LORENTZIAN
from ...physics.parameters import coordinates_in
from ...physics.protocol import Protocol
from ...physics.published import NOISE_AT_SNR, SIMULATED_TISSUE
from ...physics.steady_state import signal
from ..simulation import in_error_unit
from .settings import Case, ValidationSettings

SIGMA = NOISE_AT_SNR[100]
_VAGUE = 30.0  # a prior width that leaves only the parameter's limits
_PROFILES = {
    "f_restricted": np.linspace(0.08, 0.20, 49),
    "t1_slow": np.geomspace(0.5, 3.0, 97),
    "mwf": np.linspace(0.02, 0.50, 49),
}


def residual_profiles(settings: ValidationSettings) -> pd.DataFrame:
    """The least cost of noise-free data when one parameter is held and the others are free."""
    protocol, stated = settings.simulation_protocol, Priors.preset("simulation")
    vague = stated.replace(
        **{name: Prior(prior.centre, _VAGUE) for name, prior in stated.parameters.items()}
    )
    two_pools = two_pool_priors(stated).replace(
        mwf=Prior(1e-4, 0.0),
        **{name: vague.parameters[name] for name in ("f_restricted", "t1_slow")},
    )
    time = common_echo_time(protocol)
    one_echo = Protocol(tuple(replace(series, echo_times=(time,)) for series in protocol.series))
    rows = []
    for model, acquired, priors in (
        ("two pools", one_echo, two_pools),
        ("three pools", protocol, vague),
        ("three pools with priors", protocol, stated),
    ):
        for name in (name for name in _PROFILES if priors.parameters[name].width):
            profile = sorted(_profile(name, acquired, priors))
            rows += [(name, model, *point, getattr(SIMULATED_TISSUE, name)) for point in profile]
    return pd.DataFrame(rows, columns=["parameter", "model", "value", "chi_squared", "truth"])


def _profile(name: str, protocol: Protocol, priors: Priors) -> Iterator[tuple[float, float]]:
    """Outwards from the truth, each fit starting at the last, to follow one valley of the cost."""
    clean = signal(SIMULATED_TISSUE, protocol)[:, None] / SIGMA
    voxel = Voxels(clean, np.zeros(1), transmit_at(np.ones(1), protocol, SUPER_LORENTZIAN))
    values, truth = _PROFILES[name], getattr(SIMULATED_TISSUE, name)
    for outwards in (values[values >= truth], values[values < truth][::-1]):
        start = coordinates_of(replace(SIMULATED_TISSUE, m0=1 / SIGMA))[:, None]
        for value in outwards:
            held = priors.replace(**{name: Prior(value, 0.0)})
            found = find_posterior(voxel, protocol, start, held.mean, held.sd, series_gain=0)
            start = found.coordinates
            yield value, float(found.cost[0])


def cramer_rao_bounds(settings: ValidationSettings) -> pd.DataFrame:
    """At SNR 100 and with exact series scales, which is the best case."""
    simulated = Case(
        "simulation",
        SIMULATED_TISSUE,
        settings.simulation_protocol,
        settings.priors or Priors.preset("simulation"),
    )
    model, phase, rows = settings.fitting.model, settings.fitting.is_complex, []
    for case in (simulated, *settings.in_vivo_cases):
        coordinates = coordinates_of(case.tissue, model)[None]
        known = Information.of(coordinates, case.protocol, np.ones(1), SIGMA, 0.0, model, phase)
        widths = case.priors.widths(model)
        # The relaxation of fluid has no effect where there is none.
        is_tissues = [name not in ("t1_csf", "t2star_csf") for name in coordinates_in(model)]
        without, within = (
            known.estimates(known.covariance(each), widths)
            for each in (np.where(is_tissues, np.inf, 0), widths)
        )
        for name, bound in within.items():
            percents = (
                in_error_unit(name, each.sd, each.value)[0] for each in (without[name], bound)
            )
            rows.append((case.name, name, *percents, float(bound.data_share[0])))
    columns = ["tissue", "parameter", "without_priors_percent", "with_priors_percent", "data_share"]
    return pd.DataFrame(rows, columns=columns)
