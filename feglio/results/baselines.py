"""The obvious forecast, which a model has to beat."""

import math

import numpy as np
import scipy.ndimage

from feglio.arrays import Array
from feglio.model.rates import equivalent_radius


def uniform_growth(last: Array, gain: float, brain: Array, voxel_size: Array) -> Array:
    """An outline, widened or narrowed alike everywhere in the brain, until its equivalent radius has `gain` mm more."""
    widths = [width for width, length in zip(voxel_size, last.shape) if length > 1]
    if not last.any():
        return last
    radius = equivalent_radius(int(last.sum()) * math.prod(widths), len(widths))
    voxels = np.count_nonzero(last) * max(1 + gain / radius, 0) ** len(widths)
    outside = scipy.ndimage.distance_transform_edt(~last, voxel_size)
    inside = scipy.ndimage.distance_transform_edt(last | ~brain, voxel_size)
    # Among voxels equally far from the outline, those with more tumour around them come first.
    order = np.where(brain | last, outside - inside * last, math.inf) - 0.01 * scipy.ndimage.uniform_filter(1.0 * last)
    count = min(round(voxels), int((brain | last).sum()))
    grown = np.zeros(last.shape, bool)
    grown.flat[np.argpartition(order, max(count - 1, 0), axis=None)[:count]] = True
    return grown
