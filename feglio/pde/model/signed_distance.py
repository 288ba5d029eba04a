"""The signed distance from an outline, which orders the cells as a tumour advances or draws back.

    d = L F^-1(c),    V(d) = the volume of all cells at a signed distance of at most d

d is how far the outline must advance before a cell is visible, in mm of travel through white matter, and is negative
inside. F is the profile of a plane front, L the infiltration length in mm, and c the cell's concentration.
"""

import numpy as np

from feglio.arrays import Array
from feglio.pde.model.front import TYPICAL_AGE, Front

LONGEST_DISTANCE = 400.0  # mm of travel: farther than any cell of a brain lies from an outline
RESOLVED_CONCENTRATIONS = (1e-9, 1 - 1e-6)  # beyond them a single-precision map says nothing of the distance
DISTANCE_STEP = 0.1  # mm between two entries of a table
DISTANCES = np.arange(-LONGEST_DISTANCE, LONGEST_DISTANCE + DISTANCE_STEP / 2, DISTANCE_STEP)


def distance_on_a_front(concentration: Array, level: float, length: float) -> Array:
    """Return the signed distance d at which a plane front of that infiltration `length` has each concentration."""
    return (length * Front(level, TYPICAL_AGE).places(concentration.clip(*RESOLVED_CONCENTRATIONS))).astype(np.float32)


def volumes_within(signed_distance: Array, volumes: Array) -> Array:
    """Return V(d) at each of `DISTANCES`, from each cell's signed distance and volume."""
    counted = (volumes > 0) & (signed_distance < LONGEST_DISTANCE)
    entries = (
        np.ceil((signed_distance[counted] + LONGEST_DISTANCE) / DISTANCE_STEP)
        .astype(np.intp)
        .clip(0, DISTANCES.size - 1)
    )
    return np.cumsum(np.bincount(entries, volumes[counted], DISTANCES.size))
