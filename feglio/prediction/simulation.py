"""The first scan, grown forward with the case's own rates."""

from feglio.arrays import Array, block_mean, ratio
from feglio.case.study import Region
from feglio.growth.timeline import Controls, exposures, step_counts
from feglio.growth.trajectory import Trajectory
from feglio.krylov import COURSE_TOLERANCE
from feglio.model.treatment import response
from feglio.prediction.course import Course, cells_of, curve_days, on_a_box_that_holds_it
from feglio.prediction.job import Job
from feglio.spaces import Mesh, coarsening


def simulated(job: Job) -> Course:
    """Later scans are compared with it, and correct nothing."""
    study, rates, first = job.study, job.study.case.given_rates, job.study.scans[0]
    if first.values is None or first.measured is None or not first.measured.all():
        study.log.warn(
            f"{first.source}: shows no invisible tail, so the simulation starts without one and lags; "
            "fit it to recover the tail"
        )

    def trajectory(mesh: Mesh, start: Array, days: list[float], time_step: float | None) -> Trajectory:
        space = mesh.space
        controls = Controls(space.state_from(start[space.planes].ravel()), exposures(space.medium, rates, days))
        controls.response = response(rates)
        with job.solve():
            return Trajectory(mesh.timeline(step_counts(space.medium, rates, days, time_step), days), controls)

    def grow(region: Region) -> Course:
        medium, treatment, last = region.medium, region.treatment, study.scans[-1].day
        start = study.frame.onto(medium.box, first.as_start()) * medium.brain
        with job.spaces.full(medium, treatment, None, COURSE_TOLERANCE) as mesh:
            grown = trajectory(mesh, start, study.days, study.case.mesh.time_step)
            maps = [cells_of(state, grown.timeline.space_after(leg)) for leg, state in enumerate(grown.states) if leg]
        course = Course(region, rates, list(grown.timeline.steps), dict(zip(study.days, [start, *maps])))
        if treatment:  # its days alone would not show how the volume falls and rises
            from feglio.prediction.spread import Spread

            with job.spaces.coarse(medium, treatment, rates) as mesh:
                means = block_mean(start, (coarsening(medium.box),) * start.ndim)
                coarse = trajectory(mesh, ratio(means, mesh.space.medium.brain), curve_days(study), None)
                course.spread = Spread.without_errors(coarse, region)
        if treatment.goes_on_from(last) and last < study.days[-1]:
            course.untreated = grow(region.treated_before(last))
        return course

    return on_a_box_that_holds_it(job, rates, study.days[-1] - first.day, grow)
