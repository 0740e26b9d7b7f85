"""The brain template that nilearn ships: ICBM 2009a nonlinear symmetric, 1 mm (Fonov et al.)."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ..sampling import onto
from ..volume import Volume, bounding_box

NAME = "MNI152NLin2009aSym"


@cache
def bundled_template() -> tuple[Volume, Volume, Volume]:
    """The T1-weighted brain without its skull, and the grey and white matter fractions."""
    t1, grey, white = map(_read, ("t1", "gm", "wm"))
    box = bounding_box(t1.data > 0, margin=8)
    t1, grey, white = (
        image.with_data(np.ascontiguousarray(image.data, np.float32) / image.data.max())
        for image in (t1.cropped(box), grey.cropped(box), white.cropped(box))
    )
    return t1, grey, white


@cache
def coarse_template() -> tuple[Volume, Volume, Volume]:
    """The fractions of brain (with its fluid), grey and white matter, in 2 mm voxels."""
    t1, grey, white = bundled_template()
    grid = t1.grid.with_voxel_size(2.0)
    return onto(t1.with_data(t1.data > 0), grid), onto(grey, grid), onto(white, grid)


def _read(kind: str) -> Volume:
    """Without nilearn's loaders, since importing them takes longer than the whole mask."""
    import nibabel as nib

    package = find_spec("nilearn")
    assert package
    folder = Path(str(package.origin)).parent / "datasets" / "data"
    image: Any = nib.load(folder / f"mni_icbm152_{kind}_tal_nlin_sym_09a_converted.nii.gz")
    return Volume(image.dataobj.get_unscaled(), image.affine)
