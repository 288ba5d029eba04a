"""The evidence approximation: the strength of each field's prior, from the marginal likelihood of the scans.

    ln p(scans | v) = sum_k (v b_k^2 / (1 + v lambda_k) - ln(1 + v lambda_k)) / 2 + constant

v is the field's variance. lambda_k are the eigenvalues of the misfits' Hessian against the prior's precision at v = 1,
with all other unknowns eliminated. b_k is the misfits' pull along mode k.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg

from feglio.arrays import Array
from feglio.inverse.prior import Prior, Strength
from feglio.inverse.unknowns.layout import Field

# Standard deviations that are equally likely beforehand: of the logit, and of the relative proliferation.
DEVIATIONS = {Field.SHIFT: np.geomspace(0.01, 1.5, 20), Field.PATCHES: np.geomspace(0.002, 0.4, 20)}
LENGTHS = (0.7, 3.0)  # in spacings of a basis: neighbours that are nearly independent, and one field across a tumour
FIRST_GUESS = Strength(100.0, LENGTHS[0])  # a standard deviation of 0.1, mid-way in both ranges
WELL_OFF_MODEL = {Field.SHIFT: 0.15, Field.PATCHES: 0.08}  # beyond what the coarse mesh's own error can pass for


def is_well_off_model(strengths: Mapping[Field, Strength]) -> bool:
    """Tell whether any field is strong enough to deserve a finer basis."""
    return any(strength.deviation > WELL_OFF_MODEL[name] for name, strength in strengths.items())


def find_likeliest_strengths(
    prior: Prior, strengths: Mapping[Field, Strength], free: Sequence[Field], x: Array, gradient: Array, hessian: Array
) -> dict[Field, Strength]:
    """Update each `free` field in turn, for the misfits' quadratic model about x with that gradient and Hessian."""
    strengths = dict(strengths)
    for name in list(free) * len(free):
        gaussian = prior.gaussian(strengths, x)
        pull = hessian @ (x - gaussian.mean) - gradient
        own = np.zeros(x.size, bool)
        own[prior.unknowns.field_parts[name]] = True
        others = (hessian + gaussian.precision)[np.ix_(~own, ~own)]
        coupling = np.linalg.solve(others, hessian[np.ix_(~own, own)])
        reduced = hessian[np.ix_(own, own)] - hessian[np.ix_(own, ~own)] @ coupling
        strengths[name] = _find_field_strength(prior, name, reduced, pull[own] - coupling.T @ pull[~own])
    return strengths


def _find_field_strength(prior: Prior, name: Field, hessian: Array, pull: Array) -> Strength:
    """Return the likelier length, and the posterior mean of the variance.

    The mean keeps room for departures that the data cannot rule out, where the maximum would often leave none.
    """
    variances, log_likelihoods = DEVIATIONS[name] ** 2, []
    for length in LENGTHS:
        curvatures, modes = scipy.linalg.eigh(hessian, prior.shape(name, length))
        gain = 1 + np.outer(variances, np.maximum(curvatures, 0))
        log_likelihoods.append((variances[:, None] * (modes.T @ pull) ** 2 / gain - np.log(gain)).sum(axis=1) / 2)
    chances = np.exp(np.array(log_likelihoods) - np.max(log_likelihoods))
    best = int(chances.sum(axis=1).argmax())
    return Strength(float(chances[best].sum() / (chances[best] @ variances)), LENGTHS[best])
