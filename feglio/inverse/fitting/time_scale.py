"""The scaling symmetry of a fit to one scan.

    c(x, t; s rho, s K) = c(x, s t; rho, K)    for any s > 0

c is the concentration, rho the proliferation, and K the diffusivity. So one scan fixes the ratios of the growth rates,
and nothing of their common scale s. That scale is projected out of the posterior, and set from a given speed.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.special

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.inverse.fitting.fitted import Fitted
from feglio.inverse.meshes import Meshes
from feglio.inverse.unknowns.controls import ControlMap
from feglio.inverse.unknowns.sampling import Samples
from feglio.pde.growth.controls import step_counts
from feglio.pde.growth.spaces import Mesh
from feglio.pde.growth.trajectory import Trajectory
from feglio.pde.model.logistic import soft_logit
from feglio.pde.model.rates import DAYS_A_YEAR, GROWTH_RATES, PROLIFERATION, RANGES, front_slopes
from feglio.pde.model.site import Site
from feglio.pde.model.size import equivalent_radius, radial_speed
from feglio.pde.model.treatment import Treatment


def scale_to_speed(fitted: Fitted, meshes: Meshes, speed: float | None) -> Fitted:
    """Scale the rates to a radial `speed` in mm a year, or else take the speed where the fit ended as certain."""
    names = fitted.unknowns.estimated
    growth = np.array([name in GROWTH_RATES for name in names], float)
    steady = np.eye(len(names)) - np.outer(
        growth, front_slopes(fitted.unknowns.estimated, fitted.rates, fitted.unknowns.mean_terms)[0]
    )  # takes the change of speed out
    x = fitted.x.copy()
    directions = fitted.directions.copy()
    directions[:, : len(names)] = directions[:, : len(names)] @ steady.T
    if speed:
        site = meshes.problem.site
        with meshes.spaces.full([site.medium], Treatment(), fitted.front) as mesh:
            own = measure_radial_speed(fitted, site, mesh, meshes.samples(mesh.space, fitted.unknowns))
        if own / DAYS_A_YEAR / fitted.rates[PROLIFERATION] <= 0.01 * min(site.medium.box.spacing):
            raise InputError("model.front_speed: the tumour is too small or too walled in to grow; give a rate instead")
        x[: len(names)] += growth * math.log(speed / own)
    return replace(fitted, x=x, directions=directions, rate_covariance=steady @ fitted.rate_covariance @ steady.T)


def measure_radial_speed(fitted: Fitted, site: Site, mesh: Mesh, samples: Samples) -> float:
    """Return the speed of the first scan's equivalent radius over one e-folding of untreated growth, in mm a year.

    A plane front is faster, as the outline is young and curved, and ends at walls.
    """
    space, first, medium = mesh.space, site.observations[0], mesh.space.medium
    days = [first.day, first.day + 1 / max(fitted.rates[PROLIFERATION], RANGES[PROLIFERATION].lowest)]
    controls = ControlMap(fitted.unknowns, fitted.x, space, days, samples).controls
    states = Trajectory(mesh.timeline(step_counts(site.medium, fitted.rates, days), days), controls).states

    def radius(state: Array) -> float:
        height = soft_logit(space.means(state)) - float(soft_logit(first.threshold))
        cells = space.comm.allreduce(float(scipy.special.expit(10 * height) @ medium.brain[space.planes].ravel()))
        return equivalent_radius(cells * medium.box.cell_volume, medium.box.dimension)

    return DAYS_A_YEAR * radial_speed(days, [radius(state) for state in states])
