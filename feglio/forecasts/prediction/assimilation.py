"""Data assimilation by front morphing: a scan corrects the model's tumour, at the scales that the fit leaves out.

    d' = d_model + g w(g),    g = d_scan - d_model,    w = (1 - 1 / (2 + (g / e)^2)) g^2 / (g^2 + (VOXEL_GAP h)^2)
    c' = c + (F' - F) (1 - c) / (1 - F)  in an advance,        c' = c F' / F  in a retreat

d_model and d_scan are a cell's signed distances from the two outlines, e an outline's error, and h the cells' width,
all in mm. F and F' are a plane front's concentrations at d_model and d', and c and c' the model's before and after. So
outlines within e of each other meet halfway, and beyond that the scan is right, be it by a finger, a hole or an island.
A Wiener filter of any measured values then corrects what is left.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import scipy.ndimage
import scipy.special

from feglio.arrays import Array, bounding_window, ratio
from feglio.pde.model.front import TYPICAL_AGE, Front
from feglio.pde.model.logistic import flow, soft_logit
from feglio.pde.model.observation import Observation
from feglio.pde.model.rates import LEFT_BEHIND, MARGIN_CUTOFF
from feglio.pde.model.travel import Terrain, outline_height
from feglio.runtime.parallel import map_over_ranks
from feglio.runtime.petsc import MPI
from feglio.runtime.slabs import by_slabs

FRONT_EXTENT = 7.0  # infiltration lengths: farther from both outlines, a front has nothing left to move
VOXEL_GAP = 0.35  # of a cell: smaller gaps between two outlines are the voxels' doing
SIDE_MARGIN = 0.05  # infiltration lengths by which a corrected cell stays on its own side of an outline
THINNEST = 1.5  # times the detection threshold: the least that lies behind a front which can still be seen
KEPT_MARGIN = 1.1  # times the margin's cutoff: a retreat leaves a cell of the margin clearly inside the margin
LEAST_CORE_GAP = 1 / 3  # of a front's own distance between two levels: a far core is approached no closer
LEAST_LOGISTIC_SLOPE = 0.1  # a floor under c (1 - c), which turns a change in c into one in the logit
VALUE_BLUR = 1.5  # mm: finer than any smooth field, and wide enough to average noise


@dataclass(frozen=True)
class Assimilation:
    """The correction of maps by scans whose outlines err by `outline_error` mm. The ranks of `comm` share the work."""

    terrain: Terrain
    length: float
    """The infiltration length in white matter, in mm."""
    outline_error: float
    comm: MPI.Intracomm
    once_seen: Array | None = None
    """The cells in which earlier scans showed tumour, if a course has said how many cells were lost.

    A scan then removes only cells that the scan could have seen.
    """

    def corrected(self, cells: Array, scan: Observation) -> Array:
        """Return the concentration in each cell, given the model's."""
        cells = self._moved_to_outlines(cells, scan)
        return cells if scan.values is None else self._moved_to_values(cells, scan.values)

    def laid(self, scan: Observation) -> Array:
        """Return a map from the scan alone: a plane front along its outline, moved to any inner outlines and values."""
        height = outline_height(scan.levels[scan.threshold], scan.known & self.terrain.brain, noisy=scan.censored)
        cells = self._front_along(
            self.terrain.distance(height, scan.known, FRONT_EXTENT * self._resolved_length), scan.threshold
        )
        return self.corrected(cells, scan) if len(scan.levels) > 1 or scan.values is not None else cells

    def around_cavity(self, cavity: Array, level: float) -> Array:
        """Return a plane front that would be visible from a cavity's wall inward."""
        terrain, width = self.terrain, min(self.terrain.box.spacing)
        distance = terrain.distance_from(
            scipy.ndimage.binary_dilation(cavity).astype(np.float32), FRONT_EXTENT * self._resolved_length
        )
        return self._front_along(np.maximum(distance + width, width / 2), level)

    def _front_along(self, distance: Array, level: float) -> Array:
        length = self._resolved_length
        cells, near = (
            np.zeros(distance.shape, np.float32),
            self.terrain.brain & (distance < np.float32(FRONT_EXTENT * length)),
        )
        cells[near] = Front(level, TYPICAL_AGE).on_cells(distance[near] / length)
        return cells

    @property
    def _resolved_length(self) -> float:
        return max(self.length, max(self.terrain.box.spacing) / 2)

    def _capacity(self, cells: Array, scan: Observation) -> float:
        """Return the concentration behind the front: 1, unless a course has thinned a tumour that shows no core."""
        outer, *inner = scan.levels
        if (
            self.once_seen is None
            or scan.values is not None
            or any((scan.levels[level] >= 0.5).any() for level in inner)
        ):
            return 1.0
        visible = cells[cells >= outer]
        return min(max(2 * float(np.median(visible)) - outer if visible.size else 0, THINNEST * outer), 1)

    def _moved_to_outlines(self, cells: Array, scan: Observation) -> Array:
        terrain, capacity = self.terrain, self._capacity(cells, scan)
        levels = [level for level in scan.levels if level < capacity]
        usable = scan.known & terrain.brain
        cell_width = max(terrain.box.spacing)
        length = self._resolved_length
        limit = FRONT_EXTENT * length

        def distance(which: tuple[bool, float]) -> Array:
            of_scan, level = which
            if of_scan:
                height = outline_height(scan.levels[level], usable, noisy=scan.censored)
            else:
                height = _height_above(cells, level)
            return terrain.distance(height, scan.known, limit)

        def is_near(seen: Array, modelled: Array) -> Array:
            return (seen != modelled) | (np.abs(seen) < limit)

        distances = map_over_ranks(self.comm, distance, list(itertools.product((True, False), levels)))
        pairs = zip(distances, distances[len(levels) :])
        near = terrain.brain & np.any([by_slabs(is_near, *pair) for pair in pairs], axis=0)
        seen, modelled = np.split(np.array([field[near] for field in distances]), 2)

        gap = seen - modelled
        trust = 1 - 1 / (2 + (gap / self.outline_error) ** 2)
        blended = modelled + gap * trust * gap**2 / (gap**2 + (VOXEL_GAP * cell_width) ** 2)

        front = Front(levels[0] / capacity, TYPICAL_AGE)
        places = [0.0, *(front.place(level / capacity) for level in levels[1:])]
        before, after = (capacity * front.on_cells(_place(each / length, places)) for each in (modelled, blended))
        # An advance adds cells and a retreat scales them, so that neither magnifies the far tail's errors.
        old = cells[near]
        added = (after - before) * ratio((capacity - old).clip(0), capacity - before)
        new = np.where(after > before, old + added, old * ratio(after, before))
        if scan.values is not None:
            # Across sharp fibres a voxel is a long way, so a ridge that the model has barely above the level would be
            # razed. With measured values the model is that close, and no cell need move more than the worst one must.
            wrong = usable[near] & ((seen[0] < 0) != (modelled[0] < 0))
            most = np.abs(soft_logit(old[wrong]) - scipy.special.logit(levels[0])).max(initial=0)
            new = new.clip(*(flow(old, np.exp(side * most))[0] for side in (-1, 1)))
        elif self.once_seen is not None:
            # The tail draws back as far as an outline may err, but not where tumour was, nor out of the margin.
            kept = np.maximum(
                old * math.exp(-self.outline_error / length), np.minimum(old, KEPT_MARGIN * MARGIN_CUTOFF)
            )
            new = np.maximum(new, np.minimum(np.where(self.once_seen[near], old, kept), LEFT_BEHIND * levels[0]))
        for place, distance in zip(places, blended):
            bound = capacity * front.on_cells(place + SIDE_MARGIN * np.tanh(distance / cell_width))
            new = np.where(usable[near], np.where(distance < 0, np.maximum(new, bound), np.minimum(new, bound)), new)
        result = cells.copy()
        result[near] = new.clip(0, 1)
        return result

    def _moved_to_values(self, cells: Array, values: Array) -> Array:
        """Correct the cells by a Wiener filter: the smoothed residual, times the share of its power that is no white
        noise.
        """
        measured = np.isfinite(values) & self.terrain.brain
        if not measured.any():
            return cells
        width = VALUE_BLUR / np.array(self.terrain.box.spacing)
        residual = np.where(measured, values - cells, 0)

        def rough_and_smooth(field: Array) -> tuple[float, float]:
            smooth = scipy.ndimage.gaussian_filter(field, width, output=np.float32)
            return float(np.mean((field - smooth)[measured] ** 2)), float(np.mean(smooth[measured] ** 2))

        rough, smooth = rough_and_smooth(residual)
        white_rough, white_smooth = rough_and_smooth(measured * np.random.default_rng(0).standard_normal(cells.shape))
        gain = max(1 - rough * white_smooth / white_rough / max(smooth, 1e-30), 0)
        # In the logit, so that the correction fades with the tail and cannot push it below 0.
        change = (
            gain
            * scipy.ndimage.gaussian_filter(residual, width, output=np.float32)
            / np.maximum(cells * (1 - cells), LEAST_LOGISTIC_SLOPE)
        )
        return (scipy.special.expit(scipy.special.logit(cells.clip(0, 1)) + change)).astype(cells.dtype)


def _height_above(cells: Array, level: float) -> Array:
    """Return the logit's excess over that of a level, out to the first cells below the level, and -1 beyond."""
    height = np.full(cells.shape, -1, cells.dtype)
    if (reached := cells >= level).any():
        window = bounding_window(reached, 2)
        height[window] = soft_logit(cells[window]) - float(soft_logit(level))
    return height


def _place(distances: Array, places: list[float]) -> Array:
    """Return each cell's z on a front, from the cell's `distances` to nested outlines that lie at the `places` in z.

    Between two outlines the front is squeezed to fit. Between two that lie too far apart, the front levels off short of
    the inner one.
    """
    place = distances[0]
    for outer, inner, outer_place, inner_place in zip(distances, distances[1:], places, places[1:]):
        gap = outer_place - inner_place
        inside = np.maximum(-outer, 0)
        left = np.minimum(inner, np.maximum(gap - inside, LEAST_CORE_GAP * gap))
        between = outer_place - gap * ratio(inside, inside + left)
        place = np.where(outer < 0, np.where(inner > 0, between, inner_place + inner), place)
    return place
