"""Laplace's approximation: a Gaussian about the fit, whose precision is the Gauss-Newton Hessian there.

    covariance = (sum_m J_m' J_m / sigma_m^2 + P)^-1 ~ sum_k p_k p_k'

J_m is the Jacobian of misfit m with the variance sigma_m^2, and P the prior's precision. The few directions p_k are
columns of the covariance's root for the rates, and random mixtures of the other columns.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from feglio.arrays import Array
from feglio.inverse.prior import Prior, Strength
from feglio.inverse.unknowns.layout import Field
from feglio.pde.model.rates import RANGES

PROBES = 16  # random directions that stand for all the variance that the rates do not explain
# Intervals never take the logit of the first scan's unseen tail to be surer than this, as no scan has shown it.
LEAST_SHIFT = 0.1


@dataclass(frozen=True)
class Laplace:
    """The covariance in two forms: the rates' block, and a few directions that stand for the whole."""

    rate_covariance: Array
    """The covariance of the logarithms of the estimated rates."""
    directions: Array
    """The outer products of these rows sum to the covariance: exactly for the rates, and else on average."""

    @classmethod
    def of(cls, precision: Array, rates: int, loads: Array) -> "Laplace":
        """Return the posterior of that precision.

        Each row of `loads` is a further, independent error in the gradient.
        """
        scale = np.diag(precision) ** -0.5
        scaled = precision * np.outer(scale, scale) + 1e-9 * np.eye(scale.size)
        # Factored from the last unknown up, the first columns of the covariance's root hold all of the rates'.
        lower = scipy.linalg.cholesky(scaled[::-1, ::-1], lower=True)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (scale.size - rates, PROBES)) / math.sqrt(PROBES)
        mixing = scipy.linalg.block_diag(np.eye(rates), probes) if rates else probes
        root = scipy.linalg.solve_triangular(lower.T, mixing[::-1])[::-1] * scale[:, None]
        root = np.hstack([root, np.linalg.solve(scaled, (loads * scale).T) * scale[:, None]])
        return cls(root[:rates] @ root[:rates].T, root.T)


def posterior_precision(
    grams: Array, variances: Array, prior: Prior, strengths: Mapping[Field, Strength], x: Array
) -> Array:
    """Return the posterior's precision from each misfit's J' J at x and its variance.

    The patches are not centred here, since the tumour's mean proliferation need not be the surrounding brain's.
    """
    weaker = dict(strengths)
    if shift := weaker.get(Field.SHIFT):
        weaker[Field.SHIFT] = replace(shift, weight=min(shift.weight, LEAST_SHIFT**-2))
    believed = prior.gaussian(weaker, x, centred=False).precision
    for n, name in enumerate(prior.unknowns.estimated):  # Eq. 11 has no prior on the rates, but an interval needs ends
        believed[n, n] = believed[n, n] or RANGES[name].spread ** -2
    return np.tensordot(1 / variances, grams, 1) + believed
