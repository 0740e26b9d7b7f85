"""What a simulated study may vary. The command line's parser imports this, so it stays light."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from ...physics.protocol import Protocol

if TYPE_CHECKING:
    from ...imaging.volume import Grid

EFFECTS = {
    "ringing": "k-space is truncated",
    "shift": "the fast pool's frequency depends on fibre angle",
    "fluid": "narrow sulci; the true maps leave a voxel's fluid out",
    "field": "air spaces make B0 steep",
    "fat": "fat resonates 3.4 ppm below water",
    "finite-pulses": "the Bloch equations are integrated through the pulses",
    "spoiling": "RF and gradient spoiling are real",
    "asymmetry": "the restricted pool's line is off centre",
    "uneven-noise": "noise is higher in the middle",
    "drift": "each series has its own frequency",
    "phase-error": "each image has a smooth error of phase",
}
FILTERS = ("tukey", "hamming", "zero-fill")
TISSUE_PARAMETERS = (
    *("f_fast", "f_restricted", "t1_fast", "t1_slow", "t1_restricted"),
    *("t2star_fast", "t2star_slow", "k_fast_restricted", "k_slow_restricted", "k_slow_fast"),
)


@dataclass(frozen=True)
class PhantomSettings:
    """The options of `mcbts-tools phantom`, with their defaults."""

    anatomy: str = "brain"
    protocol: Protocol | None = None  # by default, the paper's for the anatomy
    subjects: int = 1
    sessions: int = 1
    seed: int = 0
    resolution: tuple[float, ...] = ()  # mm: one number, or two in plane and the slice
    matrix: tuple[int, int, int] | None = None  # by default, what covers the anatomy
    spin_echo: bool = True  # brain only
    spin_echo_grid: "Grid | None" = None

    # The body.
    tilt: float = 3.0  # degrees between subject and template
    warp: float = 1.5  # mm between subject and template
    group_effect: float = 0.0  # relative, on the fractions of every second subject
    lesions: bool = False
    atrophy: float = 0.0  # mm of cortex lost
    ventricles: float = 0.0  # mm by which their walls have moved out
    skull: float = 5.5  # its thickness in mm
    iron: float | None = None  # times an adult's, in a putamen and a pallidum; None has neither
    two_slow_pools: bool = False  # in white matter
    tissue_values: Mapping[str, float] = field(default_factory=dict)  # of TISSUE_PARAMETERS
    tissue_factors: Mapping[str, float] = field(default_factory=dict)

    # How it moves.
    motion: float = 0.0  # mm and degrees, of two series and the spin-echo scan
    fidgeting: float = 0.0  # mm along each axis: the SD of a random walk over one series
    breathing: float = 0.0  # Hz: the amplitude of B0's change in the middle of the brain
    breathing_seed: int = 0  # changes breathing and fidgeting, and nothing else

    # The scanner.
    noise: float = 0.0018  # SD, in units of M0
    noise_seed: int | None = None  # changes the noise and nothing else
    effects: frozenset[str] = frozenset()  # of EFFECTS
    phase_error: float = 0.003  # rad RMS, with that effect
    spoiling: tuple[float, float] = (169.0, 0.51)  # degrees and mT·s/m, with that effect
    bipolar: float = 0.0  # rad: the even echoes' phase ramp, at either end of the readout
    scanner_filter: str | None = None  # of FILTERS
    phase: str | None = None  # "pair" or "all"; by default "all" if there are effects
    phase_sign: int = 1
    coils: int = 16  # of raw data
    raw_format: str = "ismrmrd"  # or "twix"

    def __post_init__(self) -> None:
        if unknown := sorted(self.effects - EFFECTS.keys()):
            raise ValueError(f"{unknown[0]} is not one of the effects: {', '.join(EFFECTS)}")

    @property
    def scanned_protocol(self) -> Protocol:
        """The protocol, with real spoiling if that effect is on and a series states none."""
        protocol = self.protocol or Protocol.preset(self.anatomy)
        if "spoiling" not in self.effects:
            return protocol
        increment, moment = self.spoiling
        return Protocol(
            tuple(
                replace(series, spoiling_increment=increment, spoiling_moment=moment)
                if series.spoiling_increment is None
                else series
                for series in protocol.series
            )
        )

    @property
    def all_effects(self) -> list[str]:
        """The names of `effects`, and of those that have a switch of their own, iron aside."""
        switches = ("two_slow_pools", "fidgeting", "breathing", "bipolar")
        return sorted(self.effects) + [s.replace("_", "-") for s in switches if getattr(self, s)]

    @property
    def is_ideal(self) -> bool:
        """Whether the images obey the paper's closed form."""
        beyond = (
            series.spoiling_increment is not None or (series.pulse and series.pulse.is_before)
            for series in self.scanned_protocol.series
        )
        return not (self.all_effects or self.scanner_filter or any(beyond))

    @property
    def has_all_phases(self) -> bool:
        """Whether every series is written with its phase, or only the offset pair."""
        return self.phase == "all" if self.phase else bool(self.all_effects)
