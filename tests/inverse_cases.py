"""Small inverse problems on DOLFINx's own spaces. Run as a script, it prints what must hold on any number of ranks."""

import json

import numpy as np

import feglio
from feglio.pde.discretisation.fem.forms import fem, mesh, ufl
from feglio.runtime.petsc import MPI, PETSc

TIGHT = {"ksp_rtol": 1e-12}
POINTS = np.pad(np.random.default_rng(0).uniform(0, 16, (12, 2)), [(0, 0), (0, 1)])


class Allee:
    def rate(self, c):
        return c * (1 - c) * (c + 0.2)

    def slope(self, c):
        return 0.2 + 1.6 * c - 3 * c**2


def square(degree=1, cells=6, comm=MPI.COMM_WORLD):
    return fem.functionspace(mesh.create_rectangle(comm, [[0, 0], [16, 16]], [cells] * 2), ("Lagrange", degree))


def function(space, values):
    (made := fem.Function(space)).interpolate(values)
    return made


def bump(x):
    return 0.05 + 0.7 * np.exp(-((x[0] - 6) ** 2 + (x[1] - 7) ** 2) / 18)


def tangled(degree, reaction="logistic", *, exact=False, **arguments):
    """Return a problem with a Function in K, rho and the weight, a Constant in K and the tumour, and a vector Constant.

    With `exact` its data have no misfit, so that Gauss-Newton is the whole Hessian.
    """
    space = square(degree)
    m = function(fem.functionspace(space.mesh, ("Lagrange", 1)), lambda x: 0.3 * np.sin(x[0] / 3 + x[1] / 5))
    kf, p = fem.Constant(space.mesh, 0.5), fem.Constant(space.mesh, np.array([0.6, 0.1]))
    diffusivity = ufl.exp(m) * (0.1 * ufl.Identity(2) + kf**2 * ufl.as_matrix([[0.3, 0.1], [0.1, 0.1]]))
    elements = feglio.FiniteElementModel(space, diffusivity, 0.01 * ufl.exp(-m), 1 + m**2, reaction, TIGHT)
    initial = (p[0] + kf * p[1]) * function(space, bump) + p[1] ** 2
    first, last = elements.grow(initial, [30, 70], 10)
    scans = [feglio.Scan(70, last, 0.05), feglio.Scan(30, first, 0.05)]
    if not exact:
        scans[0] = feglio.Scan(70, function(space, bump), 0.05, threshold=0.2)
        scans += [feglio.Scan(day, bump(POINTS.T), 0.02, POINTS) for day in (0, 70)]
    priors = {kf: feglio.NormalPrior(0.4, 0.3), m: feglio.MaternPrior(0, 0.5, 10), p: feglio.NormalPrior([0.5, 0], 0.2)}
    return feglio.InverseProblem(elements, initial, scans, priors, 10, **arguments), priors


def taylor_orders(problem):
    """Return the orders of the remainders of the cost and of the gradient, which are 2 for exact derivatives."""
    x = problem.x
    direction, product = x.duplicate(), x.duplicate()
    direction.array[:] = np.random.default_rng(MPI.COMM_WORLD.rank).uniform(0.3, 1, x.local_size)
    hessian, (cost, gradient), remainders = problem.hessian(x), problem.evaluate(x), []
    for step in (2e-4, 1e-4):
        moved_cost, moved_gradient = problem.evaluate(x + step * direction)
        hessian.mult(direction, product)
        left = moved_gradient - gradient - step * product
        remainders.append([abs(moved_cost - cost - step * gradient.dot(direction)), left.norm()])
    return np.log2(np.divide(*remainders)).tolist()


def facts():
    from dolfinx import la

    orders = [
        taylor_orders(tangled(degree, exact=hessian != "newton", hessian=hessian)[0])
        for degree in (1, 2)
        for hessian in ("gauss-newton", "newton")
    ]
    problem, (kf, m, p) = tangled(1)
    problem.solve()
    posterior = problem.posterior(56)
    sample = posterior.sample(3)
    numbers = [float(kf.value), la.norm(m.x), *posterior.eigenvalues[:5], *posterior.deviation(p)]
    numbers += [la.norm(posterior.deviation(m).x), sample[kf], la.norm(sample[m].x)]
    return {"orders": orders, "numbers": numbers}


def leaked_megabytes():
    import psutil

    elements, used = feglio.FiniteElementModel(square(cells=150), 0.1, 0.01), []
    for n in range(50):
        elements.diffusivity.value = 0.1 + n / 1000
        elements.grow(0.1, [1], 1)
        used.append(psutil.Process().memory_info().rss / 1e6)
    return used[-1] - used[9]


def refusals():
    """Return each rank's messages for a point outside the mesh, and for data that one rank alone has wrong."""
    elements, said = feglio.FiniteElementModel(square(), 0.1, 0.01), []
    for data, points in (([0.1], [[17, 3, 0]]), ([0.1] * (1 + MPI.COMM_WORLD.rank), [[3, 3, 0]])):
        try:
            scans = [feglio.Scan(5, data, 0.1, points)]
            feglio.InverseProblem(elements, 0.1, scans, {elements.diffusivity: feglio.NormalPrior(0.1, 0.1)})
        except feglio.InputError as error:
            said.append(str(error))
    return MPI.COMM_WORLD.allgather(said)


if __name__ == "__main__":
    PETSc.Sys.Print(json.dumps(facts() | {"leaked": leaked_megabytes(), "refusals": refusals()}))
