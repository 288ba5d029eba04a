"""A map for each outline: the growth model's where it was fitted, and along any other outline a front."""

import math
from dataclasses import dataclass, replace

import numpy as np

from feglio.course.sampling import FittedGrowth
from feglio.inverse.fitting.fitted import Fitted
from feglio.model.rates import DAYS_A_YEAR, PROLIFERATION
from feglio.model.treatment import Treatment
from feglio.prediction.arrival import Arrival, compute_arrival, days_ahead
from feglio.prediction.assimilation import Assimilation
from feglio.prediction.evolution import Evolution
from feglio.prediction.pde_forecast import grow_through_scans
from feglio.prediction.run import Run
from feglio.study.study import Study

SPEED_ERROR = 0.05  # of a fitted speed, from the tissue ahead: the growth model's own bands let it drift by as much
SHARED_ERROR = 1 / 3  # of an outline's misfit, the part that its dozens of patches share, as from its threshold


@dataclass(frozen=True)
class OutlineMaps:
    """These are the maps on the outlines' days, on a box that no forecast has shaped, and the `arrival` beyond the
    last.
    """

    evolution: Evolution
    clearance: float
    arrival: Arrival
    growth: FittedGrowth | None


def map_outlines(run: Run[Study], fitted: Fitted, fitted_days: list[float]) -> OutlineMaps:
    """Grow the model through the outlines of the `fitted_days`, and lay its front along the others."""
    study, case = run.study, run.study.case
    clearance = max(study.clearance(fitted.rates, days_ahead(fitted.rates)), 1.5 * case.margins.width)
    site = study.site(study.box(clearance))
    near, scans = study.near(site, clearance), [scan for scan in site.observations if scan.day in fitted_days]
    with run.solve():
        own = replace(near, medium=near.medium_on(scans[0].day), observations=scans, treatment=Treatment())
        evolution, earlier = grow_through_scans(run, fitted, own), None
        maps = evolution.concentration
        for scan in (scan for scan in site.observations if scan.visible.any() and scan.day not in fitted_days):
            terrain = site.medium_on(scan.day).terrain(fitted.relative_diffusivities)
            assimilation = Assimilation(terrain, fitted.length, case.fit.outline_error, run.comm)
            distance = assimilation.distance_from(scan)
            maps[scan.day] = assimilation.laid(scan, distance)
            if earlier is not None:  # the outline before, at this one's size
                edge = np.quantile(earlier[terrain.brain], scan.visible[terrain.brain].mean())
                reached = earlier < earlier.max()
                evolution.expected[scan.day] = assimilation.front_along(earlier - edge, scan.threshold) * reached
            earlier = distance
        arrival = compute_arrival(maps[max(maps)], max(maps), near, fitted, run)
    growth = None
    # A case that names its population has said how far its outlines can be trusted, and their sizes say the rest.
    if len(scans) > 1 and fitted.error and fitted.record["converged"] and not case.model.population:
        advance = arrival.speed * (scans[-1].day - scans[0].day) / DAYS_A_YEAR
        error = math.hypot(SPEED_ERROR, SHARED_ERROR * fitted.error.outline / advance)
        growth = FittedGrowth(arrival.speed, error, max(fitted.rates[PROLIFERATION], 1e-6))
    return OutlineMaps(evolution, clearance, arrival, growth)
