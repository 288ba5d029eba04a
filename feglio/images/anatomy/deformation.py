"""Bend the atlas onto a patient's image of any contrast, by SimpleITK's demons.

Demons need two images of one contrast. The atlas is therefore painted with the brightness that each of its tissues has
in the patient, and painted anew as the two come to agree.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
import SimpleITK as sitk

from feglio.arrays import Array
from feglio.images.anatomy.head import as_itk
from feglio.images.imaging.volume import Grid
from feglio.pde.model.nearness import widen

LEVELS = ((4, 40), (2, 50), (1, 30))  # the width of the voxels in the image's own, and the iterations
STIFFNESS, FLUIDITY = 1.0, 1.5  # voxels over which the whole field is smoothed, and each of its steps
GLARE = 1.25  # times the brightest tissue
OUTSIDE = 4.0  # mm beyond the atlas's brain that are compared: the dark of the skull, but not the scalp


@dataclass(frozen=True)
class Deformation:
    """A deformation says where each place in the patient lies in the affinely placed atlas."""

    field: Any

    def carried(self, values: Array, grid: Grid, *, labels: bool = False) -> Array:
        """Bend a map of the placed atlas onto the patient. It lies on the same `grid` before and after."""
        transform = sitk.DisplacementFieldTransform(sitk.Image(self.field))
        kind = sitk.sitkNearestNeighbor if labels else sitk.sitkLinear
        image = as_itk(values, grid)
        return sitk.GetArrayFromImage(sitk.Resample(image, image, transform, kind, 0, sitk.sitkUnknown, labels)).T


def deform_atlas(image: Array, usable: Array, shares: Array, grid: Grid) -> Deformation:
    """Bend the atlas onto an image.

    `shares` has the placed atlas's white matter, grey matter and fluid on the image's `grid`. Where the image is not
    `usable`, as in a tumour, nothing pulls, and the atlas moves with what lies around.
    """
    field = sitk.Image(list(grid.shape), sitk.sitkVectorFloat64)
    field.CopyInformation(as_itk(image, grid))
    found = Deformation(field)
    for shrink, iterations in LEVELS:
        bent = np.array([found.carried(share, grid) for share in shares])
        compared = usable & widen(bent.sum(axis=0) > 0.5, grid.voxel_size, OUTSIDE)
        brightness = _estimate_brightness(image, bent, compared)
        painted, painted_as_bent = (_paint_tissue(each, brightness) for each in (shares, bent))
        # Fat and vessels are brighter than any tissue. Near the surface they are no brain, and deeper they say nothing.
        glaring = image > GLARE * brightness.max()
        at_the_surface = glaring & widen(bent.sum(axis=0) < 0.5, grid.voxel_size, 2 * OUTSIDE)
        target = np.where(compared & ~glaring, image.clip(*np.sort(brightness)[[0, -1]]), painted_as_bent)
        target[compared & at_the_surface] = brightness[3]
        fixed, moving = (_shrink_image(values, grid, shrink) for values in (target, painted))
        demons = sitk.DiffeomorphicDemonsRegistrationFilter()
        demons.SetNumberOfIterations(iterations)
        demons.SetMaximumRMSError(0)  # how threads share out its sums must not decide when it stops
        demons.SetStandardDeviations(STIFFNESS)
        demons.SmoothUpdateFieldOn()
        demons.SetUpdateFieldStandardDeviations(FLUIDITY)
        demons.SetUseFirstOrderExp(True)
        coarse = demons.Execute(fixed, moving, _resample_field(found.field, fixed))
        found = Deformation(_resample_field(coarse, field))
    return found


def _estimate_brightness(image: Array, shares: Array, compared: Array) -> Array:
    """Return the brightness of each tissue and of what lies outside, as the median where the atlas is surest of it."""
    outside = 1 - shares.sum(axis=0)
    deep = scipy.ndimage.binary_erosion(outside < 0.5, iterations=6)  # where fluid is a ventricle
    sure = [shares[0] > 0.9, shares[1] > 0.75, (shares[2] > 0.8) & deep, outside > 0.9]
    return np.array([np.median(image[where & compared]) if (where & compared).any() else 0 for where in sure])


def _paint_tissue(shares: Array, brightness: Array) -> Array:
    return (np.tensordot(brightness[:3] - brightness[3], shares, 1) + brightness[3]).astype(np.float32)


def _shrink_image(values: Array, grid: Grid, shrink: int) -> Any:
    blurred = scipy.ndimage.gaussian_filter(values, 0.5 * shrink, output=np.float32)
    return sitk.Shrink(as_itk(blurred, grid), [shrink] * 3)


def _resample_field(field: Any, like: Any) -> Any:
    return sitk.Resample(field, like, sitk.Transform(), sitk.sitkLinear, 0, sitk.sitkVectorFloat64, True)
