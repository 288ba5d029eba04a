"""One round of an iteratively reweighted fit.

    weights, time steps, meshes <- chosen at x_0,        x <- argmin J(x),  with  |ln rate - ln rate_0| <= FARTHEST_MOVE

x_0 is where the round starts, and J the cost with those weights. The bound keeps the time steps stable.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from feglio.inverse.fitting.journal import Estimate, Journal
from feglio.inverse.meshes import Fidelity, Meshes
from feglio.inverse.minimiser.curvature import measure_missing_curvature
from feglio.inverse.minimiser.dense import DenseHessian
from feglio.inverse.minimiser.objective import Counts, HessianKind, Objective
from feglio.inverse.minimiser.stopping import OUT_OF_ITERATIONS
from feglio.inverse.minimiser.tao import Newton, Step
from feglio.inverse.problem import Problem
from feglio.inverse.weights import noise
from feglio.inverse.weights.choice import Policy, Strengths, choose
from feglio.pde.growth.controls import step_counts
from feglio.pde.growth.spaces import Spaces
from feglio.pde.model.rates import Rates, same_front

FARTHEST_MOVE = math.log(3)  # of a log rate in one round: steps chosen for a third of a rate are still stable
FEWEST_EARLY_STEPS = 5  # before the first scan, in which a seed must spread over its own width


@dataclass(frozen=True)
class Round:
    """A round minimises until less than `tolerance` is left to gain, or for so many `iterations`."""

    name: str
    policy: Policy
    tolerance: float
    iterations: int | None = 15
    last: bool = False
    """Whether the round needs the full mesh. Other rounds take the coarse one, if the fit has a warm start."""


class Rounds:
    """The runner of one problem's rounds. Rounds in the `journal` of an earlier run, on no larger a box, are looked up.

    After each iterate, `watch` is told whether the journal is worth saving. `require_room` sees the rates before each
    round on the full mesh.
    """

    def __init__(
        self,
        problem: Problem,
        spaces: Spaces,
        journal: Journal,
        watch: Callable[[bool], None],
        require_room: Callable[[Rates], None],
    ) -> None:
        self.problem, self.comm, self.journal = problem, spaces.comm, journal
        self.meshes = Meshes(problem, spaces)
        self._out_of_iterations = False
        """From then on rounds only tidy up, and a later run should carry on from where that happened."""
        self._watch, self._require_room = watch, require_room
        self._done = self._iterations = 0
        self._dense: tuple[object, DenseHessian] | None = None
        self._objective: tuple[object, Objective] | None = None

    def run(self, this: Round, start: Estimate) -> Estimate:
        """Return the next round's result."""
        journal, self._done = self.journal, self._done + 1
        if self._done <= len(journal.finished):
            return journal.finished[self._done - 1]
        estimate = self._minimised(this, journal.unfinished or self._weighted(this, start))
        self._out_of_iterations |= estimate.failure is OUT_OF_ITERATIONS
        if self._out_of_iterations:
            estimate = replace(estimate, failure=OUT_OF_ITERATIONS)
        journal.finished, journal.unfinished = [*journal.finished, estimate], None
        return estimate

    def objective(self, estimate: Estimate, *, coarse: bool, with_fields: bool = True) -> Objective:
        """Return the objective on an estimate's meshes and steps.

        The last objective is kept, with its trajectory, for as long as both serve.
        """
        settings, layout = self.problem.settings, estimate.layout
        purpose = (coarse, with_fields, layout, estimate.steps, estimate.front)
        if self._objective and self._objective[0] == purpose:
            return self._objective[1]
        self._objective = None
        if self._dense is None or self._dense[0] != layout:
            self._dense = layout, DenseHessian(self.comm)
        self.meshes.suit(estimate.front)
        unknowns = self.problem.prior(layout).unknowns
        unknowns = unknowns if with_fields else replace(unknowns, fields={})
        on_coarse = self.meshes.functional(Fidelity.COARSE, unknowns, estimate.steps)
        if coarse:
            objective = Objective(on_coarse, on_coarse, self._dense[1], Counts())
            objective.products = HessianKind.GAUSS_NEWTON if with_fields else HessianKind.DENSE
        else:
            full, mean = self.meshes.functional(Fidelity.FULL, unknowns, estimate.steps), None
            if settings.preconditioner == "mean-diffusivity":
                mean = self.meshes.functional(Fidelity.MEAN, unknowns, estimate.steps)
            objective = Objective(full, on_coarse, self._dense[1], self.journal.counts, mean)
            objective.products = HessianKind.NEWTON if settings.hessian == "newton" else HessianKind.GAUSS_NEWTON
        self._objective = purpose, objective
        return objective

    def close(self) -> None:
        self._objective = None
        self.meshes.close()

    def _objective_of(self, this: Round, estimate: Estimate) -> Objective:
        coarse = self.problem.settings.warm_start and not this.last
        return self.objective(estimate, coarse=coarse, with_fields=this.policy.strengths is not Strengths.NO_FIELDS)

    def _weighted(self, this: Round, start: Estimate) -> Estimate:
        """Return the estimate with the steps, the meshes and the weights that suit where the round starts."""
        problem, x, policy = self.problem, np.array(start.x), this.policy
        prior = problem.prior(start.layout)
        rates = prior.unknowns.rates_at(x)
        if this.last and not self._out_of_iterations:  # the early rounds may stray far, and come back
            self._require_room(rates)
        if problem.settings.is_paper:
            policy = replace(policy, correlated=False)
        elif not (start.front and same_front(start.front, rates)):
            start = replace(start, front=rates)
        start = replace(start, steps=self._steps(rates, prior.unknowns.lead(x), start.steps))
        return replace(start, weights=choose(policy, problem, prior, self._objective_of(this, start), x, start.weights))

    def _steps(self, rates: Rates, lead: float, last: list[int]) -> list[int]:
        """Return the time steps of each leg. The `last` ones stay if nearly right, and so then does the trajectory."""
        problem, time_step = self.problem, self.problem.settings.time_step
        steps = step_counts(problem.medium, rates, [problem.days[0] - lead, *problem.days], time_step)[1:]
        if time_step is None:  # before the first scan only the shape counts, not the date
            steps[0] = max(-(-steps[0] // 2), FEWEST_EARLY_STEPS) if lead else 0
        return last if last and all(0.8 * new <= old <= 1.3 * new for old, new in zip(last, steps)) else steps

    def _minimised(self, this: Round, start: Estimate) -> Estimate:
        problem, settings, journal = self.problem, self.problem.settings, self.journal
        prior, objective = problem.prior(start.layout), self._objective_of(this, start)
        size, rates = objective.functional.unknowns.size, len(problem.estimated)
        objective.reweight(start.weights.weighting(prior, size))
        if this.iterations is None:  # a fresh Hessian halves the products on the full mesh, and serves the posterior
            objective.grams(np.array(start.x), renew=True)
            if problem.has_outlines_alone and problem.site.shows_growth and rates:
                objective.missing_curvature = measure_missing_curvature(objective, np.array(start.x))
        anchor = np.array(start.weights.anchor[:rates])
        lower, upper = prior.lower[:size].copy(), prior.upper[:size].copy()
        lower[:rates] = np.maximum(lower[:rates], anchor - FARTHEST_MOVE)
        upper[:rates] = np.minimum(upper[:rates], anchor + FARTHEST_MOVE)

        def note(step: Step) -> None:
            journal.unfinished = replace(start, x=[*step.x.tolist(), *start.x[size:]])
            objective.counts.newton_iterations += step.iteration > 0
            entry = {"round": this.name, "cheap": objective.on_coarse, "iteration": step.iteration}
            entry |= {"cost": step.outlook.cost, "decrement": step.outlook.decrement}
            journal.history.append(entry | dict(zip(problem.estimated, np.exp(step.x[:rates]).tolist())))
            self._watch(not self._out_of_iterations)

        newton = Newton(
            objective,
            lower,
            upper,
            self.comm,
            tolerance=this.tolerance,
            iterations=this.iterations,
            precondition=objective.on_coarse or settings.preconditioner != "none",
            schur=not objective.on_coarse and settings.step == "schur",
        )
        outcome = newton.minimise(np.array(start.x[:size]), note, self._iterations)
        self._iterations += outcome.last.iteration
        x = outcome.last.x
        return replace(
            start,
            x=[*x.tolist(), *start.x[size:]],
            scores=noise.score_misfits(objective.iterate(x), problem),
            settled=bool((np.abs(x[:rates] - anchor) < FARTHEST_MOVE / 2).all()),
            failure=outcome.failure,
        )
