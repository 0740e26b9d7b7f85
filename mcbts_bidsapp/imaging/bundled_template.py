"""The brain template that nilearn ships: ICBM 2009a nonlinear symmetric, 1 mm (Fonov et al.)."""

from functools import cache

import numpy as np

from .volume import Volume, bounding_box

NAME = "MNI152NLin2009aSym"


@cache
def bundled_template() -> tuple[Volume, Volume, Volume]:
    """The T1-weighted brain without its skull, and the grey and white matter fractions."""
    from nilearn import datasets  # takes a second

    loaders = (
        datasets.load_mni152_template,
        datasets.load_mni152_gm_template,
        datasets.load_mni152_wm_template,
    )
    t1, grey, white = (
        Volume(np.asarray(image.dataobj, np.float32), image.affine)
        for image in (load(resolution=1) for load in loaders)
    )
    box = bounding_box(t1.data > 0, margin=8)
    return t1.cropped(box), grey.cropped(box), white.cropped(box)
