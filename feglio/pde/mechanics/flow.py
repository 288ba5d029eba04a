"""The flow of a stationary velocity field: a displacement that folds no tissue over (Arsigny et al., 2006).

    dx/ds = u(x),    from s = 0 to 1

x is a point of tissue and u the elastic displacement, both in mm. Small strains could squeeze a ventricle by more than
its width. The flow equals u where strains are small, and never lets two paths cross.
"""

import itertools
import math

import numpy as np
import scipy.ndimage

from feglio.arrays import Array
from feglio.pde.model.box import Box

MOST_CELLS_A_STEP = 0.5  # of a cell, in each of the flow's steps


def at_points(field: Array, box: Box, points: Array) -> Array:
    """Return a vector field of a box's nodes at points in mm, one a row."""
    index = (box.index(points) + 0.5).T
    return np.transpose([scipy.ndimage.map_coordinates(part, index, order=1, mode="nearest") for part in field])


def flowed(field: Array, box: Box, points: Array) -> Array:
    """Return where the flow along a field takes these points."""
    steps = max(math.ceil(float(np.abs(field).max()) / (MOST_CELLS_A_STEP * min(box.spacing))), 2)
    for _ in range(steps):
        points = points + at_points(field, box, points) / steps
    return points


def least_jacobian(displacement: Array, spacing: tuple[float, ...]) -> float:
    """Return the least determinant of the map x - d(x) at any corner of any cell."""
    edges = [-np.diff(displacement, axis=1 + n) / spacing[n] + np.eye(3)[n, :, None, None, None] for n in range(3)]
    least = math.inf
    for corner in itertools.product((slice(None, -1), slice(1, None)), repeat=3):
        a, b, c = (edge[(slice(None), *corner[:n], slice(None), *corner[n + 1 :])] for n, edge in enumerate(edges))
        least = min(least, float((a * np.cross(b, c, axis=0)).sum(axis=0).min()))
    return least
