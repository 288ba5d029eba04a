"""A fitted tumour's course: grown from scan to scan, corrected by each, and grown on from the last."""

import contextlib
import itertools
from dataclasses import replace

import numpy as np

from feglio.arrays import Array
from feglio.case.study import Region, Study
from feglio.discretisation import Discretisation
from feglio.growth.timeline import Controls, step_counts
from feglio.growth.trajectory import Trajectory
from feglio.inverse.fitting.fitted import Fitted
from feglio.inverse.unknowns.controls import ControlMap
from feglio.inverse.unknowns.layout import Field
from feglio.inverse.unknowns.sampling import Sampler
from feglio.model.rates import PROLIFERATION, infiltration_length, relative_to_white_matter, white_matter_diffusivity
from feglio.prediction.assimilation import Assimilation
from feglio.prediction.course import Course, cells_of, on_a_box_that_holds_it
from feglio.prediction.job import Job
from feglio.prediction.spread import Spread

CURVE_POINTS = 8  # days added between the first and the last, for the curve of volume against time


def projected(job: Job, fitted: Fitted) -> Course:
    """With its uncertainty."""
    study = job.study

    def grow(region: Region, space: Discretisation) -> Course:
        with job.solve():
            return _Projection(job, fitted, region).course(space)

    return on_a_box_that_holds_it(job, fitted.rates, fitted.front, study.days[-1] - study.scans[-1].day, grow)


class _Projection:
    """On one box."""

    def __init__(self, job: Job, fitted: Fitted, region: Region) -> None:
        self.job, self.study, self.fitted, self.region = job, job.study, fitted, region
        self.relative = relative_to_white_matter(fitted.front or fitted.rates, fitted.unknowns.mean_terms)
        self.sampler = Sampler(region.medium, region.observations[0], self.relative)

    def course(self, space: Discretisation) -> Course:
        fitted, days = self.fitted, self.study.days
        steps = self._steps(space, days, self.study.case.mesh.time_step)
        course = Course(self.region, fitted.rates, steps, {}, patches=self._patches())
        scans = {scan.day: scan for scan in self.region.observations} if fitted.error else {}
        controls = self._controls(space, days).controls
        state = controls.initial
        for leg, day in enumerate(days):
            state = _one_leg(space, steps, replace(controls, initial=state), leg)
            course.concentration[day] = cells = cells_of(state, space)
            if day in scans:
                corrected = self._assimilation().corrected(cells, scans[day])
                course.expected[day], course.concentration[day] = cells, corrected
                if day != days[-1]:
                    before, after = (space.state_from(each[space.planes].ravel()) for each in (cells, corrected))
                    state = (state + after - before).clip(0, 1)
        course.spread = self._spread()
        return course

    def _assimilation(self) -> Assimilation:
        rates = self.fitted.rates
        diffusivity = white_matter_diffusivity(rates, self.fitted.unknowns.mean_terms)
        length = infiltration_length(rates[PROLIFERATION], diffusivity)
        return Assimilation(self.region.medium.terrain(self.relative), length, self.study.case.fit.outline_error)

    def _controls(self, space: Discretisation, days: list[float]) -> ControlMap:
        unknowns = self.fitted.unknowns
        return ControlMap(unknowns, self.fitted.x, space, days, self.sampler.at(space, unknowns))

    def _steps(self, space: Discretisation, days: list[float], time_step: float | None) -> list[int]:
        """Between scans they are the fit's own."""
        fitted = self.fitted
        known = dict(zip(itertools.pairwise(scan.day for scan in self.study.scans), fitted.steps[1:]))
        counts = step_counts(space.medium, fitted.rates, days, time_step)[1:]
        return [fitted.steps[0], *(known.get(leg, count) for leg, count in zip(itertools.pairwise(days), counts))]

    def _patches(self) -> Array | None:
        unknowns, box = self.fitted.unknowns, self.region.medium.box
        if Field.PATCHES not in unknowns.fields:
            return None
        coefficients = self.fitted.x[unknowns.field_parts[Field.PATCHES]]
        whiteness = self.sampler.whiteness(unknowns).ravel()
        return unknowns.fields[Field.PATCHES].expand(coefficients, box.centres(), whiteness).reshape(box.shape)

    def _spread(self) -> Spread:
        days = _curve_days(self.study)
        with contextlib.closing(self.job.spaces.coarse(self.region.medium, self.fitted.front)) as space:
            steps = self._steps(space, days, None)
            return Spread.of(self._controls(space, days), steps, self.fitted, self.region)


def _one_leg(space: Discretisation, steps: list[int], controls: Controls, leg: int) -> Array:
    """The state at the end of a leg, from the `initial` state at its start."""
    only = [count * (n == leg) for n, count in enumerate(steps)]
    return Trajectory(space, only, controls if leg == 0 else replace(controls, shift=None)).states[-1]


def _curve_days(study: Study) -> list[float]:
    between = np.linspace(study.days[0], study.days[-1], CURVE_POINTS + 1)
    apart = np.abs(between[:, None] - study.days).min(axis=1) > np.diff(between)[0] / 2
    return sorted({*study.days, *between[apart].tolist()})
