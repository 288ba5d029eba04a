"""The paper's inverse problem on a user's own DOLFINx space, and the posterior about its solution."""

import contextlib
import numbers
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from feglio.api.arguments import Options
from feglio.api.beliefs import misfit_of, prior_of
from feglio.api.elements import FiniteElementModel
from feglio.api.sweeps import as_array, require, require_concentration
from feglio.arrays import Array
from feglio.errors import InputError
from feglio.inverse.elements import laplace, priors
from feglio.inverse.elements.newton import NewtonCG, as_matrix, as_vector
from feglio.inverse.elements.objective import ReducedCost
from feglio.inverse.elements.probes import Probes
from feglio.inverse.minimiser.options import PREFIX
from feglio.pde.discretisation.fem.forms import fem
from feglio.pde.discretisation.fem.nodal import NodalField
from feglio.pde.discretisation.fem.variations import Variables, inputs_of
from feglio.pde.growth.elements import Derivatives, grow_on_elements
from feglio.pde.growth.trajectory import Trajectory
from feglio.runtime.petsc import PETSc, options, require_read

HESSIANS = ("gauss-newton", "newton")
PREFIXES = (PREFIX, priors.PREFIX, laplace.PREFIX)
TOO_FEW_STEPS = 2  # times fewer than the optimum's own rates would choose: the splitting then errs four times as much


class InverseProblem:
    """Find the coefficients and the first tumour that explain some scans, by the paper's reduced-space Newton-CG.

    The cost is the negative logarithm of the posterior: half the squared misfits over their noise, and the priors'
    part. Its gradient and Hessian are those of the discrete model. Every rank makes the same calls.

    Parameters
    ----------
    elements : FiniteElementModel
        The growth model.
    initial : dolfinx.fem.Function, UFL expression, callable or float
        The concentration on day 0.
    scans : sequence of Scan
        The data, on any days. One of your own has a ``day``, a method ``misfit(tumour)`` that returns the cost over all
        ranks and its derivatives by the degrees of freedom, and ``curvature(tumour, change)`` for Hessian products.
    priors : mapping
        Each unknown, with its `NormalPrior` or `MaternPrior`. An unknown is any DOLFINx Constant or Function in the
        model's coefficients or in `initial`. A prior of your own has a ``mean``, and the products ``precision``,
        ``root`` and ``root_transposed`` for a covariance root root', all on arrays of this rank's own entries.
    time_step : float, optional
        The longest step in days. By default it follows the coefficients at the start, and is then held, so that the
        cost is smooth. `solve` shortens it if the optimum's rates are far higher.
    hessian : str
        "gauss-newton", or "newton" for the full second derivatives.
    petsc_options : mapping, optional
        Options of TAO, with or without the prefix ``inverse_``, of a Matern prior's KSP under ``prior_``, and of
        SLEPc under ``posterior_``.

    Attributes
    ----------
    x : petsc4py.PETSc.Vec
        A new vector of all unknowns as they stand, in the order of `priors` on each rank. Rank 0 has the Constants.
    tao : petsc4py.PETSc.TAO
        The optimiser: Newton with a line search, and CG preconditioned by the priors' covariance.

    Raises
    ------
    InputError
        If no form holds an unknown, or a scan, a prior or an option cannot be used.

    Examples
    --------
    >>> import feglio
    >>> model = feglio.FiniteElementModel  # this starts PETSc and MPI
    >>> from dolfinx import fem, mesh
    >>> from mpi4py import MPI
    >>> space = fem.functionspace(mesh.create_interval(MPI.COMM_SELF, 40, [0, 40]), ("Lagrange", 2))
    >>> elements = model(space, diffusivity=0.05, proliferation=0.01)
    >>> rho, scan = elements.proliferation, feglio.Scan(100, [0.45], noise=0.01, points=[[20, 0, 0]])
    >>> problem = feglio.InverseProblem(elements, 0.1, [scan], {rho: feglio.NormalPrior(0.01, 0.01)})
    """

    def __init__(
        self,
        elements: FiniteElementModel,
        initial: Any,
        scans: Sequence[Any],
        priors: Mapping[Any, Any],
        time_step: float | None = None,
        hessian: str = "gauss-newton",
        petsc_options: Options = None,
    ) -> None:
        if not isinstance(elements, FiniteElementModel):
            raise InputError(f"elements: is a {type(elements).__name__}; give a FiniteElementModel")
        if hessian not in HESSIANS:
            raise InputError(f'hessian: is {hessian!r}; give "gauss-newton" or "newton"')
        if not isinstance(scans, Sequence):
            raise InputError(f"scans: is a {type(scans).__name__}; give a list of Scans")
        names = {name.lstrip("-"): value for name, value in (petsc_options or {}).items()}
        self._options = {name if name.startswith(PREFIXES) else PREFIX + name: value for name, value in names.items()}
        self._model, self._time_step, lagrange = elements, time_step, elements._elements
        with self._solving():
            self._start = elements._start(initial, following=True)
            field = self._start if isinstance(self._start, NodalField) else None
            in_start = inputs_of(field.expression) if field else []
            variables = Variables(_unknowns_of(priors, elements, in_start), elements.space.mesh)
            misfits = [misfit_of(scan, f"scans[{n}]", lagrange) for n, scan in enumerate(scans)]
            self._days = sorted({each.day for each in misfits} - {0})
            self._derivatives, self._starts = Derivatives(lagrange, variables, field), 0
            elements._update()
            self._steps = elements._steps(self._days, time_step)
            self._start_is_known = not set(in_start) & set(priors)
            if self._start_is_known:
                require_concentration(variables.comm, self._initial)
            self._probes, bound = {}, {}
            for unknown, part in variables.parts.items():
                size, comm = part.stop - part.start, variables.comm
                self._probes[unknown] = probes = Probes(getattr(unknown, "function_space", None), size, comm)
                name = f"priors[{_name(unknown, priors)}]"
                bound[unknown] = prior_of(priors[unknown], unknown, name, probes, size, comm)
            self._cost = ReducedCost(
                self._grow, self._update, self._derivatives, self._days, misfits, bound, newton=hessian == "newton"
            )
            self._newton = NewtonCG(self._cost)
            require_read(name for name in self._options if not name.startswith(laplace.PREFIX))

    x = property(lambda self: as_vector(self._cost.variables.x, self._cost.comm))
    tao = property(lambda self: self._newton.tao)

    def evaluate(self, x: Any) -> tuple[float, Any]:
        """Set the unknowns to x, and return the cost and its gradient.

        Parameters
        ----------
        x : petsc4py.PETSc.Vec
            A vector like ``problem.x``.

        Returns
        -------
        cost : float
        gradient : petsc4py.PETSc.Vec
            The derivatives by the entries of x.

        Raises
        ------
        InputError
            If x has the wrong length, or makes a coefficient that cannot be used.

        Examples
        --------
        >>> cost, gradient = problem.evaluate(problem.x)
        >>> round(cost)
        238
        """
        with self._solving():
            cost, gradient = self._cost.evaluate(self._entries(x))
        return cost, as_vector(gradient, self._cost.comm)

    def hessian(self, x: Any) -> Any:
        """Return the cost's Hessian at x, with the priors' part, as a PETSc shell matrix.

        Parameters
        ----------
        x : petsc4py.PETSc.Vec
            A vector like ``problem.x``. The matrix stays that of this x, whatever is evaluated later.

        Returns
        -------
        petsc4py.PETSc.Mat
            A product takes a tangent and an adjoint sweep, and for "newton" one more adjoint.

        Raises
        ------
        InputError
            If x has the wrong length.

        Examples
        --------
        >>> problem.hessian(problem.x).getSize()
        (1, 1)
        """
        at = self._entries(x)

        def product(direction: Array) -> Array:
            with self._solving():
                return self._cost.hessian_times(at, direction)

        return as_matrix(product, at.size, self._cost.comm)

    def solve(self) -> None:
        """Minimise the cost from the unknowns as they stand, and leave the optimum in them.

        It stops within a few hundredths of the posterior's standard deviation, unless the options give a tolerance.
        At TAO's limit of iterations it warns.

        Raises
        ------
        InputError
            If the mesh is too coarse for the front that it has found.
        SolverError
            If TAO or a KSP fails.

        Examples
        --------
        >>> problem.solve()
        >>> round(float(rho.value), 3)
        0.02
        """
        with self._solving():
            self._newton.minimise()
            while self.tao.getConvergedReason() > 0 and self._shorten_steps():
                self._newton.minimise()
            if self._start_is_known:
                self._update()
                self._model._checks.require_resolved(self._grow(derivatives=False).states)
        if self.tao.getConvergedReason() == PETSc.TAO.ConvergedReason.DIVERGED_MAXITS:
            warnings.warn("TAO ran out of iterations; call solve again, or raise tao_max_it", stacklevel=2)

    def posterior(self, rank: int | None = None) -> "Posterior":
        """Return Laplace's approximation of the posterior, about the unknowns as they stand. Call `solve` first.

        Parameters
        ----------
        rank : int, optional
            The number of directions in which the scans narrow the prior. By default they are all whose eigenvalue is
            over 0.01, as far as memory allows. Too low a rank leaves the deviations too wide.

        Returns
        -------
        Posterior
            It has the falling ``eigenvalues`` of the misfits' Hessian over the priors', and the methods
            ``deviation(unknown)`` and ``sample(seed)``.

        Raises
        ------
        InputError, SolverError
            If the rank is no positive integer, or SLEPc fails.

        Examples
        --------
        >>> round(problem.posterior().deviation(rho), 4)
        0.0004
        """
        if not (rank is None or (isinstance(rank, numbers.Integral) and rank > 0)):
            raise InputError(f"rank: is {rank!r}; give a positive integer, or None")
        with self._solving():
            gaussian = laplace.LowRankLaplace(self._cost, self._probes, rank)
            require_read(name for name in self._options if name.startswith(laplace.PREFIX))
        return Posterior(gaussian, self._cost.variables)

    @contextlib.contextmanager
    def _solving(self) -> Iterator[None]:
        with options(self._options), self._model._solving():
            yield

    @property
    def _initial(self) -> Array:
        return self._start.values if isinstance(self._start, NodalField) else self._start

    def _update(self) -> object:
        """Follow the coefficients and the first tumour, and return something that changes when they or the steps do."""
        self._model._update(symmetric=False)  # An unknown tensor may move in any direction.
        self._starts += isinstance(self._start, NodalField) and self._start.update()
        return self._model._elements.version, self._starts

    def _grow(self, *, derivatives: bool = True) -> Trajectory:
        model, wanted = self._model, self._derivatives if derivatives else None
        require(model._elements.comm, np.isfinite(self._initial).all(), "initial: is not finite everywhere; mend it")
        return grow_on_elements(model._elements, model._reaction, self._initial, self._days, self._steps, wanted)

    def _shorten_steps(self) -> bool:
        """Take the steps that the unknowns now call for, if those are many more. Tell whether they were."""
        self._update()
        wanted = self._model._steps(self._days, self._time_step)
        if shorter := any(new > TOO_FEW_STEPS * old for new, old in zip(wanted, self._steps)):
            self._steps, self._starts = list(map(max, wanted, self._steps)), self._starts + 1
        return shorter

    def _entries(self, x: Any) -> Array:
        values = np.array(x.array_r if isinstance(x, PETSc.Vec) else as_array(x))
        fits = values.shape == (self._cost.variables.size,) and np.isfinite(values).all()
        require(self._cost.comm, fits, "x: has the wrong length, or is not finite; start from a copy of problem.x")
        return values


class Posterior:
    """The Gaussian that `InverseProblem.posterior` returns. Every rank makes the same calls."""

    def __init__(self, gaussian: laplace.LowRankLaplace, variables: Variables) -> None:
        self._gaussian, self._variables = gaussian, variables
        self.eigenvalues: Array = gaussian.eigenvalues

    def deviation(self, unknown: Any) -> Any:
        """Return the standard deviation of each entry of an unknown: a number or an array, or else a Function."""
        if not any(unknown is each for each in self._variables.members):
            raise InputError("unknown: is not one of this problem's; give a key of its priors")
        return self._variables.value(unknown, np.sqrt(self._gaussian.variances(unknown)))

    def sample(self, seed: int | None = None) -> dict[Any, Any]:
        """Return a draw of each unknown, by unknown. A seed gives the same one on any number of ranks."""
        variables = self._variables
        drawn = self._gaussian.sample(variables.comm.bcast(np.random.default_rng(seed)))
        return {each: variables.value(each, drawn[part]) for each, part in variables.parts.items()}


def _unknowns_of(priors: Any, elements: FiniteElementModel, in_start: list[Any]) -> list[Any]:
    if not (isinstance(priors, Mapping) and priors):
        raise InputError("priors: names no unknown; give a dictionary from each Constant or Function to its prior")
    coefficients = (elements.diffusivity, elements.proliferation, elements.weight)
    held = {*in_start, *(each for coefficient in coefficients for each in inputs_of(coefficient))}
    for unknown in priors:
        if not isinstance(unknown, fem.Constant | fem.Function):
            raise InputError(f"priors: has a {type(unknown).__name__} as a key; give the Constant or Function itself")
        if unknown not in held:
            raise InputError(
                f"priors: no form holds the unknown {_name(unknown, priors)}; "
                "use it in the diffusivity, the proliferation or `initial`, or drop it"
            )
    return list(priors)


def _name(unknown: Any, priors: Mapping[Any, Any]) -> str:
    """Return what a user knows an unknown by: its kind, any name that it was given, and its place among the priors."""
    named = f" {unknown.name!r}" if getattr(unknown, "name", "f") != "f" else ""
    return f"{type(unknown).__name__}{named} of key {[each is unknown for each in priors].index(True)}"
