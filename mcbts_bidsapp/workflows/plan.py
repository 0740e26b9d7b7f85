"""The plan of a scan set: the model, the anatomy and the options, resolved once into steps."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..anatomies import ANATOMIES, Anatomy
from ..estimation.options import SpectrumSettings
from ..estimation.qmt.priors import Priors
from ..inputs.scans import BtsScan, ScanSet, SeriesFiles
from ..outputs.record import Step, Steps
from ..physics.protocol import Protocol
from .settings import Settings

# `--model paper` is frozen. The extended model takes every step, so a new one needs no entry here.
_PAPER_STEPS = {
    Step.REALIGNMENT,
    Step.BLOCH_SIEGERT,
    Step.SUPPLIED_B1,
    Step.RECEIVE_FIELD,
    Step.ADAPTIVE_SMOOTHING,
}
# In thin tissue, a Gibbs taper would carry the fat in. And its ringing passes for the fast pool's
# shift in the phase, and for ghosts, since it weighs differently in each series.
_FOOLED_BY_FAT = {Step.GIBBS, Step.PHASE_RESIDUALS, Step.GHOSTS}


@dataclass(frozen=True)
class Plan:
    """What is to be done with one scan set, and what has been.

    A planned step may find nothing to do, such as a scan without fat. Then it records nothing.
    """

    scan_set: ScanSet
    anatomy: Anatomy
    model: str
    priors: Priors
    series_gain: float
    spectrum: SpectrumSettings
    threads: int
    steps: frozenset[Step]
    done: Steps = field(default_factory=dict)

    @classmethod
    def of(cls, scan_set: ScanSet, settings: Settings) -> "Plan":
        """From the user's options, and the anatomy that they or the sidecars name."""
        anatomy = ANATOMIES[settings.anatomy_of(scan_set)]
        steps = set(_PAPER_STEPS if settings.model == "paper" else Step)
        steps -= _FOOLED_BY_FAT if anatomy.is_thin_beside_fat else {Step.FAT}
        if settings.motion_correction == "off":
            steps -= {Step.REALIGNMENT, Step.RECEIVE_FIELD}
        if settings.pooling == "off":
            steps -= {Step.ADAPTIVE_SMOOTHING}
        return cls(
            scan_set=scan_set,
            anatomy=anatomy,
            model=settings.model,
            priors=settings.priors_for(anatomy.name),
            series_gain=settings.series_gain,
            spectrum=settings.spectrum,
            threads=settings.threads,
            steps=frozenset(steps),
        )

    def __contains__(self, step: Step) -> bool:
        return step in self.steps

    def record(self, step: Step, **facts: Any) -> None:
        """Note what a step did. The methods paragraph is written from these notes."""
        self.done[step.value] = facts

    @property
    def scan(self) -> BtsScan:
        """The MC BTS scan, of a scan set that has one."""
        assert self.scan_set.bts
        return self.scan_set.bts

    @cached_property
    def series(self) -> tuple[SeriesFiles, ...]:
        """The MC BTS series to read: those that are fitted, then any that gives B1+ alone."""
        scan = self.scan
        if Step.OPPOSITE_OFFSET in self:
            return (*scan.series, *scan.opposites)
        return (*scan.series, scan.pair.opposite) if scan.pair else scan.series

    @cached_property
    def protocol(self) -> Protocol:
        """That of the MC BTS series that are fitted."""
        if Step.OPPOSITE_OFFSET in self:
            return Protocol(tuple(files.series for files in self.series))
        return self.scan.protocol
