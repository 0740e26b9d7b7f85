"""`mcbts-tools validate`."""

from pathlib import Path

from ...inputs.settings.protocol_file import format_protocol
from ...outputs.derivatives.folder import make_folder
from ...progress import stage
from ...reporting.studies.validation import write_validation_report
from ..simulation import write_tables
from . import closed_form, identifiability, monte_carlo, ordinary, regularizers, sensitivity
from .settings import ValidationSettings

_STUDIES = {
    "bloch_sweep": (
        "Closed form against simulation",
        lambda each: closed_form.sweep_flip_angles(each.simulation_protocol),
    ),
    "monte_carlo": ("Monte Carlo of the paper's tissue", monte_carlo.papers_tissue),
    "tissues": ("Monte Carlo of the nine tissues", monte_carlo.in_vivo_tissues),
    "models": ("Monte Carlo of both models", monte_carlo.both_models),
    "ordinary": ("An ordinary MT scan", ordinary.restricted_fraction_errors),
    "profiles": ("Minimum-residual profiles", identifiability.residual_profiles),
    "sensitivity": ("Sensitivity", sensitivity.sensitivities),
    "cramer_rao": ("Cramér-Rao bounds", identifiability.cramer_rao_bounds),
    "nnls": ("NNLS regularisers", regularizers.nnls_errors),
}


def run_validation(folder: Path, settings: ValidationSettings) -> Path:
    """Returns the report's path."""
    make_folder(folder)
    tables = {}
    for name, (title, study) in _STUDIES.items():
        with stage(title):
            tables[name] = study(settings)
    tables["bloch_differences"] = closed_form.largest_differences(tables["bloch_sweep"])
    tables = write_tables(folder, tables)
    report = folder / "validation.html"
    write_validation_report(
        report, tables, vars(settings), format_protocol(settings.simulation_protocol)
    )
    return report
