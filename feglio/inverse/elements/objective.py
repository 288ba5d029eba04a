"""The reduced cost, with its gradient and Hessian products by the adjoint method (Eqs. 23 to 37).

    J(x) = sum of the misfits of c(x) + (x - mean)' C^-1 (x - mean) / 2

x holds the unknowns, c(x) solves the forward problem, and C is the priors' covariance. A gradient takes a forward and
an adjoint sweep. A Gauss-Newton product takes a tangent and an adjoint sweep. A full Newton product takes one more
adjoint, with the second derivatives of every step.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.inverse.elements.misfits import Misfit
from feglio.inverse.elements.priors import Prior
from feglio.pde.growth.elements import Derivatives
from feglio.pde.growth.trajectory import Trajectory


@dataclass(frozen=True)
class _Linearisation:
    x: Array
    version: object
    grown: Trajectory
    loads: list[Array]


class ReducedCost:
    """J and its derivatives. The last forward solve is kept.

    `grow` solves for the present variables, through day 0 and the later `days`. `version` brings the model's
    coefficients up to date, and returns a value that changes with any coefficient.
    """

    def __init__(
        self,
        grow: Callable[[], Trajectory],
        version: Callable[[], object],
        derivatives: Derivatives,
        days: Sequence[float],
        misfits: Sequence[Misfit],
        priors: Mapping[Any, Prior],
        *,
        newton: bool,
    ) -> None:
        self._grow, self._version, self._derivatives, self._newton = grow, version, derivatives, newton
        self.variables, self.priors, self.comm = derivatives.variables, priors, derivatives.variables.comm
        self._misfits = [([0, *days].index(each.day), each) for each in misfits]
        self._mean = np.concatenate([each.mean for each in priors.values()])
        self._last: _Linearisation | None = None

    def evaluate(self, x: Array) -> tuple[float, Array]:
        """Return J and its gradient, and leave the variables at x."""
        cost, at = self._linearise(x)
        pull = self.by_prior("precision", x - self._mean)
        cost += self.comm.allreduce(float(pull @ (x - self._mean))) / 2
        return cost, self._derivatives.gradient(at.grown.adjoint(at.loads)) + pull

    def hessian_times(self, x: Array, direction: Array) -> Array:
        return self.misfits_hessian_times(x, direction) + self.by_prior("precision", direction)

    def misfits_hessian_times(self, x: Array, direction: Array) -> Array:
        """Return the product of the misfits' Hessian at x, and leave the variables unchanged."""
        standing, self.variables.x = self.variables.x, x
        try:
            at, version = self._last, self._version()
            if at is None or self.comm.allreduce(at.version != version or not np.array_equal(at.x, x)):
                at = self._linearise(x)[1]
            tangent = self._derivatives.tangent(at.grown, direction, keep=self._newton)
            changes = [np.zeros_like(each) for each in at.loads]
            for n, misfit in self._misfits:
                changes[n] += misfit.curvature(at.grown.states[n], tangent.states[n])
            if self._newton:
                return self._derivatives.gradient_change(*at.grown.adjoint_change(at.loads, changes, tangent))
            return self._derivatives.gradient(at.grown.adjoint(changes))
        finally:
            self.variables.x = standing

    def by_prior(self, product: str, values: Array) -> Array:
        """Apply one of the products of a `Prior` to each unknown's part of a vector."""
        parts = (getattr(prior, product)(values[self.variables.parts[each]]) for each, prior in self.priors.items())
        return np.concatenate([np.asarray(each, float) for each in parts])

    def covariance_times(self, values: Array) -> Array:
        return self.by_prior("root", self.by_prior("root_transposed", values))

    def _linearise(self, x: Array) -> tuple[float, _Linearisation]:
        self.variables.x, self._last = x, None  # The last trajectory makes room for the next.
        version, grown = self._version(), self._grow()
        cost, loads = 0.0, [np.zeros_like(each) for each in grown.states]
        for n, misfit in self._misfits:
            value, by_state = misfit.evaluate(grown.states[n])
            cost, loads[n] = cost + value, loads[n] + by_state
        self._last = _Linearisation(x.copy(), version, grown, loads)
        return cost, self._last
