"""The paper's measures of a reconstruction (Eqs. 44 to 46), Dice, and the obvious forecast that a model has to beat."""

import math
from typing import Any

import numpy as np
import scipy

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.model.rates import MARGIN_CUTOFF
from feglio.model.size import radius_of
from feglio.runtime.threads import map_in_threads


def relative_error(found: Any, true: Any) -> float:
    """The L2 norm of the difference over that of the truth: Eq. 44 for concentrations, Eq. 46 for a rate."""
    found, true = _pair(found, true)
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def margin_jaccard(found: Any, true: Any, threshold: float) -> float:
    """Eq. 45: the overlap of two invisible margins, which lie between 1% and the detection `threshold`."""
    first, second = (invisible_margin(values, threshold) for values in _pair(found, true))
    return float((first & second).sum() / union) if (union := (first | second).sum()) else 1.0


def invisible_margin(concentration: Array, threshold: float) -> Array:
    """Where the concentration is over 1%, and under the detection threshold."""
    return (concentration > MARGIN_CUTOFF) & (concentration < threshold)


def dice(first: Array, second: Array) -> float:
    """2 |A and B| / (|A| + |B|) of two masks, and 1 if both are empty."""
    return float(2 * (first & second).sum() / total) if (total := first.sum() + second.sum()) else 1.0


def uniform_growth(last: Array, gain: float, brain: Array, voxel_size: Array) -> Array:
    """An outline, widened or narrowed alike everywhere in the brain, until its equivalent radius has `gain` mm more."""
    widths = [width for width, length in zip(voxel_size, last.shape) if length > 1]
    if not last.any():
        return last
    radius = radius_of(last, math.prod(widths), len(widths))
    voxels = np.count_nonzero(last) * max(1 + gain / radius, 0) ** len(widths)
    outside, inside = map_in_threads(
        lambda mask: scipy.ndimage.distance_transform_edt(mask, voxel_size), (~last, last | ~brain)
    )
    # Among voxels equally far from the outline, those with more tumour around them come first.
    order = np.where(brain | last, outside - inside * last, math.inf) - 0.01 * scipy.ndimage.uniform_filter(1.0 * last)
    count = min(round(voxels), int((brain | last).sum()))
    grown = np.zeros(last.shape, bool)
    grown.flat[np.argpartition(order, max(count - 1, 0), axis=None)[:count]] = True
    return grown


def _pair(found: Any, true: Any) -> tuple[Array, Array]:
    first, second = (np.asarray(getattr(item, "dataobj", item), float) for item in (found, true))
    placed = hasattr(found, "affine") and hasattr(true, "affine")
    if first.shape != second.shape or (placed and not np.allclose(found.affine, true.affine, atol=1e-2)):
        raise InputError("the two images to compare are on different grids; resample one onto the other")
    return first, second
