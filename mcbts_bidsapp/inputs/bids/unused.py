"""Why an image is not used. None is passed over unmentioned."""

import re
from collections.abc import Collection
from pathlib import Path

from ..supplied.matching import OWN_SPACES, stem_of
from ..supplied.user_files import UserFiles
from .filters import FILTER_KEYS, why_none_passes
from .index import NIFTI, SUFFIXES, Selection, SubjectIndex, labels_of
from .problems import Problems

_OURS = "|".join(suffix for suffixes in SUFFIXES.values() for suffix in suffixes)
_SUPPLIED = ("mask", "dseg", "roi", "TB1map")


def misnamed(index: SubjectIndex, selection: Selection) -> dict[Path, str]:
    """Images that were evidently meant to be fitted."""
    reasons = {
        path: "is left out because its name is not valid BIDS. Rename it, or pass "
        "--skip-bids-validation."
        for kind in SUFFIXES
        for path in index.select(kind, selection)[1]
    }
    for path in index.in_sessions(index.all_images, selection):
        if not re.search(rf"_({_OURS})(?-i:[a-z]{{0,2}})([_ (].*|\d*)$", stem_of(path), re.I):
            continue
        if not re.fullmatch(_OURS, labels_of(path)["suffix"]):
            reasons[path] = (
                "is left out because its name does not end in exactly _MPM, _MTS, _MESE or "
                "_TB1map. dcm2niix adds letters where names clash, as when echoes have no "
                "numbers. Convert with mcbts-tools import, or rename it."
            )
        elif not path.name.endswith(NIFTI):
            reasons[path] = "is left out because it is not .nii or .nii.gz. Convert it."
    return reasons


def empty_filters(index: SubjectIndex, selection: Selection) -> list[str]:
    """A message for each filter that leaves none of the images that there are."""
    offered = {
        kind: index.in_sessions(index.images(SUFFIXES[kind]), selection)
        for kind in FILTER_KEYS
        if kind in selection.filters
    }
    return [
        why_none_passes(kind, [index.name_of(path) for path in paths], selection.filters[kind])
        for kind, paths in offered.items()
        if paths and not any(index.select(kind, selection))
    ]


def reasons_unused(
    index: SubjectIndex, files: UserFiles, selection: Selection, taken: Collection[Path]
) -> Problems:
    """For the raw images of the selected sessions, and the supplied ones of a kind that we use."""
    reasons = Problems()
    selected = {path for kind in FILTER_KEYS for path in index.select(kind, selection)[0]}
    for path in index.in_sessions(index.all_images, selection):
        if path in selected and path not in taken:
            reasons.add(path, "belongs to an echo that has no magnitude.")
        elif path not in taken:
            reasons.add(path, _why_raw_is_unused(labels_of(path)["suffix"]))
    for own in files.indexes:
        for path in own.in_sessions(own.images(_SUPPLIED), selection):
            if path not in taken:
                reasons.add(path, _why_supplied_is_unused(labels_of(path)))
    return reasons


def _why_raw_is_unused(suffix: str) -> str:
    if suffix in SUFFIXES["mcbts"] + SUFFIXES["mese"]:
        return "is not selected by --bids-filter-file."
    if suffix == "TB1map":
        return "serves no scan: B1+ comes from the offset pair, or from a map that fits better."
    if suffix == "T1w":
        return "is damaged, or is not the one plain T1w that a scan of its session can use."
    if suffix in _SUPPLIED:
        return "lies in the raw data, and masks and labels are taken from --derivatives alone."
    if suffix.startswith("TB1"):
        return "is the raw data of a B1+ measurement. Only a finished TB1map is used."
    return "is of a kind that mcbts does not use."


def _why_supplied_is_unused(labels: dict[str, str]) -> str:
    if labels.get("space") not in OWN_SPACES:
        return "lies in a template's space, and not in the subject's."
    if labels["suffix"] == "TB1map":
        return _why_raw_is_unused("TB1map")
    return "is not the best match for any scan. --mask, --segmentation and --lesion-mask choose."
