"""A tumour of any shape: the profile of a plane front, laid along the travel distance from an outline."""

import functools

import numpy as np

from feglio.arrays import Array
from feglio.model.front import Front


class Profile:
    """A profile is an `InitialTumour` whose parameters are the logarithms of its infiltration `length` and of its
    `age`.
    """

    def __init__(self, level: float, length: float, age: float, distance: Array, living: Array) -> None:
        self._front = Front(level, age)
        self._points = np.flatnonzero(living)
        self._z = distance[self._points] / length
        self.concentration = np.zeros(living.size)
        self.concentration[self._points] = self._front.concentration(self._z)

    @functools.cached_property
    def _jacobian(self) -> Array:
        by_z, by_log_age = self._front.slopes(self._z)
        rows = np.zeros((2, self.concentration.size))
        rows[:, self._points] = -self._z * by_z, by_log_age
        return rows * (self.concentration * (1 - self.concentration))

    def tangent(self, changes: Array) -> Array:
        return changes[..., 0, :] @ self._jacobian.astype(changes.dtype, copy=False)

    def adjoint(self, load: Array) -> Array:
        return (self._jacobian @ load)[None]
