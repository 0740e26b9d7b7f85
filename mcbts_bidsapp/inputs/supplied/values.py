"""What the values of a supplied mask, segmentation or B1+ map mean."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import DataError
from ...formats.images import load_volume
from ...formats.text import MISSING, as_number, read_table
from ...imaging.volume import Volume, bounding_box
from ..b1_units import B1Scale, b1_scale, middle_value, stated_scale
from ..bids.layout import SubjectLayout, labels_of
from ..problems import Problems
from ..scans import SuppliedImage
from .freesurfer import is_freesurfers, names_for

_WHOLE = 0.01  # a scale factor in a header leaves whole numbers this far off
_MOST_LABELS = 2**24  # single precision holds no larger whole number
# A spline overshoots a mask's edge by up to a quarter, and a sinc by more.
_OVERSHOOT, _RATIO_LIMIT = 1.3, 1.5
_FULL_SCALES = (100, 255)
_SATURATED = 0.2  # of a soft mask's voxels are at its full value; of an image's, far fewer
_PATCHY = 0.5  # of a label's neighbours have the same label; of a grey level's, far fewer
_LESION_NAMES = re.compile(r"(?<!non-)(?<!non)(lesion|wm-hypointens|hyperintens|wmh)", re.I)
# fMRIPrep's dseg has no TSV, since it follows the table of BIDS.
_BIDS_TISSUES = {1: "grey_matter", 2: "white_matter", 3: "csf"}


def load_mask(
    image: SuppliedImage, of_lesions: bool = False, warnings: Problems | None = None
) -> Volume:
    """A mask as booleans, from a binary image, from labels, or from a probability above a half."""
    volume = load_volume(image.path)
    data = np.nan_to_num(volume.data, posinf=0, neginf=0)
    inside, told = _inside(volume.with_data(data), image, of_lesions)
    if told and warnings is not None:
        warnings.add(image.path, told)
    return volume.with_data(inside)


def _inside(volume: Volume, image: SuppliedImage, of_lesions: bool) -> tuple[np.ndarray, str]:
    """The mask's voxels, and what the user should know of how they were chosen."""
    data, highest = volume.data, float(volume.data.max())
    positive = data[data > 0]
    if highest <= _RATIO_LIMIT:
        is_faint = 0 < highest <= 0.5
        told = f"is read as a probability, and marks nothing: its highest value is {highest:.2g}."
        return data > 0.5, told if is_faint else ""
    if positive.min() == highest or (is_freesurfers(image.path) and not of_lesions):
        return data > 0, ""

    if np.abs(positive - np.rint(positive)).max() <= _WHOLE:
        labels = volume.with_data(np.rint(data).astype(np.int32))
        names = names_of(labels, image.names)
        lesions = [label for label, name in names.items() if _LESION_NAMES.search(name)]
        if of_lesions and lesions:
            return np.isin(labels.data, lesions), ""
        alike = _alike_neighbours(labels)
        if alike.min() == 1:  # as where each lesion has its own number
            return data > 0, ""
        is_named = image.names or labels_of(image.path)["suffix"] == "dseg"
        if is_named or (np.median(alike) > _PATCHY and round(highest) not in _FULL_SCALES):
            return data > 0, f"holds {len(alike)} labels, and all of them count as the mask."

    full = next((each for each in _FULL_SCALES if each / 2 < highest <= _OVERSHOOT * each), None)
    if full and (of_lesions or np.mean(np.abs(positive / full - 1) < 0.05) >= _SATURATED):
        return data > full / 2, (
            f"has graded values up to {highest:.4g}. They are read as a probability out of {full}, "
            f"so the voxels above {full / 2:g} count. If that is wrong, give a mask of 0 and 1."
        )
    if of_lesions or data.min() < 0:
        raise DataError(
            f"{image.path}: has graded values from {data.min():.3g} to {highest:.3g}, which are "
            "neither labels nor a probability on a known scale. Threshold it to 0 and 1."
        )
    return data > 0, "is read as a skull-stripped image, so all of its positive voxels count."


def _alike_neighbours(labels: Volume) -> np.ndarray:
    """For each positive value, the share of its labelled neighbours that have the same value."""
    box = labels.data[bounding_box(labels.data > 0)]
    along = np.moveaxis(box, int(np.argmax(np.array(box.shape))), 0)
    both = (along[1:] > 0) & (along[:-1] > 0)
    values = np.unique(box[box > 0])
    pairs = np.searchsorted(values, [along[1:][both], along[:-1][both]])
    differing = np.bincount(pairs[:, pairs[0] != pairs[1]].ravel(), minlength=len(values))
    return 1 - differing / np.maximum(np.bincount(pairs.ravel(), minlength=len(values)), 1)


def load_labels(path: Path) -> Volume:
    """A label image as integers. Raises DataError if it holds anything but whole numbers."""
    volume = load_volume(path)
    data = np.nan_to_num(volume.data, posinf=-1, neginf=-1)
    labels = np.rint(data)
    if np.abs(data - labels).max() > _WHOLE or not 0 <= labels.min() <= labels.max() < _MOST_LABELS:
        raise DataError(
            f"{path}: a dseg must hold whole label numbers, from 0 to 16 million. Resample labels "
            "by nearest neighbour, or give the image on its own grid."
        )
    return volume.with_data(labels.astype(np.int32))


def check_labels(labels: Volume, image: SuppliedImage, warnings: Problems) -> None:
    """Warn of labels that their table does not name, and of values that look like no labels."""
    present = np.unique(labels.data[labels.data > 0]).tolist()
    if image.names and (unnamed := [label for label in present if label not in image.names]):
        warnings.add(
            image.path,
            f"its table names {len(present) - len(unnamed)} of its {len(present)} labels, and not "
            f"{unnamed[0]}. Check that the table is its own, and that it was not interpolated.",
        )
    elif (
        len(present) > 2 and not image.names and np.median(_alike_neighbours(labels)) < _PATCHY / 2
    ):
        warnings.add(
            image.path,
            "few neighbours share a label, as in an image or after interpolation, so its regions "
            "may mean nothing. Resample labels by nearest neighbour.",
        )


def names_of(labels: Volume, names: dict[int, str] | None) -> dict[int, str]:
    """A name for each label that an image has: from `names`, FreeSurfer's, or else label-N."""
    present = np.unique(labels.data[labels.data > 0]).tolist()
    names = names or names_for(present)
    return {label: names.get(label, f"label-{label}") for label in present}


def label_names(path: Path, layout: SubjectLayout) -> dict[int, str] | None:
    """The names in the TSV that a label image inherits, or those of fMRIPrep's tissue classes."""
    if tables := layout.inherited(path, ".tsv"):
        return read_label_names(tables[-1])
    labels = labels_of(path)
    if labels["suffix"] == "dseg" and not labels.keys() & {"desc", "seg", "atlas", "label"}:
        with suppress(DataError, OSError):
            description = layout.root / "dataset_description.json"
            makers = description.is_file() and layout.read_json(description).get("GeneratedBy")
            if re.search(r"'Name': '[fs]MRIPrep'", str(makers), re.IGNORECASE):
                return _BIDS_TISSUES
    return None


def read_label_names(path: Path) -> dict[int, str]:
    """The names in a TSV with the columns index and name, by label."""
    names: dict[int, str] = {}
    for row in read_table(path, ("index", "name")):
        try:
            index = as_number(row["index"])
        except ValueError as error:
            raise DataError(f"{path}: index {error}") from error
        if index < 0 or not index.is_integer():
            raise DataError(f"{path}: index is {row['index']}. Give a whole number, 0 or more.")
        name = f"label-{index:.0f}" if row["name"] == MISSING else row["name"]
        if names.setdefault(int(index), name) != name:
            raise DataError(f"{path}: index {index:.0f} has two names. Keep one.")
    return names


def read_b1_scale(path: Path, metadata: dict[str, Any], warnings: Problems) -> B1Scale:
    """The scale of a B1+ map, from its sidecar and its values. Refused where two would fit."""
    middle = middle_value(load_volume(path).data)
    try:
        scale, stated = b1_scale(middle, metadata), stated_scale(metadata)
    except ValueError as error:
        raise DataError(
            f'{path}: {error} State its Units in its sidecar: "percent" or "ratio" of the nominal '
            'value, or "degree" with the nominal FlipAngle. Rescale a map in any other unit.'
        ) from error
    if stated and stated != scale:
        told = f"its Units say {stated.unit}, but its middle value is {middle:.3g}"
        warnings.add(path, f"{told}, so it is read as {scale.unit}. Correct its Units.")
    return scale


def load_b1_map(image: SuppliedImage) -> Volume:
    """B1+ relative to nominal, with NaN where the map is empty."""
    assert image.b1_scale
    volume = load_volume(image.path)
    b1 = image.b1_scale.relative(volume.data)
    return volume.with_data(np.where(np.isfinite(b1) & (b1 > 0), b1, np.nan))
