"""A Cartesian grid of equal cells, in mm along the mesh's own axes.

x_i = corner + (i + 1/2) spacing    is the centre of cell i
"""

import math
from dataclasses import dataclass

import numpy as np

from feglio.arrays import Array, Window
from feglio.pde.model.size import radius_of


@dataclass(frozen=True)
class Box:
    """A grid of equal cells above the lowest `corner`. A field on the grid has the `shape`, of two axes or three."""

    corner: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]

    @property
    def dimension(self) -> int:
        return len(self.shape)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def cell_volume(self) -> float:
        """Return a cell's volume in mm3, or mm2 for a slice."""
        return math.prod(self.spacing)

    def radius(self, cells: Array) -> float:
        """Return the radius of a ball as large as these cells, in mm."""
        return radius_of(cells, self.cell_volume, self.dimension)

    def describe(self) -> str:
        return f"{' x '.join(map(str, self.shape))} cells of {' x '.join(f'{h:.3g}' for h in self.spacing)} mm"

    def centres(self) -> tuple[Array, ...]:
        """Return the coordinates of the cell centres along each axis."""
        return tuple(x + h * (np.arange(n) + 0.5) for x, h, n in zip(self.corner, self.spacing, self.shape))

    def position(self, index: Array) -> Array:
        """Return the points, one a row, at these cell indices; whole indices are cell centres."""
        return np.array(self.corner) + (index + 0.5) * np.array(self.spacing)

    def index(self, position: Array) -> Array:
        """Return the inverse of `position`."""
        return (position - np.array(self.corner)) / np.array(self.spacing) - 0.5

    def coarsened(self, factor: int) -> "Box":
        """Return cells `factor` times as wide, from the same corner; the last ones may overhang."""
        return Box(self.corner, tuple(h * factor for h in self.spacing), tuple(-(-n // factor) for n in self.shape))

    def refined(self, factor: int) -> "Box":
        """Return the same box, with each cell split so many times along each axis."""
        return Box(self.corner, tuple(h / factor for h in self.spacing), tuple(n * factor for n in self.shape))

    def window(self, low: Array, high: Array) -> Window:
        """Return the cells that touch the region from `low` to `high`."""
        first = np.clip(np.floor(self.index(low) + 0.5 + 1e-3), 0, self.shape).astype(int)
        last = np.clip(np.ceil(self.index(high) + 0.5 - 1e-3), first, self.shape).astype(int)
        return tuple(slice(int(a), int(b)) for a, b in zip(first, last))

    def part(self, window: Window) -> "Box":
        corner = tuple(x + h * cut.start for x, h, cut in zip(self.corner, self.spacing, window))
        return Box(corner, self.spacing, tuple(cut.stop - cut.start for cut in window))

    def bounds(self) -> tuple[Array, Array]:
        """Return the lowest and the highest corner."""
        return np.array(self.corner), np.array(self.corner) + np.multiply(self.spacing, self.shape)
