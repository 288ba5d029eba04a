"""Grow a tumour through all of a study's days, on a box that it does not outgrow."""

import contextlib
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from feglio.arrays import Array
from feglio.case.study import Region, Study
from feglio.discretisation import Discretisation
from feglio.growth.timeline import Controls, exposures, step_counts
from feglio.growth.trajectory import Trajectory
from feglio.krylov import COURSE_TOLERANCE
from feglio.model.rates import MARGIN_CUTOFF, Rates
from feglio.parallel import gathered
from feglio.prediction.job import Job

if TYPE_CHECKING:
    from feglio.prediction.spread import Spread


@dataclass
class Course:
    region: Region
    rates: Rates
    steps: list[int]
    concentration: dict[float, Array]
    """On the whole box, on every rank."""
    expected: dict[float, Array] = field(default_factory=dict)
    """On each scan's day, what the model gave before it took that scan in."""
    patches: Array | None = None
    spread: "Spread | None" = None


def simulated(job: Job) -> Course:
    study, rates, first = job.study, job.study.case.given_rates, job.study.scans[0]
    if first.values is None or first.measured is None or not first.measured.all():
        study.log.warn(
            f"{first.source}: shows no invisible tail, so the simulation starts without one and lags; "
            "fit it to recover the tail"
        )

    def grow(region: Region, space: Discretisation) -> Course:
        medium = region.medium
        start = study.frame.onto(medium.box, first.as_start()) * medium.brain
        steps = step_counts(medium, rates, study.days, study.case.mesh.time_step)
        controls = Controls(space.state_from(start[space.planes].ravel()), exposures(medium, rates, study.days))
        with job.solve():
            states = Trajectory(space, steps, controls).states
        later = (cells_of(state, space) for state in states[1:])
        return Course(region, rates, steps, dict(zip(study.days, [start, *later])))

    return on_a_box_that_holds_it(job, rates, None, study.days[-1] - first.day, grow)


def cells_of(state: Array, space: Discretisation) -> Array:
    """The concentration in each cell of the whole box."""
    slab = space.means(state).astype(np.float32).reshape(-1, *space.medium.box.shape[1:])
    return gathered(space.comm, slab).clip(0, 1) * space.medium.brain


def on_a_box_that_holds_it(
    job: Job, rates: Rates, front: Rates | None, days_unseen: float, grow: Callable[[Region, Discretisation], Course]
) -> Course:
    """Enlarge the box until the tumour stays clear of its walls, and warn of any wall that cannot move."""
    study = job.study
    clearance = max(study.clearance(rates, days_unseen), 1.5 * study.case.margins.width)
    while True:
        region = study.region(box := study.box(clearance))
        job.say(f"growing to day {study.days[-1]} on {box.describe()}")
        with contextlib.closing(job.spaces.full(region.medium, front, COURSE_TOLERANCE)) as space:
            course = grow(region, space)
        walls = _walls_reached(study, course)
        if "box" not in walls or study.case.mesh.box is not None:
            break
        clearance *= 1.5
        study.log.note(f"mesh: the tumour reached the wall of {box.describe()}, so the box was enlarged")
        del region, space, course
    if "box" in walls:
        study.log.warn(
            f"the tumour reaches the wall of mesh.box by day {walls['box']}, which holds it back; "
            "widen or remove mesh.box"
        )
    if "image" in walls:
        study.log.warn(
            f"the tumour reaches the border of the anatomy's image by day {walls['image']}, a wall that holds it "
            "back; give a wider image"
        )
    return course


def _walls_reached(study: Study, course: Course) -> dict[str, float]:
    """The first day on which the margin touches a wall that the box makes, and one that the image makes."""
    box = course.region.medium.box
    reached: dict[str, float] = {}
    for axis, side in itertools.product(range(box.dimension), (0, 1)):
        wall, near = box.bounds()[side][axis], box.spacing[axis] / 2
        if abs(wall - study.domain.bounds()[side][axis]) > near:
            kind = "box"
        elif abs(wall - study.field_of_view[side][axis]) < 2 * near:
            kind = "image"
        else:
            continue
        for day, cells in course.concentration.items():
            if np.take(cells, -side, axis).max() > MARGIN_CUTOFF:
                reached[kind] = min(day, reached.get(kind, day))
    return reached
