"""The falx and the tentorium on a grid: the cells to take out of the brain, so that no two parts share a corner."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from feglio.arrays import Array, bounding_window, dilate
from feglio.images.anatomy.parts import OPEN, PARTS
from feglio.pde.model.nearness import widen

OVERHANG = 3.0  # mm: an outline that goes no deeper into another part has pushed the wall, or is misplaced against it
# Of the tumour's volume. A deeper overhang that holds less, and hangs on the rest across a wall, is a misplaced atlas:
# no glioma grows through the dura, and an affine atlas often errs by a centimetre at the tentorium.
GRAZE = 0.1


def fit_parts_to_tumour(parts: Array, tumour: Array, spacing: Sequence[float]) -> Array:
    """Return the parts, with any shallow overhang or graze of the tumour given to the part that holds most of it."""
    return reassign_overhangs(parts, tumour, spacing)[0]


def reassign_overhangs(parts: Array, tumour: Array, spacing: Sequence[float]) -> tuple[Array, int]:
    """Return those parts, and how many of the tumour's cells lie in grazes."""
    home = _sort_by_tumour(parts, tumour)[0]
    if not (abroad := tumour & (parts != home) & (parts != OPEN)).any():
        return parts, 0
    window, parts = bounding_window(abroad, math.ceil(OVERHANG / min(spacing)) + 2), parts.copy()
    size = np.count_nonzero(tumour)
    own, tumour, abroad = parts[window], tumour[window], abroad[window]
    shallow = widen((own == home) | (own == OPEN), spacing, max(OVERHANG, *spacing))
    pieces, count = scipy.ndimage.label(abroad, np.ones((3,) * parts.ndim))

    def cells(where: Array) -> Array:
        return np.bincount(pieces[abroad & where], minlength=count + 1)

    sizes, deep = cells(abroad), cells(~shallow) > 0
    by_wall, by_bridge = (cells(dilate(tumour & (own == part))) for part in (home, OPEN))
    grazes = deep & (sizes < GRAZE * size) & (by_wall > 2 * by_bridge)
    own[abroad & (grazes | ~deep)[pieces]] = home
    return parts, int(sizes[grazes].sum())


def find_wall(parts: Array, brain: Array, tumour: Array) -> Array:
    """Return the cells of the wall between the parts.

    They come from the side with less tumour, and never from an outline.
    """
    standing = np.zeros(parts.shape, bool)
    for part in _sort_by_tumour(parts, tumour):
        own = brain & (parts == part)
        others = (standing | (brain & tumour)) & (parts != part) & (parts != OPEN)
        standing |= own & (tumour | ~dilate(others)) if others.any() else own
    return brain & ~standing & (parts != OPEN)


def _sort_by_tumour(parts: Array, tumour: Array) -> list[int]:
    counts = np.bincount(parts[tumour], minlength=len(PARTS) + 1)
    return sorted(PARTS, key=lambda part: -counts[part])
