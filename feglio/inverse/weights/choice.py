"""Empirical Bayes: the weights of one round, chosen from the data where the round begins.

    J = sum_m |r_m|^2 / (2 sigma_m^2) + prior(beta) + occam . ln rates + sum_i ((x_i - anchor_i) / leash_i)^2 / 2

sigma_m^2 is the variance of misfit m, and beta the strength of each field's prior. The Occam slopes integrate the
fields out of the rates. The last sum is a proximal term, which holds the seeds' unknowns x_i near the round's start.
"""

from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from feglio.arrays import Array
from feglio.inverse.minimiser.objective import Objective, Weighting
from feglio.inverse.prior import Gaussian, Prior, Strength
from feglio.inverse.problem import Problem
from feglio.inverse.unknowns.layout import Field
from feglio.inverse.weights import noise
from feglio.inverse.weights.occam import occam_slopes
from feglio.inverse.weights.strength import FIRST_GUESS, find_likeliest_strengths


class Strengths(Enum):
    """How the fields' priors are chosen."""

    NO_FIELDS = auto()
    KEPT = auto()
    LIKELIEST = auto()


@dataclass(frozen=True)
class Policy:
    """A policy says how a round chooses its weights."""

    strengths: Strengths = Strengths.LIKELIEST
    first_weight: float | None = None
    """A given weight for the first field: the beta of Eq. 11, or 1 over the variance of the shift."""
    correlated: bool = True
    """Whether smooth residuals count as correlated errors, which also keeps the steps short."""
    freedom: float = 1.0
    """How far the seeds may move, in units of their `play`."""
    marginal: bool = False
    """Whether the rates' Occam slopes are taken anew."""


@dataclass(frozen=True)
class Weights:
    """A round's weights in the types of JSON, for a checkpoint."""

    anchor: list[float] = field(default_factory=list)
    """The unknowns at which the weights were chosen."""
    variances: list[float] = field(default_factory=list)
    """The variances of each misfit."""
    noise: list[float | None] = field(default_factory=list)
    """The noise of each scan's measured values."""
    strengths: dict[Field, Strength] = field(default_factory=dict)
    occam_slopes: list[float] = field(default_factory=list)
    freedom: float | None = None
    """How far the seeds may move, in units of their `play`. None sets no limit."""

    def weighting(self, prior: Prior, size: int) -> Weighting:
        """Return the weighting for the first `size` unknowns."""
        gaussian = self.gaussian(prior)
        anchor = np.array(self.anchor)
        if self.freedom is not None:
            # The fields can mimic any move of the seeds, which leaves long curved valleys of no consequence.
            # A proximal term holds the seeds near where the round found them.
            held = np.isfinite(prior.play)
            shift = next(iter(self.strengths.values())).deviation
            rows = np.eye(anchor.size)[held] * (shift / (self.freedom * prior.play[held]))[:, None]
            gaussian = gaussian.times(rows, rows @ anchor)
        return Weighting(np.array(self.variances), self.noise, gaussian.leading(size))

    def gaussian(self, prior: Prior) -> Gaussian:
        """Return the prior at the round's strengths, tilted by the Occam slopes."""
        gaussian = prior.gaussian(self.strengths, np.array(self.anchor))
        if any(self.occam_slopes):
            return gaussian.tilted(np.arange(gaussian.mean.size) < len(self.occam_slopes), np.array(self.occam_slopes))
        return gaussian


def choose(policy: Policy, problem: Problem, prior: Prior, objective: Objective, x: Array, last: Weights) -> Weights:
    """Return the weights for a round that begins at x. What the policy does not renew is kept from the `last` round."""
    unknowns = objective.functional.unknowns
    own = x[: unknowns.size]
    iterate = objective.iterate(own)
    estimate = noise.estimate(iterate, problem)
    variances = estimate.correlated if policy.correlated else estimate.independent
    strengths = {name: last.strengths.get(name, FIRST_GUESS) for name in prior.unknowns.fields}
    weights = Weights(
        x.tolist(), variances.tolist(), noise.measure_value_residuals(iterate), strengths, last.occam_slopes
    )
    if policy.strengths is Strengths.NO_FIELDS:
        return weights
    free = list(strengths) if policy.strengths is Strengths.LIKELIEST else []
    if policy.first_weight is not None:
        # Eq. 11 is minimised over the noise variance, which moves no minimum and makes the cost a chi-square.
        first = next(iter(strengths))
        scale = variances[0] if problem.settings.is_paper else 1
        strengths[first] = replace(strengths[first], weight=float(policy.first_weight / scale))
        free = free[1:]
    if free:
        objective.reweight(weights.weighting(prior, x.size))
        hessian = objective.data_hessian(x)
        gradient = objective.dense.gradient(objective.coarse_iterate(x), variances)
        strengths = find_likeliest_strengths(prior, strengths, free, x, gradient, hessian)
    weights = replace(weights, strengths=strengths, freedom=policy.freedom)
    if policy.marginal:
        objective.reweight(weights.weighting(prior, x.size))
        weights = replace(weights, occam_slopes=occam_slopes(objective, x))
    return weights
