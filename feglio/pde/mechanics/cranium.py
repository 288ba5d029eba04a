"""The inside of the skull as a linear elastic body, under a pressure in the tumour.

    div sigma(u) = grad p,    u = 0  on the skull,    lambda = E nu / ((1 + nu) (1 - 2 nu)),    mu = E / (2 (1 + nu))

u is the displacement in mm, and p the pressure in kPa. Young's modulus E in kPa and Poisson's ratio nu give Lame's
moduli, which each cell mixes by its shares of tissue and of fluid. u is linear in p, so one solve serves all.
"""

from typing import Any

import numpy as np
import scipy.ndimage

from feglio.arrays import Array, block_mean, dilate
from feglio.pde.model.box import Box
from feglio.pde.model.nearness import widen

CELL = 5.0  # mm: half of a ventricle's width
# Young's modulus in kPa and Poisson's ratio, as in GLIA. Fluid is soft and can be compressed, since it drains.
TISSUE, FLUID = (2.1, 0.4), (0.1, 0.1)
FISSURE = 12.0  # mm: the skull bridges any gap in the brain's surface that is under twice as wide
VENTRICLE_DEPTH = 24.0  # mm below the skull: fluid that lies deeper is a ventricle, and not a sulcus


class Cranium:
    """The head on a `box` of cells, and as masks on the `fine` one, whose cells are half as wide."""

    def __init__(self, bounds: tuple[Array, Array]) -> None:
        first, last = np.floor((bounds[0] - FISSURE) / CELL) - 1, np.ceil((bounds[1] + FISSURE) / CELL) + 1
        self.box = Box(tuple((CELL * first).tolist()), (CELL,) * 3, tuple(int(n) for n in last - first))
        self.fine = self.box.refined(2)

    def build(self, tissue: Array, lesion: Array, comm: Any) -> None:
        """Mesh the head, from the shares of `tissue` and of `lesion` in each fine cell. Both are solid."""
        from feglio.pde.discretisation.fem.elasticity import SPRING, BoxElasticity

        solid, spacing = np.maximum(tissue, lesion), self.fine.spacing
        closed = scipy.ndimage.binary_fill_holes(widen(solid > 0.5, spacing, FISSURE))
        self.depth: Array = scipy.ndimage.distance_transform_edt(closed, spacing) - FISSURE + spacing[0]
        """Each fine cell's depth below the skull in mm. The skull lies one fine cell beyond the brain."""
        self.ventricles: Array = (1 - tissue) * (self.depth > VENTRICLE_DEPTH)
        share, inside = block_mean(solid, (2, 2, 2)), block_mean(self.depth, (2, 2, 2)) > 0
        lame, shear = (share * a + (1 - share) * b for a, b in zip(lame_moduli(*TISSUE), lame_moduli(*FLUID)))
        self._solver = BoxElasticity(self.box, dilate(inside), (lame, shear, SPRING * ~inside), comm)

    def push_of(self, share: Array) -> Array:
        """Return u at the nodes, in mm along the box's axes, for 1 kPa in that share of each fine cell."""
        return self._solver.displacement(block_mean(share, (2, 2, 2)))

    def close(self) -> None:
        self._solver.close()


def lame_moduli(young: float, poisson: float) -> tuple[float, float]:
    """Return lambda and mu."""
    return young * poisson / ((1 + poisson) * (1 - 2 * poisson)), young / (2 * (1 + poisson))
