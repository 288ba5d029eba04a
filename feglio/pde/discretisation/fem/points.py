"""Point evaluation of a distributed Function, as a sparse matrix on each rank.

    c(x_p) = sum_i v_i(x_p) c_i

x_p is a point in mm, v_i the basis, and c_i the degrees of freedom.
"""

from typing import Any

import numpy as np
import scipy.sparse

from feglio.arrays import Array
from feglio.pde.discretisation.fem.assembly import gathered_home, set_owned
from feglio.pde.discretisation.fem.forms import fem, geometry
from feglio.runtime.petsc import MPI

PADDING = 1e-6  # mm, so that a point on the boundary is inside


class PointValues:
    """Each of the points, which all ranks know, is read by the first rank that has its cell."""

    def __init__(self, space: Any, points: Array) -> None:
        domain, comm = space.mesh, space.mesh.comm
        tree = geometry.bb_tree(domain, domain.topology.dim, padding=PADDING)
        cells = geometry.compute_colliding_cells(domain, geometry.compute_collisions_points(tree, points), points)
        reader = np.where(np.diff(cells.offsets) > 0, comm.rank, comm.size)
        comm.Allreduce(MPI.IN_PLACE, reader, MPI.MIN)
        self.outside, self.own = np.flatnonzero(reader == comm.size), np.flatnonzero(reader == comm.rank)
        """Indices of the points that no rank reads, and of the rank's own points."""
        chosen, dimension = cells.array[cells.offsets[self.own]], domain.geometry.dim
        corners, pull_back = domain.geometry.x[domain.geometry.dofmaps[0][chosen]], domain.geometry.cmaps[0].pull_back
        reference = [
            pull_back(point[None, :dimension], cell[:, :dimension].copy())
            for point, cell in zip(points[self.own], corners)
        ]
        self._function, dofs = fem.Function(space), space.dofmap.list[chosen]
        basis = space.element.basix_element.tabulate(0, np.concatenate(reference))[0] if reference else np.zeros(0)
        self._matrix = scipy.sparse.csr_array(
            (basis.ravel(), dofs.ravel(), dofs.shape[1] * np.arange(len(dofs) + 1)),
            shape=(len(dofs), self._function.x.array.size),
        )

    def read(self, state: Array) -> Array:
        """Return the values at the rank's points, from its own degrees of freedom."""
        return np.asarray(self._matrix @ set_owned(self._function, state).x.array)

    def transposed(self, values: Array) -> Array:
        self._function.x.array[:] = values @ self._matrix
        return gathered_home(self._function.x)
