"""Marginalisation over two unknowns of a map: the length of the invisible tail, and the shift of the tissue.

    ln L ~ ln L_0 + s t_3,        shift ~ (1 - WIDE_SHARE) N(0, SHIFT^2 I) + WIDE_SHARE N(0, WIDE_SHIFT^2 I)

L is the infiltration length in mm, L_0 the median, s the scale, and t_3 Student's t with three degrees of freedom. A
mean over shifts is a Gaussian blur.
"""

import math

import numpy as np
import scipy

from feglio.arrays import Array
from feglio.pde.model.box import Box
from feglio.pde.model.rates import LENGTH_SPREAD

# The middles of equally likely classes of Student's t with three degrees of freedom. The outermost are twentieths.
STRETCHES = scipy.special.stdtrit(3, (np.arange(20) + 0.5) / 20)
LEAST_LENGTH_SPREAD = 0.15  # of the logarithm: the error of a length that two outlines fix, on simulated tumours
# In mm. Surgery, mass effect and registration shift tissue by a few millimetres, and now and then by a centimetre.
SHIFT, WIDE_SHIFT, WIDE_SHARE = 4.0, 10.0, 0.2
MOVED = 0.25  # the chance that the tissue at a voxel has been shifted by the next scan. It is a judgement


def heavy_tailed(value: Array) -> Array:
    """Return the chance that Student's t with three degrees of freedom lies below each value."""
    x = value / math.sqrt(3)
    return np.clip(0.5 + (x / (1 + x * x) + np.arctan(x)) / math.pi, 0, 1)


def length_spread(from_prior: float) -> float:
    """Return the scale of the log infiltration length, if scans left that share of its prior's variance."""
    return math.hypot(LENGTH_SPREAD * math.sqrt(from_prior), LEAST_LENGTH_SPREAD)


def average_over_shifts(values: Array, box: Box, width: float = SHIFT) -> Array:
    """Return the mean of a field over normal shifts of that `width` in mm."""
    return scipy.ndimage.gaussian_filter(values, width / np.array(box.spacing), truncate=3, output=np.float32)


def average_over_wide_shifts(values: Array, box: Box) -> Array:
    """Return the mean of a field over shifts of which a few are wide."""
    return (1 - WIDE_SHARE) * average_over_shifts(values, box) + WIDE_SHARE * average_over_shifts(
        values, box, WIDE_SHIFT
    )


def room_to_move(tissue: Array, box: Box) -> Array:
    """Return the cells that tissue may move into: the tissue, its hollows, and all within a wide shift."""
    return tissue | (average_over_shifts(tissue, box, WIDE_SHIFT) > 0.16)  # 1 sigma beyond a flat surface


def fill_brain(tissue: Array, box: Box) -> Array:
    """Return the tissue with its sulci and its ventricles, and nothing beyond its surface."""
    return scipy.ndimage.binary_fill_holes(tissue | (average_over_shifts(tissue, box) > 0.4))
