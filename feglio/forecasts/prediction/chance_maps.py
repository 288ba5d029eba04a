"""Each day's chance of visible tumour and of over 1%, about the carried concentration.

    P = q ((1 - MOVED) P(d) + MOVED blur(P(d))) + (1 - q) P_scan,    q = 1 - exp(-t / SCAN_MEMORY - (dr / e)^2)

P(d) is the chance at a cell's signed distance d, and P_scan what the last outline showed. t is the days since that
outline, dr the change in the radius in mm, and e an outline's error in mm. With no course, P comes from the growth
model's linearised errors.
"""

import functools
import math

import numpy as np

from feglio.arrays import Array, look_up
from feglio.cases.study.study import Study
from feglio.forecasts.prediction.evolution import SCAN_MEMORY, Evolution, HeadMap
from feglio.forecasts.prediction.tumour import Tumour
from feglio.pde.model import chances
from feglio.pde.model.rates import MARGIN_CUTOFF
from feglio.pde.model.signed_distance import DISTANCES, volumes_within
from feglio.pde.model.size import equivalent_radius
from feglio.pde.model.uncertainty import MOVED, average_over_wide_shifts, room_to_move
from feglio.runtime.slabs import by_slabs, map_shared


def add_chances(study: Study, tumour: Tumour, evolution: Evolution) -> None:
    """Give the evolution its chances: from the course's radii, or with none from the growth model's own errors."""
    site, days = evolution.site, list(evolution.concentration)
    if spread := evolution.spread:
        levels = (site.levels["visible"], MARGIN_CUTOFF)
        found = [
            [HeadMap(spread.chance_over(level, day, cells, site.medium.box)) for level in levels]
            for day, cells in evolution.concentration.items()
        ]
    else:
        brain = study.whole_brain
        room = room_to_move((brain.medium.brain > 0) | brain.wall, brain.medium.box)
        found = map_shared(study.comm, lambda day: _chances_of_course(study, tumour, evolution, day, room), days)
    for day, (visible, margin) in zip(days, found):
        evolution.chance_visible[day] = visible
        evolution.probability[day] = margin._replace(near=np.maximum(margin.near, visible.near))


def _chances_of_course(study: Study, tumour: Tumour, evolution: Evolution, day: float, room: Array) -> list[HeadMap]:
    """Return a day's chance of visible tumour, and the chance of over 1%."""
    assert evolution.prognosis is not None and tumour.length_spread is not None
    scan, brain = evolution.site.latest_scan(day), evolution.site.medium_on(day).brain
    of_margin = functools.partial(chances.chance_of_margin, level=scan.threshold, length_spread=tumour.length_spread)
    as_seen = [scan.visible * brain, by_slabs(of_margin, evolution.concentration[day], comm=study.comm)]
    if day == scan.day:
        return [HeadMap(each) for each in as_seen]
    distances = tumour.distances(evolution, day)
    box, wide, error = distances.medium.box, distances.wide, study.case.fit.outline_error
    start, radius = (box.radius(evolution.concentration[at] >= distances.level) for at in (scan.day, day))
    doubt = -math.expm1(-abs(day - scan.day) / SCAN_MEMORY - ((radius - start) / error) ** 2)
    enclosed_radii = equivalent_radius(volumes_within(distances.far, wide.brain * wide.box.cell_volume), box.dimension)
    radii, tail = evolution.prognosis.paths.on([day])[0], float(distances.of(np.array(MARGIN_CUTOFF)))
    found, near_distances = [], distances.near()

    def on_the_box(table: Array, distance: Array, brain: Array, moved: Array, known: Array) -> Array:
        return doubt * ((1 - MOVED) * look_up(table, DISTANCES, distance) * brain + moved) + (1 - doubt) * known

    for known, table in zip(
        as_seen, chances.chance_tables(radii, start, enclosed_radii, error, tail, tumour.length_spread)
    ):
        far = look_up(table, DISTANCES, distances.far) * wide.brain
        # Tissue may have moved, as into a ventricle or past a wall.
        moved = MOVED * average_over_wide_shifts(far, wide.box) * room
        fields = near_distances, brain, study.frame.onto(box, study.frame.volume(wide.box, moved), study.comm), known
        near = by_slabs(functools.partial(on_the_box, table), *fields, comm=study.comm)
        found.append(HeadMap(near, doubt * ((1 - MOVED) * far + moved)))
    return found
