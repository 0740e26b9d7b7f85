"""What discovery hands to the workflow: a subject's scans, understood and checked."""

from dataclasses import dataclass, field
from pathlib import Path

from ..imaging.volume import Grid
from ..physics.protocol import Protocol, Series
from .b1_units import B1Scale


@dataclass(frozen=True)
class Entities:
    """The labels that name a scan set's outputs. `acquisition` only tells two sets apart."""

    subject: str
    session: str | None = None
    acquisition: str | None = None
    run: str | None = None

    @property
    def prefix(self) -> str:
        """As in sub-01_ses-1_run-2."""
        labels = {"sub": self.subject, "ses": self.session, "acq": self.acquisition}
        labels["run"] = self.run
        return "_".join(f"{key}-{label}" for key, label in labels.items() if label is not None)

    @property
    def folder(self) -> Path:
        """As in sub-01/ses-1, relative to a dataset's root."""
        subject = Path(f"sub-{self.subject}")
        return subject / f"ses-{self.session}" if self.session else subject


@dataclass(frozen=True)
class Echo:
    """The files of one echo: a magnitude with or without phase, or real and imaginary parts."""

    magnitude: Path | None = None
    phase: Path | None = None
    real: Path | None = None
    imaginary: Path | None = None
    phase_units: str | None = None
    # By part, as in ("magnitude", 3):
    volumes: tuple[tuple[str, int], ...] = ()  # which volume, where a file has several
    scales: tuple[tuple[str, float], ...] = ()  # the factor that undoes a scanner's scaling

    @property
    def has_phase(self) -> bool:
        """Whether there is a phase image, or real and imaginary ones."""
        return bool(self.phase or (self.real and self.imaginary))

    @property
    def paths(self) -> tuple[Path, ...]:
        """The images of this echo."""
        parts = (self.magnitude, self.phase, self.real, self.imaginary)
        return tuple(path for path in parts if path)


def _paths(echoes: tuple[Echo, ...]) -> tuple[Path, ...]:
    return tuple(dict.fromkeys(path for echo in echoes for path in echo.paths))


@dataclass(frozen=True)
class SeriesFiles:
    """A series and its files, one Echo for each of `series.echo_times`."""

    series: Series
    echoes: tuple[Echo, ...]
    grid: Grid  # as the first echo is stored; other series may store theirs in another axis order

    @property
    def has_phase(self) -> bool:
        """Whether every echo has a phase."""
        return all(echo.has_phase for echo in self.echoes)

    @property
    def paths(self) -> tuple[Path, ...]:
        """The images of all echoes."""
        return _paths(self.echoes)


@dataclass(frozen=True)
class OffsetPair:
    """Two series alike but for the sign of the offset, on the echoes where both have phase."""

    fitted: SeriesFiles  # the echoes with phase of BtsScan.series[fitted_index]
    opposite: SeriesFiles  # likewise, of one of BtsScan.opposites
    fitted_index: int


@dataclass(frozen=True)
class SuppliedImage:
    """One of the user's own images: a mask, lesions, labels or a B1+ map."""

    path: Path
    drawn_on: Path | None = None  # it follows this image's registration; if None, its own header
    names: dict[int, str] | None = None  # of its labels, where a table gives them
    b1_scale: B1Scale | None = None

    @property
    def placement(self) -> str:
        """How it is brought onto the scan, in words that follow "placed"."""
        return f"by registering {self.drawn_on.name}" if self.drawn_on else "by its header"


@dataclass(frozen=True)
class Reconstruction:
    """What the import of raw data knows of a scan. Tuples have an entry for each fitted series."""

    noise_maps: tuple[Path | None, ...]  # the SD of the real part, in the magnitudes' units
    g_factor_maps: tuple[Path | None, ...]
    breathing_traces: tuple[Path | None, ...]
    is_unfiltered: bool  # no series had a k-space filter
    k_space_coverage: float | None  # the share of k-space that was spanned, if all series agree
    navigator_correction: bool  # in every series
    partition_axis_checked: bool | None  # whether its direction is known to be right; None in 2D
    mirrored_axes: tuple[str, ...]

    @property
    def paths(self) -> tuple[Path, ...]:
        """The files that there are."""
        return tuple(filter(None, (*self.noise_maps, *self.g_factor_maps, *self.breathing_traces)))


@dataclass(frozen=True)
class BtsScan:
    """A gradient-echo scan: MC BTS, or ordinary MT."""

    series: tuple[SeriesFiles, ...]  # baselines by flip angle, then those with the pulse
    pair: OffsetPair | None
    opposites: tuple[SeriesFiles, ...] = ()  # repeats of some of those at the other offset
    b1_map: SuppliedImage | None = None  # set when there is no pair
    field_strength: float | None = None
    assumptions: tuple[str, ...] = ()  # values that no sidecar gave, and where they came from
    reconstruction: Reconstruction | None = None  # where the import made it from raw data

    @property
    def protocol(self) -> Protocol:
        """That of the fitted series."""
        return Protocol(tuple(files.series for files in self.series))

    @property
    def paths(self) -> tuple[Path, ...]:
        """The images that the maps come from."""
        used = (*self.series, *self.opposites)
        b1_map = (self.b1_map.path,) if self.b1_map else ()
        return tuple(path for files in used for path in files.paths) + b1_map


@dataclass(frozen=True)
class SpinEchoScan:
    """A multi-echo spin-echo scan."""

    echoes: tuple[Echo, ...]
    echo_numbers: tuple[int, ...]  # from 1: echo n is at n × echo_spacing; a missing one is a gap
    echo_spacing: float
    grid: Grid
    field_strength: float | None = None
    is_2d: bool = False  # by MRAcquisitionType
    slice_profile: dict[str, float | str | tuple[float, ...]] = field(default_factory=dict)

    @property
    def paths(self) -> tuple[Path, ...]:
        """The images of all echoes."""
        return _paths(self.echoes)


@dataclass(frozen=True)
class ScanSet:
    """What is fitted together. At least one of the two arms is present."""

    entities: Entities
    bts: BtsScan | None
    spin_echo: SpinEchoScan | None
    anatomy: str | None = None  # brain, knee or other, where BodyPart says
    mask: SuppliedImage | None = None
    segmentation: SuppliedImage | None = None
    warnings: tuple[str, ...] = ()
    lesions: SuppliedImage | None = None
    t1w: Path | None = None
    side: str | None = None  # left or right, where a sidecar says which knee

    @property
    def grids(self) -> list[Grid]:
        """That of the MC BTS scan and that of the spin echo, as far as it has them."""
        gradient = [self.bts.series[0].grid] if self.bts and self.bts.series else []
        return gradient + ([self.spin_echo.grid] if self.spin_echo else [])

    @property
    def supplied(self) -> dict[str, SuppliedImage]:
        """The user's own images that it has, by what they serve as."""
        images = {"mask": self.mask, "segmentation": self.segmentation, "lesions": self.lesions}
        images["B1+"] = self.bts.b1_map if self.bts else None
        return {role: image for role, image in images.items() if image}

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that the results depend on, but for sidecars."""
        scanned = (path for scan in (self.bts, self.spin_echo) if scan for path in scan.paths)
        supplied = (path for each in self.supplied.values() for path in (each.path, each.drawn_on))
        raw = self.bts.reconstruction.paths if self.bts and self.bts.reconstruction else ()
        return tuple(dict.fromkeys((*scanned, *filter(None, (*supplied, self.t1w)), *raw)))
