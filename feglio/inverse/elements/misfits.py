"""The least-squares misfit of one scan, with the observation operator of Eq. 11.

    misfit = sum_i w_i (O c - d)_i^2 / 2

c is the concentration on the scan's day, and O reads c at nodes or at points. d are the data, and w_i their weights.
"""

from typing import Any, Protocol

import numpy as np

from feglio.arrays import Array
from feglio.pde.discretisation.fem.points import PointValues
from feglio.runtime.petsc import MPI


class Misfit(Protocol):
    """A cost of one day's concentration. Arrays hold the rank's own degrees of freedom."""

    day: float

    def evaluate(self, state: Array) -> tuple[float, Array]:
        """Return the cost, summed over all ranks, and its gradient."""
        ...

    def curvature(self, state: Array, change: Array) -> Array:
        """Return the cost's Hessian times a change."""
        ...


class SquaredMisfit:
    """O reads the nodes, or the `points`. A datum below the threshold costs only as far as c lies above that."""

    def __init__(
        self, day: float, data: Array, weights: Array, threshold: float | None, points: PointValues | None, comm: Any
    ) -> None:
        self.day, self._points = day, points
        self._comm: MPI.Intracomm = comm
        self._weights, self._target = np.where(np.isnan(data), 0, weights), np.nan_to_num(data)
        self._unseen = np.zeros(data.size, bool)
        if threshold is not None:
            self._unseen, self._target = self._target < threshold, np.maximum(self._target, threshold)

    def evaluate(self, state: Array) -> tuple[float, Array]:
        miss, weights = self._miss(state)
        return self._comm.allreduce(float(weights @ miss**2)) / 2, self._spread(weights * miss)

    def curvature(self, state: Array, change: Array) -> Array:
        return self._spread(self._miss(state)[1] * self._read(change))

    def _miss(self, state: Array) -> tuple[Array, Array]:
        """Return O c - d, and the weight of each entry that counts."""
        miss = self._read(state) - self._target
        return miss, np.where(self._unseen & (miss < 0), 0, self._weights)

    def _read(self, state: Array) -> Array:
        return self._points.read(state) if self._points else state

    def _spread(self, values: Array) -> Array:
        return self._points.transposed(values) if self._points else values
