"""The equivalent radius of a tumour: that of a ball with the same volume.

    V = 4/3 pi r^3,    or for a single slice    V = pi r^2

r is in mm. V is in mm3 or mm2, and users read mL or mm2.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from feglio.arrays import Array

UNIT_NAMES = {3: "mL", 2: "mm2"}  # by dimension
UNIT_VOLUMES = {3: 1000, 2: 1}  # of those units, in mm3 or mm2
_UNIT_BALLS = {3: 4 / 3 * math.pi, 2: math.pi}


def ball_volume(radius: Any, dimension: int) -> Any:
    """Return a ball's volume in mm3."""
    return math.prod([radius] * dimension, start=_UNIT_BALLS[dimension])  # NumPy's powers are slow.


def equivalent_radius(volume: Any, dimension: int) -> Any:
    """Return the inverse of `ball_volume`."""
    return (volume / _UNIT_BALLS[dimension]) ** (1 / dimension)


def radius_of(mask: Array, cell_volume: float, dimension: int) -> float:
    """Return the equivalent radius of the cells in a mask."""
    return float(equivalent_radius(np.count_nonzero(mask) * cell_volume, dimension))


def radial_speed(days: Sequence[float], radii: Sequence[float]) -> float:
    """Return the radius's growth in mm a day, by least squares."""
    since = np.subtract(days, np.mean(days))
    return float(since @ radii / (since @ since))
