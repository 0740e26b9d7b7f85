"""Each rule of a knee's parts and layers, on shapes whose answer is known."""

import numpy as np
import pytest

from mcbts_bidsapp.imaging.knee.cartilage import DEPTHS, UNKNOWN, depth_bins
from mcbts_bidsapp.imaging.knee.labels import PARTS, Structure, cartilage_names
from mcbts_bidsapp.imaging.knee.regions import divide_cartilage
from mcbts_bidsapp.imaging.sampling import coverage
from mcbts_bidsapp.imaging.volume import Grid, Volume
from mcbts_bidsapp.workflows.supplied import regions_of

NAMES = {1: "femoral_cartilage", 2: "tibial_cartilage", 3: "fibula"}


def divided(labels, names=NAMES, side=None, voxel=None):
    """On the labelled voxels, or on all those of a scan with this voxel size."""
    mask = labels.with_data(labels.data > 0)
    if voxel is not None:
        grid = labels.grid.with_voxel_size(np.array(voxel))
        mask = Volume(np.ones(grid.shape, bool), grid.affine)
    points = mask.grid.points(mask.data)
    return (*divide_cartilage(regions_of(labels, names, points), labels, mask, side), points)


def knee(x, y, z):
    """A right knee's cartilage, in mm. Its notch ends at y = 0, and its trochlea leans to +x."""
    radius = np.hypot(y, z)
    trochlea = (y >= 0) & (x > -35 + 1.6 * y) & (x < 35)
    condyles = (y < 0) & (np.abs(x) > 10) & (np.abs(x) < 35)
    femur = (radius > 26) & (radius < 30) & (z < 10) & (trochlea | condyles)
    tibia = (np.abs(np.abs(x) - 22) < 14) & (np.abs(y) < 18) & (np.abs(z + 34) < 2)
    return femur + 2 * tibia


def drawn(shape, width=100):
    affine = np.diag([1.5, 1.5, 1.5, 1])
    affine[:3, 3] = 0.25 - width / 2, -40.25, -40.25
    grid = Grid((int(width / 1.5), 54, 38), affine)
    return Volume(np.int32(shape(*grid.points().T)).reshape(grid.shape), affine)


def true_parts(x, y, z):
    """Of a right knee."""
    labels = knee(x, y, z)
    femur = [(labels == 1) & each for each in (y >= 0, (y < 0) & (x < 0), (y < 0) & (x > 0))]
    tibia = [(labels == 2) & each for each in (x < 0, x > 0)]
    return dict(zip((*PARTS["femur"], *PARTS["tibia"]), femur + tibia, strict=True))


def assert_parts(regions, x, y, z):
    for name, true in true_parts(x, y, z).items():
        assert (regions.holds(name) != true).sum() < 0.1 * true.sum(), name


@pytest.mark.parametrize(
    ("mirror", "degrees", "side"), [(1, 0, "right"), (-1, 14, "left"), (1, 0, None), (-1, 0, None)]
)
def test_the_parts_of_either_knee_however_it_is_turned(mirror, degrees, side):
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))

    def own(x, y, z):
        return mirror * (cos * x + sin * y), cos * y - sin * x, z

    regions, warnings, points = divided(drawn(lambda *at: knee(*own(*at))), side=side)
    assert_parts(regions, *own(*points.T))
    guess = f"taken for a {'right' if mirror > 0 else 'left'}"
    assert any(guess in each for each in warnings) == (side is None)


def test_the_fibula_overrules_a_sidecar():
    labels = drawn(lambda x, y, z: knee(x, y, z) + 3 * ((x > 40) & (y < -30) & (z < -30)))
    regions, warnings, points = divided(labels, side="left")
    assert_parts(regions, *points.T)
    assert "mirrored" in warnings[0]


def test_one_compartment_in_thick_slices_is_not_divided():
    labels = drawn(lambda x, y, z: knee(x, y, z) * (x > 0))
    thick = Volume(labels.data[::3], labels.affine * [3, 1, 1, 1])
    regions, warnings, _ = divided(thick, side="right")
    assert "parts" not in regions.overlays
    assert "femur and tibia is not divided" in warnings[0]


@pytest.fixture(scope="module", params=[(1, 2), (2,)], ids=["both bones", "tibia alone"])
def two_knees(request):
    labels = drawn(lambda x, y, z: knee(np.abs(x) - 55, y, z), width=200)
    return labels.with_data(labels.data * np.isin(labels.data, request.param))


@pytest.mark.parametrize(("side", "sign"), [("right", 1), ("left", -1)])
def test_of_two_knees_the_stated_one_is_taken(two_knees, side, sign):
    regions, warnings, points = divided(two_knees, side=side)
    x, y, z = points.T
    assert np.array_equal(regions.labels > 0, sign * x > 0)
    true = true_parts(sign * x - 55, y, z)
    for name in (name for name in true if true[name].any()):
        assert (regions.holds(name) != true[name]).sum() < 0.1 * true[name].sum(), name
    assert f"only the {side} one" in warnings[0]


def test_of_two_knees_none_is_guessed_unless_one_alone_was_scanned(two_knees):
    regions, (warning,), _ = divided(two_knees)
    assert not regions.unions
    assert "two knees, and nothing says which" in warning
    left = two_knees.with_data(two_knees.data > 0).cropped(
        (slice(0, 60), slice(0, 54), slice(0, 38))
    )
    regions = regions_of(two_knees, NAMES, left.grid.points(left.data))
    assert "only the left one" in divide_cartilage(regions, two_knees, left, None)[1][0]


def plate(axis=2, bone=None):
    """3 mm thick and 24 wide, in voxels of 0.25 mm; with the bone's label below it or above."""
    data = np.pad(np.ones((96, 96, 12), np.uint8), 12)
    if bone:
        data[..., slice(0, 12) if bone == "below" else slice(24, 36)] = 2
    return Volume(np.moveaxis(data, 2, axis), np.diag([0.25, 0.25, 0.25, 1]))


@pytest.mark.parametrize(
    ("name", "axis", "bone", "rises"),
    [
        ("tibial_plateau", 2, None, True),
        ("patellar_cartilage", 1, None, False),
        ("tibial_plateau", 2, "above", False),
        ("some_cartilage", 2, "below", True),
    ],
)
def test_depth_counts_from_the_bone(name, axis, bone, rises):
    voxel = np.where(np.arange(3) == axis, 0.6, 1.0)
    regions, _, points = divided(plate(axis, bone), {1: name, 2: "tibia"}, voxel=voxel)
    bins, heights = regions.profiles[name], (points[:, axis] - 2.875) / 3
    depths = heights if rises else 1 - heights
    assert np.abs(np.take(DEPTHS, bins) - depths)[bins != UNKNOWN].max() < 0.01
    assert np.mean(bins[regions.labels == 1] != UNKNOWN) > 0.9
    assert set(depths[regions.holds(f"{name}_deep")].round(2)) == {0.1, 0.3}
    assert set(depths[regions.holds(f"{name}_superficial")].round(2)) == {0.7, 0.9}


def test_the_femurs_cartilage_lies_around_it():
    grid = Grid(
        (20, 100, 60), np.array([[1, 0, 0, 0], [0, 0.4, 0, -20], [0, 0, 0.4, -20], [0, 0, 0, 1]])
    )
    _, y, z = grid.points().T
    arc = (np.abs(np.hypot(y, z) - 16) < 2) & (z < 0)
    labels = Volume(np.int32(arc).reshape(grid.shape), grid.affine)
    regions, _, points = divided(labels, {1: "trochlea"})
    bins, depths = regions.profiles["trochlea"], (np.hypot(*points[:, 1:].T) - 14) / 4
    assert np.abs(np.take(DEPTHS, bins) - depths)[bins != UNKNOWN].mean() < 0.07


def test_a_voxel_that_is_partly_outside_the_cartilage_has_no_depth():
    labels, voxel = plate(), np.array([1.0, 1.0, 0.56])
    regions, _, points = divided(labels, {1: "tibial_plateau"}, voxel=voxel)
    shares = coverage(labels.with_data(labels.data > 0), labels.grid.with_voxel_size(voxel), points)
    assert shares[regions.labels > 0].min() < 0.9
    assert shares[regions.profiles["tibial_plateau"] != UNKNOWN].min() > 0.9


@pytest.mark.parametrize(("voxel", "name"), [(3.0, "tibial_plateau"), (0.6, "some_cartilage")])
def test_no_layers_are_made_up(voxel, name):
    regions, warnings, _ = divided(plate(), {1: name}, voxel=(1.0, 1.0, voxel))
    assert list(regions.members()) == [name]
    assert "too coarse, or its bone is not known" in warnings[-1]


def test_a_voxel_as_thick_as_its_plate_has_no_depth():
    labels = plate()
    mask = Volume(
        np.ones((30, 30, 3), bool), labels.grid.with_voxel_size(np.array([1, 1, 3.0])).affine
    )
    cartilage = {1: Structure("cartilage", "tibia", None)}
    assert set(depth_bins(labels, cartilage, mask)) == {UNKNOWN}


def test_names_tell_cartilage_from_bone():
    cartilage = ["FemoralCartilage", "med_tib_cart", "LTC", "trochlea", "Lateral tibial plateau"]
    others = ["fibula", "tibia bone", "medial_meniscus", "patellar_tendon", "label-3"]
    assert cartilage_names([*cartilage, *others, "patella"]) == [*cartilage, "patella"]
    assert cartilage_names(["patella", "patellar_cartilage"]) == ["patellar_cartilage"]
    assert cartilage_names(["femur", "patella", "femoral_cartilage"]) == ["femoral_cartilage"]


@pytest.mark.parametrize("case", ["a wide notch", "a stray voxel", "no gap"])
def test_one_knee_is_not_taken_for_two(case):
    def shape(x, y, z):
        if case == "no gap":
            return 2 * (np.abs(x) < 80) * (np.abs(y) < 5) * (np.abs(z + 34) < 2)
        stray = (x > 98) & (y < -40) & (z < -40) & (case == "a stray voxel")
        return 2 * ((knee(x + 55, y, z) == 2) | stray)

    regions, warnings, _ = divided(drawn(shape, width=200), side="right")
    assert regions.labels.all()
    assert not any("two knees" in each for each in warnings)


def test_a_trochlea_with_its_own_label_is_no_part_of_a_condyle():
    labels = drawn(lambda x, y, z: knee(x, y, z) + 3 * ((knee(x, y, z) == 1) & (y > 15)))
    regions, _, _ = divided(labels, NAMES | {4: "trochlea"}, "right")
    assert "trochlea" not in regions.unions
    only_trochlea = labels.with_data(labels.data * (labels.data == 4))
    assert not any("not divided" in each for each in divided(only_trochlea, {4: "trochlea"})[1])


def test_two_labels_on_one_bone_are_one_plate():
    labels = plate()
    labels.data[..., 18:24] *= 3
    names = {1: "tibial_cartilage_lower", 3: "tibial_cartilage_upper"}
    structure = Structure("cartilage", "tibia", None)
    grid = labels.grid.with_voxel_size(np.array([1, 1, 0.6]))
    mask = Volume(np.ones(grid.shape, bool), grid.affine)
    bins = depth_bins(labels, dict.fromkeys(names, structure), mask)
    assert set(bins[np.abs(grid.points()[:, 2] - 4.375) < 0.1]) - {UNKNOWN} == {2}


def test_layers_of_few_voxels_are_warned_of():
    data = np.zeros((400, 40, 36), np.uint8)
    data[4:-4, 4:-4, 12:15] = 1  # too thin for depth, but for one end
    data[4:16, 4:-4, 12:24] = 1
    labels = Volume(data, np.diag([0.5, 0.5, 0.25, 1]))
    labels.data[..., :12] = 2
    regions, warnings, _ = divided(labels, {1: "some_cartilage", 2: "tibia"}, voxel=(1, 1, 0.75))
    assert "some_cartilage_deep" in regions.unions
    assert "almost too coarse" in warnings[-1]
