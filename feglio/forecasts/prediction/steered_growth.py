"""Growth that follows a sampled course. The course says how large the tumour is, and the growth model where it lies.

    dc/dt = a(t) (div(K grad c) + rho c (1 - c)) - b(x, t) c,    with a such that    r(c) = r_course + departure

c is the concentration, r its visible radius in mm, and r_course the course's median. The loss b, in 1/day, is the
course's under each cell's own doses. An outline's departure from the course goes over linearly to the next outline's,
and after the last fades as exp(-t / SCAN_MEMORY).
"""

import contextlib
import math
from collections.abc import Iterator, Sequence

import numpy as np

from feglio.arrays import Array
from feglio.cases.study.study import Study
from feglio.course.filtering import MOMENT
from feglio.course.local_rates import LocalRates
from feglio.forecasts.prediction.evolution import SCAN_MEMORY, Evolution
from feglio.forecasts.prediction.plans import classify_doses
from feglio.forecasts.prediction.run import Run
from feglio.forecasts.prediction.tumour import Tumour
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.growth.points import cells_of, state_of
from feglio.pde.growth.steering import Steering
from feglio.pde.growth.timeline import Timeline
from feglio.pde.growth.trajectory import Trajectory
from feglio.pde.model.observation import mean_terms_around
from feglio.pde.model.rates import LAG, PROLIFERATION, front_speed, mean_diffusivity
from feglio.pde.model.treatment import Treatment

STRIDE = 1.5  # mm of growth and loss in one step: under a usual infiltration length
CLEARLY = 1e-4  # by so much of the threshold the last cell to be counted exceeds it, whatever the precision
ALIKE_GROWTH = 0.2  # of the growth: cells that differ by less share the clock that the volume sets, more or less
# The most time that a step may take, over that of a free front. The larger is only a guard for a walled-in tumour. The
# smaller holds while nothing is visible, or the first speck of a regrowth would multiply all hidden cells at once.
LONGEST_DELAY, LONGEST_HIDDEN_DELAY = 30.0, 2.0


class SteeredGrowth:
    """A `Growth` from a day on, in steps that no day of a map moves. The evolution gets each step's volumes."""

    @classmethod
    @contextlib.contextmanager
    def opened(cls, run: Run[Study], tumour: Tumour, evolution: Evolution, day: float) -> Iterator["SteeredGrowth"]:
        """Start from the evolution's map of that day, or with none from the first scan."""
        site = evolution.site
        # Up to the last scan, the outlines say where the tumour is, and the corners of the box can be left out.
        meshed = site if day in evolution.concentration else run.study.near(site, evolution.clearance)
        stages = meshed.media[site.treatment.stage(day) :]
        with run.spaces.for_maps(stages, Treatment(), tumour.steering_rates) as mesh:
            yield cls(run, tumour, evolution, day, mesh.stages)

    def __init__(
        self, run: Run[Study], tumour: Tumour, evolution: Evolution, day: float, spaces: Sequence[Discretisation]
    ) -> None:
        assert evolution.prognosis is not None and tumour.fitted is not None
        self._run, self._evolution, self._site, self._day = run, evolution, evolution.site, day
        self._spaces, self._rates, site, space = list(spaces), tumour.steering_rates, evolution.site, spaces[0]
        if day in evolution.concentration:
            self._state = state_of(evolution.concentration[day], space)
        elif day == tumour.fitted_from:
            controls = tumour.controls(site, space, [day]).controls
            self._state = Trajectory(Timeline(space, tumour.fitted.steps[:1]), controls).states[0]
        else:
            self._state = state_of(tumour.first_map(site), space)
        self._once_visible, self._drawn_back = np.zeros(self._state.shape, bool), 0.0
        self._corrected: Array | None = None
        self._classes, doses = classify_doses(run.study, evolution.prognosis.history, site.medium)
        self._course = course = LocalRates(evolution.prognosis, doses, int(self._classes.max()) + 1)
        spread = mean_diffusivity(self._rates, mean_terms_around(site.medium, site.observations))
        self._advance = front_speed(self._rates[PROLIFERATION], spread) / self._rates[PROLIFERATION] / LAG
        """The mm that a free front moves in one e-folding."""
        gains, losses = np.diff(course.gains, axis=0), np.diff(course.losses, axis=0).max(axis=1)
        moves = (
            np.abs(np.diff(course.radii))
            + np.ptp(gains, axis=1)
            + losses * course.radii[1:] / site.medium.box.dimension
        )
        self._way = np.cumsum([0, *(moves + 1e-9)])
        self._aim()

    def map_on(self, day: float) -> Array:
        with self._run.solve():
            if self._corrected is not None:
                self._state, self._corrected = state_of(self._corrected, self._spaces[0]), None
                self._aim()
            self._evolution.steps.append(0)
            while self._day < day:
                if self._day in self._operations:
                    self._operate()
                way = np.interp(self._day, self._course.days, self._way) + STRIDE
                stop = float(np.interp(way, self._way, self._course.days, right=math.inf))
                stop = min(stop, self._end, *(at for at in self._operations if at > self._day))
                if stop > day:
                    break
                (self._state, self._drawn_back), self._day = self._grown_to(stop), stop
                self._note(stop - MOMENT * (stop == self._end))
            return cells_of(self._state if self._day == day else self._grown_to(day)[0], self._spaces[0])

    def restart(self, expected: Array, corrected: Array) -> None:
        self._corrected = corrected  # It is put on the mesh only if a further day is asked for.

    @property
    def _operations(self) -> list[float]:
        return [each.day for each in self._site.treatment.resections]

    def _operate(self) -> None:
        del self._spaces[: self._operations.count(self._day)]
        self._state, self._day = self._state * self._spaces[0].living, self._day + MOMENT
        self._aim()
        self._note(self._day)

    def _aim(self) -> None:
        """Head for the next outline from the present tumour, unless an operation comes first or no outline follows."""
        scans, space, stage = self._site.observations, self._spaces[0], self._site.treatment.stage
        ahead = [scan for scan in scans if scan.day > self._day and stage(scan.day) == stage(self._day)]
        scan = ahead[0] if ahead else self._site.latest_scan(self._day)
        counted = scan.known & (space.medium.brain > 0)
        self._steering = Steering(space, self._rates, scan.threshold * (1 + CLEARLY), counted)
        self._once_visible |= self._state >= scan.threshold
        self._start, self._end = self._day, scan.day if ahead else math.inf
        radii = self._steering.radius(self._state), space.medium.box.radius(scan.visible & counted)
        self._departures = radii - np.interp([self._start, scan.day], self._course.days, self._course.radii)

    def _radius_on(self, day: float) -> float:
        if day < self._start or self._end == math.inf:
            departure = self._departures[0] * math.exp(-abs(day - self._start) / SCAN_MEMORY)
        else:
            departure = np.interp(day, [self._start, self._end], self._departures)
        return max(float(np.interp(day, self._course.days, self._course.radii) + departure), 0)

    def _grown_to(self, day: float) -> tuple[Array, float]:
        """Return the state one step on, and how far its logit is then drawn back."""
        steering, course, radius, state = self._steering, self._course, self._radius_on(day), self._state
        gain, loss = (course.between(sums, self._day, day) for sums in (course.gains, course.losses))
        way = max(radius - self._radius_on(self._day), 0) + gain.max() + loss.max() * radius
        longest = (LONGEST_DELAY if steering.radius(state) else LONGEST_HIDDEN_DELAY) * way / self._advance
        self._evolution.steps[-1] += 1
        # Each cell has the loss of its own doses. One that a dose map spares has its whole growth, whatever the volume.
        state = steering.cleared(state, loss[self._classes], self._once_visible)
        lead: Array | float = 0.0
        if np.ptp(gain):
            spared = (gain - gain.min()) / max(np.ptp(gain), ALIKE_GROWTH * gain.max())
            state, lead = steering.advanced(state, (spared * gain)[self._classes], self._advance)
        # A retreat that no treatment explains, as of oedema, kills nothing. It is undone before the tumour grows on.
        state, shift = steering.shifted(state, radius, self._drawn_back)
        return steering.grown_to(state, radius, lead, longest), self._drawn_back - shift

    def _note(self, day: float) -> None:
        self._once_visible |= self._state >= self._steering.level
        self._evolution.followed[day] = self._site.volumes(cells_of(self._state, self._spaces[0]))
