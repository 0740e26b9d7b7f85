"""Completing a scan set with the images that come with it: B1+ map, masks, labels and a T1w."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...errors import DataError
from ...formats.images import read_grid, read_header
from ...formats.text import as_number, quoted
from ..problems import Problems
from ..scans import ScanSet
from .matching import Recipient, is_intended
from .user_files import Found, UserFiles

# What a TB1map holds where B1+ is nominal. None leaves it to the values.
_NOMINAL = {"percent": 100.0, "%": 100.0, "p.u.": 100.0, "ratio": 1.0, "1": 1.0}
_ABSOLUTE = ("ut", "µt", "μt", "nt", "mt", "t", "hz", "khz", "microtesla", "gauss")


def with_b1_map(
    scan_set: ScanSet, files: UserFiles, target: Recipient, raw_maps: Sequence[Path], lack: str
) -> ScanSet:
    """`lack` says why the scan cannot give B1+ itself."""
    if not (found := files.b1_map(target, raw_maps)):
        raise DataError(f"{lack}, or give a measured TB1map in fmap/.")
    warnings = _doubts(found, scan_set, target)
    if (bts := scan_set.bts) is None:
        return scan_set
    if bts.opposites:
        warnings.append(f"B1+ comes from {found.path.name}, since the offset pair lacks phase.")
    bts = replace(bts, b1_map=found.path, b1_nominal=_nominal(found))
    return replace(scan_set, bts=bts, warnings=(*scan_set.warnings, *warnings))


def _nominal(found: Found) -> float | None:
    metadata = found.index.metadata(found.path)
    units = str(metadata.get("Units")).strip().lower()
    if units in _ABSOLUTE:
        raise DataError(
            f"{found.path}: its Units are {quoted(metadata['Units'])}. Divide it by the nominal "
            'value, multiply by 100, and set Units to "percent".'
        )
    if not re.search("deg|°|^rad", units):
        return _NOMINAL.get(units)
    try:
        if (angle := as_number(metadata.get("FlipAngle"))) > 0:
            return math.radians(angle) if units.startswith("rad") else angle
    except ValueError:
        pass
    raise DataError(
        f"{found.path}: its Units are {quoted(metadata['Units'])}, but its sidecar does not give "
        "the nominal angle. Add it as FlipAngle."
    )


def with_masks(
    scan_set: ScanSet, files: UserFiles, target: Recipient, problems: Problems
) -> ScanSet:
    scan_set, warnings = replace(scan_set, t1w=files.t1w(target)), list(scan_set.warnings)
    drawn_on = None
    with problems.collecting():
        if labels := files.labels(target):
            segmentation = files.segmentation(labels, scan_set.grids)
            drawn_on = segmentation.drawn_on
            warnings += _doubts(labels, scan_set, target, registered=bool(drawn_on))
            scan_set = replace(scan_set, segmentation=segmentation)

    def checked(found: Found | None) -> Path | None:
        if found:
            images = filter(None, (drawn_on, scan_set.t1w))
            registered = any(map(read_grid(found.path).matches, map(read_grid, images)))
            warnings.extend(_doubts(found, scan_set, target, registered))
        return found.path if found else None

    with problems.collecting():
        scan_set = replace(scan_set, mask=checked(files.mask(target)))
    with problems.collecting():
        scan_set = replace(scan_set, lesions=checked(files.lesions(target)))
    return replace(scan_set, warnings=tuple(warnings))


def _doubts(
    found: Found, scan_set: ScanSet, target: Recipient, registered: bool = False
) -> list[str]:
    """Of whether it lies on this scan. Where its header cannot say, it is refused."""
    path, header, grid = found.path, read_header(found.path), read_grid(found.path)
    if not header.is_placed and scan_set.grids and not any(map(grid.matches, scan_set.grids)):
        raise DataError(
            f"{path}: its sform and qform codes are both 0, so its header does not say where it "
            "lies. Copy the geometry of the image that it was made on (fslcpgeom does that)."
        )
    doubts = list(header.contradictions)
    if is_intended(path, found.index, target) is False:
        doubts.append(
            f"its IntendedFor names no image of {target.entities.prefix}, but nothing fits better "
            "and it is used. Check that it belongs to this scan."
        )
    if target.has_other_sessions and not (registered or found.index.session_of(path)):
        doubts.append(
            "names no session, and is placed in each by its header alone. The subject will not "
            "have lain alike in all: give one for each session."
        )
    return [f"{path}: {doubt}" for doubt in doubts]
