"""Inexact Newton-CG in the reduced space, by TAO on distributed vectors.

    (H + (1 + |g| / LONGEST_NEWTON_STEP) C^-1) p = -g,    |g| = sqrt(g' C g)

p is the step, g the cost's gradient, H the misfits' Hessian, and C the priors' covariance. |g| bounds the distance to
the minimum in the posterior's standard deviations, on any mesh. The weight on C^-1 bounds the step as Levenberg and
Marquardt do, and fades as fast as g (Fan and Yuan, 2005).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError, SolverError
from feglio.inverse.elements.objective import ReducedCost
from feglio.inverse.elements.preconditioner import Preconditioner
from feglio.inverse.minimiser.options import PREFIX, has_own_tolerances, reason_name, set_up
from feglio.pde.discretisation.krylov import Shell
from feglio.runtime.petsc import PETSc

LOOSEST_FORCING, TIGHTEST_FORCING = 0.5, 0.1  # Gauss-Newton converges no faster for a tighter one
MOST_FIELD_CG = 500
LONGEST_NEWTON_STEP = 20.0  # in standard deviations of the priors: the norm of a draw in a few hundred directions
GRADIENT_TOLERANCE = 1e-3  # of the posterior's standard deviation
# What is left in the cost, a logarithm of probability, at 0.005 standard deviations from the minimum. Above a smooth
# cost it grows with the cost's square root, as the error that inexact solves leave in a sum of squares does.
LEAST_GAIN, SMOOTH_COST = 1e-5, 1e3
STALLED_GAIN = 0.1  # inexact solves make the cost rough: a search that fails with less to gain is at the minimum
# CG stops where it meets negative curvature, which needs no shift of the Hessian, and Armijo's search turns back from
# coefficients that cannot be solved.
PREFERRED = {
    "tao_type": "nls",
    "tao_nls_ksp_type": "cg",
    "tao_nls_imin": 0,
    "tao_nls_imax": 0,
    "tao_ls_type": "armijo",
    "tao_ls_max_funcs": 20,
}


def as_vector(values: Array, comm: Any) -> Any:
    """Return a new PETSc Vec with these entries on the rank."""
    vector = PETSc.Vec().createMPI((values.size, None), comm=comm)
    vector.array_w[:] = values
    return vector


def as_matrix(product: Callable[[Array], Array], size: int, comm: Any) -> Any:
    """Return the symmetric PETSc matrix of a product, with `size` rows on the rank."""
    return Shell(lambda given, found: np.copyto(found, product(given))).as_matrix(size, comm)


class NewtonCG:
    """The owner of the TAO."""

    def __init__(self, cost: ReducedCost) -> None:
        self._cost, self._x, comm = cost, cost.variables.x, cost.comm
        self._iterates: list[tuple[float, float]] = []  # the cost of each, and the norm of its gradient
        self._preconditioner = Preconditioner(cost)
        self._left, self._weight = math.inf, 1.0
        self.tao = tao = PETSc.TAO().create(comm)
        tao.setSolution(as_vector(self._x, comm))
        tao.setObjectiveGradient(self._evaluate, as_vector(self._x, comm))
        tao.setHessian(self._move_hessian, as_matrix(self._product, self._x.size, comm))
        method = set_up(tao, self._preconditioner, LOOSEST_FORCING, MOST_FIELD_CG, PREFERRED)
        self._forces = not PETSc.Options(PREFIX).hasName(f"tao_{method}_ksp_rtol")
        self._is_own_method = method == PREFERRED["tao_type"]
        self._judges = not has_own_tolerances()
        if self._is_own_method:
            tao.setGradientNorm(as_matrix(cost.covariance_times, self._x.size, comm))
        if self._judges:
            tao.setTolerances(gatol=GRADIENT_TOLERANCE)
        tao.setConvergenceTest(self._judge)

    def minimise(self) -> None:
        """Start from the present variables, and leave the last iterate in the variables."""
        solution, variables, reasons = self.tao.getSolution(), self._cost.variables, PETSc.TAO.ConvergedReason
        solution.array_w[:] = variables.x
        self._iterates = []
        try:
            self.tao.solve()
        finally:
            variables.x = solution.array_r
            self._preconditioner.forget()
        if self.tao.getConvergedReason() == reasons.DIVERGED_LS_FAILURE and self._left < STALLED_GAIN:
            self.tao.setConvergedReason(reasons.CONVERGED_USER)
        if (reason := self.tao.getConvergedReason()) < 0 and reason != reasons.DIVERGED_MAXITS:
            raise SolverError(
                f"TAO stopped with {reason_name(reason)}, and the unknowns hold its last iterate; "
                "tao_monitor in petsc_options shows how, and a tighter ksp_rtol of the model may help"
            )

    def _evaluate(self, _tao: Any, x: Any, gradient: Any) -> float:
        """A trial step that cannot be solved costs infinitely much, so the search turns back."""
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                cost, gradient.array_w[:] = self._cost.evaluate(x.array_r)
        except (InputError, SolverError):
            if not self._iterates:
                raise
            cost, gradient.array_w[:] = math.inf, 0
        return cost

    def _product(self, direction: Array) -> Array:
        parts = self._cost.misfits_hessian_times(self._x, direction), self._cost.by_prior("precision", direction)
        self._preconditioner.note(direction, *parts)
        return parts[0] + self._weight * parts[1]

    def _move_hessian(self, tao: Any, x: Any, hessian: Any, _same: Any) -> None:
        """Tighten CG's tolerance as the root of the gradient's norm (Eisenstat and Walker, 1996)."""
        self._x = np.array(x.array_r)
        self._weight = 1 + self._is_own_method * self._iterates[-1][1] / LONGEST_NEWTON_STEP
        self._preconditioner.learn(self._weight)
        hessian.assemble()
        if self._forces and (ksp := tao.getKSP()).handle:
            forcing = math.sqrt(self._iterates[-1][1] / self._iterates[0][1])
            ksp.setTolerances(rtol=min(max(forcing, TIGHTEST_FORCING), LOOSEST_FORCING))

    def _judge(self, tao: Any) -> None:
        """Stop when little is left to gain: about the last gain, times the square of the ratio of the last two
        gradients.
        """
        iteration, cost, norm = tao.getSolutionStatus()[:3]
        self._iterates = [*self._iterates[:iteration], (cost, max(norm, np.finfo(float).tiny))]
        self._left = math.inf
        if iteration and self._is_own_method:
            last_cost, last_norm = self._iterates[-2]
            self._left = abs(last_cost - cost) * min(norm / last_norm, 1) ** 2
        if (
            self._judges
            and self._left < LEAST_GAIN * math.sqrt(max(cost / SMOOTH_COST, 1))
            and abs(self._iterates[-2][0] - cost) < 1
        ):
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
