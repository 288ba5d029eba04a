"""A lumped L2 projection: a UFL expression E at the nodes of a Lagrange space.

    r_i = int w E v_i dx / int w v_i dx

v_i is the basis and w a weight. With the nodes as quadrature points, r is the interpolant wherever E is continuous.
Elsewhere r_i is a mean over the cells that meet at the node, and so never overshoots.
"""

from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.fem.assembly import Operator
from feglio.pde.discretisation.fem.forms import fem, mass_form, ufl
from feglio.pde.discretisation.fem.variations import Change, Gradient, Variables

LEAST_WEIGHT = 1e-100  # a weight may vanish at a node, as the radius does on an axis of symmetry


class NodalField:
    """The nodal values r. The integrals are taken by `dx`, or else at the nodes."""

    def __init__(self, expression: Any, space: Any, weight: Any = 1, dx: Any = None) -> None:
        if dx is None:
            nodes = space.element.interpolation_points
            rule = {"quadrature_rule": "custom", "quadrature_points": nodes, "quadrature_weights": np.ones(len(nodes))}
            dx, weight = ufl.dx(domain=space.mesh, metadata=rule), weight + LEAST_WEIGHT
        self.space, self.expression, self.weight, self.dx = space, expression, weight, dx
        test = ufl.TestFunction(space)
        self.load, self.volume = (Operator(mass_form(weight, each, test, dx)) for each in (expression, 1))
        self.values: Array = np.zeros(0)

    def update(self) -> bool:
        """Follow the coefficients, and tell whether any has changed."""
        if changed := self.load.update() | self.volume.update():
            with np.errstate(divide="ignore", invalid="ignore"):  # the callers refuse what is not finite
                self.values = self.load.diagonal / self.volume.diagonal
        return changed


class NodalDerivatives:
    """The first and second derivatives of a nodal field r = b / d, by the quotient rule."""

    def __init__(self, field: NodalField, variables: Variables) -> None:
        self._field = field
        self._load, self._volume = (Change(each.form, variables) for each in (field.load, field.volume))
        by_load, by_volume = fem.Function(field.space), fem.Function(field.space)
        functional = field.weight * (field.expression * by_load - by_volume) * field.dx
        self._gradient = Gradient(functional, (by_load, by_volume), variables)

    def tangent(self) -> Array | None:
        """Return dr = (db - r dd) / d along the variables' direction, or None if r holds no variable."""
        if (load := self._load.now()) is None:
            return None
        return (load.diagonal - self._volume_change(self._field.values)) / self._field.volume.diagonal

    def adjoint(self, by_nodes: Array) -> Array:
        """Return the gradient by x of `by_nodes` . r."""
        by_load = by_nodes / self._field.volume.diagonal
        return self._gradient(by_load, by_load * self._field.values)

    def curvature(self, by_nodes: Array) -> Array | float:
        """Return the derivative of `adjoint(by_nodes)` along the variables' direction."""
        if (change := self.tangent()) is None:
            return 0.0
        values, volume = self._field.values, self._field.volume.diagonal
        by_load = by_nodes / volume
        its_change = -self._volume_change(by_load) / volume
        moved = self._gradient(its_change, its_change * values + by_load * change)
        return moved + self._gradient.change(by_load, by_load * values)

    def _volume_change(self, factor: Array) -> Array | float:
        return volume.times(factor) if (volume := self._volume.now()) else 0.0
