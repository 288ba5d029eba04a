"""Draw a result's NIfTI maps on a user's own axes."""

from collections.abc import Sequence
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.processing import resample_from_to

from feglio.output.figures.scene import mri_picture, richest_cell
from feglio.output.figures.slices import FITTED, MARGIN, blend
from feglio.pde.model.rates import MARGIN_CUTOFF

SIDES = ("left to right", "back to front", "foot to head")


def draw_slices(axes: Sequence[Any], concentration: Any, level: float, background: Any, is_mask: bool) -> None:
    """Draw the axial, coronal and sagittal slice, one on each of the axes, with the outline at `level`."""
    image = nib.as_closest_canonical(concentration)
    tumour = np.atleast_3d(image.get_fdata(dtype=np.float32)).clip(0, 1)
    anatomy = np.zeros(tumour.shape)
    if background is not None:
        behind = nib.as_closest_canonical(background)
        if behind.shape != image.shape or not np.allclose(behind.affine, image.affine):
            behind = resample_from_to(behind, image, order=1)
        values = behind.get_fdata().reshape(tumour.shape)
        anatomy = 0.6 * (values > 0) if is_mask else mri_picture(values)
    centre, voxel = richest_cell(tumour), nib.affines.voxel_sizes(image.affine)
    for own, (across, up) in zip(axes, slice_planes(tumour.shape)):
        cut = tuple(slice(None) if axis in (across, up) else at for axis, at in enumerate(centre))
        extent = (0, voxel[across] * tumour.shape[across], 0, voxel[up] * tumour.shape[up])
        own.imshow(blend(anatomy[cut].T, tumour[cut].T), origin="lower", extent=extent)
        for height, colour in ((MARGIN_CUTOFF, MARGIN), (level, FITTED)):
            if tumour[cut].max() > height:
                own.contour(tumour[cut].T, [height], colors=colour, linewidths=1, origin="lower", extent=extent)
        own.set(xlabel=f"{SIDES[across]} (mm)", ylabel=f"{SIDES[up]} (mm)")


def slice_planes(shape: Sequence[int]) -> list[tuple[int, int]]:
    """Return the axes that run across and up in each view. An image of one slice has one view."""
    return [plane for plane in ((0, 1), (0, 2), (1, 2)) if all(axis < len(shape) and shape[axis] > 1 for axis in plane)]
