"""Newton's decrement as the test of convergence, and the reasons why a minimiser stops short.

    decrement = g' H^-1 g / 2 < tolerance,    and    |step in a log rate| < a share of its standard deviation

g is the gradient and H an approximate Hessian. The cost is half a chi-square, so H^-1 is the posterior's covariance.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from feglio.arrays import Array

NEGLIGIBLE = 1e-3  # of the cost: with that many residuals, the mesh errs by more than one standard deviation
SETTLED = 0.2  # of its standard deviation: a rate that would move less changes the mean square error by 4%
LEAST_RATE_STEP = 0.005  # a rate is settled within this share of itself, however well the data fix it


@dataclass(frozen=True)
class Outlook:
    """An outlook is what a Newton step from an iterate would do, were the cost quadratic with
    an approximate Hessian.
    """

    cost: float
    decrement: float
    """What the cost, which is half a chi-square, would fall by."""
    rate_steps: Array
    """The change in each log rate."""
    rate_deviations: Array

    @classmethod
    def of(
        cls, x: Array, cost: float, slope: Array, hessian: Array, lower: Array, upper: Array, rates: int
    ) -> "Outlook":
        """Return the outlook at an iterate.

        Unknowns that press on a bound stay there. The first `rates` unknowns are the log rates.
        """
        downhill = x - slope / np.diag(hessian)
        bounded = np.clip(downhill, lower, upper)
        free = bounded == downhill
        step = bounded - x
        variances = np.zeros(x.size)
        factor = scipy.linalg.cho_factor(hessian[np.ix_(free, free)])
        step[free] = -scipy.linalg.cho_solve(factor, slope[free])
        units = np.eye(free.sum(), free[:rates].sum())
        variances[np.flatnonzero(free[:rates])] = np.diag(scipy.linalg.cho_solve(factor, units))
        decrement = -slope[free] @ step[free] / 2 - slope[~free] @ step[~free]
        return cls(cost, float(decrement), step[:rates], np.sqrt(variances[:rates]))

    def is_within(self, tolerance: float) -> bool:
        """Tell whether at most `tolerance` is left to gain, and no rate would move by more standard deviations than
        that.
        """
        return self.decrement < max(tolerance, min(NEGLIGIBLE * self.cost, 0.5)) and self.rates_within(
            max(tolerance, SETTLED)
        )

    def rates_within(self, deviations: float) -> bool:
        """Tell whether no rate would move by more than so many standard deviations."""
        return bool((np.abs(self.rate_steps) < np.maximum(deviations * self.rate_deviations, LEAST_RATE_STEP)).all())


@dataclass(frozen=True)
class Failure:
    """A failure says why a fit is no minimum, and what its user can do."""

    reason: str
    """TAO's name for the failure, or one in that style."""
    explanation: str


OUT_OF_ITERATIONS = Failure("DIVERGED_MAXITS", "it ran out of iterations; raise -inverse_tao_max_it and resume")
LINE_SEARCH = Failure(
    "DIVERGED_LS_FAILURE",
    "the cost falls along the step, but the line search took none; drop any -inverse_tao_ls options",
)
WRONG_GRADIENT = Failure(
    "DIVERGED_GRADIENT",
    "the cost does not fall where its gradient says that it does; tighten -diffusion_ksp_rtol, as in 1e-6",
)
UNSETTLED = Failure(
    "DIVERGED_RATES_UNSETTLED", "the rates still move each time that the weights are chosen; fix one under [model]"
)
