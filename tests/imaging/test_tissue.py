"""Tissue classes and lesion masks on the template itself, where no registration can err."""

import numpy as np
import pytest

from mcbts_bidsapp.imaging.brain.lesions import Lesions
from mcbts_bidsapp.imaging.brain.normalization import register
from mcbts_bidsapp.imaging.brain.regions import (
    MILLILITRES,
    far_smaller,
    paper_regions,
    separate,
)
from mcbts_bidsapp.imaging.brain.template import SHAPES, WHITE, bundled_template, coarse_template
from mcbts_bidsapp.imaging.brain.tissue import classify_tissue
from mcbts_bidsapp.imaging.regions import Regions
from mcbts_bidsapp.imaging.sampling import onto
from mcbts_bidsapp.imaging.volume import Volume, transformed
from mcbts_bidsapp.studies.phantom.brain import brain_anatomy

R1 = {"fluid": 0.25, "grey": 0.7, "white": 1.05}
VOXEL = 0.008  # mL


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
