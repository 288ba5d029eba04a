"""The curvature along the rates that the Gauss-Newton Hessian leaves out, by finite differences.

    missing = sum_i r_i hess(r_i) / sigma^2,        missing p ~ g(x + p) - g(x) - H p

r_i are the residuals, g the misfits' gradient on the coarse mesh, H Gauss-Newton's Hessian, and p one of the few
directions that move a rate. Outlines leave large residuals and say little of the infiltration length. Along that length
the missing part can be as large as the rest, so each step would overshoot and the next come back.
"""

import numpy as np

from feglio.arrays import Array
from feglio.inverse.functional import Iterate
from feglio.inverse.minimiser.objective import Objective

# Of a rate's standard deviation, which is about a step's length; and of its logarithm.
CURVATURE_PROBE, LONGEST_PROBE = 0.5, 0.1


def measure_missing_curvature(objective: Objective, x: Array) -> Array:
    """Return a positive semi-definite matrix over the log rates, to be added to the Gauss-Newton Hessian."""
    rates, variances = len(objective.coarse.unknowns.estimated), objective.weighting.variances
    hessian = objective.data_hessian(x)
    # Each column moves one rate, and the other unknowns as they would follow it.
    paths = np.linalg.solve(hessian + objective.weighting.prior.precision, np.eye(x.size, rates))
    deviations = np.sqrt(np.diag(paths))
    steps = paths * np.minimum(CURVATURE_PROBE * deviations, LONGEST_PROBE) / deviations**2
    here = objective.coarse_iterate(x).misfit_gradient(variances)
    there = [objective.weighted(Iterate(objective.coarse, x + step)).misfit_gradient(variances) for step in steps.T]
    missing = steps.T @ ((there - here).T - hessian @ steps)
    values, vectors = np.linalg.eigh((missing + missing.T) / 2)
    root = np.linalg.solve(steps[:rates].T, vectors * np.sqrt(values.clip(0)))
    return root @ root.T
