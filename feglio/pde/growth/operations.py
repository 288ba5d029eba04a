"""The split steps of growth (Eqs. 42 and 43), each with exact discrete derivatives.

    Diffuse:  (M + S) e = S c,    c' = c - 2 e,    S = dt / 4 sum_j k_j S_j
    React:    c' = flow(c, g),    g = rho (1 + patches) dt
    Shift:    logit(c') = logit(c) + shift

c and c' are the concentrations before and after. M is the mass, and S_j the stiffness of the diffusivity k_j in
mm2/day. rho is in 1/day, and dt in days. Adjoint states are taken in the inner product of the diagonal M, in which each
linearised step is its own transpose.
"""

import functools
import operator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.controls import Cells, Controls
from feglio.pde.growth.trend import Trend
from feglio.pde.model.reactions import LOGISTIC, Reaction


@dataclass
class Curvature:
    """What an adjoint needs to become the derivative of an adjoint along `direction`: the full Newton terms."""

    direction: Controls
    tangent_record: Any
    adjoint_record: Any


class Operation(Protocol):
    """An operation is one map from cells to cells.

    Each field is flat over the points, or for a stack (directions, points).
    """

    def forward(self, cells: Cells, trend: Trend) -> tuple[Cells, Any]:
        """Return the next state, and the record that the derivatives need."""
        ...

    def tangent(self, record: Any, change: Cells, direction: Controls) -> tuple[Cells, Any]:
        """Return the change in the next state, and the tangent record."""
        ...

    def adjoint(
        self, record: Any, dual: Cells, gradient: Controls, trend: Trend, curvature: Curvature | None = None
    ) -> tuple[Cells, Any]:
        """Return the adjoint state before, and the adjoint record. The rank's part is added to `gradient`."""
        ...


class Living(Protocol):
    """The `Operation` on one array, that of the living cells."""

    def forward(self, state: Array, trend: Trend) -> tuple[Array, Any]: ...

    def tangent(self, record: Any, change: Array | None, direction: Controls) -> tuple[Array | None, Any]: ...

    def adjoint(
        self, record: Any, dual: Array, gradient: Controls, trend: Trend, curvature: Curvature | None = None
    ) -> tuple[Array, Any]: ...


@dataclass(frozen=True)
class OnLiving:
    """The `Operation` made of one that knows the living cells alone."""

    inner: Living

    def forward(self, cells: Cells, trend: Trend) -> tuple[Cells, Any]:
        assert cells.living is not None
        living, record = self.inner.forward(cells.living, trend)
        return Cells(living, cells.damaged), record

    def tangent(self, record: Any, change: Cells, direction: Controls) -> tuple[Cells, Any]:
        living, kept = self.inner.tangent(record, change.living, direction)
        return Cells(living, change.damaged), kept

    def adjoint(
        self, record: Any, dual: Cells, gradient: Controls, trend: Trend, curvature: Curvature | None = None
    ) -> tuple[Cells, Any]:
        assert dual.living is not None
        living, kept = self.inner.adjoint(record, dual.living, gradient, trend, curvature)
        return Cells(living, dual.damaged), kept


class Diffuse:
    """A Crank-Nicolson half step, one of `halves` in its leg.

    Derivatives are taken by the `varied` terms of K alone. The record has each such term's flux S_j m at the midpoint m
    = c - e, which spares later sweeps a product. The records of the tangent and the adjoint are their own midpoints.
    """

    def __init__(
        self, space: Discretisation, integrals: Array, leg: int, halves: float, varied: Array, by_field: bool = False
    ) -> None:
        """`by_field` keeps the midpoint too, and adds the gradient by K as a field to `Controls.diffusivity`."""
        self.space, self.by_field = space, by_field
        self.leg = leg
        self.share = 0.5 / halves
        self.varied = np.flatnonzero(varied[leg, 1:]).tolist()
        self.coefficients = self.share * integrals[leg, 1:]
        self.step = space.half_step(self.coefficients)

    def forward(self, state: Array, trend: Trend) -> tuple[Array, tuple[Array, ...]]:
        after, midpoint, change = self._advance(state, None, trend)
        if self.by_field:
            return after, (*self._fluxes(midpoint), midpoint)
        if self.varied and self.coefficients.size == 1 and self.coefficients[0] > 0:  # the step solved M e = S m
            return after, (self.space.mass * change / self.coefficients[0],)
        return after, self._fluxes(midpoint)

    def tangent(self, record: Any, change: Array | None, direction: Controls) -> tuple[Array | None, Array | None]:
        source = self._source(record, direction)
        if change is None:
            if source is None:
                return None, None
            change = np.zeros_like(source)
        return self._advance(change, source, Trend())[:2]

    def adjoint(
        self, record: Any, dual: Array, gradient: Controls, trend: Trend, curvature: Curvature | None = None
    ) -> tuple[Array, Array]:
        source = self._source(self._fluxes(curvature.adjoint_record), curvature.direction) if curvature else None
        dual, midpoint, _ = self._advance(dual, source, trend)
        if self.by_field:
            by_field = -2 * self.coefficients[0] * self.space.sensitivity(midpoint, record[-1])
            gradient.diffusivity = by_field if gradient.diffusivity is None else gradient.diffusivity + by_field
        for term, flux in zip(self.varied, record):
            work = midpoint @ flux
            if curvature and curvature.tangent_record is not None:
                work += curvature.adjoint_record @ self.space.stiffness(term, curvature.tangent_record)
            gradient.integrals[self.leg, 1 + term] -= 2 * self.share * work
        return dual, midpoint

    def _advance(self, state: Array, source: Array | None, trend: Trend) -> tuple[Array, Array, Array]:
        """Return the state afterwards, that at the midpoint, and the change from each to the one before."""
        change = self.step.change(state, source, trend.guess(self))
        if change.dtype == np.float64:
            trend.note(change)
        midpoint = state - change
        return midpoint - change, midpoint, change

    def _fluxes(self, midpoint: Array) -> tuple[Array, ...]:
        return tuple(self.space.stiffness(term, midpoint) for term in self.varied)

    def _source(self, fluxes: tuple[Array, ...], direction: Controls) -> Array | None:
        sizes = (self.share * direction.integrals[..., self.leg, 1 + term, None] for term in self.varied)
        parts = [size * flux.astype(size.dtype, copy=False) for size, flux in zip(sizes, fluxes) if size.any()]
        return functools.reduce(operator.iadd, parts) if parts else None


class _Flow:
    """A reaction's flow by an exponent g(x). Its record is the state afterwards and the flow's slope."""

    def __init__(self, space: Discretisation, exponent: Array, reaction: Reaction = LOGISTIC) -> None:
        self.space, self.exponent, self.reaction, self.flow = space, exponent, reaction, reaction.flow(exponent)

    def _exponent_change(self, direction: Controls) -> Array | None:
        raise NotImplementedError

    def _add_gradient(self, gradient: Controls, by_exponent: Array) -> None:
        raise NotImplementedError

    def _add_cross_terms(self, gradient: Controls, by_exponent: Array, direction: Controls) -> None:
        """Add any second derivatives of the exponent."""

    def forward(self, state: Array, trend: Trend) -> tuple[Array, tuple[Array, Array]]:
        after, slope = self.flow(state)
        return after, (after, slope)

    def tangent(self, record: Any, change: Array | None, direction: Controls) -> tuple[Array | None, Array | None]:
        after, slope = record
        result = None if change is None else slope.astype(change.dtype, copy=False) * change
        if (exponent := self._exponent_change(direction)) is not None:
            push = exponent * self.reaction.rate(after).astype(exponent.dtype, copy=False)
            result = push if result is None else result + push
        return result, change

    def adjoint(
        self, record: Any, dual: Array, gradient: Controls, trend: Trend, curvature: Curvature | None = None
    ) -> tuple[Array, Array]:
        after, slope = record
        before = slope.astype(dual.dtype, copy=False) * dual
        by_exponent = self.reaction.rate(after) * dual
        if curvature:
            cc, cg, gg = self.reaction.second_derivatives(after, slope, self.exponent)
            for change, by_c, by_g in (
                (curvature.tangent_record, cc, cg),
                (self._exponent_change(curvature.direction), cg, gg),
            ):
                if change is not None:
                    before += by_c * change * curvature.adjoint_record
                    by_exponent += by_g * change * curvature.adjoint_record
            self._add_cross_terms(
                gradient, self.space.mass * self.reaction.rate(after) * curvature.adjoint_record, curvature.direction
            )
        by_exponent *= self.space.mass.astype(by_exponent.dtype, copy=False)
        self._add_gradient(gradient, by_exponent)
        return before, dual


class React(_Flow):
    """Proliferation over one of the `steps` in a leg. The exponent is bilinear in rho and the patches."""

    def __init__(self, space: Discretisation, controls: Controls, leg: int, steps: float, reaction: Reaction) -> None:
        self.leg = leg
        self.patchy = leg > 0 and controls.patches is not None
        # Among patches, roundings cancel, and the exponential of single precision is several times as fast.
        self.share = space.living.astype(space.storage if self.patchy else float) / float(steps)
        self.integral = float(controls.integrals[leg, 0])
        self.by_integral = self.share
        if leg and controls.patches is not None:
            self.by_integral = self.share * (1 + controls.patches.astype(space.storage, copy=False))
        super().__init__(space, self.integral * self.by_integral, reaction)

    def _exponent_change(self, direction: Controls) -> Array | None:
        size, change = direction.integrals[..., self.leg, 0, None], None
        if size.any():
            change = size * self.by_integral.astype(size.dtype, copy=False)
        if self.patchy and direction.patches is not None:
            patches = direction.patches * (self.integral * self.share).astype(size.dtype, copy=False)
            change = patches if change is None else change + patches
        return change

    def _add_gradient(self, gradient: Controls, by_exponent: Array) -> None:
        gradient.integrals[self.leg, 0] += self.by_integral @ by_exponent
        self._add_patches(gradient, self.integral * by_exponent)

    def _add_cross_terms(self, gradient: Controls, by_exponent: Array, direction: Controls) -> None:
        if self.patchy and direction.patches is not None:
            gradient.integrals[self.leg, 0] += (self.share * direction.patches) @ by_exponent
        self._add_patches(gradient, direction.integrals[self.leg, 0] * by_exponent)

    def _add_patches(self, gradient: Controls, field: Array) -> None:
        if self.patchy:
            field *= self.share
            gradient.patches = field if gradient.patches is None else np.add(gradient.patches, field, out=field)


class Shift(_Flow):
    """`Controls.shift`, as a logistic flow, which adds its exponent to the logit."""

    def _exponent_change(self, direction: Controls) -> Array | None:
        return direction.shift

    def _add_gradient(self, gradient: Controls, by_exponent: Array) -> None:
        gradient.shift = by_exponent
