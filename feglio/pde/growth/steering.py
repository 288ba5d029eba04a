"""The growth model with a time change, steered to a given visible volume.

    dc/dt = a(t) (div(K grad c) + rho c (1 - c)) - b(t) c

c is the concentration, K the diffusivity in mm2/day, and rho the proliferation in 1/day. The loss b, in 1/day, clears a
given share of the visible volume. The clock a then runs until the tumour has the given volume. So the cost follows the
millimetres grown and not the years, and a tumour that stands still keeps its margin. Only the ratio K / rho matters.
Time is counted in e-foldings, rho t.
"""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from feglio.arrays import Array, ratio
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.controls import SPREAD_A_STEP, Cells, Controls, integrals
from feglio.pde.growth.operations import Operation
from feglio.pde.growth.points import cells_of
from feglio.pde.growth.timeline import Timeline
from feglio.pde.growth.trend import Trend
from feglio.pde.model import logistic
from feglio.pde.model.rates import LEFT_BEHIND, PROLIFERATION, Rates
from feglio.pde.model.size import ball_volume

MOST_E_FOLDINGS_A_STEP = 0.4  # e-foldings. The error in time only changes the clock, which is solved for
FULLEST = 0.999  # a concentration from which the logistic flow can run backward


@dataclass(frozen=True)
class Steering:
    """Growth and loss on one discretisation, where the `counted` cells are visible from `level` up."""

    space: Discretisation
    rates: Rates
    level: float
    counted: Array
    _latest: list[Array] = field(default_factory=list)

    def radius(self, state: Array) -> float:
        """Return the equivalent radius of the visible tumour, in mm."""
        return self.space.medium.box.radius(self._values(state) >= self.level)

    def cleared(self, state: Array, loss: Array | float, once_visible: Array) -> Array:
        """Return the state after the logarithm of the volume has fallen by `loss`, everywhere or by cell.

        A front is steep, so the cells must thin by more than the volume is to shrink, and never thin by less. A dose
        map thins as the front within its field demands, or with no front there, as the whole front would. Tumour that
        was `once_visible` leaves unseen cells behind.
        """
        if (most := float(np.max(loss))) <= 0:
            return state
        values = self._values(state)
        fronts = [values, values[np.asarray(loss)[self.counted] > most / 2]] if np.ndim(loss) else [values]
        edges = [_ranked(each, seen * math.exp(-most)) for each in fronts if (seen := np.sum(each >= self.level))]
        thinning = max(math.log(min(edges, default=self.level) / self.level), most)
        left_behind = np.minimum(state, LEFT_BEHIND * self.level * once_visible)
        return np.maximum(state * np.exp(-thinning / most * self._at_points(loss)), left_behind)

    def advanced(self, state: Array, advance: Array, slowest: float) -> tuple[Array, Array]:
        """Return the state after each cell has grown for as long as its `advance` in mm takes, and each cell's time.

        The front is taken to move as the radius now does, and by at least the `slowest` mm in an e-folding.
        """
        radius, later = self.radius(state), self._stepped(state, trend := Trend())
        time = advance / max((self.radius(later) - radius) / self._step, slowest)
        steps = max(math.ceil(float(time.max()) / self._step), 1)
        share = self._at_points(time) / (steps * self._step)
        for step in range(steps):
            state = state + share * ((self._stepped(state, trend) if step else later) - state)
        return state, time

    def shifted(self, state: Array, radius: float, most: float) -> tuple[Array, float]:
        """Shift the logit by at `most` so much, to give the tumour that radius. Return the state and the shift.

        The shift is the logistic flow of the cells that exceed what an outline leaves behind. Run backward, the flow
        draws the outline back, keeps the core dense, and takes no cell from the tail.
        """
        total, count, floor = 0.0, self._count(radius), LEFT_BEHIND * self.level
        for _ in range(2):  # the flow of a cell's mean is not quite the mean of the flow
            values = self._values(state)
            edge = min(max(_ranked(values, count), 1.001 * floor), FULLEST)
            shift = min(math.log((self.level - floor) / (1 - self.level) * (1 - edge) / (edge - floor)), most - total)
            if not shift or abs(np.count_nonzero(values >= self.level) - count) <= 1:
                break
            excess = (state.clip(floor, FULLEST) - floor) / (1 - floor)
            state = np.minimum(state, floor) + (1 - floor) * logistic.flow(excess, np.exp(np.array(shift)))[0]
            total += shift
        return state, total

    def grown_to(self, state: Array, radius: float, wait: Array | float, longest: float) -> Array:
        """Return the state grown to that radius, or for the `longest` time. Each cell first has its `wait`."""
        before, count, waits = self._values(state), self._count(radius), np.asarray(wait / self._step, np.float32)
        trend = Trend()
        while longest > 0 and np.count_nonzero(before >= self.level) < count - 1:
            after = self._values(later := self._stepped(state, trend))
            # The share of this step after which each cell is visible. The count is reached when enough of them are.
            shares, own = np.full(before.shape, np.inf, np.float32), waits[self.counted] if waits.ndim else waits
            with np.errstate(over="ignore"):  # a cell that hardly grows is never visible
                np.divide(self.level - before, after - before, out=shares, where=after > before)
            share = min(-_ranked(np.where(before >= self.level, 0, -shares - own), count), longest / self._step, 1)
            is_whole = share == 1 and not waits.any()
            state = later if is_whole else state + self._at_points((share - waits).clip(0)) * (later - state)
            before, waits = before + (share - own).clip(0) * (after - before), (waits - 1).clip(0)
            longest = longest - self._step if share == 1 else 0
        return state

    @functools.cached_property
    def _step(self) -> float:
        spread = self.space.medium.fast_diffusivity(self.rates) / min(self.space.medium.box.spacing) ** 2
        return min(MOST_E_FOLDINGS_A_STEP, SPREAD_A_STEP * self.rates[PROLIFERATION] / spread)

    def _count(self, radius: float) -> float:
        box = self.space.medium.box
        return ball_volume(radius, box.dimension) / box.cell_volume

    @functools.cached_property
    def _strang(self) -> list[Operation]:
        days = [0, self._step / self.rates[PROLIFERATION]]
        controls = Controls(None, integrals(self.space.medium, self.rates, days))
        return Timeline(self.space, [0, 1]).operations(1, controls, np.zeros(controls.integrals.shape, bool))

    def _stepped(self, state: Array, trend: Trend) -> Array:
        """Return the state after one of Strang's steps (Eq. 42). The `trend` is that of the steps just before."""
        cells = Cells(state)
        for operation in self._strang:
            cells, _ = operation.forward(cells, trend)
        return cells.total(state)

    def _values(self, state: Array) -> Array:
        """Return the concentration in each counted cell. The latest answer is kept, since a step asks often."""
        if not self._latest or self._latest[0] is not state:
            self._latest[:] = state, cells_of(state, self.space)[self.counted]
        return self._latest[1]

    def _at_points(self, cells: Array | float) -> Array | float:
        """Return the mean over the cells around each point. A number stays a number."""
        if not np.ndim(cells):
            return cells
        return ratio(self._sum_at_points(np.asarray(cells, np.float32)), self._brain_at_points).clip(0, np.max(cells))

    @functools.cached_property
    def _brain_at_points(self) -> Array:
        return self._sum_at_points(np.ones((), np.float32))

    def _sum_at_points(self, cells: Array) -> Array:
        return self.space.means_adjoint((cells * self.space.medium.brain)[self.space.planes].ravel())


def _ranked(values: Array, count: float) -> float:
    """Return the order statistic that `count` of the values exceed, interpolated between two neighbours."""
    place = max(values.size - count - 0.5, 0)
    low, high = min(int(place), values.size - 1), min(int(place) + 1, values.size - 1)
    parted = np.partition(values, high)  # NumPy's fast way takes one place only
    below, above = float(parted[: low + 1].max()), float(parted[high])
    between = below + (place - low) * (above - below) if math.isfinite(below) else below
    return between if count >= 0.5 else above + 1e-3 * abs(above)
