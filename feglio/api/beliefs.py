"""The data and the priors of an `InverseProblem`, as users give them, and as its cost reads them."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from feglio.api.element_checks import is_lagrange
from feglio.api.sweeps import as_array, require
from feglio.arrays import Array
from feglio.errors import InputError
from feglio.inverse.elements.misfits import Misfit, SquaredMisfit
from feglio.inverse.elements.priors import Independent, Matern, Prior
from feglio.inverse.elements.probes import Probes
from feglio.pde.discretisation.fem.assembly import nodal_volumes, owned, set_owned
from feglio.pde.discretisation.fem.forms import fem
from feglio.pde.discretisation.fem.lagrange import LagrangeElements
from feglio.pde.discretisation.fem.points import PointValues


@dataclass(frozen=True, eq=False)
class Scan:
    """One day's measured concentration, for an `InverseProblem`.

    Parameters
    ----------
    day : float
        The day, from day 0 on.
    data : dolfinx.fem.Function or numpy.ndarray
        A field on the model's mesh, or the values at `points`. NaN marks what was not observed.
    noise : float or numpy.ndarray
        The standard deviation of a point's value, for all or for each. For a field it is that of the mean over 1 mm3,
        or 1 mm2 in a plane: the misfit is an integral with the model's weight, so it keeps its meaning on any mesh.
    points : numpy.ndarray, optional
        The points in mm, of shape (n, 3), and the same on every rank.
    threshold : float, optional
        The detection threshold. A datum below it says only that the concentration is below it too.
    """

    day: float
    data: Any
    noise: Any
    points: Any = None
    threshold: float | None = None


@dataclass(frozen=True, eq=False)
class NormalPrior:
    """The belief that an unknown's entries are independent and normal.

    Parameters
    ----------
    mean, deviation : float, numpy.ndarray or dolfinx.fem.Function
        The mean and the standard deviation of every entry, or of each.
    """

    mean: Any
    deviation: Any


@dataclass(frozen=True, eq=False)
class MaternPrior:
    """The belief that a Function of a continuous Lagrange space is a Gaussian field with Matern's covariance.

    Parameters
    ----------
    mean, deviation : float or dolfinx.fem.Function
        The mean and the standard deviation at a node, on the boundary as well as inside.
    length : float
        The correlation length in mm, at which the correlation has fallen to about 0.13.
    """

    mean: Any
    deviation: Any
    length: float


def misfit_of(scan: Any, name: str, elements: LagrangeElements) -> Misfit:
    """Return the misfit of a `Scan`, or of a user's own object."""
    if not isinstance(scan, Scan) and not _has(scan, "day", "misfit", "curvature"):
        raise InputError(
            f"{name}: is a {type(scan).__name__}; give a Scan, or an object with day, misfit and curvature"
        )
    if not (isinstance(scan.day, numbers.Real) and 0 <= float(scan.day) < math.inf):
        raise InputError(f"{name}: its day is {scan.day!r}; give one from day 0 on")
    if not isinstance(scan, Scan):
        return _OwnMisfit(scan, name, elements)
    if not (scan.threshold is None or (isinstance(scan.threshold, numbers.Real) and 0 <= float(scan.threshold) < 1)):
        raise InputError(f"{name}: its threshold is {scan.threshold!r}; give a concentration from 0 to under 1")
    comm, reader = elements.comm, None
    if scan.points is None:
        if not isinstance(scan.data, fem.Function):
            raise InputError(
                f"{name}: its data are a {type(scan.data).__name__}; give a Function, or else `points` too"
            )
        like = fem.Function(elements.space)
        data, noise = (_entries(each, like, f"{name}: its {what}") for what, each in _named(scan, "data", "noise"))
        volumes = nodal_volumes(elements.space, elements.weight)
    else:
        reader, data, noise = _at_points(scan, name, elements)
        volumes = np.ones(data.size)
    require(comm, not np.isinf(data).any(), f"{name}: its data are infinite somewhere; mark what is unknown by NaN")
    require(comm, (noise > 0).all(), f"{name}: its noise is not positive; give a standard deviation")
    return SquaredMisfit(float(scan.day), data, volumes / noise**2, scan.threshold, reader, comm)


def prior_of(prior: Any, unknown: Any, name: str, probes: Probes, size: int, comm: Any) -> Prior:
    """Return the products of a prior, for an unknown of which this rank has `size` entries."""
    if not isinstance(prior, NormalPrior | MaternPrior):
        if not _has(prior, "mean", "precision", "root", "root_transposed"):
            raise InputError(
                f"{name}: is a {type(prior).__name__}; "
                "give a NormalPrior, a MaternPrior, or an object with mean, precision, root and root_transposed"
            )
        require(comm, np.shape(prior.mean) == (size,), f"{name}: its mean must be an array of this rank's own entries")
        return prior  # type: ignore[no-any-return]
    given = _named(prior, "mean", "deviation")
    mean, deviation = (_entries(each, unknown, f"{name}: its {what}")[:size] for what, each in given)
    require(comm, np.isfinite(mean).all(), f"{name}: its mean is not finite; mend it")
    require(comm, ((deviation > 0) & (deviation < math.inf)).all(), f"{name}: its deviation is not positive; mend it")
    if isinstance(prior, NormalPrior):
        return Independent(mean, deviation)
    if not is_lagrange(getattr(unknown, "function_space", None)):
        raise InputError(f"{name}: a MaternPrior is for a Function of a continuous Lagrange space; give a NormalPrior")
    if not (isinstance(prior.length, numbers.Real) and 0 < prior.length < math.inf):
        raise InputError(f"{name}: its length is {prior.length!r}; give a positive number of mm")
    return Matern(unknown.function_space, mean, deviation, float(prior.length), probes)


class _OwnMisfit:
    """A user's scan takes Functions, as a loss does."""

    def __init__(self, scan: Any, name: str, elements: LagrangeElements) -> None:
        self.day, self._scan, self._name, self._elements = float(scan.day), scan, name, elements

    def evaluate(self, state: Array) -> tuple[float, Array]:
        value, gradient = self._scan.misfit(self._function(state))
        return float(value), self._own(gradient)

    def curvature(self, state: Array, change: Array) -> Array:
        return self._own(self._scan.curvature(self._function(state), self._function(change)))

    def _function(self, values: Array) -> Any:
        return set_owned(fem.Function(self._elements.space), values)

    def _own(self, given: Any) -> Array:
        values, size, ghosts = as_array(given), self._elements.size, self._elements.space.dofmap.index_map.num_ghosts
        message = f"{self._name}: must return derivatives by the degrees of freedom, one for each"
        require(self._elements.comm, values.shape in ((size,), (size + ghosts,)), message)
        return values[:size]


def _at_points(scan: Scan, name: str, elements: LagrangeElements) -> tuple[PointValues, Array, Array]:
    """Return the reader of a scan's points, and the data and the noise at those that this rank reads."""
    comm, (points, data, noise) = elements.comm, (_numbers(each) for _, each in _named(scan, "points", "data", "noise"))
    shaped = points.ndim == 2 and points.shape[1] in (elements.space.mesh.geometry.dim, 3) and np.isfinite(points).all()
    require(comm, shaped, f"{name}: its points are no finite array of shape (n, 3); give one, in mm")
    require(comm, np.array_equal(points, comm.bcast(points)), f"{name}: its points differ by rank; give all on each")
    count = len(points)
    require(comm, data.shape == (count,), f"{name}: its data have shape {data.shape} for {count} points; give one each")
    require(comm, noise.shape in ((), (count,)), f"{name}: its noise has shape {noise.shape}; give one, or {count}")
    reader = PointValues(elements.space, np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
    if reader.outside.size:
        first = reader.outside[0]
        raise InputError(
            f"{name}: point {first} at {points[first].round(3).tolist()} lies outside the mesh "
            f"({reader.outside.size} of {count} do); give points in the mesh's own mm, or drop them"
        )
    return reader, data[reader.own], np.broadcast_to(noise, count)[reader.own]


def _entries(value: Any, like: Any, name: str) -> Array:
    """Return a number, an array, a Function or a callable as all entries of a Constant, or own ones of a Function."""
    if isinstance(like, fem.Constant):
        values = _numbers(value.value if isinstance(value, fem.Constant) else value)
        if values.shape not in ((), like.ufl_shape, (like.value.size,)):
            raise InputError(f"{name} has shape {values.shape}; give a number, or an array of shape {like.ufl_shape}")
        return np.resize(values, like.value.size)
    space = like.function_space
    function = fem.Function(space)
    if isinstance(value, fem.Function):
        if value.function_space.mesh is not space.mesh or value.ufl_shape != like.ufl_shape:
            raise InputError(f"{name} lies on another mesh, or has another shape; interpolate it onto the right space")
        if value.function_space == space:
            return owned(value).copy()
    if isinstance(value, fem.Function) or (callable(value) and not hasattr(value, "ufl_shape")):
        function.interpolate(value)
        return owned(function).copy()
    values, size = _numbers(value), owned(function).size
    fits = values.shape in ((), (size,), function.x.array.shape) or values.shape == like.ufl_shape == space.value_shape
    require(space.mesh.comm, fits, f"{name} has the wrong length; give a number or a Function")
    return np.resize(values, size)


def _numbers(value: Any) -> Array:
    """Return an array, which for what is no number is NaN."""
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _named(given: Any, *names: str) -> list[tuple[str, Any]]:
    return [(name, getattr(given, name)) for name in names]


def _has(given: Any, *names: str) -> bool:
    return all(hasattr(given, name) for name in names)
