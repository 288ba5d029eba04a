"""A tumour of any shape: the profile of a plane front, laid along the travel distance from an outline.

    c0(x) = F(d(x) / L; a)

F is the front of age a in e-foldings, L the infiltration length in mm, and d the signed travel distance in mm. F is
evaluated on a table of distances, and a fixed sparse matrix interpolates that table at the mesh's points.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from feglio.arrays import Array
from feglio.pde.model.front import Front

PROFILE_STEP = 0.02  # mm: linear interpolation then errs by 2e-4 of the tail at the shortest usual length, 0.5 mm
LOG_DIFFERENCE = 1e-4  # of a central difference, whose result a full Newton product differences once more


@dataclass(frozen=True)
class DistanceTable:
    """Evenly spaced `distances` in mm, and the `interpolation` from the table to a discretisation's points."""

    distances: Array
    interpolation: scipy.sparse.csr_array

    @classmethod
    def of(cls, distance: Array, living: Array) -> "DistanceTable":
        """Tabulate for the `distance` at each point. Points that are not `living` get no tumour."""
        place = distance / PROFILE_STEP
        below = np.floor(place)
        first, last = int(below.min()), int(below.max()) + 1
        weights, columns = np.empty((place.size, 2)), np.empty((place.size, 2), np.int32)
        weights[:, 1] = (place - below) * living
        weights[:, 0] = living - weights[:, 1]
        columns[:, 0] = below - first
        columns[:, 1] = columns[:, 0] + 1
        rows = np.arange(0, columns.size + 1, 2, dtype=np.int32)
        matrix = scipy.sparse.csr_array((weights.ravel(), columns.ravel(), rows), (place.size, last - first + 1))
        return cls(PROFILE_STEP * np.arange(first, last + 1), matrix)


class Profile:
    """The `InitialTumour` c0, whose two `parameters` are ln L and ln a."""

    def __init__(self, level: float, parameters: Array, table: DistanceTable) -> None:
        self._level, self._parameters, self._table = level, parameters, table
        self.concentration = table.interpolation @ self._tabulated(parameters)

    def tangent(self, changes: Array) -> Array:
        """Return the change in c0 for a change in the parameters, or for each change in a stack."""
        return (self._table.interpolation @ (changes[..., 0, :] @ self._jacobian).T).T.astype(changes.dtype, "C")

    def adjoint(self, load: Array) -> Array:
        """Return the transpose of `tangent`."""
        return (self._jacobian @ (load @ self._table.interpolation))[None]

    def _tabulated(self, parameters: Array) -> Array:
        length, age = np.exp(parameters)
        return Front(self._level, age).concentration(self._table.distances / length)

    @functools.cached_property
    def _jacobian(self) -> Array:
        """Derivatives of the tabulated front, with a row for each parameter."""
        steps, at = LOG_DIFFERENCE * np.eye(2), self._parameters
        return np.array([self._tabulated(at + h) - self._tabulated(at - h) for h in steps]) / (2 * LOG_DIFFERENCE)
