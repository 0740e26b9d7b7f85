"""`mcbts-tools design`: search, confirm by Monte Carlo, and report."""

import math
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import pandas as pd

from ...acquisition.sequence.encoding import Encoding
from ...acquisition.sequence.scanner import Scanner
from ...acquisition.sequence.schedule import nearest_schedule
from ...errors import UsageError
from ...formats.atomic import write_text
from ...inputs.settings.protocol_file import format_protocol
from ...outputs.derivatives.folder import make_folder
from ...physics.protocol import Protocol
from ...progress import stage
from ...reporting.studies.design import BUDGET, write_design_report
from ..simulation import write_tables
from .precision import Scenario
from .search import Limits, ProtocolSearch, rf_power

_USUAL_REGION = 1.0  # mL, for the report where the search judges by single voxels
_TIE_BREAK = 0.1  # the weight of all parameters' gains, beside the least of them
_B1_ALLOWANCE = 0.05  # B1+ is a map of its own, so a regional design may add only this to its error


@dataclass(frozen=True)
class DesignSettings:
    """`noise` is that of the starting protocol at this encoding, in units of M0."""

    start: Protocol
    scenario: Scenario
    noise: float
    encoding: Encoding
    scanner: Scanner
    limits: Limits
    region_size: float | None = None  # in mL. Without one, a voxel's posterior SD is the judge
    parameters: tuple[str, ...] = ("mwf", "f_restricted")
    samples: int = 20_000
    trials: int = 2000
    seed: int = 0
    threads: int = 1


def run_design(folder: Path, settings: DesignSettings) -> Path:
    """Write the best protocol that is found, its tables and its report. Returns the report's path.

    The best protocol has the largest least gain among the parameters, so that none is sacrificed.
    """
    start, scenario, encoding = settings.start, settings.scenario, settings.encoding
    region_size = settings.region_size or _USUAL_REGION
    voxels = max(1e-6 * region_size / math.prod(encoding.voxel), 1)
    usual_bandwidth = nearest_schedule(start, encoding, settings.scanner).readout.bandwidth
    chosen = replace(scenario, parameters=settings.parameters)

    def noise_at(bandwidth: float) -> float:
        return settings.noise * math.sqrt(bandwidth / usual_bandwidth)

    def judged(protocol: Protocol, bandwidth: float) -> dict[str, float]:
        sigma = noise_at(bandwidth)
        if settings.region_size:
            return chosen.regional_errors(protocol, sigma, voxels)
        return chosen.posterior_sd(protocol, sigma)

    @cache  # the search rounds its numbers, so it meets many protocols again
    def score(protocol: Protocol, bandwidth: float) -> float:
        changes = {
            name: math.log((error + 1e-9) / (before[name] + 1e-9))
            for name, error in judged(protocol, bandwidth).items()
        }
        b1_loss = max(changes.pop("b1", 0) - _B1_ALLOWANCE, 0)
        return max(changes.values()) + _TIE_BREAK * sum(changes.values()) + b1_loss

    make_folder(folder)
    before = judged(start, usual_bandwidth)
    with stage("Searching"):
        search = ProtocolSearch(start, encoding, settings.scanner, settings.limits)
        found = search.best(score, settings.seed, settings.trials)
    if not found:
        raise UsageError(
            "No protocol within these limits can be played at the present RF power. Allow later "
            "echoes, more time or a coarser matrix."
        )

    protocols, precision, errors, budget = {"present": start, "designed": found}, [], [], []
    for name, protocol in protocols.items():
        played = nearest_schedule(protocol, encoding, settings.scanner)
        sigma = noise_at(played.readout.bandwidth)
        with stage(f"Monte Carlo of the {name} protocol"):
            figures = {
                "posterior_sd_percent": scenario.posterior_sd(protocol, sigma),
                "predicted_percent": scenario.predicted_errors(protocol, sigma),
                "monte_carlo_percent": scenario.simulated_errors(
                    protocol, sigma, settings.samples, settings.seed, settings.threads
                ),
                "model_bias_percent": scenario.model_bias(protocol, sigma),
                "regional_percent": scenario.regional_errors(protocol, sigma, voxels),
            }
        b1_error = figures["regional_percent"].pop("b1")
        errors.append(pd.DataFrame(figures).reset_index(names="parameter").assign(protocol=name))
        precision.append(scenario.precision_table(protocol, sigma).assign(protocol=name))
        time = sum(each.repetition_time for each in protocol.scan_order)
        scan = played.readout.bandwidth, played.scan_time / 60
        budget.append((name, time, *rf_power(protocol), sigma, *scan, b1_error))
    tables = {"precision": pd.concat(precision), "errors": pd.concat(errors)}
    tables = write_tables(folder, tables | {"budget": pd.DataFrame(budget, columns=list(BUDGET))})
    write_text(folder / "protocol.toml", f"# For {encoding.options}\n{format_protocol(found)}")
    write_design_report(folder / "design.html", tables, protocols, vars(settings), region_size)
    return folder / "design.html"
