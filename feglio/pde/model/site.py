"""The site of a tumour: the coefficients and the data of the forward problem, on the cells of one box.

Those are the diffusion tensor K(x) before and after each resection, the scans, and the treatment.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from feglio.arrays import Array, dilate
from feglio.pde.model.medium import Medium
from feglio.pde.model.observation import Observation
from feglio.pde.model.rates import MARGIN_CUTOFF
from feglio.pde.model.size import UNIT_VOLUMES
from feglio.pde.model.treatment import Treatment


@dataclass(frozen=True)
class Site:
    """A site holds the anatomy, the scans and the treatment on one box. The medium is that of the first scan's day."""

    medium: Medium
    observations: list[Observation]
    treatment: Treatment
    filled: int
    """The tumour cells that the tissue maps did not count as brain."""
    parts: Array | None = None
    """The part of the brain in each cell, if walls stand between the parts."""
    wall: Array | bool = False
    """The cells of the brain that the medium lacks, since the falx or the tentorium lies there."""

    @property
    def seen(self) -> Array:
        """Return the cells in which any scan shows tumour."""
        return np.any([observation.visible for observation in self.observations], axis=0)

    @property
    def shows_growth(self) -> bool:
        """Tell whether there are several scans. One scan fixes only the rates' ratios, and no patches or seeds."""
        return len(self.observations) > 1

    @property
    def is_drawn(self) -> bool:
        """Tell whether every scan is a drawn outline, with no measured values."""
        return all(scan.drawn and scan.values is None for scan in self.observations)

    @property
    def lies_at_a_wall(self) -> bool:
        """Tell whether any visible tumour lies within two cells of the falx or the tentorium."""
        return bool(np.any(self.wall) and (dilate(self.seen, 2) & self.wall).any())

    @functools.cached_property
    def media(self) -> list[Medium]:
        """Return the medium before any resection, and after each."""
        return self.treatment.media(self.medium)

    def medium_on(self, day: float) -> Medium:
        """Return the medium without the cavities that a scan on that day would show."""
        return self.media[self.treatment.stage(day)]

    def latest_scan(self, day: float) -> Observation:
        """Return the last scan up to that day, or the first if there is none."""
        return next((scan for scan in reversed(self.observations) if scan.day <= day), self.observations[0])

    def treated_before(self, day: float) -> "Site":
        """Return the site with no treatment from that day on."""
        return replace(self, treatment=self.treatment.before(day))

    @property
    def levels(self) -> dict[str, float]:
        """Return the concentrations whose volumes a result follows: the last scan's outlines, and the margin's end."""
        outer, *inner = self.observations[-1].levels
        return {"visible": outer, "margin": MARGIN_CUTOFF} | ({"core": inner[-1]} if inner else {})

    def volumes(self, cells: Array) -> dict[str, float]:
        """Return a map's volume from each of the `levels` up, in mL, or mm2 for a slice."""
        unit = self.medium.box.cell_volume / UNIT_VOLUMES[self.medium.box.dimension]
        return {name: unit * np.count_nonzero(cells >= level) for name, level in self.levels.items()}
