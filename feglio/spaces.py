"""The discretisations of one medium: the full one that a case asks for, and two that are cheap."""

import math
from dataclasses import dataclass
from typing import Literal

from mpi4py import MPI

from feglio.discretisation import Discretisation
from feglio.fem.diffusion import FiniteElements
from feglio.fem.dispersion import corrected
from feglio.krylov import FIT_TOLERANCE
from feglio.model.box import Box
from feglio.model.medium import Medium
from feglio.model.rates import Rates

COARSE_CELLS = 45_000  # the coarse mesh has at most this many, which stay in the processor's cache


@dataclass(frozen=True)
class Spaces:
    """Where `front` gives rates, finite elements are corrected to carry a front of those at its true speed."""

    method: Literal["fem", "spectral"]
    operator: Literal["stencil", "assembled"]
    comm: MPI.Intracomm

    def full(self, medium: Medium, front: Rates | None, tolerance: float = FIT_TOLERANCE) -> Discretisation:
        if self.method == "spectral":
            from feglio.spectral.reference import PseudoSpectral

            return PseudoSpectral(medium, min(tolerance, FIT_TOLERANCE))
        return FiniteElements(corrected(medium, front) if front else medium, self.comm, self.operator, tolerance)

    def coarse(self, medium: Medium, front: Rates | None) -> Discretisation:
        """For warm starts, weights and covariances. Every rank has the whole of it."""
        medium = medium.coarsened(coarsening(medium.box))
        operator: Literal["closed form", "stencil"] = "closed form" if self.method == "spectral" else "stencil"
        return FiniteElements(corrected(medium, front) if front else medium, MPI.COMM_SELF, operator)


def coarsening(box: Box) -> int:
    """How many times as wide as those of `box` the cells of the coarse mesh are."""
    return math.ceil((box.cells / COARSE_CELLS) ** (1 / box.dimension))
