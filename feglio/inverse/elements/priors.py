"""Gaussian priors of one unknown each: independent entries, or a Matern field.

    x ~ N(mean, L L'),    cost = |L^-1 (x - mean)|^2 / 2

A prior is known by products with the precision (L L')^-1 and with the root L.
"""

import math
from typing import Any, Protocol

import numpy as np

from feglio.arrays import Array
from feglio.errors import SolverError
from feglio.inverse.elements.probes import Probes
from feglio.pde.discretisation.fem.assembly import assembled, nodal_volumes
from feglio.pde.discretisation.fem.forms import fem, mass_form, stiffness_form, ufl
from feglio.runtime.petsc import PETSc, configure

PREFIX = "prior_"
ROBIN = 1.42  # kappa over the boundary's coefficient, which keeps the variance there near that inside (Roininen, 2014)
FACTORED_NODES = 10_000  # up to which every rank factors the whole matrix, which is faster than multigrid
MULTIGRID_TOLERANCE, PROBE_TOLERANCE = 1e-10, 1e-3  # of multigrid's solves. A probe's own error is a few percent


class Prior(Protocol):
    """N(mean, L L'). Arrays hold the rank's own entries of the unknown."""

    mean: Array

    def precision(self, values: Array) -> Array:
        """Return the inverse of L L' times the values."""
        ...

    def root(self, values: Array) -> Array:
        """Return L times the values."""
        ...

    def root_transposed(self, values: Array) -> Array:
        """Return L' times the values."""
        ...


class Independent:
    """Every entry is independent of the others."""

    def __init__(self, mean: Array, deviation: Array) -> None:
        self.mean, self.variance, self._deviation = mean, deviation**2, deviation

    def precision(self, values: Array) -> Array:
        return values / self.variance

    def root(self, values: Array) -> Array:
        return self._deviation * values

    root_transposed = root


class Matern:
    """The field solves (kappa^2 - laplacian) u = white noise (Lindgren, Rue and Lindstrom, 2011).

    In d dimensions that has Matern's covariance of smoothness nu = 2 - d / 2, and with kappa = sqrt(8 nu) / length the
    correlation at that length is about 0.13. With the operator's matrix A and the nodal volumes V, the root is
    L = D A^-1 V^1/2. The diagonal D gives every node its `deviation`, which corners and coarse cells would change
    (Daon and Stadler, 2018).
    """

    def __init__(self, space: Any, mean: Array, deviation: Array, length: float, probes: Probes) -> None:
        domain, trial, test = space.mesh, ufl.TrialFunction(space), ufl.TestFunction(space)
        kappa = fem.Constant(domain, math.sqrt(8 * (2 - domain.topology.dim / 2)) / length)
        dx, ds = (each(domain=domain, degree=2 * space.ufl_element().degree) for each in (ufl.dx, ufl.ds))
        inside = stiffness_form(1, trial, test, dx) + mass_form(kappa**2, trial, test, dx)
        self._operator = assembled(inside + mass_form(kappa / ROBIN, trial, test, ds))
        self._ksp, self._vectors = _solver(self._operator.matrix), self._operator.matrix.createVecs()
        self.mean, self._noise, self._scale = mean, np.sqrt(nodal_volumes(space)), np.ones(mean.size)
        tolerance = self._ksp.rtol
        self._ksp.rtol = tolerance if probes.are_exact else max(tolerance, PROBE_TOLERANCE)
        self._scale = deviation / np.sqrt(probes.variances(self.root))
        self._ksp.rtol = tolerance
        self.variance = deviation**2 if probes.are_exact else None
        """Each entry's variance, or None where the probes only estimate the variances."""

    def precision(self, values: Array) -> Array:
        return self._operator.times(self._operator.times(values / self._scale) / self._noise**2) / self._scale

    def root(self, values: Array) -> Array:
        return self._scale * self._solve(self._noise * values)

    def root_transposed(self, values: Array) -> Array:
        return self._noise * self._solve(self._scale * values)

    def _solve(self, values: Array) -> Array:
        solution, load = self._vectors
        load.array_w[:] = values
        self._ksp.solve(load, solution)
        if self._ksp.getConvergedReason() < 0:
            raise SolverError(f"a solve of a Matern prior failed; -{PREFIX}ksp_converged_reason shows why")
        return np.array(solution.array_r)


def _solver(matrix: Any) -> Any:
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(PREFIX)
    ksp.setOperators(matrix)
    ksp.setTolerances(rtol=MULTIGRID_TOLERANCE)
    factored = matrix.size[0] <= FACTORED_NODES and not PETSc.Options(PREFIX).hasName("pc_type")
    ksp.setType("preonly" if factored else "cg")
    ksp.getPC().setType("redundant" if factored else "gamg")
    with configure(PREFIX):
        ksp.setFromOptions()
        ksp.setUp()
    return ksp
