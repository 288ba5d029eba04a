"""Marginal quasi-likelihood: the fields are integrated out of the rates' posterior, and not minimised over.

    slope = (J_0 - J)' r / sigma^2

r are the residuals with the variance sigma^2. J is their Jacobian by the scalars at the fitted fields, and J_0 the same
with no fields. A joint minimum favours rates under which small fields have large effects: too little diffusion, and too
much proliferation. The cause is that J holds fields that were fitted to r. J_0 has no such tie, so adding the slope to
the gradient gives an unbiased equation for the rates. That is a correction of first order, so its move is bounded.
"""

import numpy as np

from feglio.arrays import Array
from feglio.inverse.functional import Iterate
from feglio.inverse.minimiser.objective import Objective

FARTHEST_CORRECTION = 3.0  # posterior standard deviations, beyond which J says little: a steeper slope could run away


def occam_slopes(objective: Objective, x: Array) -> list[float]:
    """Return the slope of Occam's factor by each log rate on the coarse model, as the origin's unknowns follow the
    rates.
    """
    unknowns, weighting = objective.coarse.unknowns, objective.weighting
    rates = len(unknowns.estimated)
    scalars = unknowns.parts[0]
    if not rates:
        return []
    fitted = objective.coarse_iterate(x)
    plain = objective.weighted(Iterate(objective.coarse, np.where(np.arange(x.size) < unknowns.scalars, x, 0)))
    with_fields, without = (each.jacobians([scalars], objective.dense.workers) for each in (fitted, plain))
    slopes = np.zeros(unknowns.scalars)
    for n, misfit in enumerate(fitted.functional.misfits):
        if misfit.fixed_rows:
            slopes += fitted.residuals[n].values @ (without[n] - with_fields[n]) / weighting.variances[n]
    covariance = np.linalg.inv(objective.data_hessian(x) + weighting.prior.precision)
    move = covariance[:rates, scalars] @ slopes
    by_rates = np.linalg.solve(covariance[:rates, :rates], move)
    deviations = float(np.sqrt(abs(by_rates @ move)))
    return (by_rates * (FARTHEST_CORRECTION / max(deviations, FARTHEST_CORRECTION))).tolist()
