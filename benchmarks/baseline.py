"""The unit of time: ten Strang steps on 64^3 cells with stock DOLFINx and PETSc (Q1, AIJ, CG with Jacobi).

Prints the median seconds of five runs, without the set-up. An argument gives another number of cells a side.
With --elements after it, feglio.FiniteElementModel solves the same problem instead.
"""

import statistics
import sys
import time
import timeit

import feglio.pde.discretisation.fem  # it starts MPI and PETSc

# isort: split
import numpy as np
import ufl
from dolfinx.fem import Function, form, functionspace
from dolfinx.fem.petsc import assemble_matrix, assemble_vector

from feglio.pde.discretisation.fem.forms import box_mesh
from feglio.pde.model.logistic import flow
from feglio.runtime.petsc import PETSc

STEPS, DAYS, GROWTH = 10, 420, 2.0
DIFFUSIVITY = [[0.034, 0.005, 0], [0.005, 0.024, 0], [0, 0, 0.024]]


def with_elements(side: int) -> None:
    space = functionspace(box_mesh((1.0,) * 3, (side,) * 3), ("Lagrange", 1))
    elements = feglio.FiniteElementModel(space, DIFFUSIVITY, GROWTH / DAYS)
    tumour = Function(space)
    tumour.interpolate(lambda x: 0.9 * np.exp(-np.square(x - side / 2).sum(axis=0) / 32))
    print(statistics.median(timeit.repeat(lambda: elements.grow(tumour, [DAYS], DAYS / STEPS), number=1, repeat=5)))


def main(side: int = 64) -> None:
    space = functionspace(box_mesh((1.0,) * 3, (side,) * 3), ("Lagrange", 1))
    trial = ufl.TrialFunction(space)
    test = ufl.TestFunction(space)
    dx = ufl.dx(degree=2)
    quarter_step = ufl.as_tensor(DAYS / STEPS / 4 * np.array(DIFFUSIVITY))
    implicit = assemble_matrix(form(ufl.dot(ufl.dot(quarter_step, ufl.grad(trial)), ufl.grad(test)) * dx))
    implicit.assemble()
    implicit.setDiagonal(mass := assemble_vector(form(test * dx)), addv=True)
    solver = PETSc.KSP().create(implicit.comm)
    solver.setType("cg")
    solver.pc.setType("jacobi")
    solver.rtol = 1e-7
    solver.setOperators(implicit)
    state = mass.copy()
    right_side = mass.copy()
    halfway = mass.copy()
    tumour = 0.9 * np.exp(-np.square(space.tabulate_dof_coordinates() - side / 2).sum(axis=1) / 32)

    def timed() -> float:
        state.array[:] = tumour
        began = time.perf_counter()
        for half in range(2 * STEPS):
            right_side.pointwiseMult(state, mass)
            solver.solve(right_side, halfway)
            state.aypx(-1, halfway)
            state.axpy(1, halfway)
            if half % 2 == 0:
                state.array[:] = flow(state.array, np.exp(GROWTH / STEPS))[0]
        return time.perf_counter() - began

    print(statistics.median(timed() for _ in range(5)))


if __name__ == "__main__":
    (with_elements if "--elements" in sys.argv else main)(*map(int, sys.argv[1:2]))
