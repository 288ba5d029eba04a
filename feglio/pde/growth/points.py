"""Interpolation between a medium's cells and the points of any discretisation.

    f(x_p) = sum_i W_pi b_i f_i / sum_i W_pi b_i

f_i is the field in cell i, b_i the cell's share of brain, and W a product of hat functions along the axes.
"""

import numpy as np

from feglio.arrays import Array, along_axes, along_axis, ratio, used_columns
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.model.medium import Medium
from feglio.runtime.parallel import gather_over_ranks
from feglio.runtime.slabs import by_slabs


def sample_at_points(cells: Array, medium: Medium, space: Discretisation, sharpness: float = 0) -> Array:
    """Return a mean over the brain in the space's cells around each point, flat.

    A sharp one is that of the nearest brain.
    """
    box, kernels = medium.box, []
    for points, centres, width, mesh_width in zip(space.axes, box.centres(), box.spacing, space.medium.box.spacing):
        gaps = np.abs(points[:, None] - centres)
        kernels.append(np.exp(-sharpness * gaps / width) * np.maximum(0.999 - gaps / mesh_width, 0))
    planes = used_columns(kernels[0])  # those that the rank's points lie among

    def within_planes(cells: Array, brain: Array) -> Array:
        return along_axes(kernels[1:], np.stack([cells * brain, brain], axis=1, dtype=np.float32))

    sums = along_axis(kernels[0][:, planes], by_slabs(within_planes, cells[planes], medium.brain[planes]), 0)
    return space.from_grid(by_slabs(ratio, sums[:, 0], sums[:, 1]).ravel()).astype(float)


def cells_of(state: Array, space: Discretisation) -> Array:
    """Return the concentration in each cell of the whole box, on every rank."""
    slab = space.means(state.astype(np.float32)).reshape(-1, *space.medium.box.shape[1:])
    return gather_over_ranks(space.comm, slab.clip(0, 1) * space.medium.brain[space.planes])


def state_of(cells: Array, space: Discretisation) -> Array:
    """Return the state that has these concentrations in the cells of the whole box."""
    return space.state_from(cells[space.planes].ravel())
