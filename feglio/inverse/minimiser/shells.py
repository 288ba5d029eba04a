"""The Newton system as PETSc sees it: a shell matrix and a shell preconditioner, with Jacobi's scaling.

    D^-1 H D^-1 (D p) = -D^-1 g,    D = sqrt(diag(B))

H is the Hessian, g the gradient, and p the step. B is the dense approximation of H, whose Cholesky factor
preconditions.
"""

from typing import Any

import numpy as np
import scipy.linalg

from feglio.arrays import Array
from feglio.inverse.minimiser.objective import Objective
from feglio.inverse.minimiser.schur import schur_solve
from feglio.runtime.petsc import MPI, PETSc

FORCING = 0.1  # the relative tolerance of each Newton system: it leaves a hundredth of the gain


class NewtonSystem:
    """An objective's Hessian at `x`.

    TAO sees x times `scale`. The first `eliminated` unknowns go by Schur's rule.
    """

    def __init__(self, objective: Objective, comm: MPI.Intracomm, precondition: bool, eliminated: int) -> None:
        self.objective = objective
        self.comm = comm
        self.precondition = precondition
        self.eliminated = eliminated
        self.x, self.scale = np.zeros(0), np.zeros(0)

    def begin(self, x: Array) -> None:
        """Scale the unknowns so that the preconditioner's diagonal at x is 1."""
        self.x, self.scale = x, np.ones(x.size)
        if self.precondition:
            self.scale = self.comm.bcast(np.sqrt(np.diag(self.objective.preconditioner(x))))


class Hessian:
    """The Python context of the scaled Hessian over the `free` unknowns, plus any shift that TAO adds."""

    def __init__(self, system: NewtonSystem, free: Array) -> None:
        self.system, self.free, self.added = system, free, 0.0

    def as_matrix(self) -> Any:
        comm = self.system.comm
        size = (self.free.size if comm.rank == 0 else 0, self.free.size)
        matrix = PETSc.Mat().createPython((size, size), self, comm=comm)
        matrix.setUp()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def product(self, direction: Array) -> Array:
        system = self.system
        whole = np.zeros(system.x.size)
        whole[self.free] = direction
        product = system.objective.hessian_product(system.x, whole / system.scale) / system.scale
        return product[self.free] + self.added * direction

    def dense(self) -> Array:
        """Return the scaled B over the free unknowns."""
        system = self.system
        whole = system.objective.preconditioner(system.x) / np.outer(system.scale, system.scale)
        return whole[np.ix_(self.free, self.free)] + self.added * np.eye(self.free.size)

    def mult(self, _matrix: Any, x: Any, y: Any) -> None:
        put(y, self.product(take(x, self.system.comm)))

    multTranspose = mult

    def getDiagonal(self, _matrix: Any, diagonal: Any) -> None:
        put(diagonal, np.diag(self.dense()))

    def shift(self, _matrix: Any, amount: float) -> None:
        self.added += amount

    def assemblyEnd(self, *_: Any) -> None:
        self.added = 0.0

    def createSubMatrix(self, _matrix: Any, rows: Any, _columns: Any, _reused: Any) -> Any:
        return Hessian(self.system, self.free[self.system.comm.bcast(rows.getIndices())]).as_matrix()


class Preconditioner:
    """The Python context of a PETSc PC: the dense approximation's Cholesky factor, or Schur's rule."""

    def setUp(self, pc: Any) -> None:
        self._factor = None

    def apply(self, pc: Any, x: Any, y: Any) -> None:
        hessian: Hessian = pc.getOperators()[0].getPythonContext()
        system = hessian.system
        if system.precondition and self._factor is None:
            self._factor = scipy.linalg.cho_factor(hessian.dense())

        def precondition(load: Array) -> Array:
            return scipy.linalg.cho_solve(self._factor, load) if system.precondition else load

        load = take(x, system.comm)
        rates = int((hessian.free < system.eliminated).sum())
        if 0 < rates < load.size:
            put(y, schur_solve(hessian.product, load, rates, precondition, FORCING / 2))
        else:
            put(y, precondition(load))


def take(vector: Any, comm: MPI.Intracomm) -> Array:
    """Return rank 0's values, on every rank."""
    return comm.bcast(vector.array_r.copy())


def put(vector: Any, values: Array) -> None:
    """Write the values into the vector, all of which lies on rank 0."""
    vector.array_w[:] = values[: vector.getLocalSize()]
