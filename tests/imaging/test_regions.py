"""Our shapes against published atlases, which Debian's mricron-data package holds."""

from pathlib import Path

import numpy as np
import pytest

from mcbts_bidsapp.formats.images import load_volume
from mcbts_bidsapp.imaging.brain.regions import paper_regions
from mcbts_bidsapp.imaging.brain.template import GREY, NEITHER, WHITE, bundled_template
from mcbts_bidsapp.imaging.sampling import sample

ATLASES = Path("/usr/share/mricron/templates")
JHU, AAL, HARVARD_OXFORD = (
    "JHU-WhiteMatter-labels-1mm",
    "aal",
    "HarvardOxford-cort-maxprob-thr0-1mm",
)


@pytest.fixture(scope="module")
def template_regions():
    t1, grey, white = bundled_template()
    inside = t1.data > 0
    tissue = np.select([white.data[inside] > 0.5, grey.data[inside] > 0.5], [WHITE, GREY], NEITHER)
    points = t1.grid.points(inside)
    return {
        name: points[voxels] for name, voxels in paper_regions(tissue, points).members().items()
    }


@pytest.mark.skipif(not ATLASES.is_dir(), reason="needs Debian's mricron-data")
@pytest.mark.parametrize(
    ("region", "atlas", "labels"),
    [
        ("genu", JHU, [3]),
        ("splenium", JHU, [5]),
        ("frontal_wm", JHU, [23, 24]),  # the anterior corona radiata
        ("caudate", AAL, [71, 72]),
        ("thalamus", AAL, [77, 78]),
        ("cortex", HARVARD_OXFORD, range(1, 49)),
    ],
)
def test_each_region_lies_within_its_namesake(template_regions, region, atlas, labels):
    found = sample(load_volume(ATLASES / f"{atlas}.nii.gz"), template_regions[region], order=0)
    share = np.isin(found, labels).mean()
    print(region, len(found), f"{share:.1%}")
    assert len(found) > 1500
    assert share > 0.85
