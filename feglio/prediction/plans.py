"""The course of each cell under its own share of a plan: the dose that it gets, and any cavity that takes it.

The courses are grown under a few uniform doses, and a cell takes the radius that lies between those of the two beside
its own. The tumour's volume is then measured on the cells, so nothing that a field spares is taken from its centre.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from feglio.arrays import Array
from feglio.course.history import History
from feglio.course.prognosis import Prognosis
from feglio.course.sampling import Paths
from feglio.imaging.volume import Volume
from feglio.model.reach import Ruler, volumes_within
from feglio.model.size import equivalent_radius
from feglio.study.history import build_history
from feglio.study.study import Study

# In Gy. They are the same for every plan, so that a cell's course does not depend on the dose anywhere else.
DOSE_LEVELS = np.array([0.0, 4, 10, 20, 30, 45, 60, 80, 120, 200, 400])


@dataclass(frozen=True)
class Phase:
    """A phase is the days after `start`, until a further dose map or cavity begins to act."""

    start: float
    paths: list[Paths]
    """These are the courses under each of the `levels` of dose."""
    levels: Array
    dose: Array | None = None
    """This is the dose in each cell, in Gy. It is None where every cell gets the same."""

    def level_of_each_cell(self) -> Array | float:
        """Return each cell's place among the levels, which is a whole number where its dose is one of them."""
        return 0.0 if self.dose is None else np.interp(self.dose, self.levels, np.arange(self.levels.size))


def split_into_phases(
    prognosis: Prognosis, study: Study, on_cells: Callable[[Volume], Array], depth: Array, volumes: Array
) -> tuple[list[Phase], Prognosis]:
    """Return the phases of the treatment after the last scan, and the prognosis of the volume that the cells add up to.

    The cells have that `depth` and those `volumes` on the last scan's day, and `on_cells` carries an image onto them.
    """
    record, history = study.record, prognosis.history
    starts = {
        item.key: max(item.days[0], history.last_day)
        for item in study.case.treatments
        if item.key in record.doses and history.last_day <= item.days[-1]
    }
    cavities = {day: cavity for day, cavity in record.cavities if day >= history.last_day}
    phases = [Phase(-np.inf, [prognosis.paths], DOSE_LEVELS[:1])]
    if not starts and not cavities:
        return phases, prognosis
    ruler, dimension = Ruler(depth, volumes, history.dimension), history.dimension
    radii, trend = prognosis.paths.radii.copy(), prognosis.paths.trend.copy()
    for start in sorted({*starts.values(), *cavities}):
        doses = {key: on_cells(record.doses[key]) for key, day in starts.items() if day <= start}
        volumes = volumes * (on_cells(cavities[start]) < 0.5) if start in cavities else volumes
        dose = np.sum([np.zeros_like(depth), *doses.values()], axis=0)
        lowest, highest = (
            np.searchsorted(DOSE_LEVELS, dose.min(), "right") - 1,
            np.searchsorted(DOSE_LEVELS, dose.max()),
        )
        levels, peaks = DOSE_LEVELS[lowest : highest + 1], {key: float(each.max()) for key, each in doses.items()}
        paths = [prognosis.under(_with_uniform_dose(study, level, peaks, set(cavities))).paths for level in levels]
        phases.append(phase := Phase(start, paths, levels, dose))
        place, rows = phase.level_of_each_cell(), prognosis.paths.days > start
        tables = [volumes_within(depth, volumes * np.maximum(1 - np.abs(place - n), 0)) for n in range(levels.size)]
        for total, name in ((radii, "radii"), (trend, "trend")):
            parts = (ruler.look_up(table, getattr(each, name)[rows]) for table, each in zip(tables, paths))
            total[rows] = equivalent_radius(sum(parts), dimension)
    measured = replace(prognosis.paths, radii=radii, trend=trend)
    return phases, Prognosis(prognosis.posterior, history, prognosis.until, measured)


def _with_uniform_dose(study: Study, level: float, peaks: dict[str, float], cavity_days: set[float]) -> History:
    """Return the history in which the dose maps still to come give that `level` together, shared as their peaks are."""
    history, received = study.history, study.record.received()
    received |= {key: np.array([level * peak / (sum(peaks.values()) or 1)]) for key, peak in peaks.items()}
    planned = (dose for dose in build_history(study.case, study.scans, received).doses if dose.day >= history.last_day)
    # The cells take the cavity out themselves, so the radius that orders them goes on as it was.
    removals = tuple(each._replace(left=1.0) if each.day in cavity_days else each for each in history.removals)
    return replace(history, doses=(*history.treated_before(history.last_day).doses, *planned), removals=removals)
