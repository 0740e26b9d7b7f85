"""Tissue classes and lesion masks on the template itself, where no registration can err."""

import numpy as np
import pytest
from scipy import ndimage

from mcbts_bidsapp.imaging.brain.lesions import Lesions
from mcbts_bidsapp.imaging.brain.normalization import Levels, register
from mcbts_bidsapp.imaging.brain.regions import (
    MILLILITRES,
    far_smaller,
    paper_regions,
    separate,
)
from mcbts_bidsapp.imaging.brain.template import (
    GREY,
    NEITHER,
    NUCLEI,
    SHAPES,
    WHITE,
    bundled_template,
    coarse_template,
)
from mcbts_bidsapp.imaging.brain.tissue import classify_tissue
from mcbts_bidsapp.imaging.regions import Regions
from mcbts_bidsapp.imaging.sampling import onto, sample
from mcbts_bidsapp.imaging.smoothing import smoothed
from mcbts_bidsapp.imaging.volume import Volume, transformed
from mcbts_bidsapp.studies.phantom.brain import brain_anatomy

R1 = {"fluid": 0.25, "grey": 0.7, "white": 1.05}
VOXEL = 0.008  # mL
PUTAMEN = (23, 10, -6)


@pytest.fixture(scope="module")
def brain():
    """Its mask, points, R1 and regions."""
    outline, grey, white = coarse_template()
    mask = outline.with_data(outline.data > 0.5)
    rate = 0.25 + (0.45 * grey.data + 0.8 * white.data)[mask.data]
    points = mask.grid.points(mask.data)
    return mask, points, rate, paper_regions(classify_tissue(mask, rate, points), points)


@pytest.mark.parametrize("rate", [0.3, 0.55, 0.75])
def test_damaged_white_matter_stays_white_matter(brain, rate):
    mask, points, healthy, before = brain
    lesions = np.any(
        [np.linalg.norm(points - at, axis=1) < 6 for at in ((-27, -10, 32), (23, 33, 7))], axis=0
    )
    tissue = classify_tissue(mask, np.where(lesions, rate, healthy), points)
    assert (tissue[lesions] == WHITE).mean() > 0.95
    after = paper_regions(tissue, points)
    assert (lesions & after.holds("frontal_wm")).sum() > 40
    assert after.holds("frontal_wm").sum() == pytest.approx(before.holds("frontal_wm").sum(), abs=3)


def test_a_caudate_as_bright_as_white_matter_stays_the_caudate(brain):
    mask, points, healthy, before = brain
    tissue = classify_tissue(mask, np.where(before.holds("caudate"), 1.05, healthy), points)
    assert (
        paper_regions(tissue, points).holds("caudate").sum() > 0.8 * before.holds("caudate").sum()
    )


def classes(brain, places, rate, **options):
    """The classes that some voxels get when they are given this R1."""
    mask, points, healthy, _ = brain
    assert places.sum() >= 5
    return classify_tissue(mask, np.where(places, rate, healthy), points, **options)[places]


def shares(brain):
    """The template's brain, grey and white matter at each voxel."""
    return (each.data[brain[0].data] for each in coarse_template())


def pure_cortex(brain):
    """Scattered voxels, too few to move the level of grey matter."""
    _, grey, _ = shares(brain)
    return brain[3].holds("cortex") & (grey > 0.9) & (np.arange(len(grey)) % 50 == 0)


def within(brain, radius, centre):
    return np.linalg.norm(brain[1] - centre, axis=1) < radius


@pytest.mark.parametrize(
    ("rate", "expected"),
    [(0.4, NEITHER), (0.52, NEITHER), (0.7, GREY), (0.83, NEITHER), (3.0, NEITHER)],
    ids=["fluid", "part fluid", "grey", "part white", "fat"],
)
def test_cortex_is_only_what_is_mostly_grey_matter(brain, rate, expected):
    assert (classes(brain, pure_cortex(brain), rate) == expected).mean() > 0.95


def test_bright_cortex_is_a_persons_own_fold_only_near_the_templates_white_matter(brain):
    white = smoothed(coarse_template()[2], 2.0).data[brain[0].data]
    assert (classes(brain, pure_cortex(brain) & (white > 0.1), R1["white"]) == WHITE).all()
    assert (classes(brain, pure_cortex(brain) & (white < 0.03), R1["white"]) == NEITHER).all()


def test_grey_voxels_that_hold_fitted_fluid_stay_cortex(brain):
    places = pure_cortex(brain)
    mixed = 0.6 * R1["grey"] + 0.4 * R1["fluid"]
    assert (classes(brain, places, mixed, fluid_share=0.4 * places) == GREY).mean() > 0.95
    # Mostly fluid is neither amplified into white matter, nor made cortex by the correction.
    assert (classes(brain, places, 0.55, fluid_share=0.7 * places) != WHITE).all()
    assert (classes(brain, places, 0.49, fluid_share=0.5 * places) == NEITHER).mean() > 0.95


def test_what_lies_outside_the_templates_brain_is_no_tissue(brain):
    mask, points, rate, _ = brain
    astray = points + np.array([0, 0, 8])
    outside = sample(coarse_template()[0], astray) < 0.25
    assert (classify_tissue(mask, rate, astray)[outside] == NEITHER).all()


def test_the_capsule_is_not_the_caudate(brain):
    edge = brain[3].holds("caudate") & (np.abs(brain[1][:, 0]) > 14.5)
    assert (classes(brain, edge, R1["white"]) == WHITE).all()
    assert (classes(brain, edge, 0.84) == NEITHER).all()


def test_a_deep_nucleus_is_grey_even_where_it_is_as_bright_as_fat(brain):
    assert (classes(brain, within(brain, 2.5, PUTAMEN), 3.0) == GREY).all()


def test_a_dark_spot_is_fluid_only_if_it_opens_into_some(brain):
    assert (classes(brain, within(brain, 2.5, PUTAMEN), R1["fluid"]) == GREY).all()
    points = brain[1]
    channel = (np.abs(points[:, 1:] - (-10, 28)) < 3).all(axis=1) & (points[:, 0] > 0)
    assert (classes(brain, channel, R1["fluid"]) == NEITHER).all()


def test_white_matter_mixed_with_a_ventricles_fluid_is_no_grey_matter(brain):
    _, grey, white = shares(brain)
    wall = within(brain, 25, (0, -10, 24)) & (grey < 0.1) & (white < 0.3) & (brain[1][:, 0] > 0)
    assert (classes(brain, wall, R1["grey"]) == NEITHER).mean() > 0.9


def test_a_dim_voxel_beside_open_fluid_is_in_no_region(brain):
    (mask, points, rate, _), (_, grey, _) = brain, shares(brain)
    channel = (np.abs(points[:, 1:] - (-10, 28)) < 3).all(axis=1) & (points[:, 0] > 0)
    rate = np.where(channel, R1["fluid"], rate)
    ventricle = (rate < 0.45) & (grey < 0.4)
    shore = ndimage.binary_dilation(mask.scattered(channel | ventricle).data)[mask.data] & (
        rate > 0.5
    )
    in_caudate = shore & SHAPES["caudate"][0].holds(points) & (grey > 0.5)
    in_white = shore & within(brain, 6, (27, -10, 28))
    found = classify_tissue(mask, np.where(in_caudate | in_white, 0.55, rate), points)
    for places in (in_caudate, in_white):
        assert places.sum() >= 5
        assert (found[places] == NEITHER).all()


def test_central_grey_matter_may_be_whiter_than_cortex(brain):
    near_grey = smoothed(coarse_template()[1], 2.0).data[brain[0].data]
    places = within(brain, 8, (11, -19, 8)) & (near_grey > 0.55) & (near_grey < 0.7)
    assert (classes(brain, places, 0.83) == GREY).mean() > 0.9


def test_a_dark_island_in_a_gyrus_is_white_matter(brain):
    mask, (_, grey, white) = brain[0], shares(brain)
    surrounded = ndimage.binary_erosion(mask.scattered(brain[2] > 0.92).data)[mask.data]
    near_grey = smoothed(coarse_template()[1], 2.0).data[mask.data]
    islands = surrounded & (near_grey > 0.27) & (near_grey < 0.35) & (white > grey)
    assert (classes(brain, islands, R1["grey"]) == WHITE).mean() > 0.95


def test_regions_leave_out_a_structures_mixed_edge_and_the_cerebellum(brain):
    (_, grey, white), regions = shares(brain), brain[3]
    assert grey[regions.holds("caudate")].min() >= 0.79
    assert white[regions.holds("genu")].min() >= 0.79
    for centre in ((30, -65, -35), (25, 4, 0)):
        assert not regions.holds("cortex")[within(brain, 5, centre)].any()
    thalamus = paper_regions(np.full(len(grey), WHITE), brain[1])
    assert not (thalamus.holds("white_matter") & thalamus.holds("thalamus")).any()


def test_left_is_the_subjects_left(brain):
    _, points, _, regions = brain
    assert points[regions.holds("thalamus_left"), 0].max() < 0
    assert separate(regions.members()) == list(MILLILITRES)


def test_a_region_that_is_far_too_small_is_found(brain):
    mask, points, rate, regions = brain
    for name, volume in MILLILITRES.items():
        assert regions.holds(name).sum() * VOXEL == pytest.approx(volume, rel=0.15), name
    assert not far_smaller(regions, VOXEL)
    gone = SHAPES["caudate"][0].holds(points) & (points[:, 0] > 0)
    tissue = classify_tissue(mask, np.where(gone, R1["fluid"], rate), points)
    assert list(far_smaller(paper_regions(tissue, points), VOXEL)) == ["caudate_right"]


def test_the_warp_follows_wide_ventricles_there_and_back():
    anatomy, grid = brain_anatomy(ventricles=7.0), coarse_template()[0].grid.with_voxel_size(3.0)
    shares = anatomy.fractions(points := grid.points(), grid.voxel_size)
    rate = sum(shares[name] * level for name, level in R1.items())
    warp = register(Volume(rate.reshape(grid.shape), grid.affine), np.eye(4))
    true = anatomy.to_template(points)
    pushed = (np.linalg.norm(true - points, axis=1) > 4) & (shares["fluid"] < 0.1)
    before, after = (
        np.linalg.norm(each - true[pushed], axis=1).mean()
        for each in (points[pushed], warp.to_template(points[pushed]))
    )
    assert after < 0.6 * before
    back = warp.to_subject(warp.to_template(points[pushed]))
    assert np.percentile(np.linalg.norm(back - points[pushed], axis=1), 95) < 0.3


def test_the_levels_of_the_tissues_do_not_follow_atrophy(brain):
    _, points, rate, regions = brain
    lost = regions.holds("cortex") & (np.arange(len(rate)) % 3 > 0)
    found = Levels.of(np.where(lost, R1["fluid"], rate), points)
    assert found.grey == pytest.approx(Levels.of(rate, points).grey, abs=0.02)


def test_bright_nuclei_do_not_shrink_in_the_warp(brain):
    mask, points, rate, regions = brain
    _, grey, _ = shares(brain)
    bright = mask.scattered(rate + 0.15 * grey * NUCLEI.holds(points))
    warp = register(bright, np.eye(4))
    nuclei = points[regions.holds("thalamus")]
    assert np.linalg.norm(warp.to_template(nuclei) - nuclei, axis=1).mean() < 1.5


def test_another_template_may_lie_elsewhere_and_have_another_size(brain):
    mask, points, rate, _ = brain
    t1, move = bundled_template()[0], np.diag([0.9, 0.85, 0.9, 1])
    move[:3, 3] = 12, -20, 15
    subject = onto(mask.scattered(rate), mask.grid.with_voxel_size(4.0))
    warp = register(subject, np.eye(4), Volume(t1.data, move @ t1.affine))
    errors = np.linalg.norm(warp.to_template(points) - transformed(move, points), axis=1)
    assert errors.mean() < 1


@pytest.mark.parametrize(("voxel", "rim"), [(1.0, 3), (0.05, 3), (6.0, 1)])
def test_a_lesions_edge_is_a_compartment_and_its_rim_suits_the_sample(voxel, rim):
    mask = Volume(np.ones((100, 3, 3), bool), np.diag([voxel, voxel, voxel, 1]))
    grid = mask.grid.with_voxel_size(voxel / 2)
    drawn = Volume(np.zeros(grid.shape, bool), grid.affine)
    drawn.data[20:29] = True
    lesions = Lesions.on(mask, drawn)
    assert list(lesions.compartments[::9][9:16]) == [0, 1, 1, 1, 1, 2, 0]

    own = Regions(np.ones(900, int), {1: "Left-Cerebral-White-Matter"})
    counts = [len(each) // 9 for each in lesions.added_to(own).members().values()]
    assert counts == [100, 4, 1 + 2 * rim, 95 - 2 * rim]
    unnamed = lesions.added_to(Regions(own.labels, {1: "mask"}))
    assert list(unnamed.members()) == ["mask", "lesion", "lesion_rim"]
