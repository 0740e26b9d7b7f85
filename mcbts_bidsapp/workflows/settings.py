"""What the user chose for a run."""

from dataclasses import dataclass, field
from pathlib import Path

from ..anatomies import ANATOMIES
from ..estimation.options import DEFAULT_SERIES_GAIN, MODELS, SpectrumSettings
from ..estimation.qmt.priors import Priors
from ..inputs.bids.layout import Selection
from ..inputs.scans import ScanSet
from ..inputs.settings.protocol_file import ProtocolValues
from ..inputs.templates import Targets


@dataclass(frozen=True)
class Settings:
    """The options of the participant level, read and checked."""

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
        """The name of a scan set's anatomy: as the user said, or else as its sidecars do."""
        return self.anatomy or scan_set.anatomy or "brain"

    def priors_for(self, anatomy: str) -> Priors:
        """The user's priors, or else those of the named anatomy."""
        preset = ANATOMIES[anatomy].priors_preset
        return self.priors[anatomy] if self.priors else Priors.preset(preset)

    def warnings_for(self, scan_set: ScanSet) -> tuple[str, ...]:
        """The warnings about a scan set that are known before any image is read."""
        if scan_set.bts and not (self.priors or ANATOMIES[self.anatomy_of(scan_set)].priors):
            return (
                *scan_set.warnings,
                "This anatomy has no priors of its own, and the brain priors are used. Give your "
                "own with --priors, or pass --anatomy.",
            )
        return scan_set.warnings

    def sources(self, paths: tuple[Path, ...]) -> list[str]:
        """BIDS URIs of the raw files among these."""
        raw = (path for path in paths if not any(map(path.is_relative_to, self.derivatives)))
        return [f"bids:raw:{path.relative_to(self.bids_dir).as_posix()}" for path in raw]
