"""The Euclidean distance transform of a mask, up to a limit.

    d(x) = min over y in the mask of |x - y|,    in mm

The minimum of the squares is taken along one axis after another (Saito and Toriwaki, 1994). SciPy's transform measures
every distance, however long, and takes five to twenty times the time.
"""

from collections.abc import Sequence

import numpy as np

from feglio.arrays import Array, bounding_window

DISTANCE_TOLERANCE = 1e-4  # mm by which a cell may lie beyond a distance, and still count as within it
SLAB = 60_000  # cells that are worked on at a time, and stay in the processor's cache


def measure_distance(mask: Array, spacing: Sequence[float] | Array, limit: float) -> Array:
    """Return each cell's distance in mm from the nearest cell of the mask, or infinity if that is beyond the limit."""
    distance = np.full(mask.shape, np.inf, np.float32)
    if not mask.any():
        return distance
    limit += DISTANCE_TOLERANCE
    window = bounding_window(mask, int(limit / min(spacing)))
    squares = distance[window]
    squares[mask[window]] = 0
    for axis, width in enumerate(spacing):
        lines = np.moveaxis(np.atleast_2d(squares), axis - mask.ndim, 0)
        for slab in np.array_split(lines, min(lines.size // SLAB + 1, lines.shape[1]), axis=1):
            slab[...] = _spread_along_first_axis(np.ascontiguousarray(slab), float(width), limit)
    np.sqrt(squares, out=squares)
    np.copyto(squares, np.inf, where=squares > limit)
    return distance


def widen(mask: Array, spacing: Sequence[float] | Array, distance: float) -> Array:
    """Return the mask, and every cell within `distance` mm."""
    return np.isfinite(measure_distance(mask, spacing, distance))


def _spread_along_first_axis(squares: Array, width: float, limit: float) -> Array:
    """Return the squared distance transform g(i) = min_j f(j) + ((i - j) width)^2, for shifts up to the limit."""
    least, moved = squares.copy(), np.empty_like(squares)
    if squares.min() < np.inf:
        for shift in range(1, min(int(limit / width) + 1, len(squares))):
            np.add(squares, (shift * width) ** 2, out=moved)
            np.minimum(least[shift:], moved[:-shift], out=least[shift:])
            np.minimum(least[:-shift], moved[shift:], out=least[:-shift])
    return least
