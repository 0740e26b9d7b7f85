"""What the user chose for a run."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..estimation.options import DEFAULT_SERIES_GAIN, MODELS, SpectrumSettings
from ..estimation.qmt.priors import Priors
from ..inputs.bids.index import Selection
from ..inputs.scans import ScanSet
from ..inputs.settings.protocol_file import ProtocolValues
from ..inputs.templates import Targets

PRIORS_OF_ANATOMY = {"brain": "brain", "knee": "cartilage", "other": "brain"}


@dataclass(frozen=True)
class Settings:
    bids_dir: Path
    output_dir: Path
    selection: Selection = field(default_factory=Selection)
    protocol: ProtocolValues | None = None
    derivatives: tuple[Path, ...] = ()
    anatomy: str | None = None
    priors: dict[str, Priors] | None = None  # the user's, as they apply to each anatomy
    model: str = MODELS[0]
    series_gain: float = DEFAULT_SERIES_GAIN
    motion_correction: str = "rigid"
    pooling: str = "adaptive"
    spectrum: SpectrumSettings = field(default_factory=SpectrumSettings)
    save_spectrum: bool = False
    targets: Targets = field(default_factory=Targets)
    threads: int = 1
    overwrite: bool = False
    prune: bool = False

    def anatomy_of(self, scan_set: ScanSet) -> str:
        return self.anatomy or scan_set.anatomy or "brain"

    def priors_for(self, anatomy: str) -> Priors:
        return self.priors[anatomy] if self.priors else Priors.preset(PRIORS_OF_ANATOMY[anatomy])

    def warnings_for(self, scan_set: ScanSet) -> tuple[str, ...]:
        """Those that are known before any image is read."""
        if scan_set.bts and self.anatomy_of(scan_set) == "other" and not self.priors:
            return (
                *scan_set.warnings,
                "The anatomy is neither brain nor knee, and the brain priors are used. Give your "
                "own with --priors, or pass --anatomy.",
            )
        return scan_set.warnings

    def of_three_pool_fit(self, anatomy: str) -> dict[str, Any]:
        priors = self.priors_for(anatomy)
        return {
            "Model": self.model,
            "PriorsName": priors.name,
            "Priors": {name: vars(prior) for name, prior in priors.parameters.items()},
            "SeriesGain": self.series_gain,
            "MotionCorrection": self.motion_correction,
            "Pooling": self.pooling,
        }

    def of_spectrum_fit(self) -> dict[str, Any]:
        return {
            "Model": self.model,
            "Regularization": self.spectrum.regularization,
            "T2Range": list(self.spectrum.t2_range),
            "T2Count": self.spectrum.t2_count,
            "MWFCutoff": self.spectrum.mwf_cutoff,
        }

    def sources(self, paths: tuple[Path, ...]) -> list[str]:
        """BIDS URIs of the raw files among these."""
        raw = (path for path in paths if not any(map(path.is_relative_to, self.derivatives)))
        return [f"bids:raw:{path.relative_to(self.bids_dir).as_posix()}" for path in raw]
