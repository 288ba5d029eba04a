"""What dose maps and planned cavities do to a course, which by itself knows only uniform doses.

    V = max(sum_d V_d(r_d), sum_d w_d V(r_d))

The courses are grown under a few uniform doses d in Gy, and each cell of the brain takes the course of its own doses.
r_d is the radius in mm under d, and V(r) the volume in mm3 that a tumour of that radius covers. V_d(r) is the part of
V(r) that gets d, and w_d that dose's share of the tumour's cells. The first sum sees a margin that a field misses, and
the second a cold spot.
"""

from dataclasses import replace

import numpy as np

from feglio.arrays import Array, look_up
from feglio.cases.study.history import list_doses
from feglio.cases.study.study import Study
from feglio.course.history import Exposure, History
from feglio.course.prognosis import Prognosis
from feglio.course.tumours import LARGEST_RADIUS
from feglio.forecasts.planning.distances import SignedDistances
from feglio.pde.model.medium import Medium
from feglio.pde.model.signed_distance import volumes_within
from feglio.pde.model.size import ball_volume, equivalent_radius
from feglio.runtime.threads import map_in_threads

# In Gy. They are the same for every plan, so that a cell's course does not depend on the dose anywhere else.
DOSE_LEVELS = np.array([0.0, 4, 10, 20, 30, 45, 60, 80, 120, 200])
DOSE_STEP = 0.25  # Gy: cells whose doses differ by less grow alike
RADII = np.linspace(0, LARGEST_RADIUS, 1000)  # mm
GOLDEN = (5**0.5 - 1) / 2  # its multiples, less their whole parts, spread evenly over 0 to 1


def classify_doses(study: Study, history: History, medium: Medium) -> tuple[Array, list[Exposure]]:
    """Return each cell's class of dose, and the history's doses with an amount for each class."""
    maps = {key: study.frame.onto(medium.box, dose) for key, dose in study.record.doses.items()}
    if not maps:
        return np.zeros((), int), list(history.doses)
    brain = medium.brain > 0
    rows, own = _distinct([np.rint(dose[brain] / DOSE_STEP) for dose in maps.values()])
    classes = np.zeros(brain.shape, int)
    classes[brain] = own
    doses = list_doses(study.case, dict(zip(maps, DOSE_STEP * rows.T[..., None])))
    return classes, [dose for dose in doses if history.doses and dose.day <= history.doses[-1].day]


def follow_dose_maps(prognosis: Prognosis, distances: SignedDistances) -> Prognosis:
    """Return the prognosis under the maps and cavities that are still to come, from the last scan's `distances`."""
    study, history, box = distances.study, prognosis.history, distances.wide.box
    ends = {item.key: item.days[-1] for item in study.case.treatments}
    maps = {key: dose for key, dose in study.record.doses.items() if ends[key] >= history.last_day}
    cavities = [(day, cavity) for day, cavity in study.record.cavities if day >= history.last_day]
    if not maps and not cavities:
        return prognosis
    brain = distances.wide.brain > 0
    signed_distance, cells = distances.far[brain], distances.wide_cells[brain].astype(float)
    # A cell between two levels takes one of them, in proportion to how near each is.
    places = [
        np.interp(study.frame.onto(box, dose)[brain], DOSE_LEVELS, range(DOSE_LEVELS.size)) for dose in maps.values()
    ]
    rows, own = _distinct(
        [0 * signed_distance, *(np.floor(each + GOLDEN * np.arange(signed_distance.size) % 1) for each in places)]
    )

    def courses(row: Array) -> Array:
        planned = list_doses(study.case, study.record.received() | dict(zip(maps, DOSE_LEVELS[row[1:], None])))
        doses = (*history.treated_before(history.last_day).doses, *(x for x in planned if x.day >= history.last_day))
        # The cells take the cavity out themselves, so the radius that orders them goes on as it was.
        removals = tuple(each._replace(left=1.0) if each.day in dict(cavities) else each for each in history.removals)
        paths = prognosis.under(replace(history, doses=doses, removals=removals)).paths
        return np.array([paths.radii, paths.trend])

    days, volumes = prognosis.paths.days, np.full(signed_distance.size, box.cell_volume)
    radii, whole = np.array([prognosis.paths.radii, prognosis.paths.trend]), volumes_within(signed_distance, volumes)

    def reached_by(radii: Array, volumes: Array) -> Array:
        table = np.interp(ball_volume(RADII, box.dimension), whole, volumes_within(signed_distance, volumes))
        return look_up(table, RADII, radii)

    each_course = map_in_threads(courses, list(rows))
    for start, cavity in [(history.last_day, None), *cavities]:
        volumes = volumes if cavity is None else volumes * (study.frame.onto(box, cavity)[brain] < 0.5)
        shares = np.bincount(own, cells * volumes + 1e-30)
        reached: Array = np.zeros((), np.float32)
        regrown = reached
        for n, course in enumerate(each[:, days > start] for each in each_course):
            reached = reached + reached_by(course, volumes * (own == n))
            regrown = regrown + np.float32(shares[n] / shares.sum()) * reached_by(course, volumes)
        least_dosed = reached_by(each_course[0][:, days > start], volumes)
        found, most = (equivalent_radius(each, box.dimension) for each in (np.maximum(reached, regrown), least_dosed))
        # More dose never leaves more tumour, though the swelling that it brings could lift a median.
        excess = np.median(found, axis=-1, keepdims=True) - np.median(most, axis=-1, keepdims=True)
        radii[:, days > start] = found - excess.clip(0)
    paths = replace(prognosis.paths, radii=radii[0], trend=radii[1])
    return Prognosis(prognosis.posterior, history, prognosis.until, paths)


def _distinct(columns: list[Array]) -> tuple[Array, Array]:
    """Return the distinct rows of columns of whole numbers, and for each row the index of its distinct one."""
    own = np.zeros(columns[0].size, int)
    for column in columns:
        _, first, own = np.unique(own * (int(column.max()) + 1) + column.astype(int), True, True)
    return np.array([column[first] for column in columns], int).T, own
