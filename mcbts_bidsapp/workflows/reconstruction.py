"""`mcbts-tools import --sequence`: match raw data to what was played, reconstruct, and write."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..acquisition.dataset import Destination, NewImage, TableRow, format_table, gradient_echo_names
from ..acquisition.raw.images import Reconstructor, sampling_of
from ..acquisition.raw.matching import Matching, RawSeries, match_files
from ..acquisition.raw.pulseq import read_sequences
from ..errors import DataError
from ..formats.atomic import as_nifti, write_json, write_text, write_volume
from ..imaging.volume import Volume, sides_along
from ..outputs.derivatives.folder import BIDS_VERSION
from ..parallel import thread_map
from ..progress import stage
from .importing import UNCHECKED_AXIS, add_images, check_import

log = logging.getLogger(__name__)

BY_PRODUCTS = Path("derivatives", "mcbts-import")  # raw BIDS has no names for them


def import_raw(
    source: Path,
    destination: Destination,
    sequence: Path,
    *,
    navigator: bool = True,
    mirror: Sequence[str] = (),
    axis_checked: bool = False,
    dry_run: bool = False,
    threads: int = 1,
) -> None:
    """Reconstruct the twix or ISMRMRD files in `source`, scanned with the files in `sequence`."""
    with stage("Reading the sequence and the raw files' headers"):
        matching = match_files(source, read_sequences(sequence))
    scan = matching.series
    names = gradient_echo_names([each.sequence.sidecar for each in scan])
    print(format_table(_rows(matching, names)), flush=True)
    if matching.problems:
        raise DataError(*matching.problems)

    affine = scan[0].affine(mirror)
    shared: dict[str, Any] = {"RawDataDigest": matching.digest(), "MirroredAxes": sorted({*mirror})}
    if scan[0].sequence.matrix[2] > 1:
        shared["PartitionAxisChecked"] = axis_checked
        if not axis_checked:
            log.warning(UNCHECKED_AXIS, f", so {sides_along(affine, 2)} may be swapped")
    if not scan[0].has_orientation:
        log.warning("%s: gives no orientation. Taking x, y and z as L, P and S.", scan[0].file.path)
    planned = {
        each: _new_images(each, name, shared, navigator)
        for each, name in zip(scan, names, strict=True)
    }

    def write(missing: list[NewImage]) -> None:
        with stage("Calibrating the coils and reading the navigators"):
            reconstructor = Reconstructor(scan, navigator, threads)
        for number, (each, name) in enumerate(zip(scan, names, strict=True), 1):
            if wanted := {key: image for key, image in planned[each].items() if image in missing}:
                log.info("Series %d of %d: %s", number, len(scan), each.sequence.series.label)
                _write_series(destination, reconstructor, each, name, wanted, affine)

    images = [image for each in planned.values() for image in each.values()]
    add_images(destination, images, dry_run, write)
    if not dry_run:
        check_import(destination)


def _rows(matching: Matching, names: Sequence[str]) -> Iterator[TableRow]:
    for number, (each, name) in enumerate(zip(matching.series, names, strict=True), 1):
        series = each.sequence.series
        kind = f"pulse at {series.pulse.offset:+g} Hz" if series.pulse else "baseline"
        times = (series.flip_angle, series.repetition_time, series.echo_times)
        becomes = name.format(echo="*", part="*")
        yield TableRow(
            str(number), each.file.path.name, kind, each.sequence.matrix, *times, "complex", becomes
        )
    for path, reason in matching.passed_over.items():
        yield TableRow("", path.name, "", (), None, None, (), "", f"passed over: {reason}")


def _new_images(
    series: RawSeries, name: str, shared: dict[str, Any], navigator: bool
) -> dict[tuple[int, str], NewImage]:
    """The series' images, by echo index and part."""
    sequence, sampling = series.sequence, sampling_of(series)
    values = sequence.sidecar | shared
    values |= {
        "PulseqMD5": sequence.md5,
        "ParallelReductionFactorInPlane": sampling.steps[0],
        "ParallelReductionFactorOutOfPlane": sampling.steps[1],
        "KSpaceFilter": "none",
        "KSpaceCoverage": round(sampling.coverage, 3),
        "NavigatorCorrection": navigator and sequence.navigators is not None,
    }
    header = series.file.header | {
        "PulseSequenceType": "SPGR",
        "ParallelAcquisitionTechnique": "SENSE",
        "ConversionSoftware": "mcbts",
        "ConversionSoftwareVersion": __version__,
    }
    return {
        (echo, part): NewImage(
            name.format(echo=echo + 1, part=part),
            {"EchoTime": time} | values | ({"Units": "rad"} if part == "phase" else {}),
            header,
        )
        for echo, time in enumerate(sequence.series.echo_times)
        for part in ("mag", "phase")
    }


def _write_series(
    destination: Destination,
    reconstructor: Reconstructor,
    series: RawSeries,
    name: str,
    wanted: dict[tuple[int, str], NewImage],
    affine: np.ndarray,
) -> None:
    def write(job: tuple[NewImage, np.ndarray]) -> None:
        destination.write(job[0], as_nifti(Volume(job[1], affine)), found)

    with stage("Reconstructing", voxels := int(np.prod(reconstructor.matrix))) as advance:
        found = _write_by_products(destination, reconstructor, series, name, affine)
        for echo, data in reconstructor.images(series, lambda done: advance(round(done * voxels))):
            parts = {"mag": np.abs(data), "phase": np.angle(data)}
            jobs = [(wanted[echo, part], parts[part]) for part in parts if (echo, part) in wanted]
            thread_map(write, jobs, reconstructor.threads)


def _write_by_products(
    destination: Destination,
    reconstructor: Reconstructor,
    series: RawSeries,
    name: str,
    affine: np.ndarray,
) -> dict[str, Any]:
    """Write a series' noise, g-factor and breathing. Returns the sidecar fields that name them."""
    root, entities, fields = destination.bids_dir, destination.entities, {}
    if not (description := root / BY_PRODUCTS / "dataset_description.json").exists():
        maker = {"Name": "mcbts-tools import", "Version": __version__}
        about = {"Name": "Noise, g-factor and breathing", "BIDSVersion": BIDS_VERSION}
        write_json(description, about | {"DatasetType": "derivative", "GeneratedBy": [maker]})
    stem = f"{entities.prefix}_{name.replace('echo-{echo}_', '').partition('_part')[0]}_desc-"

    def place(field: str, ending: str) -> Path:
        path = BY_PRODUCTS / entities.folder / "anat" / (stem + ending)
        fields[field] = f"bids::{path.as_posix()}"
        return root / path

    g_factor = reconstructor.unfolding(series).g_factor
    write_volume(place("GFactorMap", "gfactor_map.nii.gz"), Volume(g_factor, affine))
    if reconstructor.knows_noise:
        noise = reconstructor.noise_map(series)
        write_volume(place("NoiseMap", "noise_map.nii.gz"), Volume(noise, affine))
    if changes := reconstructor.field_changes.get(series):
        sequence = series.sequence
        times = sequence.excitation_times[sequence.readouts.excitation[sequence.echoes[:, 0]]]
        rows = zip(times, *changes.trace(sequence.fov[0] / sequence.matrix[0]), strict=True)
        table = "".join("{:.4f}\t{:.4f}\t{:.3f}\n".format(*row) for row in rows)
        path = place("BreathingTrace", "breathing_timeseries.tsv")
        write_text(path, "time\tfield\tgradient\n" + table)
    return fields
