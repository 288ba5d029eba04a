"""The gradient of a sum of bilinear products, by the variables x in the matrix.

    d/dx sum_n y_n' A(x) m_n

A is the stiffness or the mass. An adjoint sweep gives one pair for each half step n: the adjoint y_n, and the midpoint
or the change m_n of the state.
"""

from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.fem.forms import basix, fem, mass_form, stiffness_form
from feglio.pde.discretisation.fem.lagrange import LagrangeElements
from feglio.pde.discretisation.fem.variations import Gradient, Variables

PAIRS_A_PASS = 8  # a pass over the cells costs as much as several solves, so each serves this many products


class Products:
    """The functionals y' S m and y' M m, for a stack of pairs at once."""

    def __init__(self, elements: LagrangeElements, variables: Variables) -> None:
        space, dx, self._size = elements.space, elements.dx, variables.size
        stacked = fem.functionspace(space.mesh, basix.ufl.blocked_element(space.ufl_element(), (PAIRS_A_PASS,)))
        order = np.zeros(space.dofmap.list.max(initial=-1) + 1, int)
        order[stacked.dofmap.list] = space.dofmap.list
        self._order = order[: elements.size]
        pair, product = (fem.Function(stacked), fem.Function(stacked)), fem.Function(space)
        self.stiffness = Gradient(stiffness_form(elements.diffusivity, *pair, dx), pair, variables)
        self.mass = Gradient(mass_form(elements.weight, *pair, dx), pair, variables)
        self._diagonal = None
        if elements.lumped:
            self.mass = self._diagonal = Gradient(mass_form(elements.weight, 1, product, dx), [product], variables)

    def sum(self, gradient: Gradient, *, changed: bool = False) -> "ProductSum":
        """Start a sum for `stiffness` or `mass`, or for how that has `changed` along the variables' direction."""
        order = None if gradient is self._diagonal else self._order
        return ProductSum(gradient.change if changed else gradient, order, self._size)


class ProductSum:
    """A running sum, with one pass over the cells for each full stack of pairs. A diagonal matrix needs no stack."""

    def __init__(self, gradient: Gradient, order: Array | None, size: int) -> None:
        self._gradient, self._order, self._total = gradient, order, np.zeros(size)
        self._pairs: list[Any] = []

    def add(self, factor: float, left: Array, right: Array) -> None:
        """Add factor left' A right."""
        if self._gradient.vanishes:
            return
        if self._order is None:
            self._pairs = [sum(self._pairs, factor * left * right)]
        else:
            self._pairs.append((factor * left, right))
        if len(self._pairs) == PAIRS_A_PASS:
            self.total()

    def total(self) -> Array:
        """Return the gradient by x of all that has been added."""
        fields = self._pairs
        if fields and self._order is not None:
            stacks = np.zeros((2, self._order.size, PAIRS_A_PASS))
            stacks[..., : len(fields)] = np.moveaxis(np.array(fields), 0, -1)[:, self._order]
            fields = list(stacks)
        if fields:
            self._total += self._gradient(*fields)
        self._pairs = []
        return self._total
