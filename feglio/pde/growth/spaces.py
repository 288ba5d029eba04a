"""The two levels of discretisation: the full mesh that a case asks for, and a coarse one.

    coarse width = h ceil((cells / COARSE_CELLS)^(1 / d))

h is the full mesh's cell width in mm, and d the dimension. The coarse K is a mean over blocks of cells.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

from feglio.arrays import Array, block_mean
from feglio.pde.discretisation.fem.diffusion import FiniteElements, Operator
from feglio.pde.discretisation.fem.dispersion import correct_front_speed
from feglio.pde.discretisation.krylov import FIT_TOLERANCE, MAP_TOLERANCE, STUDY_TOLERANCE
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.therapy import Therapy
from feglio.pde.growth.timeline import Timeline
from feglio.pde.model.box import Box
from feglio.pde.model.medium import Medium
from feglio.pde.model.rates import Rates
from feglio.pde.model.treatment import Treatment
from feglio.runtime.petsc import MPI

COARSE_CELLS = 45_000  # the coarse mesh has at most this many, which stay in the processor's cache


class Mesh:
    """A mesh is a treated medium on one set of cells.

    `stages` has its discretisation before any resection, and after each.
    """

    def __init__(self, stages: Sequence[Discretisation], medium: Medium, treatment: Treatment, own_steps: bool) -> None:
        self.stages = stages
        self.space = stages[0]
        self._medium = medium
        self._own_steps = own_steps
        self.therapy = Therapy(treatment, medium, stages, own_steps) if treatment else None

    def timeline(self, steps: Sequence[int], days: Sequence[float]) -> Timeline:
        """Return the timeline with so many steps in the leg that ends on each day."""
        return Timeline(self.space, steps, self.therapy, days)

    def treated(self, treatment: Treatment) -> "Mesh":
        """Return the mesh on the same discretisations, with a treatment that stops earlier."""
        return Mesh(self.stages, self._medium, treatment, self._own_steps)

    def close(self) -> None:
        for space in self.stages:
            space.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@dataclass(frozen=True)
class Spaces:
    """A builder of meshes from a site's `media`: the medium before any resection, and after each.

    Where `front` gives rates, finite elements are corrected to carry a front with such rates at the true speed.
    """

    method: Literal["fem", "spectral"]
    operator: Literal["stencil", "assembled"]
    comm: MPI.Intracomm
    own_steps: bool = True
    """Whether the case leaves the time steps to feglio."""

    def full(
        self, media: Sequence[Medium], treatment: Treatment, front: Rates | None, tolerance: float = FIT_TOLERANCE
    ) -> Mesh:
        """Return the mesh on the medium's own cells, which are shared among the ranks.

        `tolerance` is that of each diffusion solve.
        """

        def discretised(stage: Medium) -> Discretisation:
            if self.method == "spectral":
                from feglio.pde.discretisation.spectral.reference import PseudoSpectral

                return PseudoSpectral(stage, min(tolerance, FIT_TOLERANCE))
            stage = correct_front_speed(stage, front, self.comm) if front else stage
            return FiniteElements(stage, self.comm, self.operator, tolerance, media[0].brain > 0)

        return Mesh([discretised(stage) for stage in media], media[0], treatment, self.own_steps)

    def for_maps(self, media: Sequence[Medium], treatment: Treatment, front: Rates | None) -> Mesh:
        """Return the full mesh with a looser tolerance than a fit needs, or a tight one if the time step is given."""
        return self.full(media, treatment, front, MAP_TOLERANCE if self.own_steps else STUDY_TOLERANCE)

    def coarse(self, media: Sequence[Medium], treatment: Treatment, front: Rates | None) -> Mesh:
        """Return the coarse mesh, for warm starts, weights and covariances. Every rank has the whole mesh."""
        operator: Operator = "closed form" if self.method == "spectral" else "stencil"
        coarse = [stage.coarsened(coarsening(media[0].box)) for stage in media]
        coarse = [correct_front_speed(stage, front) if front else stage for stage in coarse]
        stages = [FiniteElements(stage, MPI.COMM_SELF, operator, within=coarse[0].brain > 0) for stage in coarse]
        return Mesh(stages, media[0], treatment, self.own_steps)

    def mean(self, media: Sequence[Medium], treatment: Treatment, where: Array) -> Mesh:
        """Return the paper's preconditioner: the coarse cells, with K replaced by its mean
        over the cells in `where`.
        """
        from feglio.pde.discretisation.spectral.mean import MeanDiffusivity

        factor = coarsening(media[0].box)
        where = block_mean(where, (factor,) * where.ndim) > 0
        stages = [MeanDiffusivity(stage.coarsened(factor), where) for stage in media]
        return Mesh(stages, media[0], treatment, self.own_steps)


def coarsening(box: Box) -> int:
    """Return the coarse mesh's cell width over the width of the cells of `box`."""
    return math.ceil((box.cells / COARSE_CELLS) ** (1 / box.dimension))
