"""A correction of numerical dispersion, so that a front crosses the mesh at its true speed however steep the front is.

    v = min over mu of (rho + 2 k (cosh(mu h') - 1) / h'^2) / mu  >  2 sqrt(rho k)

v is the speed of a tail exp(-mu x) on lumped Q1 elements, in mm/day. rho is in 1/day and k in mm2/day. h' is a little
more than the cells' width h in mm, on average over directions. Where h does not resolve the front, K is scaled down by
as much as brings v back to 2 sqrt(rho k).
"""

import math
from dataclasses import replace

import numpy as np

from feglio.arrays import Array
from feglio.pde.model.medium import Medium
from feglio.pde.model.rates import PROLIFERATION, Rates
from feglio.runtime.ranks import ALONE
from feglio.runtime.slabs import Sharing, by_slabs

WIDENING = {2: math.sqrt(5 / 4), 3: math.sqrt(7 / 5)}  # h' / h
RESOLVED = 0.7  # h' over the infiltration length: up to this a front is under 2% fast, and a young one less


def correct_front_speed(medium: Medium, rates: Rates, comm: Sharing = ALONE) -> Medium:
    """Scale K down so that a front with these rates crosses the cells at its true speed. Only their ratios matter."""
    steepness = np.linspace(1e-3, 12, 600)  # mu h' of the front
    growth = 2 * (steepness * np.sinh(steepness) - np.cosh(steepness) + 1)
    cell_over_length = growth / np.sinh(steepness)
    scale = growth / np.sinh(steepness) ** 2
    box = medium.box
    width = WIDENING[box.dimension] * box.cell_volume ** (1 / box.dimension)

    def factor_on(diffusivity: Array) -> Array:
        lengths = np.sqrt(diffusivity / max(rates[PROLIFERATION], 1e-12))
        excess = np.sqrt(np.maximum((width / np.maximum(lengths, 1e-6)) ** 2 - RESOLVED**2, 0))
        return np.interp(excess, cell_over_length, scale).astype(np.float32)

    factor = by_slabs(factor_on, medium.mean_diffusivity(rates), comm=comm)
    return replace(medium, terms={name: term * factor for name, term in medium.terms.items()})
