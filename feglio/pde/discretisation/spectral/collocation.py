"""Collocation for a cosine series: a point at each cell centre, and the whole box on every rank.

    c(x) = sum_n c_n cos(k_n x),    k_n = pi n / width    along each axis

x and the box's width are in mm. Each cosine has no flux through the box's walls.
"""

import numpy as np

from feglio.arrays import Array
from feglio.pde.model.medium import Medium
from feglio.runtime.petsc import MPI


class Collocation:
    """The grid of the spectral methods, on which a state is flat with one value a cell."""

    def __init__(self, medium: Medium) -> None:
        self.medium, self.comm = medium, MPI.COMM_SELF
        self.shape = medium.box.shape
        self.axes = medium.box.centres()
        self.planes = slice(0, self.shape[0])
        self.living = (medium.brain.ravel() > 0).astype(np.float32)
        self.wavenumbers = [np.pi * np.arange(n) / (n * h) for n, h in zip(self.shape, medium.box.spacing)]

    def from_grid(self, values: Array) -> Array:
        return values

    def to_grid(self, state: Array) -> Array:
        return state

    def means(self, state: Array) -> Array:
        return state * self.living

    means_adjoint = state_from = means

    def assemble(self) -> None:
        pass

    def close(self) -> None:
        pass
