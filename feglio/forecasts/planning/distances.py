"""The signed distance of each cell of the whole brain from the outline, read off a map of concentrations.

    d = L F^-1(c)  down to c = 1%,        d = L F^-1(1%) + travel distance from the 1% level  beyond

d is in mm of travel through white matter, and negative inside the outline. c is the cell's concentration, F the profile
of a plane front, and L the infiltration length in mm. So tissue that a tumour has drawn back from lies as near as its
remaining cells say.
"""

import functools
from dataclasses import dataclass, field

import numpy as np

from feglio.arrays import Array, ratio
from feglio.cases.study.study import Study
from feglio.pde.model.medium import Medium
from feglio.pde.model.rates import MARGIN_CUTOFF, Rates
from feglio.pde.model.signed_distance import LONGEST_DISTANCE, distance_on_a_front
from feglio.runtime.slabs import by_slabs


@dataclass
class SignedDistances:
    """The signed distances for a `day`'s `cells`, which lie on the `medium`'s box and are visible from `level` up.

    The front has that infiltration `length` in mm, and travels as the `relative` diffusivities say. All of the
    study's ranks make these distances together.
    """

    study: Study
    day: float
    medium: Medium
    cells: Array
    level: float
    length: float
    relative: Rates
    wide_cells: Array = field(init=False)
    """The concentration in the wide cells."""

    def __post_init__(self) -> None:
        self.wide_cells = self._moved(self.cells, self.medium, self.wide)

    @functools.cached_property
    def wide(self) -> Medium:
        """Return that day's whole brain."""
        return self.study.whole_brain.medium_on(self.day)

    @functools.cached_property
    def far(self) -> Array:
        """Return d in the wide cells of the whole brain, in mm."""
        cells, end = self.wide_cells, np.float32(self._end)
        height = np.log(np.maximum(cells / end, np.float32(0.01)))
        beyond = self.wide.terrain(self.relative).distance(height, np.ones(cells.shape, bool), LONGEST_DISTANCE)
        signed_distance = np.minimum(np.maximum(beyond, 0) + self.of(np.array(end)), LONGEST_DISTANCE)
        signed_distance[cells >= end] = self.of(cells[cells >= end])
        return np.where(self.wide.brain > 0, signed_distance, np.float32(LONGEST_DISTANCE))

    def near(self) -> Array:
        """Return d in the box's own cells, in mm. All ranks must ask."""
        signed_distance = np.maximum(
            LONGEST_DISTANCE - self._moved(LONGEST_DISTANCE - self.far, self.wide, self.medium),
            self.of(np.array(self._end)),
        )
        signed_distance[self.cells >= self._end] = self.of(self.cells[self.cells >= self._end])
        return signed_distance

    def of(self, concentration: Array) -> Array:
        """Return the signed distance L F^-1(c) at which the front has each concentration."""
        return distance_on_a_front(concentration, self.level, self.length)

    @functools.cached_property
    def _end(self) -> float:
        return max(min(MARGIN_CUTOFF, self.level / 2, float(self.wide_cells.max()) / 2), 1e-9)

    def _moved(self, values: Array, own: Medium, other: Medium) -> Array:
        """Return the mean of the values over the brain, in each cell of another medium's brain."""
        frame, comm = self.study.frame, self.study.comm
        sums = (frame.onto(other.box, frame.volume(own.box, each), comm) for each in (values * own.brain, own.brain))
        return by_slabs(lambda total, brain, kept: ratio(total, brain) * kept, *sums, other.brain)
