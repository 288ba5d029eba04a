"""When the growth model, run on from an outline's map, makes each cell visible."""

from dataclasses import dataclass

import numpy as np

from feglio.arrays import Array
from feglio.growth.controls import Controls, integrals, step_counts
from feglio.growth.points import sample_at_points
from feglio.growth.trajectory import Trajectory
from feglio.inverse.fitting.fitted import Fitted
from feglio.model.logistic import soft_logit
from feglio.model.rates import DAYS_A_YEAR, PROLIFERATION, RANGES, SLOWEST_FRONT, Rates
from feglio.model.site import Site
from feglio.model.treatment import Treatment
from feglio.prediction.evolution import cells_of
from feglio.prediction.pde_forecast import map_proliferation_field
from feglio.prediction.run import Run
from feglio.study.study import Study

# The model runs on for so many e-foldings, in which a front moves over three infiltration lengths. That is a year or
# so of a low-grade tumour. Farther out the travel distance orders the cells nearly as well.
AHEAD, LEGS = 2.0, 4


@dataclass(frozen=True)
class Arrival:
    """An arrival holds the `days` until each cell is visible, which are infinite for one that is not reached."""

    days: Array
    speed: float
    """This is the speed of the equivalent radius meanwhile, in mm a year."""


def days_ahead(rates: Rates) -> float:
    """Return how long the model runs on."""
    return AHEAD / max(rates[PROLIFERATION], RANGES[PROLIFERATION].lowest)


def compute_arrival(cells: Array, day: float, site: Site, fitted: Fitted, run: Run[Study]) -> Arrival:
    """Grow the map of a scan's `day` untreated, and interpolate the moment at which each cell passes its threshold."""
    medium, rates, patches = site.medium_on(day), fitted.rates, map_proliferation_field(site, fitted)
    level = next(scan.threshold for scan in site.observations if scan.day == day)
    days = np.linspace(0, days_ahead(rates), LEGS + 1).tolist()
    with run.spaces.for_maps([medium], Treatment(), fitted.front) as mesh:
        space = mesh.space
        controls = Controls(space.state_from(cells[space.planes].ravel()), integrals(medium, rates, days))
        controls.patches = None if patches is None else sample_at_points(patches, medium, space)
        states = Trajectory(mesh.timeline(step_counts(medium, rates, days), days), controls).states
        maps = [cells, *(cells_of(state, space) for state in states[1:])]
    arrival, edge = np.where(cells >= level, 0, np.inf).astype(np.float32), float(soft_logit(level))
    for start, before, after in zip(days, maps, maps[1:]):
        passed = np.isinf(arrival) & (after >= level)
        low, high = soft_logit(before[passed]), soft_logit(after[passed])
        arrival[passed] = start + days[1] * (edge - low) / (high - low)
    gain = medium.box.radius(maps[-1] >= level) - medium.box.radius(cells >= level)
    return Arrival(arrival, max(gain / days[-1], SLOWEST_FRONT / 10) * DAYS_A_YEAR)
