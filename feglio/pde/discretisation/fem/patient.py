"""A patient's penalised box as a distributed DOLFINx mesh, and the way between its Functions and the box's arrays.

A `placement` is the box's lowest corner in the mesh's coordinates, and the box's axes there, one a row.
"""

from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.pde.discretisation.fem.forms import box_mesh, cell_centres, cellwise, fem
from feglio.pde.model import tensors
from feglio.pde.model.box import Box
from feglio.pde.model.medium import Medium
from feglio.pde.model.rates import Rates

type Placement = tuple[Array, Array]


def penalised_box(
    medium: Medium, rates: Rates, proliferation: Array, placement: Placement, comm: Any
) -> tuple[Any, Any, Any, Any]:
    """Return the Q1 space, and the diffusivity, the proliferation and the weight of the mass as cellwise Functions."""
    box, (corner, axes) = medium.box, placement
    domain = box_mesh(box.spacing, box.shape, comm)
    points = domain.geometry.x[:, : box.dimension]
    points[:] = corner + points @ axes
    cells = _indices(cell_centres(domain), box, placement, 0.5)
    diffusivity = axes.T @ tensors.unpack(np.array([part[cells] for part in medium.diffusivity(rates)])) @ axes
    values = (diffusivity, proliferation[cells], medium.weight()[cells])
    return fem.functionspace(domain, ("Lagrange", 1)), *(cellwise(domain, each) for each in values)  # type: ignore[return-value]


def function_of_nodes(nodes: Array, space: Any, box: Box, placement: Placement) -> Any:
    """Return the Function that has these flat values at the box's nodes."""
    function = fem.Function(space)
    index = _indices(space.tabulate_dof_coordinates()[:, : box.dimension], box, placement, 0)
    function.x.array[:] = nodes.reshape(np.add(box.shape, 1))[index]
    return function


def cells_of_function(function: Any, box: Box, placement: Placement) -> Array:
    """Return a scalar Function's value at the centre of each of the box's cells, on every rank."""
    domain, cells = function.function_space.mesh, np.zeros(box.shape)
    centres = fem.Function(fem.functionspace(domain, ("DG", 0)))
    centres.interpolate(function)
    own = centres.function_space.dofmap.index_map.size_local
    cells[_indices(cell_centres(domain)[:own], box, placement, 0.5)] = centres.x.array[:own]
    return domain.comm.allreduce(cells)


def _indices(points: Array, box: Box, placement: Placement, offset: float) -> tuple[Array, ...]:
    """Return the indices of the nodes at the points, or with an `offset` of a half the indices of the cells."""
    index = (points[:, : box.dimension] - placement[0]) @ placement[1].T / box.spacing - offset
    whole = np.rint(index).astype(int)
    if np.abs(index - whole).max(initial=0) > 1e-3 or (whole < 0).any() or (whole + offset > box.shape).any():
        raise InputError("the Function's mesh is not this Model's; give one on that of its finite_elements")
    return tuple(whole.T)
