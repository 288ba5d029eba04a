"""Connected-component filters that make a target fit to be drawn as contours.

keep    each component that holds some of the centre
fill    each hole of at most SMALLEST_HOLE mm3, or of at most SMALLEST_GAP mm2 within a slice
"""

import numpy as np
import scipy.ndimage

from feglio.arrays import Array, bounding_window

# A dose falls off over some 5 mm, so no plan could spare a hole that is smaller than that across in every direction.
SMALLEST_HOLE, SMALLEST_GAP = 500.0, 30.0  # mm3 of a hollow, and mm2 of a hole in a slice


def fill_pinholes(mask: Array, voxel_size: Array) -> Array:
    """Return the mask with each small hole filled, whether closed in space or within a slice along the last axis."""
    mask = np.ascontiguousarray(mask.T)  # SciPy labels slices twice as fast along the first axis.
    voxel_size, in_slice = voxel_size[::-1], np.zeros((3, 3, 3), bool)
    in_slice[1] = scipy.ndimage.generate_binary_structure(2, 1)
    limits = [(in_slice, SMALLEST_GAP / voxel_size[1:].prod()), (None, SMALLEST_HOLE / voxel_size.prod())]
    if 1 in mask.shape:
        limits = [(None, SMALLEST_GAP / voxel_size[np.array(mask.shape) > 1].prod())]
    for joined, most in limits:
        holes, count = scipy.ndimage.label(~mask, joined, np.intp)  # NumPy would copy any other type to index with.
        small = np.bincount(holes.ravel(), minlength=count + 1) <= most
        for axis in (axis for axis in range(3) if mask.shape[axis] > 1 and (joined is None or axis > 0)):
            small[np.take(holes, [0, -1], axis)] = False  # what reaches the border is no hole
        mask = mask | small[holes] if small[1:].any() else mask
    return mask.T


def tidy_target(target: Array, centre: Array, spared: Array, voxel_size: Array) -> Array:
    """Return the pieces of a target that hold some of its `centre`, without pinholes but for what is `spared`."""
    if not target.any():
        return target
    window, result = bounding_window(target, 1), np.zeros_like(target)
    pieces, count = scipy.ndimage.label(target[window])
    kept = np.bincount(pieces[centre[window] & target[window]], minlength=count + 1) > 0
    result[window] = fill_pinholes(target[window] if kept[1:].all() else kept[pieces], voxel_size) & ~spared[window]
    return result
