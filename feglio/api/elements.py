"""The growth model on a user's own DOLFINx space and coefficients."""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from feglio.api.arguments import Options, require_rising
from feglio.api.element_checks import Checks, coefficient_of, reaction_of, require_lagrange
from feglio.api.sweeps import require_concentration, require_few, sweep_back
from feglio.arrays import Array
from feglio.errors import InputError
from feglio.pde.discretisation.fem.assembly import owned, set_owned
from feglio.pde.discretisation.fem.forms import fem, ufl
from feglio.pde.discretisation.fem.lagrange import LagrangeElements
from feglio.pde.discretisation.fem.nodal import NodalField
from feglio.pde.discretisation.fem.variations import Variables, inputs_of
from feglio.pde.discretisation.krylov import PREFIX
from feglio.pde.growth.controls import FEWEST_STEPS, GROWTH_A_STEP
from feglio.pde.growth.elements import Derivatives, grow_on_elements
from feglio.pde.growth.trajectory import Trajectory
from feglio.runtime.petsc import options, require_read, translate_petsc_errors

# Of dt trace(S) / trace(M). On cubes that is a mean k dt / h^2 of 2, beyond which Crank-Nicolson damps ripples poorly.
STIFFNESS_A_STEP = 5.0

type Loss = Callable[[list[Any]], tuple[float, Sequence[Any]]]


class FiniteElementModel:
    """Solve the growth model w dc/dt = div(K grad c) + w rho f(c), with no flux out of the mesh.

    It takes Strang's steps (Eq. 42) and their exact adjoint, as every fit does. DOLFINx distributes the mesh, and every
    rank makes the same calls. A coefficient may be changed in place between two calls.

    Parameters
    ----------
    space : dolfinx.fem.FunctionSpace
        Any continuous scalar Lagrange space, on a mesh in mm.
    diffusivity : float, UFL expression or dolfinx.fem.Function
        K in mm2/day, as a scalar or a symmetric tensor.
    proliferation : float, UFL expression or dolfinx.fem.Function
        rho in 1/day.
    weight : float, UFL expression or dolfinx.fem.Function
        The positive weight w of the mass. In a fictitious domain, both it and K are small.
    reaction : str or object
        "logistic" for f = c (1 - c), "gompertz" for f = -c ln c, or an object whose methods ``rate(c)`` and
        ``slope(c)`` return f and its derivative for an array of concentrations.
    petsc_options : mapping, optional
        Options of the KSP, with or without the prefix ``diffusion_``. By default it is CG with Jacobi, to a tolerance
        of 1e-6 in each half step's change.

    Attributes
    ----------
    space, diffusivity, proliferation, weight
        As given, but that a number has become a ``dolfinx.fem.Constant``.
    stiffness_form, mass_form : ufl.Form
        The weak forms, which cannot be replaced. For degree 1 the mass is lumped, and its form is linear.
    ksp : petsc4py.PETSc.KSP
        It solves each Crank-Nicolson half step (Eq. 43), and its operator is the matrix M + dt S / 4.

    Raises
    ------
    InputError
        If the space, a coefficient, the reaction or an option cannot be used.

    Examples
    --------
    >>> import feglio
    >>> model = feglio.FiniteElementModel  # this starts PETSc and MPI
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> space = fem.functionspace(mesh.create_interval(MPI.COMM_SELF, 40, [0, 40]), ("Lagrange", 2))
    >>> elements = model(space, diffusivity=0.05, proliferation=0.01)
    >>> [round(float(tumour.x.array.max()), 2) for tumour in elements.grow(0.1, [100, 200])]
    [0.23, 0.45]
    """

    def __init__(
        self,
        space: Any,
        diffusivity: Any,
        proliferation: Any,
        weight: Any = 1,
        reaction: Any = "logistic",
        petsc_options: Options = None,
    ) -> None:
        require_lagrange(space)
        self._space, self._reaction = space, reaction_of(reaction)
        given = {"diffusivity": diffusivity, "proliferation": proliferation, "weight": weight}
        self._coefficients = {name: coefficient_of(name, value, space.mesh) for name, value in given.items()}
        names = {name.lstrip("-").removeprefix(PREFIX): value for name, value in (petsc_options or {}).items()}
        self._options = {PREFIX + name: value for name, value in names.items()}
        self._derivatives: Derivatives | None = None
        with self._solving():
            self._elements = LagrangeElements(space, *self._coefficients.values())
            self._checks = Checks(self._elements, self.diffusivity)
            self._update()
            self._elements.solve(0.0, np.zeros(self._elements.size))  # Some options are read only now.
            require_read(self._options)

    space = property(lambda self: self._space)
    diffusivity = property(lambda self: self._coefficients["diffusivity"])
    proliferation = property(lambda self: self._coefficients["proliferation"])
    weight = property(lambda self: self._coefficients["weight"])
    stiffness_form = property(lambda self: self._elements.S.form)
    mass_form = property(lambda self: self._elements.M.form)
    ksp = property(lambda self: self._elements.krylov.ksp)

    def grow(self, initial: Any, days: Sequence[float], time_step: float | None = None) -> list[Any]:
        """Grow a tumour from day 0.

        Parameters
        ----------
        initial : dolfinx.fem.Function, UFL expression, callable or float
            The concentration on day 0, from 0 to 1. Anything but a Function of the space is interpolated into it.
        days : sequence of float
            The days to return, rising from after day 0.
        time_step : float, optional
            The longest step in days. By default it follows the coefficients, so give it to keep a loss smooth in them.

        Returns
        -------
        list of dolfinx.fem.Function
            The concentration on each of the days. The last can be the `initial` of a call that carries on.

        Raises
        ------
        InputError
            If an argument or a coefficient cannot be used, or the mesh is too coarse for the front.
        SolverError
            If the KSP fails.

        Examples
        --------
        >>> (later,) = elements.grow(lambda x: 0.8 * (x[0] < 10), [300])
        >>> bool(later.x.array.max() > 0.9)
        True
        """
        with self._solving():
            return self._functions(self._grown(initial, days, time_step))

    def gradient(
        self, initial: Any, days: Sequence[float], loss: Loss, time_step: float | None = None
    ) -> tuple[float, Any, dict[Any, Any]]:
        """Return a loss of the grown tumour, and its exact gradients by one adjoint sweep.

        A gradient by a Function is a Function of the same space, whose values are the derivatives by its degrees of
        freedom. No mass matrix has been applied to it.

        Parameters
        ----------
        initial, days, time_step
            As for `grow`.
        loss : callable
            It takes what `grow` returns. It gives its value, summed over all ranks, and for each day its derivatives by
            the degrees of freedom, as a Function, a PETSc Vec or an array. Only each rank's own entries are read.

        Returns
        -------
        value : float
            The loss.
        by_initial : dolfinx.fem.Function
            Its gradient by `initial`.
        by_coefficient : dict
            Its gradients by "diffusivity" and "proliferation", each a number or a Function as that was given. For a UFL
            expression, each Function and Constant in it is a key. The name stands for its Function too if there is
            only one, or else for its only Constant. Each gradient counts every coefficient that holds the variable.

        Raises
        ------
        InputError, SolverError
            As for `grow`, and if the loss's gradient has the wrong shape or is not finite.

        Examples
        --------
        >>> def total(tumours):
        ...     return tumours[0].x.array.sum(), [1 + 0 * tumours[0].x.array]
        >>> value, by_initial, by_coefficient = elements.gradient(0.1, [100], total)
        >>> round(by_coefficient["proliferation"] / value)
        77
        """
        held = {name: inputs_of(self._coefficients[name]) for name in ("diffusivity", "proliferation")}
        if self._derivatives is None:
            members = list(dict.fromkeys(each for inputs in held.values() for each in inputs))
            self._derivatives = Derivatives(self._elements, Variables(members, self.space.mesh))
        size, variables = self._elements.size, self._derivatives.variables
        with self._solving():
            grown = self._grown(initial, days, time_step, self._derivatives)
            tumours = self._functions(grown)
            value, found = sweep_back(grown, loss(tumours), [(size,), tumours[0].x.array.shape], lambda by: by[:size])
            by_x = self._derivatives.gradient(found)
        by_variable = {each: variables.value(each, by_x[part]) for each, part in variables.parts.items()}
        gradients: dict[Any, Any] = {}
        for name, inputs in held.items():
            if len(named := [each for each in inputs if isinstance(each, fem.Function)] or inputs) == 1:
                gradients[name] = by_variable[named[0]]
            if not isinstance(self._coefficients[name], fem.Function | fem.Constant):
                gradients |= {each: by_variable[each] for each in inputs}
        assert found.initial is not None
        return value, set_owned(fem.Function(self.space), found.initial), gradients

    @contextlib.contextmanager
    def _solving(self) -> Iterator[None]:
        with options(self._options), translate_petsc_errors():
            yield

    def _update(self, *, symmetric: bool = True) -> None:
        self._elements.assemble()
        self._checks.require_valid(symmetric=symmetric)

    def _grown(
        self, initial: Any, days: Sequence[float], time_step: float | None, derivatives: Derivatives | None = None
    ) -> Trajectory:
        days = require_rising(days)
        self._update()
        steps, start = self._steps(days, time_step), self._start(initial)
        if isinstance(start, NodalField):
            start = start.values
        require_concentration(self._elements.comm, start)
        grown = grow_on_elements(self._elements, self._reaction, start, days, steps, derivatives)
        self._checks.require_resolved(grown.states)
        return grown

    def _steps(self, days: Sequence[float], time_step: float | None) -> list[int]:
        """Return the number of steps up to each day."""
        elements, spans = self._elements, np.diff([0, *days])
        if time_step is None:
            stiffness, mass = elements.comm.allreduce(np.array([elements.S.diagonal.sum(), elements.M.diagonal.sum()]))
            rho = elements.comm.allreduce(float(np.abs(elements.proliferation.values).max(initial=0)), max)
            a_day = max(rho / GROWTH_A_STEP, stiffness / mass / STIFFNESS_A_STEP)
            steps = [max(math.ceil(span * a_day), FEWEST_STEPS) for span in spans]
        elif isinstance(time_step, numbers.Real) and 0 < time_step < math.inf:
            steps = [max(math.ceil(span / time_step - 1e-9), 1) for span in spans]
        else:
            raise InputError(f"time_step: is {time_step}; give a positive number of days, or None")
        require_few(steps, days, "days")
        return steps

    def _start(self, initial: Any, *, following: bool = False) -> Array | NodalField:
        """Return the first tumour at this rank's nodes. An expression, or any Function if `following`, is a field."""
        if isinstance(initial, ufl.core.expr.Expr):
            coefficient_of("initial", initial, self.space.mesh)
            if following or not isinstance(initial, fem.Function):
                (field := NodalField(initial, self.space)).update()
                return field
            if initial.function_space == self.space:
                return owned(initial).copy()
        elif isinstance(initial, numbers.Real):
            return np.full(self._elements.size, float(initial))
        elif not callable(initial):
            raise InputError(f"initial: is a {type(initial).__name__}; give a scalar Function of elements.space")
        (function := fem.Function(self.space)).interpolate(initial)
        return owned(function).copy()

    def _functions(self, grown: Trajectory) -> list[Any]:
        return [set_owned(fem.Function(self.space), state) for state in grown.states[1:]]
