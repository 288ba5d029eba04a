"""What a `FiniteElementModel` refuses: a space, a coefficient or a result that would be silently wrong."""

import functools
import itertools
import math
from typing import Any

import numpy as np

from feglio.api.sweeps import OVERSHOOT, require
from feglio.arrays import Array
from feglio.errors import InputError
from feglio.pde.discretisation.fem.assembly import Operator, nodal_volumes
from feglio.pde.discretisation.fem.forms import fem, mass_form, ufl
from feglio.pde.discretisation.fem.lagrange import LagrangeElements
from feglio.pde.model.reactions import REACTIONS, Integrated, Reaction

LEAST_EXTENT = 0.5  # mm: a whole head in metres is smaller, and the unit square is not
ROUNDING = 1e-5  # of K's trace: a tensor that was stored in single precision is symmetric and positive to this
NEGATIVE_SHARE = 0.05  # of the cells. Ripples ahead of a resolved front stay far below it


def require_lagrange(space: Any) -> None:
    """Refuse all but a continuous scalar Lagrange space, on a mesh of double precision in mm."""
    if not is_lagrange(space) or space.ufl_element().reference_value_shape:
        raise InputError(
            'space: is no continuous scalar Lagrange space; give one, as fem.functionspace(mesh, ("P", 1))'
        )
    points, comm = space.mesh.geometry.x, space.mesh.comm
    if points.dtype != np.float64:
        raise InputError(f"space: its mesh is of {points.dtype}, and PETSc's precision is float64; make it of that")
    ends = np.array(comm.allgather([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)]))
    if (extent := (ends[:, 1].max(axis=0) - ends[:, 0].min(axis=0)).max()) < LEAST_EXTENT:
        raise InputError(f"space: its mesh is {extent:.3g} across, as if in metres; scale mesh.geometry.x to mm")


def is_lagrange(space: Any) -> bool:
    """Tell whether this is a continuous Lagrange space, of any shape."""
    element = space.ufl_element() if isinstance(space, fem.FunctionSpace) else None
    return element is not None and element.family_name == "P" and not element.discontinuous


def coefficient_of(name: str, value: Any, domain: Any) -> Any:
    """Return a coefficient as a UFL expression of a shape that it may have, on the right mesh."""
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


def reaction_of(reaction: Any) -> Reaction:
    """Return the reaction of a name, or of a user's law."""
    if isinstance(reaction, str) and reaction.lower() in REACTIONS:
        return REACTIONS[reaction.lower()]
    if all(callable(getattr(reaction, method, None)) for method in ("rate", "slope")):
        return Integrated(reaction)
    raise InputError(f'reaction: is {reaction!r}; give "logistic", "gompertz", or an object with rate(c) and slope(c)')


class Checks:
    """These follow a model's coefficients as they change. K is judged by its mean in each cell."""

    def __init__(self, elements: LagrangeElements, diffusivity: Any) -> None:
        self._elements, self._side = elements, (diffusivity.ufl_shape or (1,))[0]
        cells = fem.functionspace(elements.space.mesh, ("DG", 0, diffusivity.ufl_shape))
        self._integrals = Operator(mass_form(1, diffusivity, ufl.TestFunction(cells), elements.dx))
        self._symmetric = self._positive = False

    def require_valid(self, *, symmetric: bool = True) -> None:
        """Refuse coefficients for which the equation is no diffusion. Unless `symmetric`, K's symmetric part serves."""
        elements, comm = self._elements, self._elements.comm
        if self._integrals.update():
            self._symmetric, self._positive = _judge(self._integrals.diagonal.reshape(-1, self._side, self._side))
        require(
            comm, (elements.M.diagonal > 0).all(), "weight: is not positive everywhere; outside the brain give 1e-12"
        )
        require(comm, self._positive, "diffusivity: is negative or not finite somewhere, in some direction; mend it")
        require(
            comm,
            self._symmetric or not symmetric,
            "diffusivity: is not symmetric somewhere; fill in both triangles of the tensor",
        )
        require(
            comm, np.isfinite(elements.proliferation.values).all(), "proliferation: is not finite everywhere; mend it"
        )

    def require_resolved(self, states: list[Array]) -> None:
        """Refuse a result in which the reaction has fed the ripples ahead of a front that the cells cannot resolve."""
        elements, comm = self._elements, self._elements.comm
        first, *later = (comm.allreduce(float(each.min(initial=0)), min) for each in states)
        if (least := min(later, default=0)) > 2 * first - NEGATIVE_SHARE / 5:
            return
        worst = states[1 + later.index(least)]
        negative, positive = comm.allreduce(np.array([-worst.clip(max=0), worst.clip(0)]) @ self._volumes)
        if least < -OVERSHOOT or negative > NEGATIVE_SHARE * positive:
            rho = comm.allreduce(float(elements.proliferation.values.max(initial=0)), max)
            width = elements.space.ufl_element().degree * math.sqrt(self._least_diffusivity() / max(rho, 1e-12))
            cells = f"take cells of {width:.2g} mm or less, as the front is that narrow" if rho > 0 else "refine it"
            raise InputError(
                f"space: the concentration falls to {least:.2g}, since the mesh or the step is too coarse for it; "
                f"{cells}, or smooth `initial`, or shorten time_step"
            )

    @functools.cached_property
    def _volumes(self) -> Array:
        return nodal_volumes(self._elements.space, self._elements.weight)

    def _least_diffusivity(self) -> float:
        """Return the mean over the weighted mesh of K's least eigenvalue."""
        least = np.linalg.eigvalsh(self._integrals.diagonal.reshape(-1, self._side, self._side))[:, 0]
        total, volume = self._elements.comm.allreduce(np.array([least.sum(), self._volumes.sum()]))
        return max(float(total / volume), 0)


def _judge(tensors: Array) -> tuple[bool, bool]:
    """Tell whether all tensors are symmetric, and whether their symmetric parts have no negative eigenvalue."""
    if not np.isfinite(tensors).all():
        return True, False
    side, size = tensors.shape[-1], np.abs(np.einsum("nii->n", tensors))
    pairs = itertools.combinations(range(side), 2)
    symmetric = all((abs(tensors[:, i, j] - tensors[:, j, i]) <= ROUNDING * size).all() for i, j in pairs)
    shifted = (tensors + tensors.mT) / 2 + (ROUNDING * size + np.finfo(float).tiny)[:, None, None] * np.eye(side)
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        return symmetric, False
    return symmetric, True
