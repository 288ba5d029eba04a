"""The data of one scan, on the cells of a box.

    c >= level  inside each outline,    c < level  outside,    and    c = value + noise  where one was measured

c is the concentration. The lowest level is the paper's detection threshold c_d.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import scipy

from feglio.arrays import Array, bounding_window
from feglio.pde.model.medium import Medium

SHRINKAGE = 0.05  # of the visible volume; less is within what two outlines of one tumour differ by
RETREAT = 0.25  # of an earlier outline that is no longer seen: more than a shift of 2 mm loses
LEAST_CORE = 0.02  # of the visible volume: the outline of a smaller core says little
CORE_AT_THE_EDGE = 0.2  # of its surface: more than outlines that stray by a millimetre would bring there


@dataclass(frozen=True)
class Observation:
    """One scan on the cells of a box. Each array has the box's shape."""

    day: float
    levels: dict[float, Array]
    """For each level in rising order, the share of each cell at or above that level. The first is the visible tumour.
    """
    known: Array
    """The cells in the scan's field of view, and in no cavity."""
    values: Array | None = None
    """The measured concentrations, with NaN where there is none. A segmentation has no values."""
    censored: bool = False
    """If so, the noisy values decided what is visible, and an unseen cell may lie a little above the threshold."""
    drawn: bool = False
    """If so, the outlines are somebody's judgement, and not the edge of measured values."""
    uptake: Array | None = None
    """A PET tracer's uptake in any unit, with NaN where the uptake says nothing of the concentration."""
    has_cavity: bool = False

    @property
    def threshold(self) -> float:
        """Return the concentration from which the tumour is visible."""
        return min(self.levels)

    def shows_steepness(self, brain: Array) -> bool:
        """Tell whether the scan says how steep the front is, by measured values or by an inner outline.

        No front lets a core touch the tumour's edge, but at a wall. A core that touches the edge in many places was
        outlined by another rule than a level of concentration. So was a speck, and so is whatever enhances around a
        cavity.
        """
        if self.values is not None or len(self.levels) == 1:
            return self.values is not None
        core = list(self.levels.values())[1] >= 0.5
        if self.has_cavity or not core.any() or core.sum() < LEAST_CORE * self.visible.sum():
            return False
        window = bounding_window(core, 1)
        outside = ((self.known[window] & brain[window]) & ~mask[window] for mask in (core, self.visible))
        surface, edge = (core[window] & scipy.ndimage.binary_dilation(cells) for cells in outside)
        return bool(edge.sum() < CORE_AT_THE_EDGE * surface.sum())

    @functools.cached_property
    def visible(self) -> Array:
        return self.levels[self.threshold] >= 0.5


def mean_terms_around(medium: Medium, observations: Sequence[Observation]) -> dict[str, float]:
    """Return `Medium.mean_terms` over the last tumour that was seen in the brain."""
    seen = (observation.visible & (medium.brain > 0) for observation in reversed(observations))
    return medium.mean_terms(next((cells for cells in seen if cells.any()), medium.brain > 0))
