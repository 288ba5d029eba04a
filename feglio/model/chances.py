"""The chance that a cell shows tumour on a day, or holds over 1%, given its depth and the course's likely radii.

Real outlines depart from any forecast by far more than a normal error allows, so each error here is Student's t with
three degrees of freedom.
"""

import math
from collections.abc import Sequence

import numpy as np

from feglio.arrays import Array
from feglio.model.front import TYPICAL_AGE, Front
from feglio.model.rates import MARGIN_CUTOFF
from feglio.model.reach import DEPTHS, STEP, Ruler
from feglio.model.uncertainty import STRETCHES, heavy_tailed

CENTILES = (np.arange(19) + 0.5) / 19  # of the radius, over which a chance is averaged
COARSER = 5  # times the step of a ruler's table: a chance changes over millimetres
# A part of the outline strays from the whole by an outline's own error, and by this share of how far the whole may have
# moved. On six glioblastomas' recurrences, half of the advance served.
LOCAL_SHARE = 0.5


def chance_tables(
    radii: Array, ruler: Ruler, outline_error: float, level: float, length: float, length_spread: float
) -> tuple[Array, Array]:
    """Return the chance of visible tumour, and that of over 1%, at each of a row of depths.

    `radii` are the course's likely ones on the day. The tail has that infiltration `length`, give or take the
    `length_spread` of its logarithm, and what has once been visible keeps its cells.
    """
    depths, reach = DEPTHS[::COARSER], ruler.radii[::COARSER]
    start, likely = reach[depths.size // 2], np.quantile(radii, CENTILES)[:, None]
    scale = outline_error + LOCAL_SHARE * math.sqrt(np.mean((likely - start) ** 2))
    # Far out a radius hardly grows with the depth, as the brain is used up. The chance must go on falling there.
    reach = np.maximum(reach, np.where(depths > 0, start + depths / 3, 0))
    visible, ever = (heavy_tailed((each - reach) / scale).mean(axis=0) for each in (likely, np.maximum(likely, start)))
    tails = length * Front(level, TYPICAL_AGE).place(MARGIN_CUTOFF) * np.exp(length_spread * STRETCHES)
    return visible, np.mean([np.interp(depths - max(tail, 0), depths, ever) for tail in tails], axis=0)


def look_up(tables: Sequence[Array], level: Array | float, depth: Array) -> Array:
    """Return each cell's entry from tables over depths, one for each level of dose."""
    place = (depth - np.float32(DEPTHS[0])).clip(0) / np.float32(COARSER * STEP)
    stack = np.pad(np.array(tables, np.float32), [(0, 1), (0, 2)], "edge")
    row, column = np.asarray(level).astype(np.intp), place.astype(np.intp)
    up, across = np.asarray(level - row, np.float32), place - column.astype(np.float32)

    def along(row: Array) -> Array:
        return stack[row, column] * (1 - across) + stack[row, column + 1] * across

    return along(row) if len(tables) == 1 else along(row) * (1 - up) + along(row + 1) * up


def chance_of_margin(cells: Array, level: float, length_spread: float) -> Array:
    """Return the chance that each cell holds over 1%, were the tail of a map longer or shorter than it is."""
    chance, tail = (cells >= level).astype(np.float32), (cells > 0) & (cells < level)
    if level > MARGIN_CUTOFF:
        needed = np.log(np.float32(level) / cells[tail].clip(1e-30)) / np.float32(math.log(level / MARGIN_CUTOFF))
        chance[tail] = heavy_tailed(-np.log(needed.clip(1e-6)) / np.float32(length_spread))
    return chance
