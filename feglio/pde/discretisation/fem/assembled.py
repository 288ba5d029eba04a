"""The half step by assembled matrices: DOLFINx assembles each rank's slab of the box mesh into PETSc AIJ matrices.

    (I + A) y = A sqrt(M) c,    A = M^(-1/2) S M^(-1/2),    e = y / sqrt(M)

M is the lumped mass, S the stiffness times dt / 4, and c the concentration. The state afterwards is c - 2 e.
"""

from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.fem.forms import box_mesh, box_stiffness, cell_centres
from feglio.pde.discretisation.fem.nodes import Nodes
from feglio.pde.discretisation.krylov import Krylov, needs_entries
from feglio.pde.model.medium import Medium
from feglio.runtime.petsc import PETSc


class Assembled:
    """Half steps on matrices that are scaled to unit mass, since multigrid fails on the penalty's contrast."""

    def __init__(self, medium: Medium, nodes: Nodes, mass: Array, krylov: Krylov) -> None:
        self.krylov, self._root = krylov, np.sqrt(mass)
        self._terms = stiffness_matrices(medium, nodes)
        krylov.load.array_w[:] = 1 / self._root
        for term in self._terms:
            term.diagonalScale(krylov.load, krylov.load)
        self._matrix = self._terms[0].duplicate()
        self._identity = krylov.diagonal_matrix(np.ones(mass.size))

    def use(self, coefficients: Array) -> None:
        """Solve with M + S from now on, S having these coefficients."""
        self._matrix.zeroEntries()
        for coefficient, term in zip(coefficients, self._terms):
            self._matrix.axpy(coefficient, term, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.shift(1.0)
        self.krylov.use(self._matrix, self._matrix if needs_entries() else self._identity)

    def stiffness(self, term: int, state: Array) -> Array:
        return self._root * self._product(self._terms[term], state)

    def change(self, state: Array, source: Array | None) -> Array:
        """Return the d of (M + S) d = S state + source."""
        load = self._product(self._matrix, state)
        load -= self._root * state
        if source is not None:
            load += source / self._root
        return self.krylov.solve() / self._root

    def close(self) -> None:
        for matrix in (self._matrix, self._identity, *self._terms):
            matrix.destroy()

    def _product(self, matrix: Any, state: Array) -> Array:
        self.krylov.solution.array_w[:] = self._root * state
        matrix.mult(self.krylov.solution, self.krylov.load)
        return np.asarray(self.krylov.load.array_w)


def stiffness_matrices(medium: Medium, nodes: Nodes) -> list[Any]:
    """Return one matrix for each term of K, with its rows in the order of `nodes`."""
    from dolfinx.fem.petsc import assemble_matrix

    box, cells = medium.box, nodes.touching_cells
    shape = (cells.stop - cells.start, *box.shape[1:])
    domain = box_mesh(box.spacing, shape)
    cell_index = tuple(np.floor(cell_centres(domain) / box.spacing).astype(int).T)
    first, total = (nodes.slab.start - cells.start) * nodes.plane, (box.shape[0] + 1) * nodes.plane
    matrices = []
    for name in medium.terms:
        form, points = box_stiffness(domain, medium.tensors(name, cells)[(slice(None), *cell_index)])
        order = np.lexsort(np.rint(points / box.spacing).T[::-1]).astype(PETSc.IntType)
        (slab := assemble_matrix(form)).assemble()
        row_major = slab.permute(*2 * [PETSc.IS().createGeneral(order, comm=slab.comm)])
        starts, columns, values = row_major.getValuesCSR()
        own = slice(starts[first], starts[first + nodes.size])
        rows = starts[first : first + nodes.size + 1] - own.start, columns[own] + cells.start * nodes.plane, values[own]
        matrices.append(PETSc.Mat().createAIJ(2 * ((nodes.size, total),), csr=rows, comm=nodes.slab.comm))
        matrices[-1].setOption(PETSc.Mat.Option.SYMMETRIC, True)
        slab.destroy()
        row_major.destroy()
    return matrices
