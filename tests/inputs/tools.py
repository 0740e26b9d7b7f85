"""Small supplied images."""

import json

import nibabel as nib
import numpy as np

from tests.helpers import save

OWN_GRID = np.diag([1.5, 1.5, 1.5, 1])
LIA = np.array([[-1, 0, 0, 12], [0, 0, 1, 0], [0, -1, 0, 12], [0, 0, 0, 1]], float)
FAR = nib.affines.from_matvec(np.eye(3), [900, 0, 0])


def put(root, name, value=1, affine=OWN_GRID, folder="anat", **sidecar):
    """`value` is a number or an array."""
    path = root / "sub-01" / folder / f"sub-01_{name}.nii.gz"
    save(path, np.float32(value if np.ndim(value) else np.full((10, 10, 10), value)), affine)
    if sidecar:
        path.with_name(f"sub-01_{name}.json").write_text(json.dumps(sidecar))
    return path


def freesurfer(folder, *names, labels=1):
    """A subject's mri/ folder, in FreeSurfer's orientation."""
    (mri := folder / "mri").mkdir(parents=True)
    for name in names:
        data = np.broadcast_to(np.int32(labels), (10, 10, 10))
        nib.MGHImage(data, LIA).to_filename(mri / f"{name}.mgz")
    return mri
