"""One scan set, from checked input to written derivatives."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from ..dataset import maps
from ..dataset.outputs import CURVES_TABLE, FIT_MASK, MAIN_SEGMENTATION, SPECTRA_TABLE
from ..dataset.scans import ScanSet
from ..dataset.writer import MapValues, Writer
from ..progress import WarningList, listening, stage
from . import regional
from .bts_arm import BtsArm, fit_bts
from .bts_outputs import bts_sidecar, fitted_maps, write_bts, write_motion
from .bts_quality import CURVE_COLUMNS, curve_table
from .masking import Masks
from .placing import Placer, write_in_space
from .settings import Settings
from .spin_echo_arm import SpinEchoArm, fit_spin_echo
from .spin_echo_outputs import spin_echo_sidecar, write_spin_echo

log = logging.getLogger(__name__)


def process(scan_set: ScanSet, root: Path, settings: Settings) -> None:
    """Write the scan set's derivatives below `root`."""
    writer, anatomy = (
        Writer(root, scan_set.entities, settings.threads),
        settings.anatomy_of(scan_set),
    )
    warnings = WarningList()
    with listening(warnings):
        for message in scan_set.warnings:
            log.warning(message)
        if scan_set.bts and anatomy == "other" and not settings.priors:
            log.warning(
                "The anatomy is neither brain nor knee, and the brain priors are used. Give your "
                "own with --priors, or pass --anatomy."
            )
        bts = scan_set.bts and fit_bts(scan_set, scan_set.bts, settings)
        spin_echo = scan_set.spin_echo and fit_spin_echo(
            scan_set, scan_set.spin_echo, bts, settings
        )
        main = bts or spin_echo
        assert main

        with stage("Writing the maps"):
            mask_sidecar = {
                "Type": "Brain" if main.masks.kind == "brain" else "ROI",
                "Origin": main.masks.kind,
            }
            writer.image(
                FIT_MASK,
                main.masks.fitted,
                mask_sidecar | {"Sources": settings.sources(main.scan.paths)},
            )
            record = {
                "Anatomy": anatomy,
                "Mask": main.masks.summary,
                "MCBTS": bts and write_bts(bts, anatomy, writer, settings),
                "SpinEcho": spin_echo and write_spin_echo(spin_echo, bts, writer, settings),
                "HasMotion": bool(
                    bts and write_motion(bts, spin_echo and spin_echo.motion, writer)
                ),
            }
        record |= _regions_and_spaces(scan_set, bts, spin_echo, main.masks, writer, settings)
    writer.record(record | {"Warnings": warnings.messages})


def _regions_and_spaces(
    scan_set: ScanSet,
    bts: BtsArm | None,
    spin_echo: SpinEchoArm | None,
    masks: Masks,
    writer: Writer,
    settings: Settings,
) -> dict[str, Any]:
    mask, anatomy = masks.fitted, settings.anatomy_of(scan_set)
    values = bts.fit.values | {"b1": bts.b1} if bts else {}
    if spin_echo:
        points = mask.grid.points(mask.data)
        values |= {
            name: spin_echo.values_at(name, points) if bts else spin_echo.values(name)
            for name in maps.NNLS_MAPS
        }
    placer = Placer(masks, _whiteness(bts, spin_echo))

    with stage("Regions"):
        segmentations = regional.find_segmentations(
            scan_set.segmentation, settings.targets.atlases, placer
        )
        for label, each in segmentations.items():
            labels = mask.scattered(each.regions.labels.astype(np.int32))
            writer.labels(
                f"seg-{label}_dseg",
                labels,
                each.regions.names,
                masks.sidecar | {"Description": f"From {each.source}"},
            )
            table = regional.statistics(each.regions, values, bts.fit.data_share if bts else {})
            writer.table(f"seg-{label}_stats", table, regional.STATISTICS_COLUMNS)
        plotted = regional.plotted_regions(segmentations[MAIN_SEGMENTATION].regions)
        if bts:
            writer.table(CURVES_TABLE, curve_table(bts, plotted), CURVE_COLUMNS)
        if spin_echo:
            writer.table(
                SPECTRA_TABLE,
                regional.spectra_table(spin_echo, mask, plotted),
                regional.SPECTRA_COLUMNS,
            )

    spaces = []
    for template in settings.targets.spaces:
        with stage(f"Maps in {template.name}"):
            moved = []
            if bts:
                shared = bts_sidecar(bts, anatomy, settings)
                native = fitted_maps(bts, settings.priors_for(anatomy), maps.THREE_POOL_MAPS)
                moved += [
                    MapValues(each.entry, each.values, each.sidecar | shared) for each in native
                ]
            if spin_echo:
                moved.append(
                    MapValues(
                        maps.NNLS_MAPS["mwf_nnls"],
                        values["mwf_nnls"],
                        spin_echo_sidecar(spin_echo, settings),
                    )
                )
            if write_in_space(moved, placer, template, writer):
                spaces.append(template.space)
    return {
        "Segmentations": {label: each.source for label, each in segmentations.items()},
        "Spaces": spaces,
        "TemplateSimilarity": placer.similarities,
    }


def _whiteness(bts: BtsArm | None, spin_echo: SpinEchoArm | None) -> np.ndarray:
    """R1, or failing that R2: free of the receive field, and brightest in white matter."""
    if bts:
        return np.asarray(1 / bts.fit.values["twopool_t1"])
    assert spin_echo
    fit = spin_echo.fit
    with np.errstate(invalid="ignore"):
        # The decay from 20 to 100 ms, which noise in the shortest T2 does not sway.
        early, late = ((fit.spectrum * np.exp(-time / fit.t2)).sum(axis=1) for time in (0.02, 0.1))
        return np.asarray(np.log(early / late))
