"""A fitted tumour's course: grown from scan to scan, corrected by each, and grown on from the last."""

import itertools
from dataclasses import replace

from feglio.arrays import Array, ratio
from feglio.case.study import Region
from feglio.discretisation import Discretisation
from feglio.growth.sequence import Timeline
from feglio.growth.timeline import Cells, Controls, step_counts
from feglio.growth.trajectory import Trajectory
from feglio.inverse.fitting.fitted import Fitted
from feglio.inverse.unknowns.controls import ControlMap
from feglio.inverse.unknowns.layout import Field
from feglio.inverse.unknowns.sampling import Sampler
from feglio.krylov import COURSE_TOLERANCE
from feglio.model.observation import Observation
from feglio.model.rates import PROLIFERATION, infiltration_length, white_matter_diffusivity
from feglio.prediction.assimilation import Assimilation
from feglio.prediction.course import Course, cells_of, curve_days, on_a_box_that_holds_it
from feglio.prediction.job import Job
from feglio.prediction.spread import Spread
from feglio.spaces import Mesh

RANKED_TAIL = 31.0  # mm: a map from one scan serves to rank voxels, so its tail reaches beyond any clinical margin


def projected(job: Job, fitted: Fitted) -> Course:
    """With its uncertainty."""
    study = job.study

    def grow(region: Region) -> Course:
        with job.spaces.full(region.medium, region.treatment, fitted.front, COURSE_TOLERANCE) as mesh, job.solve():
            return _Projection(job, fitted, region).course(mesh)

    least = RANKED_TAIL if len(study.scans) == 1 else 0
    return on_a_box_that_holds_it(job, fitted.rates, study.days[-1] - study.scans[-1].day, grow, least)


class _Projection:
    """On one box."""

    def __init__(self, job: Job, fitted: Fitted, region: Region) -> None:
        self.job, self.study, self.fitted, self.region = job, job.study, fitted, region
        self.sampler = Sampler(
            region.medium, region.observations, fitted.front or fitted.rates, fitted.unknowns.mean_terms
        )

    def course(self, mesh: Mesh) -> Course:
        days, last_scan = self.study.days, self.region.observations[-1].day
        steps = self._steps(mesh.space, days, self.study.case.mesh.time_step)
        course = Course(self.region, self.fitted.rates, steps, {}, patches=self._patches())
        controls = self._controls(mesh.space, days).controls
        ahead = days.index(last_scan) + 1
        controls = self._grow(course, mesh.timeline(steps, days), controls, range(ahead))
        if self.region.treatment.goes_on_from(last_scan) and ahead < len(days):
            region = self.region.treated_before(last_scan)
            other = replace(
                course, region=region, concentration=dict(course.concentration), spread=self._spread(region)
            )
            self._grow(other, mesh.treated(region.treatment).timeline(steps, days), controls, range(ahead, len(days)))
            course.untreated = other
        self._grow(course, mesh.timeline(steps, days), controls, range(ahead, len(days)))
        course.spread = self._spread(self.region)
        return course

    def _grow(self, course: Course, timeline: Timeline, controls: Controls, legs: range) -> Controls:
        """Add these legs' maps to the course. The controls come back with the cells at their end as initial."""
        scans = {scan.day: scan for scan in self.region.observations} if self.fitted.error else {}
        for leg in legs:
            day = timeline.days[leg]
            space = timeline.space_after(leg)
            grown = Trajectory(timeline, controls, legs=range(leg, leg + 1))
            cells, state = grown.cells[-1], grown.states[-1]
            course.concentration[day] = expected = cells_of(state, space)
            if day in scans:
                course.expected[day] = expected
                course.concentration[day] = corrected = self._corrected(expected, scans[day])
                if day != timeline.days[-1]:
                    cells = _restarted(cells, state, space, expected, corrected)
            controls = replace(controls, initial=cells.living, damaged=cells.damaged)
        return controls

    def _corrected(self, cells: Array, scan: Observation) -> Array:
        rates = self.fitted.rates
        diffusivity = white_matter_diffusivity(rates, self.fitted.unknowns.mean_terms)
        length = infiltration_length(rates[PROLIFERATION], diffusivity)
        terrain = self.region.medium_on(scan.day).terrain(self.sampler.relative)
        return Assimilation(terrain, length, self.study.case.fit.outline_error, self.job.comm).corrected(cells, scan)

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

    def _spread(self, region: Region) -> Spread:
        days = curve_days(self.study)
        with self.job.spaces.coarse(region.medium, region.treatment, self.fitted.front) as mesh:
            timeline = mesh.timeline(self._steps(mesh.space, days, None), days)
            return Spread.of(timeline, self._controls(mesh.space, days), self.fitted, region, self.job.comm)


def _restarted(cells: Cells, state: Array, space: Discretisation, expected: Array, corrected: Array) -> Cells:
    """The cells, changed as their map was. Living and damaged keep their shares."""
    before, after = (space.state_from(each[space.planes].ravel()) for each in (expected, corrected))
    total = (state + after - before).clip(0, 1)
    if cells.damaged is None:
        return Cells(total)
    damaged = total * ratio(cells.damaged, state).clip(0, 1)
    return Cells(total - damaged, damaged)
