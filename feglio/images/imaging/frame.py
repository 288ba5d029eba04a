"""The mesh's own axes: those of the first scan, turned and flipped to lie nearest to right, anterior, superior."""

from dataclasses import dataclass

import nibabel as nib
import numpy as np

from feglio.arrays import Array
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Grid, Volume
from feglio.pde.model.box import Box
from feglio.runtime.ranks import ALONE
from feglio.runtime.slabs import Sharing

NATURAL_SPACINGS = (0.7, 2.5)  # mm: finer voxels are merged and thicker ones split, unless a resolution is given


@dataclass(frozen=True)
class Frame:
    """A frame is the mesh's axes in the world.

    How a file orders its voxels leaves no trace here, so it cannot change a result.
    """

    axes: Array
    """Orthonormal world directions, one a column. In 2D the last is across the slice."""
    origin: Array
    """The scan's lowest corner."""
    voxel_size: Array
    dimension: int
    nearest_axes: tuple[int, ...]
    """The world axes that the mesh's axes lie nearest to."""

    @classmethod
    def of(cls, scan: Grid) -> "Frame":
        nearest = nib.io_orientation(scan.affine)
        order = sorted(range(3), key=lambda axis: (scan.shape[axis] == 1, nearest[axis, 0]))
        corner = np.where(nearest[:, 1] > 0, 0, scan.shape) - 0.5
        axes = (scan.axes * nearest[:, 1])[:, order]
        dimension = sum(n > 1 for n in scan.shape)
        origin = nib.affines.apply_affine(scan.affine, corner)
        return cls(axes, origin, scan.voxel_size[order], dimension, tuple(int(nearest[axis, 0]) for axis in order))

    @property
    def directions(self) -> Array:
        """Return the mesh axes in the world, one a row."""
        return self.axes[:, : self.dimension].T

    @property
    def letters(self) -> str:
        """Return the one of R, A and S that each axis points to."""
        return "".join("RAS"[axis] for axis in self.nearest_axes)

    def spacing(self, resolution: float | None) -> tuple[float, ...]:
        """Return the widths of the mesh's cells in mm: the `resolution`, or else whole multiples or parts of the scan's
        voxels.
        """
        sizes = self.voxel_size[: self.dimension]
        if resolution is not None:
            return (resolution,) * self.dimension
        finest, coarsest = NATURAL_SPACINGS
        natural = sizes * np.ceil(finest / sizes - 1e-4) / np.ceil(sizes / coarsest - 1e-4)
        return tuple(float(f"{size:.6g}") for size in natural)  # headers round to single precision

    def bounds(self, world: Array) -> tuple[Array, Array]:
        """Return the lowest and highest mesh coordinates among world points, one a row."""
        points = (world - self.origin) @ self.directions.T
        return points.min(axis=0), points.max(axis=0)

    def corners(self, low: Array, high: Array) -> Array:
        """Return the world points at two corners in mesh coordinates: the inverse of `bounds`."""
        return self.origin + np.array([low, high]) @ self.directions

    def grid(self, box: Box) -> Grid:
        """Return a box's cells as voxels in the world."""
        spacing = np.array([*box.spacing, self.voxel_size[2]][:3])
        first = np.array([*box.corner, 0][:3]) + spacing / 2
        return Grid(nib.affines.from_matvec(self.axes * spacing, self.origin + self.axes @ first), (*box.shape, 1)[:3])

    def onto(self, box: Box, volume: Volume, comm: Sharing = ALONE) -> Array:
        """Return a volume's values on the cells of a box."""
        return resample(volume, self.grid(box), comm).reshape(volume.values.shape[:-3] + box.shape)

    def volume(self, box: Box, cells: Array) -> Volume:
        """Return values on a box's cells as an image: the way back from `onto`."""
        grid = self.grid(box)
        return Volume(cells.reshape(grid.shape), grid)
