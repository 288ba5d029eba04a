"""A tumour's maps through all of a study's days, on a box that the tumour does not outgrow.

    max of c on the box's wall <= 1%,    or else    clearance <- 1.5 clearance,  and grow again

c is the concentration, and the clearance is the room around the outlines in mm.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from feglio.arrays import Array
from feglio.cases.study.study import Outgrown, Study
from feglio.course.prognosis import Prognosis
from feglio.forecasts.prediction.run import Run
from feglio.pde.model.rates import MARGIN_CUTOFF, Rates
from feglio.pde.model.site import Site

if TYPE_CHECKING:
    from feglio.forecasts.prediction.linearised_bands import LinearisedBands

ADDED_DAYS, TREATED_ADDED_DAYS = 8, 20  # days added between the maps', for the curve of volume
FIRST_GAP, GAP_GROWTH = 10.0, 0.35  # days, and the share of the time since the last event, between two followed days
SCAN_MEMORY = 30.0  # days in which what is peculiar to one scan fades from a forecast: well within any real follow-up
WALLS = {
    "box": "the tumour reaches the wall of mesh.box by day {day}, which holds it back; widen or remove mesh.box",
    "image": "the tumour reaches the border of the anatomy's image by day {day}, a wall that holds it back; "
    "give a wider image",
}


class HeadMap(NamedTuple):
    """A map that is `near` on the cells of an evolution's box, and `far` on the whole brain's wide cells, or else 0."""

    near: Array
    far: Array | None = None


@dataclass
class Evolution:
    """An evolution holds the concentration in each cell on each of a study's days, and the `steps` that led to each."""

    site: Site
    rates: Rates
    steps: list[int]
    concentration: dict[float, Array]
    """Every rank has these maps on the whole box."""
    expected: dict[float, Array] = field(default_factory=dict)
    """The model's map on each scan's day, before the correction by that scan."""
    patches: Array | None = None
    spread: "LinearisedBands | None" = None
    prognosis: Prognosis | None = None
    """The sampled course that the maps follow, in place of a spread."""
    chance_visible: dict[float, HeadMap] = field(default_factory=dict)
    """The chance on each day that a scan shows tumour."""
    probability: dict[float, HeadMap] = field(default_factory=dict)
    """The chance on each day that the concentration exceeds the margin's cutoff."""
    followed: dict[float, dict[str, float]] = field(default_factory=dict)
    """The `Site.volumes` on further days, between the days of the maps."""
    untreated: "Evolution | None" = None
    """The evolution with no treatment from the last scan on, if any is planned."""
    clearance: float = 0.0
    """The box has so many mm of room around the outlines."""

    def placed_on(self, site: Site) -> "Evolution":
        """Return a copy on the larger box of another site."""
        box = site.medium.box
        window = box.window(*self.site.medium.box.bounds())
        widths = [(cut.start, n - cut.stop) for cut, n in zip(window, box.shape)]
        maps, expected = (
            {day: np.pad(cells, widths) for day, cells in own.items()} for own in (self.concentration, self.expected)
        )
        return replace(
            self, site=site, steps=[*self.steps], concentration=maps, expected=expected, followed={**self.followed}
        )


def curve_days(study: Study) -> list[float]:
    """Return the maps' days, and more days in between. Under treatment, a day that is asked for moves no other."""
    if not study.case.treatments:
        return sorted({*study.days, *_between(study.days, ADDED_DAYS)})
    first, last = study.scans[0].day, study.scans[-1].day
    past = sorted({*(scan.day for scan in study.scans), *_events(study, first, last)})
    return sorted({*study.days, *past, *_between(past, TREATED_ADDED_DAYS), *followed_days(study, last)})


def followed_days(study: Study, since: float) -> list[float]:
    """Return days from that day to the last: close together after each event, and ever farther apart until the next."""
    days = [since]
    for start, end in itertools.pairwise([since, *_events(study, since, study.days[-1]), study.days[-1]]):
        while days[-1] < end:
            days.append(min(days[-1] + max(FIRST_GAP, GAP_GROWTH * (days[-1] - start)), end))
    return days


def _events(study: Study, first: float, last: float) -> list[float]:
    """Return the days of treatment that bend the curve: both ends of a series of doses, and each operation."""
    days = (day for item in study.case.treatments for day in (item.days[0], item.days[-1] + 1))
    return sorted({day for day in days if first < day < last})


def _between(days: list[float], points: int) -> list[float]:
    between = np.linspace(days[0], days[-1], points + 1)
    return between[np.abs(between[:, None] - days).min(axis=1) > (between[1] - between[0]) / 2].tolist()


def grow_on_large_enough_box(
    run: Run[Study], rates: Rates, days_unseen: float, grow: Callable[[Site, float], Evolution], least: float = 0
) -> Evolution:
    """Return what `grow` gives on a box with a clearance of at `least` so many mm.

    A wall that cannot move gets a warning.
    """
    study = run.study

    def attempt(site: Site, clearance: float) -> Evolution:
        box = site.medium.box
        run.say(f"growing to day {study.days[-1]} on {box.describe()}")
        evolution = grow(site, clearance)
        walls = _walls_reached(study, evolution.untreated or evolution)
        if "box" in walls and study.case.mesh.box is None:
            study.log.note(f"mesh: the tumour reached the wall of {box.describe()}, so the box was enlarged")
            raise Outgrown(1.5 * clearance)
        for kind, warning in WALLS.items():
            if kind in walls:
                study.log.warn(warning.format(day=walls[kind]))
        return evolution

    clearance = max(study.clearance(rates, days_unseen), 1.5 * study.case.margins.width, least)
    return study.run_on_large_enough_box(clearance, attempt)


def _walls_reached(study: Study, evolution: Evolution) -> dict[str, float]:
    """Return the first day on which the margin touches a wall that the box makes, and one that the image makes."""
    box = evolution.site.medium.box
    reached: dict[str, float] = {}
    for axis, side in itertools.product(range(box.dimension), (0, 1)):
        wall = box.bounds()[side][axis]
        near = box.spacing[axis] / 2
        if abs(wall - study.domain.bounds()[side][axis]) > near:
            kind = "box"
        elif abs(wall - study.field_of_view[side][axis]) < 2 * near:
            kind = "image"
        else:
            continue
        for day, cells in evolution.concentration.items():
            if np.take(cells, -side, axis).max() > MARGIN_CUTOFF:
                reached[kind] = min(day, reached.get(kind, day))
    return reached
