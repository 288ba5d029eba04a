"""The reduced functional, with derivatives by the adjoint method (Eqs. 23 to 37).

    F(x) = sum_m |r_m|^2 / (2 sigma_m^2),    grad F = sum_m J_m' r_m / sigma_m^2,    H p = sum_m J_m' J_m p / sigma_m^2

x holds the unknowns, and r_m the residuals of misfit m for the forward solution at x. sigma_m^2 is their variance, and
J_m = dr_m/dx. J p takes a tangent sweep, and J' r an adjoint one. H is Gauss-Newton's Hessian, to which the full
Hessian adds the residuals' second derivatives.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from feglio.arrays import Array
from feglio.inverse.evidence.misfit import Misfit, Residuals
from feglio.inverse.unknowns.controls import ControlMap
from feglio.inverse.unknowns.layout import Unknowns
from feglio.inverse.unknowns.sampling import Samples
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.controls import Controls
from feglio.pde.growth.timeline import Timeline
from feglio.pde.growth.trajectory import Trajectory
from feglio.runtime.parallel import map_over_ranks, sum_over_ranks
from feglio.runtime.petsc import MPI

STACK_BYTES = 2**20  # directions go through a sweep together for as long as they stay in the cache


@dataclass(frozen=True)
class Functional:
    """A functional is a problem on one mesh, with so many time steps."""

    timeline: Timeline
    unknowns: Unknowns
    misfits: Sequence[Misfit]
    samples: Samples

    def controls(self, x: Array) -> ControlMap:
        """Return what the unknowns x make of the trajectory's controls."""
        return ControlMap(self.unknowns, x, self.timeline.space, self.timeline.days, self.samples)


class Iterate:
    """The functional at one x. The constructor solves the forward problem, and `squares` holds each |r_m|^2."""

    def __init__(self, functional: Functional, x: Array) -> None:
        self.functional = functional
        self.x = x.copy()
        self.space = functional.timeline.space
        self.map = functional.controls(self.x)
        self.trajectory = Trajectory(functional.timeline, self.map.controls, self.map.varied)
        self.means = [self.space.means(state) for state in self.trajectory.states]
        self.compare()

    def compare(self) -> None:
        """Take the residuals, as is needed again after a misfit's noise has changed."""
        misfits = self.functional.misfits
        self.residuals = [misfit.residuals(self.means[misfit.scan]) for misfit in misfits]
        self.squares = self._total([np.array(found.values @ found.values) for found in self.residuals])

    def misfit_gradient(self, variances: Array) -> Array:
        """Return the sum of J' r / variance over the misfits, by one adjoint sweep."""
        return self.map.adjoint(self.trajectory.adjoint(self._gradient_loads(variances, self.residuals)))

    def gauss_newton_product(self, variances: Array, direction: Array) -> Array:
        """Return the Gauss-Newton Hessian times a direction.

        A direction in single precision gets a rough product, at a third of the cost.
        """
        changes = self._mean_changes(direction)
        rows = [self._rows(*pair, changes) for pair in zip(self.functional.misfits, self.residuals)]
        return self.map.adjoint(self.trajectory.adjoint(self._loads(variances, self.residuals, rows, direction.dtype)))

    def newton_product(self, variances: Array, direction: Array) -> Array:
        """Return the full Hessian times a direction: exact for the time stepping, and by differences for the closed
        forms.
        """
        tangent = self.trajectory.tangent(self.map.tangent(direction), keep=True)
        changes = [self.space.means(state) for state in tangent.states]
        largest_change = self.space.comm.allreduce(max(float(np.abs(change).max()) for change in changes), max)

        def loads_at(step: float) -> Array:
            moved = [means + step * change for means, change in zip(self.means, changes)]
            residuals = [misfit.residuals(moved[misfit.scan]) for misfit in self.functional.misfits]
            return np.array(self._gradient_loads(variances, residuals))

        loads, load_changes = (
            self._gradient_loads(variances, self.residuals),
            _derivative(loads_at, 1e-6 / (largest_change or 1)),
        )
        gradient, gradient_change = self.trajectory.adjoint_change(loads, list(load_changes), tangent)
        bend = _derivative(
            functools.partial(self._pulled_back, gradient, direction), 1e-5 / (np.abs(direction).max() or 1)
        )
        return self.map.adjoint(gradient_change) + bend

    def jacobians(self, parts: Sequence[slice], workers: MPI.Intracomm = MPI.COMM_SELF) -> list[Array]:
        """Return each J_m, with the columns of the unknowns in `parts`, from stacked tangents.

        Ranks that each have the whole iterate can share the stacks, as `workers`.
        """
        directions = np.eye(self.x.size, dtype=np.float32)
        # A stack of one kind skips the work that only others need.
        all_stacks = [stack for part in parts for stack in stacks(directions[part], self.space)]

        def columns(stack: Array) -> list[Array]:
            changes = self._mean_changes(stack)
            return [self._rows(*pair, changes) for pair in zip(self.functional.misfits, self.residuals)]

        by_stack = map_over_ranks(workers, columns, all_stacks, threads=self.trajectory.shares_tangents)
        return [np.concatenate(blocks, axis=1, dtype=float) for blocks in zip(*by_stack)]

    def inner_products(self, left: Sequence[Array], right: Sequence[Array]) -> Array:
        """Return L' R for each misfit. With L = R = J, that is the Gauss-Newton Hessian before weighting."""
        return self._total([first.T @ second for first, second in zip(left, right)])

    def _mean_changes(self, direction: Array) -> list[Array]:
        return [self.space.means(state) for state in self.trajectory.tangent(self.map.tangent(direction)).states]

    def _rows(self, misfit: Misfit, found: Residuals, changes: list[Array]) -> Array:
        rows = found.push(changes[misfit.scan])
        return sum_over_ranks(self.space.comm, rows) if misfit.shared else rows

    def _gradient_loads(self, variances: Array, residuals: Sequence[Residuals]) -> list[Array]:
        return self._loads(variances, residuals, [found.values for found in residuals], self.means[0].dtype)

    def _loads(
        self, variances: Array, residuals: Sequence[Residuals], rows: Sequence[Array], precision: np.dtype
    ) -> list[Array]:
        """Return each scan's load on the nodes: the sum over its misfits of J' rows / variance."""
        cells = [np.zeros(means.shape, precision) for means in self.means]
        for misfit, found, own, variance in zip(self.functional.misfits, residuals, rows, variances):
            found.pull(own / float(variance), cells[misfit.scan])
        return [self.space.means_adjoint(part) for part in cells]

    def _pulled_back(self, gradient: Controls, direction: Array, step: float) -> Array:
        return self.functional.controls(self.x + step * direction).adjoint(gradient)

    def _total(self, parts: list[Array]) -> Array:
        """Return one sum over ranks for each misfit, in which shared rows count once."""
        counted = [self.space.comm.rank == 0 or not misfit.shared for misfit in self.functional.misfits]
        return sum_over_ranks(self.space.comm, np.array([part * count for part, count in zip(parts, counted)]))


def stacks(directions: Array, space: Discretisation) -> list[Array]:
    """Split directions into stacks, the same on every rank."""
    height = 4 * max(STACK_BYTES * space.comm.size // (16 * space.medium.box.cells), 1)  # the kernel takes fours
    return [directions[first : first + height] for first in range(0, len(directions), height)]


def _derivative(function: Callable[[float], Array], step: float) -> Array:
    return (function(step) - function(-step)) / (2 * step)
