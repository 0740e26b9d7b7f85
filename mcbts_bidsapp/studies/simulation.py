"""What the simulation studies share: signals, noise, errors and tables."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..estimation.qmt.priors import Priors
from ..formats.atomic import write_text
from ..physics.bloch import Simulator
from ..physics.lineshape import SUPER_LORENTZIAN, Lineshape
from ..physics.parameters import is_extended
from ..physics.protocol import Protocol
from ..physics.steady_state import signal
from ..physics.tissue import Tissue, Value


def as_scanned(protocol: Protocol) -> Protocol:
    """With the series that MC BTS repeats at the opposite offset. An ordinary scan has none."""
    if protocol.is_ordinary:
        return protocol
    return Protocol((*protocol.series, protocol.paired_series.at_opposite_offset()))


@dataclass(frozen=True)
class Fitting:
    """A model, and whether it is given phase."""

    model: str = "paper"
    phase: bool = False

    @property
    def is_complex(self) -> bool:
        """Whether complex signals are fitted, and not magnitudes."""
        return self.phase and is_extended(self.model)

    @property
    def label(self) -> str:
        """The model and its data in words, for a report."""
        if not is_extended(self.model):
            return "the paper's model"
        return f"the extended model, on {'complex data' if self.phase else 'magnitudes'}"

    def signal(
        self,
        tissue: Tissue,
        protocol: Protocol,
        b1: Value = 1.0,
        line: Lineshape = SUPER_LORENTZIAN,
    ) -> np.ndarray:
        """As the model has it."""
        return signal(tissue, protocol, b1, lineshape=line, model=self.model, phase=self.is_complex)

    def simulated(self, tissue: Tissue, protocol: Protocol, b1: float = 1.0) -> np.ndarray:
        """As the Bloch-McConnell simulator has it."""
        signals = Simulator(tissue, b1).complex_signal(protocol)
        return signals if self.is_complex else np.abs(signals)

    def typical(self, tissue: Tissue, priors: Priors) -> Tissue:
        """A published tissue, with the shift that the model expects of it."""
        shift = priors.parameters["fast_shift"].centre if is_extended(self.model) else 0.0
        return replace(tissue, fast_shift=shift)


def with_noise(signals: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """Complex signals stay complex. Magnitudes stay magnitudes, so their noise is Rician."""
    real, imaginary = rng.normal(0, sigma, (2, *signals.shape))
    if np.iscomplexobj(signals):
        return np.asarray(signals + real + 1j * imaginary)
    return np.hypot(signals + real, imaginary)


def error_unit(name: str) -> str:
    """Errors are relative, but for the parameters that may be 0."""
    return {"fast_shift": "Hz", "f_csf": "points"}.get(name, "%")


def in_error_unit(name: str, error: Value, value: Value) -> np.ndarray:
    """A parameter's error in its `error_unit`, which is mostly percent of `value`."""
    whole = {"Hz": 100.0, "points": 1.0}.get(error_unit(name), value)
    return np.asarray(100 * error / whole)


def write_tables(folder: Path, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Returns them as written: those by parameter gain the unit of their errors."""
    written = {
        name: table.assign(error_unit=table["parameter"].map(error_unit))
        if "parameter" in table
        else table
        for name, table in tables.items()
    }
    for name, table in written.items():
        text = table.to_csv(
            sep="\t", index=False, na_rep="n/a", float_format="%.6g", lineterminator="\n"
        )
        write_text(folder / f"{name}.tsv", text)
    return written
