"""The parametrisation of a trajectory's controls by the unknowns, and its chain rule.

    q = Q(x),    dq = Q'(x) dx,    gradient by x = Q'(x)^T gradient by q

x holds the unknowns, and q the controls: the initial tumour, each leg's rho T and k T, and the fields. The scalars'
part of Q' comes from complex steps.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from feglio.arrays import Array, complex_step_slopes
from feglio.inverse.unknowns.layout import Unknowns
from feglio.inverse.unknowns.sampling import Samples
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.controls import Controls
from feglio.runtime.parallel import sum_over_ranks


class ControlMap:
    """The map Q at one x and on one mesh."""

    def __init__(
        self, unknowns: Unknowns, x: Array, space: Discretisation, days: Sequence[float], samples: Samples
    ) -> None:
        self.unknowns, self.x, self.space, self.days = unknowns, x, space, days
        self._whiteness = samples.whiteness
        self.tumour = unknowns.origin.tumour(unknowns.shape(x), space, samples.distance)
        initial = self.tumour.concentration if self.tumour else None
        self.controls = self._with_fields(
            Controls(initial, unknowns.integrals(x, days), kinetics=unknowns.kinetics(x)), x, even_zero=True
        )

    @functools.cached_property
    def _integral_slopes(self) -> Array:
        return self._by_scalars(lambda x: self.unknowns.integrals(x, self.days))

    @functools.cached_property
    def _shape_slopes(self) -> Array:
        return self._by_scalars(self.unknowns.shape)

    @functools.cached_property
    def _kinetics_slopes(self) -> Array:
        return self._by_scalars(self.unknowns.kinetics)

    @property
    def varied(self) -> Array:
        """Return which integrals depend on the unknowns."""
        return np.asarray(self._integral_slopes.any(axis=0))

    def tangent(self, direction: Array) -> Controls:
        """Return the controls' change for one direction or a stack, in the direction's own precision."""
        scalars = direction[..., : self.unknowns.scalars]
        integrals = np.tensordot(scalars, self._integral_slopes, 1).astype(direction.dtype)
        shape = np.tensordot(scalars, self._shape_slopes, 1).astype(direction.dtype)
        initial = self.tumour.tangent(shape) if self.tumour and shape.any() else None
        kinetics = (scalars @ self._kinetics_slopes).astype(direction.dtype)
        controls = Controls(initial, integrals, kinetics=kinetics if kinetics.any() else None)
        return self._with_fields(controls, direction, even_zero=False)

    def adjoint(self, gradient: Controls) -> Array:
        """Return the transpose of `tangent`: from a gradient by the controls to one by the unknowns."""
        assert gradient.initial is not None and gradient.kinetics is not None
        space = self.space
        scalars = np.tensordot(self._integral_slopes, gradient.integrals, 2) + self._kinetics_slopes @ gradient.kinetics
        if self.tumour:
            scalars += np.tensordot(
                self._shape_slopes, sum_over_ranks(space.comm, self.tumour.adjoint(gradient.initial)), 2
            )
        parts = [scalars]
        for name, basis in self.unknowns.fields.items():
            by_field = getattr(gradient, name)
            parts.append(sum_over_ranks(space.comm, basis.project(by_field * space.living, space, self._whiteness)))
        return np.concatenate(parts)

    def _by_scalars(self, function: Callable[[Array], Array]) -> Array:
        return complex_step_slopes(function, self.x[: self.unknowns.scalars])

    def _with_fields(self, controls: Controls, x: Array, *, even_zero: bool) -> Controls:
        for name, part in self.unknowns.field_parts.items():
            if even_zero or x[..., part].any():
                field = self.unknowns.fields[name].field(x[..., part], self.space, self._whiteness)
                setattr(controls, name, field * self.space.living)
        return controls
