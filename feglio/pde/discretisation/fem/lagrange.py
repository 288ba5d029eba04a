"""The Crank-Nicolson system in any scalar Lagrange space of DOLFINx, with PETSc's matrices and KSP.

    (M + a S) e = a S c,    M_ij = int w v_i v_j dx,    S_ij = int grad v_i . K grad v_j dx

c is the concentration, v_i the basis, w the weight of the mass, and K the diffusivity in mm2/day. a is a quarter of the
time step in days, and the state afterwards is c - 2 e.
"""

from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.fem.assembly import Operator
from feglio.pde.discretisation.fem.forms import mass_form, stiffness_form, ufl
from feglio.pde.discretisation.fem.nodal import NodalField
from feglio.pde.discretisation.krylov import STUDY_TOLERANCE, Krylov
from feglio.runtime.petsc import PETSc


class LagrangeElements:
    """The mass M, the stiffness S and the nodal proliferation. A state holds the rank's own values.

    The mass of degree 1 is lumped, as on a patient's box. Any higher degree keeps the consistent mass, since its row
    sums may vanish, and lumping would cost an order. Adjoint states are plain gradients, so time stepping sees a `mass`
    of 1.
    """

    storage: type = np.float64

    def __init__(self, space: Any, diffusivity: Any, proliferation: Any, weight: Any) -> None:
        self.space, self.comm, self.weight = space, space.mesh.comm, weight
        self.size = space.dofmap.index_map.size_local
        self.mass = self.living = np.ones(self.size)
        self.lumped = space.ufl_element().degree == 1
        # K is symmetric. Saying so makes the gradient by a tensor symmetric too.
        self.diffusivity = ufl.sym(diffusivity) if diffusivity.ufl_shape else diffusivity
        varies = max(map(ufl.algorithms.estimate_total_polynomial_degree, (diffusivity, proliferation, weight)))
        # The rule is exact on affine cells, for a coefficient of up to the second degree.
        self.dx = dx = ufl.dx(domain=space.mesh, degree=2 * space.ufl_element().degree + min(varies, 2))
        trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.S = Operator(stiffness_form(self.diffusivity, trial, test, dx))
        self.M = Operator(mass_form(weight, 1 if self.lumped else trial, test, dx))
        self.proliferation = NodalField(proliferation, space, weight, dx if self.lumped else None)
        self.krylov = Krylov(self.size, self.comm, STUDY_TOLERANCE)
        self.version = 0
        """The count of the changes of the coefficients."""
        self._matrix: Any = None
        self._coefficient: float | None = None

    def assemble(self) -> None:
        """Assemble again whatever depends on a coefficient that has changed."""
        PETSc.garbage_cleanup(self.comm)  # On several ranks, petsc4py frees what Python has dropped only when asked.
        if operators := self.S.update() | self.M.update():
            self._coefficient = None
        self.version += operators | self.proliferation.update()

    def change(self, a: float, state: Array, source: Array | float = 0.0, guess: Array | None = None) -> Array:
        """Return the e of (M + a S) e = a S state + source."""
        if guess is None or not self.krylov.natural:
            return self.solve(a, a * self.S.times(state) + source)
        weighted = self.M.times(guess)
        residual = a * self.S.times(state - guess) - weighted + source
        return guess + self.solve(a, residual, self.comm.allreduce(float(guess @ weighted)) ** 0.5)

    def solve(self, a: float, load: Array, corrected: float = 0) -> Array:
        """Return the e of (M + a S) e = load. If e corrects a guess, `corrected` is the norm of the guess."""
        if a != self._coefficient:
            self._use(a)
        self.krylov.load.array_w[:] = load
        return self.krylov.solve(corrected).copy()

    def _use(self, a: float) -> None:
        if self._matrix is None:
            self._matrix = self.S.matrix.duplicate()
        matrix, same = self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        matrix.zeroEntries()
        matrix.axpy(a, self.S.matrix, same)
        if self.lumped:
            self.krylov.load.array_w[:] = self.M.diagonal
            matrix.setDiagonal(self.krylov.load, PETSc.InsertMode.ADD)
        else:
            matrix.axpy(1, self.M.matrix, same)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._coefficient = a
        self.krylov.use(matrix, matrix)
