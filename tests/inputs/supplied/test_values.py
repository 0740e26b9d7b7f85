"""What the values of masks, labels and B1+ maps mean."""

import numpy as np
import pytest
from scipy import ndimage

from mcbts_bidsapp.errors import DataError
from mcbts_bidsapp.inputs.problems import Problems
from mcbts_bidsapp.inputs.scans import SuppliedImage
from mcbts_bidsapp.inputs.supplied.values import check_labels, load_b1_map, load_labels, load_mask
from tests.inputs.tools import FAR, put

PLACES = np.indices((32, 32, 32))
DISTANCES = [np.linalg.norm(PLACES - centre, axis=0) for centre in (9.2, 22.4)]
BALLS = [each < radius for each, radius in zip(DISTANCES, (3, 6), strict=True)]
TRUE = np.any(BALLS, axis=0)
# Above a half exactly in the balls, with a long tail as a classifier leaves.
SOFT = np.max([1 / (1 + (d / r) ** 6) for d, r in zip(DISTANCES, (3, 6), strict=True)], axis=0)
RINGING = ndimage.shift(TRUE * 1.0, 0.1, order=3)


def read(folder, values, name="mask", of_lesions=True, names=None):
    warnings, image = Problems(), SuppliedImage(put(folder, name, values), names=names)
    return load_mask(image, of_lesions, warnings).data, " ".join(warnings.messages)


@pytest.mark.parametrize(
    ("values", "told"),
    [
        (TRUE, ""),
        (255 * TRUE, ""),
        (np.where(TRUE, 2, np.nan), ""),
        (BALLS[0] + 100 * BALLS[1], ""),
        (SOFT, ""),
        (RINGING, ""),
        (100 * RINGING, "out of 100"),
        (100 * SOFT, "out of 100"),
        (np.ceil(100 * SOFT), "out of 100"),
        (np.rint(255 * SOFT), "out of 255"),
        (TRUE * (1 + (DISTANCES[1] < 4)), "holds 2 labels"),
    ],
)
def test_lesions_are_the_same_however_they_are_stored(tmp_path, values, told):
    found, warning = read(tmp_path, values)
    assert np.array_equal(found, TRUE)
    assert told in warning if told else not warning


def test_a_probability_that_never_reaches_a_half_marks_nothing(tmp_path):
    found, warning = read(tmp_path, 0.29 * SOFT)
    assert not found.any()
    assert "marks nothing: its highest value is 0.29" in warning


@pytest.mark.parametrize("values", [7 * SOFT, np.rint(29 * SOFT), 1000 * SOFT, 3 * RINGING])
def test_graded_lesions_on_no_known_scale_are_refused(tmp_path, values):
    with pytest.raises(DataError, match="Threshold it"):
        read(tmp_path, values)


def test_only_the_labels_that_are_named_as_lesions_count(tmp_path):
    names = {1: "white_matter", 2: "WM-hypointensities", 3: "non-WM-hypointensities"}
    found, _ = read(tmp_path, np.select(BALLS, [2, 3], 1), "dseg", names=names)
    assert np.array_equal(found, BALLS[0])


def test_a_soft_mask_is_cut_at_a_half_and_a_stripped_image_is_not(tmp_path):
    soft = ndimage.gaussian_filter(1.0 * (DISTANCES[1] < 9), 0.7)
    assert np.array_equal(read(tmp_path, 100 * soft, of_lesions=False)[0], soft > 0.5)
    image = TRUE * np.random.default_rng(0).integers(20, 120, TRUE.shape)
    found, warning = read(tmp_path, image, of_lesions=False)
    assert np.array_equal(found, TRUE)
    assert "skull-stripped" in warning


@pytest.mark.parametrize(
    ("values", "names", "told"),
    [
        (np.select(BALLS, [5, 40], 1), None, ""),
        (np.select(BALLS, [5, 40], 0), {5: "one"}, "names 1 of its 2 labels, and not 40"),
        (np.rint(40 * ndimage.shift(TRUE * 1.0, (0.2, 0.3, 0.45), order=1)), None, "interpolation"),
    ],
)
def test_doubtful_labels_are_warned_of(tmp_path, values, names, told):
    image, warnings = SuppliedImage(put(tmp_path, "dseg", values), names=names), Problems()
    check_labels(load_labels(image.path), image, warnings)
    assert told in warnings.messages[0] if told else not warnings


@pytest.mark.parametrize(
    ("value", "sidecar", "outcome"),
    [
        (90, {}, 0.9),
        (0.9, {"Units": "arbitrary"}, 0.9),
        (90, {"Units": "percent", "FlipAngle": 80}, 0.9),
        (72, {"Units": "degree", "FlipAngle": 80}, 0.9),
        (0.9, {"Units": "rad", "FlipAngle": 57.2958}, 0.9),
        (80, {"FlipAngle": 80}, "80 % if in percent, or 100 % if in degrees. State its Units"),
        (720, {"FlipAngle": 80}, 0.9),
        (80, {"FlipAngle": 80, "ImageType": ["DERIVED", "FLIP ANGLE MAP"]}, 1.0),
        (2970, {"FlipAngle": 90, "ProtocolName": "rf_map"}, 922 / 1024),
        (2970, {"FlipAngle": 90}, "not on any known scale"),
        (72, {"Units": "degree"}, "no FlipAngle gives the nominal angle"),
        (720, {"Units": "degree", "FlipAngle": 80}, "is 720, which is not near 80"),
        (2.5, {"Units": "uT"}, "its Units are 'uT'"),
        (900, {}, "is 900, which is not on any known scale"),
        (90, {"affine": FAR}, "lies outside the field of view"),
    ],
)
def test_a_b1_map_is_read_in_its_units(small, find, value, sidecar, outcome):
    small.remove("btsneg")
    put(small.root, "TB1map", value, folder="fmap", **sidecar)
    if isinstance(outcome, str):
        with pytest.raises(DataError, match=f"TB1map.*{outcome}"):
            find()
    else:
        scan = find().bts
        assert load_b1_map(scan.b1_map).data == pytest.approx(outcome, rel=1e-5)


def test_a_b1_map_that_contradicts_its_units_is_warned_of(small, find):
    small.remove("btsneg")
    put(small.root, "TB1map", 0.9, folder="fmap", Units="percent")
    scan_set = find()
    assert load_b1_map(scan_set.bts.b1_map).data == pytest.approx(0.9)
    assert "so it is read as a ratio" in scan_set.warnings[0]
