"""The Crank-Nicolson half step (Eq. 43) on a user's Lagrange space, with derivatives by any variables x.

    step:     (M + a S) e = a S c,    m = c - e,    c' = c - 2 e
    tangent:  (M + a S) de = a S dc + a dS m - dM e
    adjoint:  (M + a S) y = l',    l = l' - 2 a S y,    gradient += d/dx (-2 y' (a S m - M e))

c, m and c' are the concentration before, midway and after, and l and l' the adjoint states. M is the mass, S the
stiffness of K in mm2/day, and a a quarter of the time step in days. x may lie in K, the mass's weight, rho or the first
tumour. The sweeps and the reaction are the same as in every fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.fem.assembly import Operator
from feglio.pde.discretisation.fem.lagrange import LagrangeElements
from feglio.pde.discretisation.fem.nodal import NodalDerivatives, NodalField
from feglio.pde.discretisation.fem.products import Products, ProductSum
from feglio.pde.discretisation.fem.variations import Change, Variables
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.controls import Controls
from feglio.pde.growth.operations import Curvature, Living
from feglio.pde.growth.timeline import Timeline
from feglio.pde.growth.trajectory import Tangent, Trajectory
from feglio.pde.growth.trend import Trend
from feglio.pde.model.reactions import Reaction


class Derivatives:
    """The chain rule from a change of the variables x to the controls of a trajectory, and the transpose."""

    def __init__(self, elements: LagrangeElements, variables: Variables, initial: NodalField | None = None) -> None:
        self.variables, self.products = variables, Products(elements, variables)
        self._changes = Change(elements.S.form, variables), Change(elements.M.form, variables)
        self._proliferation = NodalDerivatives(elements.proliferation, variables)
        self._initial = NodalDerivatives(initial, variables) if initial else None

    def tangent(self, grown: Trajectory, direction: Array, *, keep: bool = False) -> Tangent:
        """Return how each state changes along a direction of x. `keep` serves a full Newton product."""
        self.variables.point_along(direction)
        stiffness, mass = (each.now() for each in self._changes)
        initial, legs = self._initial.tangent() if self._initial else None, len(grown.states)
        changed = _Direction(initial, np.zeros((legs, 2)), patches=self._proliferation.tangent(), S=stiffness, M=mass)
        return grown.tangent(changed, keep=keep)

    def gradient(self, found: Controls) -> Array:
        """Return the gradient by x, from what an adjoint sweep has found."""
        assert isinstance(found, _Gradient)
        total = np.sum([each.total() for each in (found.by_S, found.by_M, found.by_dS, found.by_dM)], axis=0)
        for nodal, by_nodes in self._nodal(found):
            total += nodal.adjoint(by_nodes)
        return total

    def gradient_change(self, found: Controls, its_change: Controls) -> Array:
        """Return the derivative of `gradient(found)` along the last tangent's direction."""
        total = self.gradient(its_change)
        for nodal, by_nodes in self._nodal(found):
            total += nodal.curvature(by_nodes)
        return total

    def _nodal(self, found: Controls) -> list[tuple[NodalDerivatives, Array]]:
        pairs = ((self._proliferation, found.patches), (self._initial, found.initial))
        return [(nodal, by_nodes) for nodal, by_nodes in pairs if nodal is not None and by_nodes is not None]


def grow_on_elements(
    elements: LagrangeElements,
    reaction: Reaction,
    initial: Array,
    days: Sequence[float],
    steps: Sequence[int],
    derivatives: Derivatives | None = None,
) -> Trajectory:
    """Return the trajectory through day 0 and `days`, with so many `steps` up to each of the latter."""
    spans = np.diff([0, 0, *days])
    # Each leg's rates are 1, so the patches, which multiply proliferation by one more than themselves, are rho - 1.
    controls = _Start(initial, np.outer(spans, [1.0, 1.0]), patches=elements.proliferation.values - 1)
    controls.products = derivatives.products if derivatives else None
    timeline = _Timeline(cast(Discretisation, elements), [0, *steps], reaction=reaction)
    return Trajectory(timeline, controls, np.zeros(controls.integrals.shape, bool) if derivatives else None)


@dataclass(kw_only=True)
class _Direction(Controls):
    S: Operator | None
    M: Operator | None
    trend: Trend = field(default_factory=Trend)

    def load(self, a: float, midpoint: Array, change: Array) -> Array | float:
        """Return a dS m - dM e."""
        return (a * self.S.times(midpoint) if self.S else 0.0) - (self.M.times(change) if self.M else 0.0)


@dataclass(kw_only=True)
class _Gradient(Controls):
    by_S: ProductSum
    by_M: ProductSum
    by_dS: ProductSum
    by_dM: ProductSum


@dataclass
class _Start(Controls):
    products: Products | None = None

    def zero_gradient(self) -> _Gradient:
        products = self.products
        assert products is not None
        return _Gradient(
            None,
            np.zeros(self.integrals.shape),
            by_S=products.sum(products.stiffness),
            by_M=products.sum(products.mass),
            by_dS=products.sum(products.stiffness, changed=True),
            by_dM=products.sum(products.mass, changed=True),
        )


class _Timeline(Timeline):
    def _half_step(self, space: Discretisation, controls: Controls, leg: int, halves: float, varied: Array) -> Living:
        return _HalfStep(cast(LagrangeElements, space), float(controls.integrals[leg, 1]) / (2 * halves))


class _HalfStep:
    """The records of the step and of its tangent are (m, e) and (dm, de), and that of its adjoint is y."""

    def __init__(self, elements: LagrangeElements, a: float) -> None:
        self._elements, self._a = elements, a

    def forward(self, state: Array, trend: Trend) -> tuple[Array, tuple[Array, Array]]:
        return self._advance(state, 0.0, trend)

    def tangent(self, record: Any, change: Array | None, direction: Controls) -> tuple[Array, tuple[Array, Array]]:
        assert isinstance(direction, _Direction)
        change = np.zeros(self._elements.size) if change is None else change
        return self._advance(change, direction.load(self._a, *record), direction.trend)

    def adjoint(
        self, record: Any, dual: Array, gradient: Controls, trend: Trend, curvature: Curvature | None = None
    ) -> tuple[Array, Array]:
        assert isinstance(gradient, _Gradient)
        a, elements = self._a, self._elements
        if curvature is None:
            y = self._multiplier(dual, trend)
            before = dual - 2 * a * elements.S.times(y)  # This is 2 M y - dual, with the solver's error kept small.
        else:
            direction, first = curvature.direction, curvature.adjoint_record
            assert isinstance(direction, _Direction)
            y = self._multiplier(dual - direction.load(a, first, -first), trend)
            before = dual - 2 * a * (elements.S.times(y) + (direction.S.times(first) if direction.S else 0))
            self._add(gradient.by_S, gradient.by_M, first, curvature.tangent_record)
            self._add(gradient.by_dS, gradient.by_dM, first, record)
        self._add(gradient.by_S, gradient.by_M, y, record)
        return before, y

    def _advance(self, state: Array, source: Array | float, trend: Trend) -> tuple[Array, tuple[Array, Array]]:
        change = self._elements.change(self._a, state, source, trend.guess(self))
        trend.note(change.copy())
        midpoint = state - change
        return midpoint - change, (midpoint, change)

    def _multiplier(self, load: Array, trend: Trend) -> Array:
        """Return the y of (M + a S) y = load. With a lumped mass that is the midpoint of a half step from load / M."""
        if self._elements.lumped:
            return self._advance(load / self._elements.M.diagonal, 0.0, trend)[1][0]
        return self._elements.solve(self._a, load)

    def _add(self, by_S: ProductSum, by_M: ProductSum, y: Array, record: tuple[Array, Array]) -> None:
        by_S.add(-2 * self._a, y, record[0])
        by_M.add(2, y, record[1])
