"""From the images of one multi-echo spin-echo scan to its checked echo train."""

from typing import Any

import numpy as np

from ..problems import Problems
from ..scans import SpinEchoScan
from ..settings.fields import PROFILES, QUANTITIES, SLICE_FIELDS, SPIN_ECHO_FIELDS
from .records import ImageRecord, check_grids_match, gather_echoes

_SPACING_TOLERANCE = 0.02  # relative; beyond it the echo pathways no longer coincide


def assemble_spin_echo(
    records: list[ImageRecord], problems: Problems, warnings: Problems
) -> SpinEchoScan | None:
    """One evenly spaced echo train from its images, or None if its sidecars are unusable."""
    for record in records:
        if "EchoTime" not in record.values and not record.unusable:
            record.complain("EchoTime", "is missing. Add it to the sidecar, in seconds.")
        problems.extend(record.problems)
        warnings.extend(record.warnings)
    check_grids_match(records, problems)
    if any(record.unusable for record in records):
        return None
    echoes = gather_echoes(records, problems)
    if len(echoes) < count_echoes(records) / 2:
        problems.add(records[0].path, "its scan lacks magnitude images. Add part-mag.")
        return None

    times = np.array(list(echoes))
    by_time = {record.values["EchoTime"]: record for record in records if record.part != "phase"}
    steps = np.diff(times)
    typical = float(np.median(steps))
    numbers = np.cumsum([1, *np.maximum(np.rint(steps / typical), 1)]).astype(int)
    spacing = float((times[-1] - times[0]) / (numbers[-1] - 1))
    tolerance = _SPACING_TOLERANCE * typical + QUANTITIES["EchoTime"].rounding
    uneven = np.abs(steps - np.diff(numbers) * typical) > tolerance
    absent = sorted(set(range(1, numbers[-1])) - set(numbers))
    if len(absent) > max(_gaps_in_labels(records), 1):  # a longer spacing, not lost files
        uneven |= np.diff(numbers) > 1

    if uneven.any():
        step = int(uneven.argmax())
        problems.add(
            by_time[times[step + 1]].source_of("EchoTime"),
            f"EchoTime is {steps[step]:g} s after the echo before, where the spacing is "
            f"{typical:g} s. The phase graphs need evenly spaced spin echoes: correct the "
            "sidecar, or leave the uneven echoes out with --bids-filter-file.",
        )
    elif abs(times[0] - spacing) > tolerance:
        problems.add(
            by_time[times[0]].source_of("EchoTime"),
            f"the first EchoTime is {times[0]:g} s, but the spacing is {spacing:g} s. The phase "
            "graphs need them equal: restore a missing first echo, or correct the sidecars.",
        )
    elif absent:
        listed = ", ".join(f"{number * spacing:g}" for number in absent)
        warnings.add(
            None, f"The spin-echo scan is missing the echo at {listed} s, and is fitted without it."
        )
    grid = by_time[times[0]].grid
    if grid is None:
        return None
    shared = _shared_values(records, problems)
    return SpinEchoScan(
        tuple(echoes.values()),
        tuple(numbers.tolist()),
        round(spacing, 9),
        grid,
        field_strength=shared.get("MagneticFieldStrength"),
        is_2d=shared.get("MRAcquisitionType") == "2D",
        slice_profile={name: shared[name] for name in SLICE_FIELDS if name in shared},
    )


def _shared_values(records: list[ImageRecord], problems: Problems) -> dict[str, Any]:
    shared: dict[str, Any] = {}
    for record in records:
        for name in record.values.keys() & SPIN_ECHO_FIELDS:
            if shared.setdefault(name, record.values[name]) != record.values[name]:
                problems.add(
                    record.source_of(name),
                    f"{name} differs between the echoes of one scan. Give it once, in a sidecar "
                    "that they all inherit.",
                )
    if len({len(shared.get(name, ())) for name in PROFILES}) > 1:
        problems.add(
            records[0].source_of(next(name for name in PROFILES if name in shared)),
            f"give both {' and '.join(PROFILES)}, at the same positions across the slice.",
        )
    return shared


def count_echoes(records: list[ImageRecord]) -> int:
    """How many echoes a spin-echo scan has, counting volumes that have no EchoTime."""
    whole = (each.header.volumes for each in records if each.header and each.volume is None)
    return max(len({record.without("part") for record in records}), *whole, 0)


def _gaps_in_labels(records: list[ImageRecord]) -> int:
    labels = {int(label) for each in records if (label := each.labels.get("echo", "")).isdecimal()}
    return max(labels) - min(labels) + 1 - len(labels) if labels else 0
