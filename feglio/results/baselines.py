"""The obvious forecast, which a model has to beat."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from feglio.arrays import Array


def uniform_growth(outlines: dict[float, Array], day: float, brain: Array, voxel_size: Sequence[float]) -> Array:
    """The last outline, widened or narrowed alike everywhere in the brain.

    Its equivalent radius goes on at the speed that it had between the last two outlines.
    """
    (earlier_day, earlier), (last_day, last) = sorted(outlines.items(), key=lambda pair: pair[0])[-2:]
    dimension = sum(length > 1 for length in last.shape)
    before, now = (int(mask.sum()) ** (1 / dimension) for mask in (earlier, last))
    voxels = max(now + (now - before) * (day - last_day) / (last_day - earlier_day), 0) ** dimension
    outside = scipy.ndimage.distance_transform_edt(~last, voxel_size)
    inside = scipy.ndimage.distance_transform_edt(last | ~brain, voxel_size)
    # Among voxels equally far from the outline, those with more tumour around them come first.
    order = np.where(brain | last, outside - inside * last, math.inf) - 0.01 * scipy.ndimage.uniform_filter(1.0 * last)
    count = min(round(voxels), int((brain | last).sum()))
    grown = np.zeros(last.shape, bool)
    grown.flat[np.argpartition(order, max(count - 1, 0), axis=None)[:count]] = True
    return grown
