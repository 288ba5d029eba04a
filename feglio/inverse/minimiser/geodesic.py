"""Geodesic acceleration (Transtrum and Sethna, 2012), which bends a Gauss-Newton step along a curved valley.

    p <- t p + t^2 b,    b = -H^-1 J' W r_pp / 2

p is the step, H the Hessian, J the residuals' Jacobian, W their weights, and r_pp their second derivative along p. The
seeds' age and width trade against the rates along such a valley. A straight step lands on the valley's wall, and a line
search then creeps. The valley is the same on the coarse mesh, so H, J and r_pp are taken there. The parabola holds only
for a small bend, so t <= 1 shortens a step that would bend too far.
"""

import numpy as np

from feglio.arrays import Array
from feglio.errors import SolverError
from feglio.inverse.functional import Iterate
from feglio.inverse.minimiser.objective import Objective

BEND_PROBE = 0.3  # of the step, over which the second difference is taken
STRAIGHT = 0.02  # a step that moves no logarithm or centre farther has nothing to gain
MOST_BEND = 0.4  # of the step's length, with the unknowns scaled by H's diagonal
STIFFER = 5.0  # times the curvature along the step, which damps H: only the way down the wall is to be bent


def bend_step(objective: Objective, x: Array, step: Array, free: Array) -> Array:
    """Return the bent form of a step from x. Both are over the `free` unknowns."""
    scalars, whole = objective.coarse.unknowns.scalars, np.zeros(x.size)
    whole[free] = step
    if np.abs(whole[:scalars]).max() < STRAIGHT:
        return step
    hessian = objective.approximate_hessian(x)
    try:
        probes = [Iterate(objective.coarse, x + side * BEND_PROBE * whole).residuals for side in (-1, 1)]
    except SolverError:
        return step
    load = np.zeros(x.size)
    for n, here in objective.dense.residuals.items():
        second = (probes[0][n].values + probes[1][n].values - 2 * here) / BEND_PROBE**2
        load += second @ objective.dense.jacobians[n] / objective.weighting.variances[n]
    among, hessian = free < scalars, hessian[np.ix_(free, free)]
    along = step @ hessian @ step / (step[among] @ step[among])
    bend = -np.linalg.solve(hessian + np.diag(STIFFER * along * among), load[free]) / 2
    if not np.isfinite(bend).all():
        return step
    length, bend_length = np.sqrt(np.square([step, bend]) @ np.diag(hessian))
    t = MOST_BEND * length / max(bend_length, MOST_BEND * length)
    return t * step + t * t * bend
