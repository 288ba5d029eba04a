"""Preconditioned conjugate gradients by PETSc's KSP, for every Crank-Nicolson solve. The prefix is `diffusion_`.

    (M + S) e = load,    until    |residual|_(M^-1) <= tolerance |e|_M

M is the mass, which also preconditions, S the stiffness times dt / 4, and e half of the change in the concentration.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import SolverError
from feglio.runtime.petsc import MPI, PETSc, configure

PREFIX = "diffusion_"
# Tolerances are relative to the change over a half step, which is a few percent of the concentration. The errors that
# they leave in a whole course are a thirtieth and a tenth of the mesh's; a line search needs the smaller.
FIT_TOLERANCE, MAP_TOLERANCE = 3e-3, 1e-2
STUDY_TOLERANCE = 1e-6  # for the maps of a case that gives its time step, whose own error is then to show
TIGHT_TOLERANCE = 1e-5  # for any other solver, whose errors do not average out as those of CG on the mass do


def needs_entries() -> bool:
    """Tell whether the preconditioner that the options choose reads more of the matrix than a diagonal."""
    return PETSc.Options(PREFIX).getString("pc_type", "jacobi") not in ("jacobi", "none")


class Shell:
    """The Python context of a symmetric PETSc matrix A, known only by `product(x, y)`, which writes A x into y."""

    def __init__(self, product: Callable[[Array, Array], object]) -> None:
        self.product = product

    def mult(self, _matrix: Any, x: Any, y: Any) -> None:
        self.product(x.array_r, y.array_w)

    multTranspose = mult

    def as_matrix(self, size: int, comm: MPI.Intracomm) -> Any:
        """Return the PETSc matrix, with `size` rows on the rank."""
        matrix = PETSc.Mat().createPython(((size, None), (size, None)), self, comm=comm)
        matrix.setUp()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix


class Krylov:
    """Conjugate gradients with a diagonal preconditioner, unless PETSc's options say otherwise."""

    def __init__(self, size: int, comm: MPI.Intracomm, tolerance: float) -> None:
        self.comm = comm
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(PREFIX)
        self.ksp.setType("cg")
        self.ksp.getPC().setType("jacobi")
        self.ksp.setTolerances(rtol=tolerance, atol=1e-30, max_it=2000)
        with configure(PREFIX):
            self.ksp.setFromOptions()
        given = PETSc.Options(PREFIX).hasName
        if (self.ksp.getType(), self.ksp.getPC().getType()) != ("cg", "jacobi") and not given("ksp_rtol"):
            self.ksp.setTolerances(rtol=TIGHT_TOLERANCE)
        if self.ksp.getType() == "cg" and not given("ksp_norm_type"):
            self.ksp.setNormType(PETSc.KSP.NormType.NATURAL)  # CG has this norm already: one reduction fewer
        self.natural = self.ksp.getNormType() == PETSc.KSP.NormType.NATURAL and self.ksp.getPC().getType() == "jacobi"
        """Whether residuals are measured as changes are, in the norm of the mass."""
        self._absolute = self.ksp.getTolerances()[1]
        self.load, self.solution = (PETSc.Vec().createMPI((size, None), comm=comm) for _ in range(2))

    def diagonal_matrix(self, diagonal: Array) -> Any:
        vector = self.load.duplicate()
        vector.array[:] = diagonal
        matrix = PETSc.Mat().createDiagonal(vector)
        vector.destroy()
        return matrix

    def use(self, matrix: Any, preconditioning: Any) -> None:
        """Solve with the given matrix from now on."""
        self.ksp.setOperators(matrix, preconditioning)
        with configure(PREFIX):
            self.ksp.setUp()

    def solve(self, corrected: float = 0.0) -> Array:
        """Solve for the current `load`. The answer is a view that the next solve overwrites.

        For a correction to a guess, the tolerance is relative to the guess's norm, `corrected`.
        """
        self.ksp.setTolerances(atol=max(self.ksp.getTolerances()[0] * corrected, self._absolute))
        self.ksp.solve(self.load, self.solution)
        if (reason := self.ksp.getConvergedReason()) < 0:
            name = next(name for name, code in vars(PETSc.KSP.ConvergedReason).items() if code == reason)
            raise SolverError(
                f"a diffusion solve stopped with {name}; shorten mesh.time_step, or loosen the -{PREFIX}ksp options"
            )
        return np.asarray(self.solution.array_r)

    def close(self) -> None:
        for item in (self.ksp, self.load, self.solution):
            item.destroy()
