"""Gateaux derivatives of UFL forms by their Constants and Functions, which together make one distributed vector x.

    dF[p] = d/ds F(x + s p) at s = 0

F is a form and p a direction. Each rank holds its own degrees of freedom of every Function, and rank 0 holds the
Constants.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.fem.assembly import Operator, owned, owned_sums, set_owned
from feglio.pde.discretisation.fem.forms import basix, compile_form, fem, ufl


def inputs_of(expression: Any) -> list[Any]:
    """Return the Functions and then the Constants that an expression or a form holds."""
    analysis = ufl.algorithms.analysis
    return [*analysis.extract_coefficients(expression), *analysis.extract_constants(expression)]


class Variables:
    """The Constants and Functions in x, and one direction p."""

    def __init__(self, members: Sequence[Any], domain: Any) -> None:
        self.members, self.comm, self._domain = list(members), domain.comm, domain
        ends = np.cumsum([0, *(self._own(each).size for each in members)]).tolist()
        self.size: int = ends[-1]
        self.parts = {each: slice(*span) for each, span in zip(members, itertools.pairwise(ends))}
        self._directions = {
            each: fem.Constant(domain, np.zeros(each.ufl_shape))
            if isinstance(each, fem.Constant)
            else fem.Function(each.function_space)
            for each in members
        }

    @property
    def x(self) -> Array:
        return np.concatenate([np.zeros(0), *map(self._own, self.members)])

    @x.setter
    def x(self, values: Array) -> None:
        self._write(self.members, values)

    def point_along(self, direction: Array) -> None:
        """Set the direction of every form that `along` has made."""
        self._write(list(self._directions.values()), direction)

    def value(self, member: Any, own: Array) -> Any:
        """Return a member's part of a vector as a new Function, or for a Constant as a number or an array."""
        if isinstance(member, fem.Function):
            return set_owned(fem.Function(member.function_space), own)
        whole = self.comm.bcast(np.array(own)).reshape(member.ufl_shape)
        return whole if member.ufl_shape else float(whole)

    def along(self, form: Any) -> Any:
        """Return a form's derivative along the direction, or None where that vanishes."""
        terms = [self._derivative(form, each, direction) for each, direction in self._directions.items()]
        return sum(found) if (found := [term for term in terms if term is not None]) else None

    def by(self, functional: Any, member: Any) -> Any:
        """Return a functional's derivative by a member as a linear form, or None where that vanishes."""
        return self._derivative(functional, member, None)

    def _derivative(self, form: Any, member: Any, direction: Any) -> Any:
        if form is None or member not in inputs_of(form):
            return None
        stand_in = member
        if isinstance(
            member, fem.Constant
        ):  # UFL differentiates by Functions alone, so one of the real space stands in
            element = basix.ufl.real_element(self._domain.basix_cell(), member.ufl_shape)
            stand_in = fem.Function(fem.functionspace(self._domain, element))
            form = ufl.replace(form, {member: stand_in})
        found = ufl.algorithms.expand_derivatives(ufl.derivative(form, stand_in, direction))
        return None if found.empty() else ufl.replace(found, {stand_in: member})

    def _own(self, member: Any) -> Array:
        if isinstance(member, fem.Function):
            return owned(member)
        return np.ravel(member.value)[: None if self.comm.rank == 0 else 0]

    def _write(self, targets: list[Any], values: Array) -> None:
        for target, part in zip(targets, self.parts.values()):
            if isinstance(target, fem.Function):
                set_owned(target, values[part])
            else:
                target.value[...] = self.value(target, values[part])


class Change:
    """The derivative of a form's operator along the variables' direction, compiled on first use."""

    def __init__(self, form: Any, variables: Variables) -> None:
        self._form, self._variables = form, variables

    @functools.cached_property
    def _operator(self) -> Operator | None:
        return None if (form := self._variables.along(self._form)) is None else Operator(form)

    def now(self) -> Operator | None:
        """Return the derivative along the present direction, or None if the form holds no variable."""
        if self._operator:
            self._operator.update()
        return self._operator


class Gradient:
    """The gradient by x of a functional, which also holds some `fields` that each call fills."""

    def __init__(self, functional: Any, fields: Sequence[Any], variables: Variables) -> None:
        self._functional, self._fields, self._variables = functional, fields, variables
        self.vanishes = functional is None or not set(inputs_of(functional)) & set(variables.members)

    @functools.cached_property
    def change(self) -> "Gradient":
        """Return the gradient's own derivative along the variables' direction, with the fields held."""
        return Gradient(self._variables.along(self._functional), self._fields, self._variables)

    @functools.cached_property
    def _forms(self) -> dict[Any, Any]:
        forms = {each: self._variables.by(self._functional, each) for each in self._variables.members}
        return {each: compile_form(form) for each, form in forms.items() if form is not None}

    def __call__(self, *values: Array) -> Array:
        variables, found = self._variables, np.zeros(self._variables.size)
        if self.vanishes:
            return found
        for field, own in zip(self._fields, values):
            set_owned(field, own.ravel())
        for member, form in self._forms.items():
            part = found[variables.parts[member]]
            if isinstance(member, fem.Function):
                part[:] = owned_sums(form)
            else:
                part[:] = variables.comm.allreduce(fem.assemble_vector(form).array)[: part.size]
        return found
