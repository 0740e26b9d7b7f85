"""`mcbts-tools design`."""

from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from ...errors import UsageError
from ...formats.atomic import write_text
from ...inputs.settings.protocol_file import format_protocol
from ...outputs.derivatives.folder import make_folder
from ...physics.protocol import Protocol
from ...progress import stage
from ...reporting.studies.design import write_design_report
from ..simulation import write_tables
from .precision import Scenario
from .search import Limits, noise_factor, rf_power, scan_time, search


@dataclass(frozen=True)
class DesignSettings:
    start: Protocol
    scenario: Scenario
    noise: float
    parameters: tuple[str, ...] = ("mwf", "f_restricted")
    limits: Limits = field(default_factory=Limits)
    samples: int = 20_000
    generations: int = 150
    seed: int = 0
    threads: int = 1


def run_design(folder: Path, settings: DesignSettings) -> Path:
    """Returns the report's path."""
    start, scenario = settings.start, settings.scenario
    make_folder(folder)
    with stage("Searching"):
        try:
            found = search(
                start,
                scenario,
                settings.noise,
                settings.parameters,
                settings.limits,
                settings.seed,
                settings.generations,
            )
        except ValueError as error:
            raise UsageError(f"{error}. Widen the limits.") from error

    protocols, precision, errors, budget = {"present": start, "designed": found}, [], [], []
    for name, protocol in protocols.items():
        sigma = settings.noise * noise_factor(protocol, start)
        with stage(f"Monte Carlo of the {name} protocol"):
            figures = {
                "posterior_sd_percent": scenario.posterior_sd(protocol, sigma),
                "predicted_percent": scenario.predicted_errors(protocol, sigma),
                "monte_carlo_percent": scenario.simulated_errors(
                    protocol, sigma, settings.samples, settings.seed, settings.threads
                ),
                "model_bias_percent": scenario.model_bias(protocol, sigma),
            }
        errors.append(
            pd.DataFrame(figures).rename_axis("parameter").reset_index().assign(protocol=name)
        )
        precision.append(scenario.expected_precision(protocol, sigma).assign(protocol=name))
        budget.append((name, scan_time(protocol), *rf_power(protocol), sigma))
    tables = {
        "precision": pd.concat(precision, ignore_index=True),
        "errors": pd.concat(errors, ignore_index=True),
        "budget": pd.DataFrame(
            budget,
            columns=["protocol", "time_per_line", "mean_b1_squared", "highest_b1_squared", "noise"],
        ),
    }
    tables = write_tables(folder, tables)
    write_text(folder / "protocol.toml", format_protocol(found))
    write_design_report(folder / "design.html", tables, protocols, vars(settings))
    return folder / "design.html"
