"""The order in which the cells of a box become visible as an outline advances or draws back.

A cell's *depth* is how far the outline must advance before the cell is visible, in mm of travel through white matter.
It is negative inside the outline. Its *reach* is the tumour's equivalent radius at that moment.
"""

import functools
from dataclasses import dataclass

import numpy as np

from feglio.arrays import Array
from feglio.model.front import TYPICAL_AGE, Front
from feglio.model.logistic import soft_logit
from feglio.model.size import equivalent_radius
from feglio.model.travel import Terrain

DEEPEST = 400.0  # mm of travel: farther than any cell of a brain lies from an outline
STEP = 0.02  # mm of depth between two entries of a table, which changes a volume by under 1%
DEPTHS = np.arange(-DEEPEST, DEEPEST + STEP / 2, STEP)
TRUSTED = 1e-4  # the least concentration that stands clear of the mesh's ripples
TAIL = 25  # infiltration lengths beyond which a front holds nothing that single precision could add to the rest


@dataclass(frozen=True)
class Reach:
    """A reach is a map of concentrations that is visible from `level` up, with the depth of each of its cells."""

    cells: Array
    level: float
    length: float
    """This is the infiltration length in white matter, in mm."""
    depth: Array

    @classmethod
    def of(cls, cells: Array, level: float, length: float, terrain: Terrain, arrival: Array | None = None) -> "Reach":
        """Take the depths from the travel distance, in the order of any `arrival` times of the growth model."""
        height = soft_logit(cells) - float(soft_logit(level))
        depth = terrain.distance(height, np.ones(cells.shape, bool), DEEPEST)
        depth[~terrain.brain] = DEEPEST
        depth -= np.float32(0.1 * length) * np.maximum(cells - np.float32(level), 0)  # the denser of two lies deeper
        if arrival is not None and (arrived := np.isfinite(arrival) & (depth > 0) & (depth < DEEPEST)).any():
            near = np.flatnonzero((depth > 0) & (depth <= depth[arrived].max()))
            distances = depth.flat[near]
            turn = np.where(arrived.flat[near], arrival.flat[near] - arrival[arrived].max(), distances)
            depth.flat[near[np.argsort(turn)]] = np.sort(distances)
        return cls(cells, level, length, depth)

    def advanced(self, advance: Array | float) -> Array:
        """Return the map once the outline has advanced by so many mm of depth, everywhere or in each cell.

        It is a plane front along the depth. What the map has beyond such a front fades as the outline nears each cell,
        so an advance of 0 gives the map itself, and a larger advance never gives less.
        """
        ahead = self.depth - np.asarray(advance, np.float32)
        near = (ahead < TAIL * self.length) & (self.depth < DEEPEST)
        ahead, depth = ahead[near], self.depth[near]
        kept = np.clip(ahead / np.where(depth == 0, 1, depth), 0, 1)
        cells = np.zeros(self.depth.shape, np.float32)
        cells[near] = self._front.concentration(ahead / np.float32(self.length) + kept * self._beyond_a_front[near])
        return cells

    @functools.cached_property
    def _front(self) -> Front:
        return Front(self.level, TYPICAL_AGE)

    @functools.cached_property
    def _beyond_a_front(self) -> Array:
        """Return how much farther out each cell's concentration puts it than its depth does,
        in infiltration lengths.
        """
        beyond, known = np.zeros(self.depth.shape, np.float32), self.cells > TRUSTED
        beyond[known] = self._front.places(self.cells[known].clip(max=1 - 1e-6)) - self.depth[known] / self.length
        return beyond


def volumes_within(depth: Array, volumes: Array) -> Array:
    """Return for each of `DEPTHS` the sum of the `volumes` of the cells that lie no deeper."""
    counted = (volumes > 0) & (depth < DEEPEST)
    entries = np.ceil((depth[counted] + DEEPEST) / STEP).astype(np.intp).clip(0)
    return np.cumsum(np.bincount(entries, volumes[counted], DEPTHS.size))


class Ruler:
    """A ruler converts between the depth that an outline has advanced by, and the equivalent
    radius that it then has.
    """

    def __init__(self, depth: Array, volumes: Array, dimension: int) -> None:
        self.radii = equivalent_radius(volumes_within(depth, volumes), dimension)
        """These are the radii at each of `DEPTHS`, in mm."""
        rises = np.flatnonzero(np.diff(self.radii, prepend=0) > 0)
        self._rises = np.append(max(rises[0] - 1, 0), rises) if rises.size else np.zeros(1, int)

    def advance(self, radius: Array | float) -> Array:
        """Return the advance that gives each radius."""
        return self.look_up(DEPTHS, radius)

    def look_up(self, table: Array, radius: Array | float) -> Array:
        """Return the entry for each radius from a table over `DEPTHS`."""
        return np.interp(radius, self.radii[self._rises], table[self._rises])
