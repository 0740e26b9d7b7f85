"""To and from SimpleITK, with NIfTI's RAS+ millimetres as its physical space."""

import numpy as np
import SimpleITK as sitk

from ..volume import Volume

# ITK's sums depend on its number of threads. We run several registrations at once instead.
sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
sitk.ProcessObject.SetGlobalWarningDisplay(False)


def to_itk(volume: Volume) -> sitk.Image:
    """A 3D image in its place: of bytes for a mask, and otherwise of float32."""
    kind = np.uint8 if volume.data.dtype in (bool, np.uint8) else np.float32
    image = sitk.GetImageFromArray(np.ascontiguousarray(volume.data.T, kind))
    spacing = volume.grid.voxel_size
    image.SetSpacing(spacing.tolist())
    image.SetOrigin(volume.affine[:3, 3].tolist())
    image.SetDirection((volume.affine[:3, :3] / spacing).ravel().tolist())
    return image


def array_of(image: sitk.Image) -> np.ndarray:
    """An image's voxels, of shape (x, y, z), or (component, x, y, z) for vectors."""
    return np.asarray(sitk.GetArrayFromImage(image).T)


def matrix_of(transform: sitk.Transform) -> np.ndarray:
    """A linear transform as a 4×4 affine."""
    origin, *axes = (np.array(transform.TransformPoint(point)) for point in np.eye(4, 3, -1))
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = (np.array(axes) - origin).T, origin
    return matrix


def mutual_information(first_step: float, last_step: float) -> sitk.ImageRegistrationMethod:
    """Mattes mutual information, by a gradient descent whose steps shrink between these, in mm."""
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsMattesMutualInformation(40)
    method.SetInterpolator(sitk.sitkLinear)
    method.MetricUseFixedImageGradientFilterOff()
    method.MetricUseMovingImageGradientFilterOff()
    method.SetOptimizerAsRegularStepGradientDescent(
        first_step, last_step, 150, relaxationFactor=0.6, gradientMagnitudeTolerance=1e-12
    )
    method.SetOptimizerScalesFromPhysicalShift()
    return method
