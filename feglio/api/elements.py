"""The growth model on a user's own DOLFINx space and coefficients."""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np

from feglio.api.arguments import Options, require_rising
from feglio.arrays import Array
from feglio.discretisation.fem.forms import fem, ufl
from feglio.discretisation.fem.lagrange import LagrangeElements, owned, set_owned
from feglio.discretisation.krylov import PREFIX
from feglio.discretisation.protocol import Discretisation
from feglio.errors import InputError
from feglio.growth.controls import FEWEST_STEPS, GROWTH_A_STEP, Controls
from feglio.growth.timeline import Timeline
from feglio.growth.trajectory import Trajectory
from feglio.model.reactions import REACTIONS, Integrated, Reaction
from feglio.runtime.petsc import options, translate_petsc_errors
from feglio.study.limits import MOST_STEPS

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
        The weak forms. For degree 1 the mass is lumped, and its form is linear.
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
        _require_lagrange(space)
        self._space, self._reaction = space, _reaction_of(reaction)
        given = {"diffusivity": diffusivity, "proliferation": proliferation, "weight": weight}
        self._coefficients = {name: _coefficient(name, value, space.mesh) for name, value in given.items()}
        names = {name.lstrip("-").removeprefix(PREFIX): value for name, value in (petsc_options or {}).items()}
        self._options = {PREFIX + name: value for name, value in names.items()}
        # UFL cannot differentiate by a Constant, so a cellwise Function of zeros is added to it, and stands in for it.
        self._stand_ins = {
            name: fem.Function(fem.functionspace(space.mesh, ("DG", 0, each.ufl_shape)))
            for name, each in self._coefficients.items()
            if name != "weight" and isinstance(each, fem.Constant)
        }
        terms = (
            each + self._stand_ins[name] if name in self._stand_ins else each
            for name, each in self._coefficients.items()
        )
        with options(self._options), translate_petsc_errors():
            self._elements = LagrangeElements(space, *terms)
        self._require_valid()
        self.stiffness_form, self.mass_form = self._elements.stiffness_form, self._elements.mass_form

    space = property(lambda self: self._space)
    diffusivity = property(lambda self: self._coefficients["diffusivity"])
    proliferation = property(lambda self: self._coefficients["proliferation"])
    weight = property(lambda self: self._coefficients["weight"])
    ksp = property(lambda self: self._elements.krylov.ksp)

    def grow(self, initial: Any, days: Sequence[float], time_step: float | None = None) -> list[Any]:
        """Grow a tumour from day 0.

        Parameters
        ----------
        initial : dolfinx.fem.Function, callable or float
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
            If an argument or a coefficient cannot be used.
        SolverError
            If the KSP fails.

        Examples
        --------
        >>> (later,) = elements.grow(lambda x: 0.8 * (x[0] < 10), [300])
        >>> bool(later.x.array.max() > 0.9)
        True
        """
        with self._grown(initial, days, time_step, derivatives=False) as (grown, _):
            return self._functions(grown)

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
            expression, each Function in it is a key, and the name stands for it too if there is only one.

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
        elements = self._elements
        parts = {
            name: [self._stand_ins[name]] if name in self._stand_ins else ufl.algorithms.extract_coefficients(each)
            for name, each in self._coefficients.items()
            if name != "weight"
        }
        elements.unknowns = list(dict.fromkeys(each for functions in parts.values() for each in functions))
        with self._grown(initial, days, time_step, derivatives=True) as (grown, scale):
            value, by_day = loss(self._functions(grown))
            found = grown.adjoint([np.zeros(elements.size), *self._loads(by_day, len(days))])
        assert found.initial is not None and found.patches is not None and found.diffusivity is not None
        ends = np.cumsum([owned(each).size for each in elements.unknowns], dtype=int)
        by_unknown = {
            each: set_owned(
                fem.Function(each.function_space), part + elements.by_proliferation(found.patches / scale, each)
            )
            for each, part in zip(elements.unknowns, np.split(found.diffusivity, ends))
        }
        gradients: dict[Any, Any] = {}
        for name, functions in parts.items():
            if name in self._stand_ins:
                shape = self._coefficients[name].ufl_shape
                total = elements.comm.allreduce(owned(by_unknown[functions[0]]).reshape(-1, *shape).sum(axis=0))
                gradients[name] = total if shape else float(total)
                continue
            if len(functions) == 1:
                gradients[name] = by_unknown[functions[0]]
            if not isinstance(self._coefficients[name], fem.Function):
                gradients |= {each: by_unknown[each] for each in functions}
        return float(value), set_owned(fem.Function(self.space), found.initial), gradients

    @contextlib.contextmanager
    def _grown(
        self, initial: Any, days: Sequence[float], time_step: float | None, *, derivatives: bool
    ) -> Iterator[tuple[Trajectory, float]]:
        """Yield the trajectory, and the rate that the proliferation at its nodes is relative to."""
        elements, spans = self._elements, np.diff([0, 0, *require_rising(days)])
        with options(self._options), translate_petsc_errors():
            elements.assemble()
            self._require_valid()
            scale = elements.comm.allreduce(float(np.abs(elements.proliferation).max(initial=0)), max)
            steps, scale = self._steps(spans[1:], time_step, scale), scale or 1.0
            controls = Controls(self._state(initial), np.outer(spans, [scale, 1]))
            controls.patches = elements.proliferation / scale - 1
            timeline = Timeline(cast(Discretisation, elements), steps, reaction=self._reaction, by_field=derivatives)
            yield Trajectory(timeline, controls, np.zeros((spans.size, 2), bool) if derivatives else None), scale

    def _steps(self, spans: Array, time_step: float | None, proliferation: float) -> list[int]:
        if time_step is None:
            stiffness, mass = (
                each.getDiagonal().sum() for each in (self._elements.stiffness_matrix, self._elements.mass_matrix)
            )
            a_day = max(proliferation / GROWTH_A_STEP, stiffness / mass / STIFFNESS_A_STEP)
            steps = [max(math.ceil(span * a_day), FEWEST_STEPS) for span in spans]
        elif isinstance(time_step, numbers.Real) and 0 < time_step < math.inf:
            steps = [max(math.ceil(span / time_step - 1e-9), 1) for span in spans]
        else:
            raise InputError(f"time_step: is {time_step}; give a positive number of days, or None")
        if sum(steps) > MOST_STEPS:
            raise InputError(
                f"days: need over {MOST_STEPS} steps; give the rates in mm and days, or a longer time_step"
            )
        return [0, *steps]

    def _state(self, initial: Any) -> Array:
        function = fem.Function(self.space)
        if isinstance(initial, numbers.Real):
            function.x.array[:] = initial
        elif isinstance(initial, fem.Function) and initial.function_space.mesh is not self.space.mesh:
            raise InputError("initial: lies on another mesh; give a Function of elements.space")
        elif isinstance(initial, fem.Function) and initial.function_space == self.space:
            function = initial
        elif callable(initial) and getattr(initial, "ufl_shape", ()) == ():
            is_expression = isinstance(initial, ufl.core.expr.Expr) and not isinstance(initial, fem.Function)
            function.interpolate(
                fem.Expression(initial, self.space.element.interpolation_points) if is_expression else initial
            )
        else:
            raise InputError(f"initial: is a {type(initial).__name__}; give a scalar Function of elements.space")
        self._require(np.isfinite(state := owned(function).copy()).all(), "initial: is not finite everywhere; mend it")
        return state

    def _functions(self, grown: Trajectory) -> list[Any]:
        return [set_owned(fem.Function(self.space), state) for state in grown.states[1:]]

    def _loads(self, by_day: Any, days: int) -> list[Array]:
        size, sizes = self._elements.size, (self._elements.size, fem.Function(self.space).x.array.size)
        listed = by_day if isinstance(by_day, Sequence | np.ndarray) else ()
        loads = [
            np.asarray(each.x.array if isinstance(each, fem.Function) else getattr(each, "array", each), float)
            for each in listed
        ]
        self._require(
            len(loads) == days
            and all(each.ndim == 1 and each.size in sizes and np.isfinite(each).all() for each in loads),
            f"loss: must return its value, and for each of the {days} days a finite gradient by the degrees of freedom",
        )
        return [each[:size] for each in loads]

    def _require_valid(self) -> None:
        elements = self._elements
        self._require((elements.diagonal > 0).all(), "weight: is not positive everywhere; outside the brain give 1e-12")
        diagonal = elements.stiffness_matrix.getDiagonal().array
        self._require(
            (np.isfinite(diagonal) & (diagonal >= 0)).all(), "diffusivity: is negative or not finite somewhere; mend it"
        )
        self._require(np.isfinite(elements.proliferation).all(), "proliferation: is not finite everywhere; mend it")

    def _require(self, holds: Any, message: str) -> None:
        """Raise on all ranks or on none."""
        if self._elements.comm.allreduce(not holds):
            raise InputError(message)


def _require_lagrange(space: Any) -> None:
    element = space.ufl_element() if isinstance(space, fem.FunctionSpace) else None
    if element is None or element.family_name != "P" or element.discontinuous or element.reference_value_shape:
        raise InputError(
            'space: is no continuous scalar Lagrange space; give one, as fem.functionspace(mesh, ("P", 1))'
        )


def _coefficient(name: str, value: Any, domain: Any) -> Any:
    if not isinstance(value, ufl.core.expr.Expr):
        try:
            value = fem.Constant(domain, np.array(value, float))
        except (TypeError, ValueError):
            raise InputError(
                f"{name}: is a {type(value).__name__}; give a number, a UFL expression or a Function"
            ) from None
    shapes = [(), *[(domain.geometry.dim,) * 2] * (name == "diffusivity")]
    if value.ufl_shape not in shapes:
        raise InputError(
            f"{name}: has the shape {value.ufl_shape}; give one of the shape {' or '.join(map(str, shapes))}"
        )
    if set(ufl.domain.extract_domains(value)) - {domain.ufl_domain()}:
        raise InputError(f"{name}: lies on another mesh; give it on that of the space")
    return value


def _reaction_of(reaction: Any) -> Reaction:
    if isinstance(reaction, str) and reaction.lower() in REACTIONS:
        return REACTIONS[reaction.lower()]
    if all(callable(getattr(reaction, method, None)) for method in ("rate", "slope")):
        return Integrated(reaction)
    raise InputError(f'reaction: is {reaction!r}; give "logistic", "gompertz", or an object with rate(c) and slope(c)')
