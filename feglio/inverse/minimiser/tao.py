"""Bounded, preconditioned Newton-CG with a line search, by PETSc TAO. The options prefix is `inverse_`.

    H p = -g  by CG,        x <- clip(x + s p, lower, upper)

x holds the unknowns, g the cost's gradient and H its Hessian, and s is the step length. The unknowns are few, so rank 0
holds TAO's vectors, and every rank takes part in each evaluation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import SolverError
from feglio.inverse.minimiser import stopping
from feglio.inverse.minimiser.geodesic import bend_step
from feglio.inverse.minimiser.objective import Objective
from feglio.inverse.minimiser.options import NEWTON_FAMILIES, PREFIX, has_own_tolerances, reason_name, set_up
from feglio.inverse.minimiser.shells import FORCING, Hessian, NewtonSystem, Preconditioner, put, take
from feglio.inverse.minimiser.stopping import Failure, Outlook
from feglio.inverse.unknowns.origin import Kind
from feglio.runtime.petsc import MPI, PETSc

MOST_CG = 8  # with a preconditioner; what is left by then is better done from a new iterate
STALLED_NEARBY = 1.0  # inexact solves make the cost rough: a search that fails with less to gain is at the minimum


@dataclass(frozen=True)
class Step:
    """A step records one iterate."""

    x: Array
    iteration: int
    outlook: Outlook


@dataclass(frozen=True)
class NewtonOutcome:
    """How a minimisation ended."""

    last: Step
    failure: Failure | None
    """Why the last step is no minimum, or None for a minimum."""


class Newton:
    """A minimiser that stops when the `Outlook` is within `tolerance`, unless the options set TAO's own tolerances.

    A rough minimum may be cut short at so many `iterations`. With `schur`, each Newton system is solved by the Schur
    complement of the rates.
    """

    def __init__(
        self,
        objective: Objective,
        lower: Array,
        upper: Array,
        comm: MPI.Intracomm,
        *,
        tolerance: float,
        iterations: int | None = None,
        precondition: bool = True,
        schur: bool = False,
    ) -> None:
        self.objective = objective
        self.lower = lower
        self.upper = upper
        self.comm = comm
        self.tolerance, self.iterations = tolerance, iterations
        self._rates = len(objective.functional.unknowns.estimated)
        self._system = NewtonSystem(objective, comm, precondition, self._rates * schur)
        self._last: Step | None = None

    def minimise(self, start: Array, watch: Callable[[Step], None], spent: int = 0) -> NewtonOutcome:
        """Minimise the cost, and show each iterate to `watch`.

        Earlier rounds have `spent` some of the iterations that the user allows.
        """
        system = self._system
        system.begin(np.clip(start, self.lower, self.upper))
        own = self.lower.size if self.comm.rank == 0 else 0
        vectors = [PETSc.Vec().createMPI((own, self.lower.size), comm=self.comm) for _ in range(4)]
        solution, lower, upper, gradient = vectors
        for vector, values in zip(vectors, (system.x, self.lower, self.upper)):
            put(vector, np.clip(values * system.scale, PETSc.NINFINITY, PETSc.INFINITY))
        hessian = Hessian(system, np.arange(self.lower.size)).as_matrix()
        tao = PETSc.TAO().create(self.comm)
        try:
            tao.setSolution(solution)
            tao.setVariableBounds(lower, upper)
            tao.setObjectiveGradient(self._evaluate, gradient)
            tao.setHessian(self._move_hessian, hessian)
            self._configure(tao, spent)
            tao.setConvergenceTest(lambda tao: self._judge(tao, watch))
            tao.solve()
            assert self._last is not None
            return NewtonOutcome(self._last, self._failure(tao.getConvergedReason(), self._last))
        finally:
            for item in (tao, hessian, *vectors):
                item.destroy()

    def _configure(self, tao: Any, spent: int) -> None:
        most_cg = MOST_CG if self._system.precondition else 500
        method = set_up(tao, Preconditioner(), FORCING, most_cg, {"tao_type": "bnls"})
        limited = PETSc.Options(PREFIX).hasName("tao_max_it")  # the user's limit is on the whole fit
        from_seeds = self.objective.functional.unknowns.origin.kind is Kind.SEEDS
        if method == "bnls" and from_seeds:
            tao.getKSP().setPostSolve(self._bend)
        self._left = tao.getMaximumIterations() - spent * limited
        self._is_newton = method in NEWTON_FAMILIES
        self._searches_lines = method in ("bnls", "nls")
        self._own_test = not has_own_tolerances()

    def _bend(self, ksp: Any, _gradient: Any, solution: Any) -> None:
        """Bend the step, which is minus the solution of the Newton system."""
        system, free = self._system, ksp.getOperators()[0].getPythonContext().free
        step = -take(solution, self.comm) / system.scale[free]
        put(solution, -bend_step(self.objective, system.x, step, free) * system.scale[free])

    def _point(self, vector: Any) -> Array:
        x = np.clip(take(vector, self.comm) / self._system.scale, self.lower, self.upper)
        known = self._system.x
        return known if np.allclose(x, known, rtol=1e-14, atol=0) else x  # scaling must not look like a move

    def _evaluate(self, _tao: Any, vector: Any, gradient: Any) -> float:
        cost, slope = self._trial(self._point(vector))
        put(gradient, slope / self._system.scale)
        return cost

    def _trial(self, x: Array) -> tuple[float, Array]:
        """A trial step that cannot be solved costs infinitely much, so the search turns back."""
        if self._last is None:
            return self.objective.cost_and_gradient(x)
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                cost, slope = self.objective.cost_and_gradient(x)
        except SolverError:
            return math.inf, np.zeros(x.size)
        return (cost, slope) if np.isfinite([cost, *slope]).all() else (math.inf, np.zeros(x.size))

    def _move_hessian(self, _tao: Any, vector: Any, hessian: Any, _same: Any) -> None:
        self._system.x = self._point(vector)
        hessian.assemble()

    def _judge(self, tao: Any, watch: Callable[[Step], None]) -> None:
        x = self._point(tao.getSolution())
        reasons = PETSc.TAO.ConvergedReason
        cost, slope = self.objective.cost_and_gradient(x)
        hessian = self.objective.approximate_hessian(x)
        outlook = self.comm.bcast(Outlook.of(x, cost, slope, hessian, self.lower, self.upper, self._rates))
        gained = math.inf if self._last is None else self._last.outlook.cost - outlook.cost
        self._last = Step(x, tao.getIterationNumber(), outlook)
        watch(self._last)
        if self._own_test and outlook.is_within(self.tolerance):
            tao.setConvergedReason(reasons.CONVERGED_USER)
        elif self._searches_lines and gained <= 1e-3 * min(outlook.decrement, self.tolerance):
            tao.setConvergedReason(reasons.DIVERGED_LS_FAILURE)
        elif self._is_newton and self._last.iteration == self.iterations:
            tao.setConvergedReason(reasons.CONVERGED_USER)
        elif self._last.iteration >= self._left and tao.getConvergedReason() <= 0:
            tao.setConvergedReason(reasons.DIVERGED_MAXITS)

    def _failure(self, reason: int, last: Step) -> Failure | None:
        reasons = PETSc.TAO.ConvergedReason
        if reason == reasons.DIVERGED_MAXITS:
            return stopping.OUT_OF_ITERATIONS
        if reason == reasons.CONVERGED_USER or (reason > 0 and not self._own_test):
            return None
        if last.outlook.decrement < STALLED_NEARBY and last.outlook.rates_within(0.5):
            return None
        if reason < 0 and reason not in (reasons.DIVERGED_LS_FAILURE, reasons.DIVERGED_TR_REDUCTION):
            return Failure(reason_name(reason), "TAO gave up; -inverse_tao_monitor shows how")
        return stopping.LINE_SEARCH if self._falls_as_promised(last) else stopping.WRONG_GRADIENT

    def _falls_as_promised(self, last: Step) -> bool:
        """Tell whether a short step against the gradient lowers the cost."""
        slope = self.objective.cost_and_gradient(last.x)[1]
        step = -np.linalg.solve(self.objective.approximate_hessian(last.x), slope)
        shortened = step * min(0.2, 0.2 / np.abs(step).max())
        cost, _ = self._trial(np.clip(last.x + shortened, self.lower, self.upper))
        return bool(self.comm.bcast(cost < last.outlook.cost))
