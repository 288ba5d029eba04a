"""Fit a smoothly varying k(x) with TAO, on a brain-fitted tetrahedral mesh. It runs on any number of ranks.

The truth is grown with elements of degree 2, and fitted with degree 1 from two noisy later maps.
"""

import argparse
from pathlib import Path
from typing import Any

from feglio import FiniteElementModel  # ahead of DOLFINx, since it starts PETSc and MPI

# isort: split
import numpy as np
import ufl
from dolfinx import fem, la
from mpi4py import MPI
from petsc4py import PETSc

from fitted_mesh import read

DAYS, TIME_STEP, PROLIFERATION, START, NOISE = (150, 300), 30, 0.005, 0.1, 0.01
CENTRE = np.array([[14], [22], [18]])  # mm, in white matter
# The prior on ln k: it changes by about 1 over 20 mm, and one measurement stands for a cube of 5 mm.
SMOOTHNESS = (20 * NOISE) ** 2 * (5 / 20) ** 3


def true_logarithm(x: np.ndarray) -> np.ndarray:
    return np.log(START) + 0.8 * np.sin((x[1] - CENTRE[1]) / 10)


def initial(x: np.ndarray) -> np.ndarray:
    return 0.8 * np.exp(-((x - CENTRE) ** 2).sum(axis=0) / 100)


def integral(form: Any) -> float:
    return form.mesh.comm.allreduce(fem.assemble_scalar(form))


def derivatives(form: Any) -> np.ndarray:
    """Return a linear form's entries, with what other ranks hold of this rank's own added in."""
    vector = fem.assemble_vector(form)
    vector.scatter_reverse(la.InsertMode.add)
    return vector.array


def scans(space: Any) -> list[Any]:
    """Return the noisy maps. The noise is a function of the place, so it is the same on any number of ranks."""
    logarithm = fem.Function(fine := fem.functionspace(space.mesh, ("Lagrange", 2)))
    logarithm.interpolate(true_logarithm)
    found = []
    for day, tumour in zip(DAYS, FiniteElementModel(fine, ufl.exp(logarithm), PROLIFERATION).grow(initial, DAYS, 10)):
        found.append(scan := fem.Function(space))
        scan.interpolate(tumour)
        scan.x.array[:] += NOISE * 2**0.5 * np.sin(space.tabulate_dof_coordinates().round(3) @ [1291, 709, 977] + day)
    return found


def fit(space: Any, seen: list[Any], iterations: int) -> tuple[Any, int]:
    """Return ln k at the minimum of the misfit and the prior, and TAO's iterations."""
    logarithm, miss, test = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    logarithm.x.array[:] = np.log(START)
    elements = FiniteElementModel(space, ufl.exp(logarithm), PROLIFERATION)
    misfit, prior = miss**2 / 2 * ufl.dx, SMOOTHNESS / 2 * ufl.grad(logarithm) ** 2 * ufl.dx
    forms = fem.form([misfit, ufl.derivative(misfit, miss, test), prior, ufl.derivative(prior, logarithm, test)])

    def loss(tumours: list[Any]) -> tuple[float, list[np.ndarray]]:
        value, by_day = 0.0, []
        for tumour, scan in zip(tumours, seen):
            miss.x.array[:] = tumour.x.array - scan.x.array
            value += integral(forms[0])
            by_day.append(derivatives(forms[1]).copy())
        return value, by_day

    def cost(_tao: Any, x: Any, gradient: Any) -> float:
        logarithm.x.array[: x.local_size] = x.array_r
        logarithm.x.scatter_forward()
        value, _, by_coefficient = elements.gradient(initial, DAYS, loss, TIME_STEP)
        gradient.array[:] = (by_coefficient[logarithm].x.array + derivatives(forms[3]))[: x.local_size]
        return value + integral(forms[2])

    x = logarithm.x.petsc_vec.copy()
    tao = PETSc.TAO().create(space.mesh.comm)
    tao.setType("lmvm")
    tao.setObjectiveGradient(cost, x.duplicate())
    tao.setTolerances(gttol=3e-3)
    tao.setMaximumIterations(iterations)
    tao.setFromOptions()
    tao.solve(x)
    cost(tao, x, x.duplicate())
    return logarithm, tao.getIterationNumber()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/varying_diffusivity"), help="default: %(default)s")
    parser.add_argument("--small", action="store_true", help="stop after a few iterations")
    options = parser.parse_args()
    space = fem.functionspace(read("lobe_tetrahedra", MPI.COMM_WORLD)[0], ("Lagrange", 1))
    seen, true = scans(space), fem.Function(space)
    true.interpolate(true_logarithm)
    found, iterations = fit(space, seen, 6 if options.small else 100)
    where = ufl.conditional(seen[-1] > 0.1, 1.0, 0.0)  # no scan says anything of k beyond the tumour
    squares = [
        integral(fem.form(each * where * ufl.dx(degree=2)))
        for each in (1.0, (np.log(START) - true) ** 2, (found - true) ** 2)
    ]
    before, after = np.sqrt(np.array(squares[1:]) / squares[0])
    text = (
        "| ranks | iterations | error of ln k in the tumour, at the start | at the end |\n| --- | --- | --- | --- |\n"
    )
    text += f"| {space.mesh.comm.size} | {iterations} | {before:.3f} | {after:.3f} |\n"
    if space.mesh.comm.rank == 0:
        options.out.mkdir(parents=True, exist_ok=True)
        (options.out / "varying_diffusivity.md").write_text(text)
        print(text)


if __name__ == "__main__":
    main()
