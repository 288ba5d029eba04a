"""The paper's measures of a reconstruction, Dice's coefficient, and the obvious forecast that a model has to beat.

    relative error = |c - c*|_2 / |c*|_2    (Eqs. 44 and 46)
    Jaccard index = |M and M*| / |M or M*|,    M = {0.01 < c < threshold}    (Eq. 45)

c is the estimated concentration, c* the true one, and M the invisible margin.
"""

import math
from typing import Any

import numpy as np
import scipy

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.pde.model.rates import MARGIN_CUTOFF
from feglio.pde.model.size import radius_of
from feglio.runtime.threads import map_in_threads


def relative_error(found: Any, true: Any) -> float:
    """Return the relative L2 error: Eq. 44 for concentrations, and Eq. 46 for a rate.

    Parameters
    ----------
    found, true : numbers, arrays or nibabel images
        The estimate and the truth, on the same grid.

    Returns
    -------
    float
        The norm of their difference over that of the truth.

    Raises
    ------
    InputError
        If the two lie on different grids.

    Examples
    --------
    >>> round(feglio.relative_error(1.1, 1.0), 3)
    0.1
    """
    found, true = _pair(found, true)
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def margin_jaccard(found: Any, true: Any, threshold: float) -> float:
    """Return the overlap of two invisible margins, as in Eq. 45.

    Parameters
    ----------
    found, true : arrays or nibabel images
        Two maps of the concentration, on the same grid.
    threshold : float
        The concentration from which a tumour is visible. A margin lies between 1% and the threshold.

    Returns
    -------
    float
        Their Jaccard index, from 0 to 1.

    Raises
    ------
    InputError
        If the two lie on different grids.

    Examples
    --------
    >>> feglio.margin_jaccard([0.05, 0.05, 0.9], [0.05, 0.0, 0.9], threshold=0.16)
    0.5
    """
    first, second = (invisible_margin(values, threshold) for values in _pair(found, true))
    return float((first & second).sum() / union) if (union := (first | second).sum()) else 1.0


def invisible_margin(concentration: Array, threshold: float) -> Array:
    """Return the mask of where the concentration is over 1%, and under the detection threshold."""
    return (concentration > MARGIN_CUTOFF) & (concentration < threshold)


def dice(first: Array, second: Array) -> float:
    """Return 2 |A and B| / (|A| + |B|) of two masks, and 1 if both are empty."""
    return float(2 * (first & second).sum() / total) if (total := first.sum() + second.sum()) else 1.0


def uniform_growth(last: Array, gain: float, brain: Array, voxel_size: Array) -> Array:
    """Return an outline, widened or narrowed alike everywhere in the brain, until its equivalent radius has `gain` mm
    more.
    """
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
