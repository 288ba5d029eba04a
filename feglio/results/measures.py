"""The paper's measures of a reconstruction (Eqs. 44 to 46), on arrays or nibabel images."""

from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.model.rates import MARGIN_CUTOFF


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


def _pair(found: Any, true: Any) -> tuple[Array, Array]:
    first, second = (np.asarray(getattr(item, "dataobj", item), float) for item in (found, true))
    placed = hasattr(found, "affine") and hasattr(true, "affine")
    if first.shape != second.shape or (placed and not np.allclose(found.affine, true.affine, atol=1e-2)):
        raise InputError("the two images to compare are on different grids; resample one onto the other")
    return first, second
