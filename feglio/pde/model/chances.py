"""Exceedance probabilities: the chance that a cell shows tumour on a day, or holds over 1%.

    P_visible(d) = mean_j T3((r_j - R(d)) / s),    s = outline_error + LOCAL_SHARE rms_j(r_j - r_start)

d is the cell's signed distance from the outline, and R(d) the equivalent radius of all cells within d. r_j are
quantiles of the course's radius on the day, and r_start is the last outline's radius. All are in mm. T3 is the
distribution function of Student's t with three degrees of freedom, since real outlines depart from any forecast by far
more than a normal error allows. The chance of over 1% is P_visible(d - tail), averaged over the tail's length.
"""

import math

import numpy as np

from feglio.arrays import Array
from feglio.pde.model.rates import MARGIN_CUTOFF
from feglio.pde.model.signed_distance import DISTANCES
from feglio.pde.model.uncertainty import STRETCHES, heavy_tailed

CENTILES = (np.arange(19) + 0.5) / 19  # of the radius, over which a chance is averaged
# A part of the outline strays from the whole by an outline's own error, and by this share of how far the whole may have
# moved. On three glioblastomas' recurrences, half of the advance served.
LOCAL_SHARE = 0.5
LEAST_RADIAL_GAIN = 1 / 3  # mm of radius for each mm of travel: about that of a front in grey matter


def chance_tables(
    radii: Array, start: float, enclosed_radii: Array, outline_error: float, tail: float, length_spread: float
) -> tuple[Array, Array]:
    """Return the chance of visible tumour, and the chance of over 1%, at each of `DISTANCES`.

    `radii` are samples of r, `start` is r_start, and `enclosed_radii` is R. The concentration falls to 1% within the
    `tail` in mm, whose logarithm has the scale `length_spread`. Tissue that was visible keeps its cells.
    """
    own, likely = enclosed_radii[DISTANCES.size // 2], np.quantile(radii, CENTILES)[:, None]
    scale = outline_error + LOCAL_SHARE * math.sqrt(np.mean((likely - start) ** 2))
    likely = likely + own - np.median(likely)  # the map is the median
    # Far out a radius hardly grows with the distance, as the brain is used up. The chance must go on falling there.
    enclosed_radii = np.maximum(enclosed_radii, np.where(DISTANCES > 0, own + LEAST_RADIAL_GAIN * DISTANCES, 0))
    visible, ever = (
        heavy_tailed((each - enclosed_radii) / scale).mean(axis=0)
        for each in (likely, np.maximum(likely, min(start, own)))
    )
    tails = max(tail, 0) * np.exp(length_spread * STRETCHES)
    return visible, np.mean([np.interp(DISTANCES - each, DISTANCES, ever) for each in tails], axis=0)


def chance_of_margin(cells: Array, level: float, length_spread: float) -> Array:
    """Return the chance that each cell of a map holds over 1%, as the length of the map's tail varies.

    A cell of concentration c needs the tail stretched by ln(level / c) / ln(level / 0.01).
    """
    chance, tail = (cells >= level).astype(np.float32), (cells > 0) & (cells < level)
    if level > MARGIN_CUTOFF:
        needed = np.log(np.float32(level) / cells[tail].clip(1e-30)) / np.float32(math.log(level / MARGIN_CUTOFF))
        chance[tail] = heavy_tailed(-np.log(needed.clip(1e-6)) / np.float32(length_spread))
    return chance
