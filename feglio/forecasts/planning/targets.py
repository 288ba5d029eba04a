"""Clinical target volumes around the visible tumour: a uniform margin, and level sets of the model's maps.

    uniform = {distance <= width},    same volume = {risk >= r},    coverage = {nearness >= n},    isoline = {c >= c_0}

The distance from the centre is in mm, and c is the concentration. r gives the uniform target's volume, and n a given
share of the invisible cells.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from feglio.arrays import Array, bounding_window, dilate
from feglio.forecasts.planning.tidying import tidy_target
from feglio.pde.model.box import Box
from feglio.pde.model.nearness import DISTANCE_TOLERANCE, measure_distance
from feglio.pde.model.rates import MARGIN_CUTOFF
from feglio.pde.model.travel import Terrain
from feglio.runtime.threads import map_in_threads

CURVE_WIDTHS = np.arange(0.0, 26)  # mm: up to the widest margin that a guideline has advised


@dataclass(frozen=True)
class Targets:
    """The cutter of targets. Each target is the `centre`, around which the margin is drawn, and some more brain."""

    risk: Array
    centre: Array
    visible: Array
    """The visible tumour, with any cavity. All other cells are the invisible ones."""
    brain: Array
    spared: Array
    """The voxels that no target may hold."""
    edges: Array
    """A voxel's edges in the world, one a column."""
    barriers: bool = False
    """Whether the width is measured along paths inside the brain."""
    wall: Array | np.bool_ = np.False_
    """The voxels of the brain that no such path crosses."""
    nearness: Array | None = None
    """A rank of the voxels by their invisible cells, where the risk ranks otherwise."""

    @functools.cached_property
    def around(self) -> Array:
        """Return the brain that a target may add."""
        return self.brain & ~self.centre & ~self.spared

    def _straight(self, width: float) -> Array:
        """Return the straight distance from the centre in mm, wherever that is within `width`."""
        lengths = np.linalg.norm(self.edges, axis=0)
        if np.allclose(self.edges.T @ self.edges / np.outer(lengths, lengths), np.eye(3), atol=1e-3):
            return measure_distance(self.centre, lengths, width)
        from scipy.spatial import KDTree

        surface = self.centre & dilate(~self.centre)
        distance = np.zeros(self.centre.shape)
        distance[self.around] = KDTree(np.argwhere(surface) @ self.edges.T).query(
            np.argwhere(self.around) @ self.edges.T
        )[0]
        return distance

    def _detour(self, width: float) -> Array:
        """Return how much longer the path from the centre is inside the brain than straight, wherever that is within
        `width`.

        Both are marched alike, so the method's own error cancels, and open tissue keeps the exact straight distance.
        """
        box = Box((0.0,) * 3, tuple(np.linalg.norm(self.edges, axis=0).tolist()), self.centre.shape)
        everywhere = np.ones(box.shape, bool)
        height = self.centre - np.float32(0.5)

        def march(brain: Array) -> Array:
            return Terrain(box, everywhere[None].astype(np.float32), brain).distance(
                height, everywhere, 1.5 * width + 5
            )

        inside, straight = map_in_threads(march, ((self.brain & ~self.wall) | self.centre, everywhere))
        return np.where(self.wall & ~self.centre, np.inf, np.maximum(inside - straight, 0))

    def _path_within(self, width: float) -> Array:
        return self._straight(width) + self._detour(width) if self.barriers else self._straight(width)

    @functools.cached_property
    def _path(self) -> Array:
        return self._path_within(CURVE_WIDTHS[-1])

    def uniform(self, width: float) -> Array:
        """Return the centre, and the brain within `width` mm."""
        path = self._path_within(width) if width > CURVE_WIDTHS[-1] else self._path
        return self._tidied(self.centre | (self.around & (path <= width + DISTANCE_TOLERANCE)))

    def of_volume(self, voxels: int) -> Array:
        """Return the centre with the voxels of highest risk, so many in all but for what tidying changes."""
        wanted = voxels - int(np.count_nonzero(self.centre & ~self.spared))
        target = self._first(self.ranked, wanted, self.centre)
        excess = int(np.count_nonzero(target)) - voxels
        return self._first(self.ranked, wanted - excess, self.centre) if abs(excess) > voxels / 1000 else target

    def of_coverage(self, share: float, tails: Sequence[Array]) -> Array:
        """Return the visible tumour with the fewest of the nearest voxels that hold that share of each tail."""
        needed, ranked = 0, self.ranked if self.nearness is None else self._ranked_by(self.nearness)
        for cells in (self._invisible(tail) for tail in tails):
            held = np.cumsum(cells.take(ranked), dtype=float)
            if held.size and held[-1]:  # what an organ spares cannot be held, so the share is of the rest
                needed = max(needed, int(np.searchsorted(held, share * held[-1])) + 1)
        return self._first(ranked, needed, self.centre | self.visible)

    def of_isoline(self, cells: Array, level: float) -> Array:
        """Return the visible tumour, and all that reaches that concentration."""
        return (self.visible | self.centre | (cells >= level)) & ~self.spared

    def coverage(self, target: Array, cells: Array) -> float:
        """Return the share of the invisible cells that lie in a target."""
        total = (cells := self._invisible(cells)).sum(dtype=float)
        return float(cells[target].sum(dtype=float) / total) if total else 1.0

    def curve(self, cells: Array) -> dict[str, Array]:
        """Return for each width the voxels of the uniform margin, its coverage, and that of as many of highest risk."""
        cells, path = self._invisible(cells), self._path[self.around]
        steps, total = np.searchsorted(CURVE_WIDTHS + DISTANCE_TOLERANCE, path), cells.sum(dtype=float)
        counts, uniform = (
            np.cumsum(np.bincount(steps, weights, CURVE_WIDTHS.size + 1))[:-1] for weights in (None, cells[self.around])
        )
        model = np.append(0, np.cumsum(cells.take(self.ranked), dtype=float))[counts]
        shares = {"uniform": uniform, "model": model}
        shares = {name: held / total if total else np.ones(held.size) for name, held in shares.items()}
        return {"width": CURVE_WIDTHS, "voxels": counts + np.count_nonzero(self.centre & ~self.spared)} | shares

    def halving_distance(self, cells: Array, level: float) -> float | None:
        """Return the mm in which the cells of the invisible margin halve, on average along the way from the outline."""
        margin = self.brain & ~self.visible & (cells > MARGIN_CUTOFF) & (cells < level)
        if not margin.any() or not self.visible.any():
            return None
        lengths = np.linalg.norm(self.edges, axis=0)
        window = bounding_window(margin | self.visible)
        distances = measure_distance(self.visible[window], lengths, CURVE_WIDTHS[-1])[margin[window]]
        beyond_the_edge = np.minimum(distances, CURVE_WIDTHS[-1]) - lengths.min() / 2
        return float(beyond_the_edge.sum(dtype=float) / np.log2(level / cells[margin]).sum(dtype=float))

    @functools.cached_property
    def ranked(self) -> Array:
        """Return the flat indices of the voxels that a target may add, from the highest risk down."""
        return self._ranked_by(self.risk)

    def _ranked_by(self, values: Array) -> Array:
        candidates = np.flatnonzero(self.around)
        return candidates[np.argsort(-values.ravel()[candidates])]

    def _invisible(self, cells: Array) -> Array:
        return cells * (self.brain & ~self.visible)

    def _first(self, ranked: Array, voxels: int, held: Array) -> Array:
        target = held.copy()
        target.put(ranked[: max(voxels, 0)], True)
        return self._tidied(target, held)

    def _tidied(self, target: Array, held: Array | None = None) -> Array:
        held = self.centre if held is None else held
        return tidy_target(target & ~self.spared, held, self.spared, np.linalg.norm(self.edges, axis=0))
