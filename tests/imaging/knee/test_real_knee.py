import shutil
from itertools import product

import numpy as np
import pytest

from benchmarks.scoring import read
from mcbts_bidsapp import Protocol, signal
from mcbts_bidsapp.estimation.qmt.status import Status
from mcbts_bidsapp.imaging.brain.regions import separate
from mcbts_bidsapp.imaging.knee.cartilage import DEPTHS, UNKNOWN
from mcbts_bidsapp.imaging.knee.labels import PARTS
from mcbts_bidsapp.imaging.knee.regions import divide_cartilage
from mcbts_bidsapp.imaging.registration.motion import Motion
from mcbts_bidsapp.imaging.registration.rigid import register_other_scan
from mcbts_bidsapp.imaging.sampling import sample
from mcbts_bidsapp.imaging.volume import Volume
from mcbts_bidsapp.studies.phantom.subject import rigid_move
from mcbts_bidsapp.workflows.supplied import regions_of
from tests.helpers import mcbts, save, write_scan
from tests.imaging import real_knee
from tests.imaging.real_knee import CARTILAGE

pytestmark = pytest.mark.accuracy

PLATES = (*PARTS["femur"], *PARTS["tibia"], "patellar_cartilage")
WHOLE = {1: "Femoral cartilage", 2: "Tibial cartilage"}


@pytest.fixture(scope="module")
def knee(shared_data):
    return real_knee.read_knee(shared_data / "knee-labels")


@pytest.fixture(scope="module")
def depth(knee):
    return real_knee.true_depth(knee[0])


@pytest.fixture(scope="module")
def shares(knee, depth):
    return real_knee.scanned_shares(knee[0], depth)


@pytest.fixture(scope="module")
def mask(knee, shares):
    grid = shares[0]
    inside = np.isin(sample(knee[0], grid.points(), order=0), CARTILAGE)
    return Volume(inside.reshape(grid.shape), grid.affine)


@pytest.fixture(scope="module")
def fitted(shared_data, shares, mask, tmp_path_factory, module_without_reports):
    """A whole run's restricted fraction, by how voxels were formed and by the planted change."""
    own, maps = tmp_path_factory.mktemp("own"), {}
    save(own / "sub-01/anat/sub-01_mask.nii.gz", mask.data.astype(np.uint8), mask.affine)
    for name in ("dseg.nii.gz", "dseg.tsv"):
        shutil.copy(shared_data / "knee-labels" / name, own / f"sub-01/anat/sub-01_{name}")
    options = "--protocol", "knee", "--derivatives", own, "--motion-correction", "off"
    for (how, each), change in product(shares[1].items(), (0.0, 0.4)):
        folder = tmp_path_factory.mktemp("knee")
        write_scan(folder / "in", "knee", shares[0], each, real_knee.tissues(change))
        assert mcbts(folder / "in", folder / "out", "participant", *options) == 0
        fraction, status = (
            read(folder / "out", stem)[mask.data]
            for stem in ("desc-restricted_fractionmap", "desc-status_dseg")
        )
        maps[how, change] = np.where(status == Status.GOOD, fraction, np.nan)
    return maps


def divided(labels, names, mask, side=None):
    regions = regions_of(labels, names, mask.grid.points(mask.data))
    return divide_cartilage(regions, labels, mask, side)


@pytest.fixture(scope="module")
def as_drawn(knee, mask):
    regions, (warning,) = divided(*knee, mask)
    assert "almost too coarse for depth in patellar_cartilage." in warning
    return regions


@pytest.mark.parametrize("with_bones", [True, False])
def test_a_planted_change_with_depth_is_found_and_no_other(knee, mask, fitted, depth, with_bones):
    labels, names = knee
    if not with_bones:
        labels = labels.with_data(labels.data * np.isin(labels.data, CARTILAGE))
    regions, _ = divided(labels, names, mask)
    assert set(regions.profiles) == set(PLATES)
    planted = 0.4 * 13.5 / 2  # between the deep half and the superficial half
    for how, plate in product(("averaged", "truncated"), PLATES):
        deep, superficial = (regions.holds(f"{plate}_{each}") for each in ("deep", "superficial"))
        null, found = (
            (np.nanmean(values[deep]) - np.nanmean(values[superficial])) / planted
            for values in (fitted[how, 0.0], fitted[how, 0.4])
        )
        print(f"{how} {plate}: {deep.sum()}, {superficial.sum()} voxels; {found:.0%}, {null:+.0%}")
        assert found > 0.5
        assert abs(null) < 0.2
        assert np.isfinite(fitted[how, 0.0][deep]).mean() > 0.7  # though marrow rings into it

    bins = np.max(list(regions.profiles.values()), axis=0)
    truth = sample(labels.with_data(depth), mask.grid.points(mask.data))[bins != UNKNOWN]
    assert np.abs(np.take(DEPTHS, bins[bins != UNKNOWN]) - truth).mean() < 0.1


def test_the_parts_lie_where_the_other_labels_say(knee, mask, as_drawn):
    labels, points = knee[0], mask.grid.points(mask.data)
    centres = {name: points[as_drawn.holds(name)].mean(axis=0) for name in PLATES}
    for name, label in zip(PARTS["femur"], (7, 10, 9), strict=True):  # the patella and the menisci
        beside = labels.grid.points(labels.data == label).mean(axis=0)
        assert min(PARTS["femur"], key=lambda each: np.linalg.norm(centres[each] - beside)) == name
    femur = as_drawn.holds("femoral_cartilage")
    assert np.array_equal(sum(as_drawn.holds(name) for name in PARTS["femur"]), femur)
    assert all(0.2 < as_drawn.holds(name).sum() / femur.sum() < 0.5 for name in PARTS["femur"])
    others = {"femur", "tibia", "patella", "fibula", "lateral_meniscus", "medial_meniscus"}
    assert set(separate(as_drawn.members())) - others == set(PLATES)


@pytest.mark.parametrize(
    ("mirror", "turn", "side"), [(1, 0, "right"), (-1, 15, "left"), (1, -12, None), (-1, 0, None)]
)
def test_whole_labels_are_divided_for_either_knee(knee, mask, as_drawn, mirror, turn, side):
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    move = np.diag([1.0, 1, 1, 1])
    move[:2, :2] = [[mirror * cos, -sin], [mirror * sin, cos]]
    whole = Volume(np.array([0, 1, 2, 2, *[0] * 7])[knee[0].data], move @ knee[0].affine)
    whole.data[np.random.default_rng(0).random(whole.data.shape) < 2e-5] = 2  # stray voxels
    regions, warnings = divided(whole, WHOLE, Volume(mask.data, move @ mask.affine), side)
    for name in (*PARTS["femur"], *PARTS["tibia"]):
        wrong = regions.holds(name) != as_drawn.holds(name)
        assert wrong.sum() < 0.05 * as_drawn.holds(name).sum(), name
    guess = f"taken for a {'right' if mirror > 0 else 'left'}"
    assert [guess in each for each in warnings] == ([] if side else [True])


def test_one_compartment_alone_is_not_divided(knee, mask):
    labels = knee[0].with_data(np.array([0, 1, 2, 2, *[0] * 7])[knee[0].data])
    labels.data[:, :, labels.data.shape[2] * 2 // 5 :] = 0
    regions, warnings = divided(labels, WHOLE, mask, "right")
    assert "parts" not in regions.overlays
    assert "femur and tibia is not divided" in warnings[0]


def test_a_side_that_the_labels_deny_is_told(knee, mask, as_drawn):
    regions, (warning, _) = divided(*knee, mask, "left")
    assert "mirrored" in warning
    assert np.array_equal(*(each.holds("medial_femoral_condyle") for each in (regions, as_drawn)))


def test_a_dess_is_registered_to_a_fraction_of_a_voxel(knee, shares, mask):
    labels, rng = knee[0], np.random.default_rng(0)
    scan = sum(
        shares[1]["truncated"][name] * signal(tissue, Protocol.preset("knee"))[8]
        for name, tissue in real_knee.tissues(0.0).items()
    )
    scan = mask.with_data(scan * np.linspace(0.7, 1.3, len(scan))[:, None, None])
    dess = np.array([0.55, 1, 1, 1, 1, *[0.12] * 6], np.float32)[labels.data]
    move = rigid_move(tuple(labels.grid.corners.mean(axis=0)), 8, 6, rng)
    noise = Volume(0.06 * rng.standard_normal(dess.shape, np.float32), move @ labels.affine)
    found = register_other_scan(scan, noise.with_data(dess + noise.data), mask)
    error = Motion.of(np.linalg.solve(move, found), mask).mean_displacement
    print(f"registered within {error:.2f} mm")
    assert error < 0.2
    assert register_other_scan(scan, noise.with_data(1 + noise.data), mask) is None
