"""What it takes to integrate the fields out of the rates' posterior, instead of minimising over them.

A joint minimum favours rates under which small fields have large effects: too little diffusion, and too much
proliferation. Laplace's approximation to the integral adds half the log determinant of the fields' Hessian to the
cost, which undoes that. Its slope by the rates is all that is kept.
"""

import numpy as np

from feglio.arrays import Array
from feglio.inverse.functional import Iterate
from feglio.inverse.minimiser.objective import Objective
from feglio.model.rates import TREATMENT_RATES

LONGEST_STEP = 0.05  # in a log rate


def occam_slopes(objective: Objective, x: Array) -> list[float]:
    """By each log rate of growth, with all other unknowns following it, from differences on the coarse model."""
    variances, precision = objective.weighting.variances, objective.weighting.prior.precision
    unknowns = objective.coarse.unknowns
    fields, rates = slice(unknowns.scalars, None), len(unknowns.estimated)
    data = objective.data_hessian(x)
    covariance = np.linalg.inv(data + precision)
    deviations = np.sqrt(np.diag(covariance)[:rates])
    # A slope is at most about a quarter of the number of field modes that the data fix, and moves a rate by itself
    # times the rate's variance. Less than a quarter of a deviation is not worth a Hessian.
    worth = deviations * np.trace(covariance[fields] @ data[:, fields]) > 1
    worth &= np.array([name not in TREATMENT_RATES for name in unknowns.estimated], bool)
    if not worth.any():
        return [0.0] * rates

    def half_log_determinant(misfits: Array) -> float:
        return float(np.linalg.slogdet(misfits + precision[fields, fields])[1]) / 2

    here, slopes = half_log_determinant(objective.data_hessian(x, renew=True)[fields, fields]), [0.0] * rates
    for rate in np.flatnonzero(worth):
        step = min(LONGEST_STEP, deviations[rate])
        moved = Iterate(objective.coarse, x + step * covariance[rate] / covariance[rate, rate])
        rows = moved.jacobians(unknowns.parts[1:], objective.dense.workers)
        there = half_log_determinant(np.tensordot(1 / variances, moved.inner_products(rows, rows), 1))
        slopes[rate] = float((there - here) / step)
    return slopes
