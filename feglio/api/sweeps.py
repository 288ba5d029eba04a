"""What `Model` and `FiniteElementModel` share: the checks of a call, and the adjoint sweep of a user's loss."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.cases.study.limits import MOST_STEPS
from feglio.errors import InputError
from feglio.pde.growth.controls import Controls
from feglio.pde.growth.trajectory import Trajectory
from feglio.runtime.petsc import MPI

OVERSHOOT = 0.25  # beyond 0 and 1: the ripples that a sharp mask leaves in a map, which must be fit to carry on from
RIPPLED_SHARE = 0.1  # of the cells: ripples are narrow, so a map with more beyond those bounds has a wrong scale


def require(comm: MPI.Intracomm, holds: Any, message: str) -> None:
    """Raise on all ranks or on none."""
    if comm.allreduce(not holds):
        raise InputError(message)


def require_concentration(comm: MPI.Intracomm, initial: Array) -> None:
    """Refuse a first tumour that is not finite, or is no share of the carrying capacity."""
    require(comm, np.isfinite(initial).all(), "initial: is not finite everywhere; mend it")
    inside = initial.clip(0, 1)
    beyond = np.abs(initial - inside)
    rippled, cells = comm.allreduce(np.array([beyond.sum(), inside.sum()]))
    within = (beyond <= OVERSHOOT).all() and rippled <= RIPPLED_SHARE * cells + 1e-6
    require(comm, within, "initial: is not between 0 and 1 everywhere; scale or clip it")


def require_few(steps: Sequence[int], days: Sequence[float], name: str) -> None:
    """Refuse more time steps than any tumour needs, for which the argument `name` is to blame."""
    if sum(steps) > MOST_STEPS:
        raise InputError(
            f"{name}: need over {MOST_STEPS} steps to day {days[-1]:g}; "
            "give the rates in mm and days, or a longer time_step"
        )


def sweep_back(
    grown: Trajectory, given: Any, shapes: Sequence[tuple[int, ...]], load: Callable[[Array], Array]
) -> tuple[float, Controls]:
    """Return a loss's value and its gradient by the controls, from the pair that the user's function has `given`.

    Each day's gradient has one of the `shapes`, and `load` makes it one by this rank's points.
    """
    days = len(grown.states) - 1
    try:
        value, by_day = float(given[0]), [as_array(each) for each in given[1]]
    except (TypeError, ValueError, IndexError):
        value, by_day = 0.0, []
    require(
        grown.space.comm,
        len(by_day) == days and all(each.shape in shapes and np.isfinite(each).all() for each in by_day),
        f"loss: must return its value, and for each of the {days} days a finite gradient of the shape of its tumour",
    )
    loads = [load(each) for each in by_day]
    return value, grown.adjoint([np.zeros_like(loads[0]), *loads])


def as_array(values: Any) -> Array:
    """Return the entries of a DOLFINx Function, a PETSc Vec or an array."""
    held = getattr(values, "x", values)
    return np.asarray(getattr(held, "array", held), float)
