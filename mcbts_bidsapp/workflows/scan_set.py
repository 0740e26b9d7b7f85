"""One scan set, from checked input to written derivatives."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..estimation.regional import Measured, region_warnings
from ..imaging.regions import Regions
from ..inputs.scans import ScanSet
from ..outputs.derivatives.names import (
    CURVES_TABLE,
    DEPTH_TABLE,
    FIT_MASK,
    MAIN_SEGMENTATION,
    SPECTRA_TABLE,
    STATISTICS_COLUMNS,
)
from ..outputs.derivatives.writer import MapValues, Writer
from ..parallel import SpareTime, thread_map
from ..progress import WarningList, listening, stage
from . import regional
from .bts.outputs import bts_template_maps, write_bts, write_motion
from .bts.pipeline import BtsArm, fit_bts
from .bts.quality import CURVE_COLUMNS, curve_table, tabulated
from .placing import Placer, write_in_space
from .plan import Plan
from .settings import Settings
from .spin_echo.outputs import spin_echo_template_maps, write_spin_echo
from .spin_echo.pipeline import SpinEchoArm, SpinEchoFitter

log = logging.getLogger(__name__)


def process(scan_set: ScanSet, root: Path, settings: Settings) -> None:
    """Write the scan set's derivatives below `root`."""
    writer, warnings = Writer(root, scan_set.entities, settings.threads), WarningList()
    with listening(warnings):
        for message in settings.warnings_for(scan_set):
            log.warning(message)
        plan = Plan.of(scan_set, settings)
        with SpareTime(plan.threads) as spare:
            spectra = SpinEchoFitter(plan, spare)
            bts = fit_bts(plan, spectra.start) if scan_set.bts else None
            spin_echo = spectra.finish()

        arms = _Arms(plan, bts, spin_echo, writer, settings)
        placer = Placer(arms.main.masks, arms.relaxation_rate(), arms.fluid_share())
        with stage("Writing the maps, and regions"):
            record = arms.write_maps_and_regions(placer)
        record["Spaces"] = []
        for template in settings.targets.spaces:
            with stage(f"Maps in {template.name}"):
                if write_in_space(arms.template_maps(), placer, template, writer):
                    record["Spaces"].append(template.space)
        for message in placer.warnings:
            log.warning(message)
    writer.record(
        record | {"TemplateSimilarity": placer.similarities, "Warnings": warnings.messages}
    )


@dataclass(frozen=True)
class _Arms:
    """The fitted scans of a scan set, and where they are written."""

    plan: Plan
    bts: BtsArm | None
    spin_echo: SpinEchoArm | None
    writer: Writer
    settings: Settings

    @property
    def main(self) -> BtsArm | SpinEchoArm:
        """The arm on whose grid the regions lie."""
        arm = self.bts or self.spin_echo
        assert arm
        return arm

    @cached_property
    def measured(self) -> dict[str, Measured]:
        """Every tabulated parameter, at the main arm's voxels."""
        bts, spin_echo = self.bts, self.spin_echo
        own = tabulated(bts) if bts else {}
        return own | (spin_echo.measured() if spin_echo else {})

    def relaxation_rate(self) -> np.ndarray:
        """R1, or failing that R2: free of the receive field, and brightest in white matter."""
        times = self.measured["twopool_t1" if self.bts else "t2_nnls"].values
        lesions = self.main.masks.lesions
        return lesions.filled(1 / times) if lesions else 1 / times

    def fluid_share(self) -> np.ndarray | None:
        return self.measured["f_csf"].values if "f_csf" in self.measured else None

    def write_maps_and_regions(self, placer: Placer) -> dict[str, Any]:
        """The regions are found on one thread while the maps are written. Returns the record."""
        threads, supplied = self.plan.threads, self.plan.scan_set.segmentation
        jobs: list[Callable[[], dict[str, Any]]] = [
            lambda: self._write_maps(replace(self.writer, threads=max(threads - 1, 1))),
            lambda: regional.find_segmentations(supplied, self.settings.targets.atlases, placer),
        ]
        record, found = thread_map(lambda job: job(), jobs, threads)
        main = regional.main_regions(found[MAIN_SEGMENTATION].regions)
        placer.warnings += region_warnings(main, self.measured)
        return record | self._write_regions(found)

    def _write_maps(self, writer: Writer) -> dict[str, Any]:
        bts, spin_echo, settings = self.bts, self.spin_echo, self.settings
        masks, scan = self.main.masks, self.plan.scan_set.bts or self.plan.scan_set.spin_echo
        assert scan
        sidecar = {
            "Type": "Brain" if masks.kind == "brain" else "ROI",
            "Origin": masks.kind,
            "Sources": settings.sources(scan.paths),
        }
        writer.image(FIT_MASK, masks.fitted, sidecar)
        return {
            "Anatomy": self.plan.anatomy.name,
            "Mask": masks.summary,
            "Registered": list(masks.registered),
            "MCBTS": bts and write_bts(bts, writer, settings),
            "SpinEcho": spin_echo and write_spin_echo(spin_echo, bts, writer, settings),
            "HasMotion": bool(
                bts and write_motion(bts, spin_echo.motion if spin_echo else None, writer)
            ),
        }

    def _write_regions(self, found: dict[str, regional.NamedRegions]) -> dict[str, Any]:
        masks, writer, measured = self.main.masks, self.writer, self.measured

        def write_labels(label: str, regions: Regions, source: str) -> None:
            labels = masks.fitted.scattered(regions.labels.astype(np.int32))
            sidecar = masks.sidecar | {"Description": f"From {source}"}
            writer.labels(f"seg-{label}_dseg", labels, regions.names, sidecar)

        for label, each in found.items():
            write_labels(label, each.regions, each.source)
            table = regional.statistics(each.regions.members(), measured, self.plan.threads)
            writer.table(f"seg-{label}_stats", table, STATISTICS_COLUMNS)
        main = found[MAIN_SEGMENTATION].regions
        for label in main.overlays:
            write_labels(label, main.overlay(label), f"rows of seg-{MAIN_SEGMENTATION}_stats.tsv")
        if main.profiles:
            writer.table(DEPTH_TABLE, regional.depth_table(main, measured), regional.DEPTH_COLUMNS)
        plotted = regional.plotted_regions(main)
        if self.bts:
            writer.table(CURVES_TABLE, curve_table(self.bts, plotted), CURVE_COLUMNS)
        if self.spin_echo:
            spectra = regional.spectra_table(self.spin_echo, masks.fitted, plotted)
            writer.table(SPECTRA_TABLE, spectra, regional.SPECTRA_COLUMNS)
        sources = {label: each.source for label, each in found.items()}
        return {"Segmentations": sources, "Overlays": list(main.overlays)}

    def template_maps(self) -> list[MapValues]:
        chosen = bts_template_maps(self.bts, self.settings) if self.bts else []
        if self.spin_echo:
            chosen += spin_echo_template_maps(self.spin_echo, settings=self.settings)
        return chosen
