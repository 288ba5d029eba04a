"""The maximum a posteriori estimate with its Laplace approximation: what model.json holds. No box enters.

    x ~ N(x*, (sum_m J_m' J_m / sigma_m^2 + P)^-1 + the model's own error in the rates)

x* is the minimum, J_m the Jacobian of misfit m with the variance sigma_m^2, and P the prior's precision.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import numpy as np
import scipy.linalg

from feglio.arrays import Array
from feglio.inverse.fitting.journal import Estimate
from feglio.inverse.fitting.rounds import Rounds
from feglio.inverse.posterior import Laplace, posterior_precision
from feglio.inverse.problem import Problem
from feglio.inverse.unknowns.layout import Field, Unknowns
from feglio.inverse.unknowns.origin import Kind
from feglio.inverse.weights import lcurve, noise
from feglio.pde.model.rates import (
    DIFFUSIVITIES,
    LENGTH_SPREAD,
    PROLIFERATION,
    RANGES,
    Rates,
    infiltration_length,
    relative_to_white_matter,
    white_matter_diffusivity,
)

# Of rho from place to place, where outlines cannot show it. It moves a front by a tenth of its advance, which is an
# outline's error over 10 mm. No patient's has been measured; docs/accuracy.md tries others.
USUAL_PATCHINESS = 0.2
PROFILE_ERROR = 0.1  # of the rates that a front's steepness implies: a judgement, as no tumour's front is plane


@dataclass(frozen=True)
class ModelError:
    """How far the fit found the tumour to depart from the model. A forecast allows for more of the same."""

    outline: float
    """The root mean square distance of the model from the last outline, in mm."""
    patchiness: float
    """Relative standard deviation of the proliferation from place to place, as estimated or else as usual."""


@dataclass(frozen=True)
class Fitted:
    """A fit holds the unknowns at the minimum `x`, their Gaussian posterior, and the `steps` in each leg of the fit."""

    unknowns: Unknowns
    x: Array
    steps: list[int]
    rate_covariance: Array
    directions: Array
    """The directions of the `Laplace` posterior."""
    front: Rates | None
    """Any rates that the mesh was corrected for."""
    error: ModelError | None
    """The model's own error. With None, as in Eq. 11, no scan corrects a map and no band allows for such an error."""
    record: dict[str, Any]
    """How the fit went, for result.json."""
    checkpoint: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(
        cls, problem: Problem, rounds: Rounds, last: Estimate, weight: float | None, curve: Sequence[lcurve.Point]
    ) -> "Fitted":
        """Build the fit from the `last` round's estimate.

        `weight` is the first field's regularisation, if given or taken from a `curve`.
        """
        prior, x, strengths = problem.prior(last.layout), np.array(last.x), last.weights.strengths
        objective = rounds.objective(last, coarse=False)
        objective.reweight(last.weights.weighting(prior, x.size))
        iterate, rates = objective.iterate(x), len(problem.estimated)
        variances = noise.estimate(iterate, problem).correlated
        precision = posterior_precision(objective.grams_near(x), variances, prior, strengths, x)
        posterior = rounds.comm.bcast(Laplace.of(precision, rates, prior.unheld_loads(x)))
        slopes = prior.length_slopes(x)[:rates]
        covariance, error = posterior.rate_covariance, None
        if not problem.settings.is_paper:
            patchiness = strengths[Field.PATCHES].deviation if Field.PATCHES in strengths else USUAL_PATCHINESS
            if all(scan.drawn for scan in problem.observations):  # their own error would hide that much
                patchiness = max(patchiness, USUAL_PATCHINESS)
            error = ModelError(noise.measure_outline_residual(iterate), patchiness)
            covariance = covariance + np.diag(_variances_off_model(prior.unknowns, patchiness))
        record = {
            "converged": last.failure is None,
            "failure": last.failure.reason if last.failure else None,
            "failure_cause": last.failure.explanation if last.failure else None,
            "origin": str(last.layout.origin),
            "length_from_prior": min(float(slopes @ posterior.rate_covariance @ slopes) / LENGTH_SPREAD**2, 1),
            "counts": asdict(rounds.journal.counts)
            | {"newton_iterations_in_all": sum(each["iteration"] > 0 for each in rounds.journal.history)},
            "noise": last.weights.noise,
            "regularisation": weight or next(iter(strengths.values())).weight,
            "l_curve": [{key: value for key, value in asdict(point).items() if key != "x"} for point in curve],
            "history": rounds.journal.history,
        }
        return cls(prior.unknowns, x, last.steps, covariance, posterior.directions, last.front, error, record)

    @property
    def rates(self) -> Rates:
        return self.unknowns.rates_at(self.x)

    @property
    def length(self) -> float:
        """Return the infiltration length in white matter, in mm."""
        rates = self.rates
        return infiltration_length(rates[PROLIFERATION], white_matter_diffusivity(rates, self.unknowns.mean_terms))

    @property
    def relative_diffusivities(self) -> Rates:
        """Return each diffusivity over that of white matter."""
        return relative_to_white_matter(self.rates, self.unknowns.mean_terms)

    def faster(self, factor: float, spread: float) -> "Fitted":
        """Return a fit to one scan with the growth rates times a factor. `spread` is the standard deviation of ln
        factor.
        """
        x = self.x.copy()
        x[: len(self.unknowns.estimated)] += math.log(factor)
        return replace(self, x=x, rate_covariance=self.rate_covariance + spread**2)

    def with_rates(self, names: Sequence[str], starts: Rates) -> "Fitted":
        """Return the fit with any of the named rates added, for a later treatment.

        No scan has shown an added rate. Each has its prior's spread, about the case's start or else about the typical
        value.
        """
        unknowns = self.unknowns
        at = len(self.unknowns.estimated)
        added = [name for name in names if name not in unknowns.estimated]
        rates = {name: RANGES[name].typical for name in added} | starts | unknowns.rates
        spreads = np.diag([RANGES[name].spread for name in added])
        directions = np.insert(self.directions, [at] * len(added), 0, axis=1)
        own = np.zeros((len(added), directions.shape[1]))
        own[:, at : at + len(added)] = spreads
        return replace(
            self,
            unknowns=replace(unknowns, rates=rates, estimated=[*unknowns.estimated, *added]),
            x=np.insert(self.x, at, np.log([RANGES[name].clip(rates[name]) for name in added])),
            rate_covariance=scipy.linalg.block_diag(self.rate_covariance.reshape(at, at), spreads**2),
            directions=np.vstack([directions, own]),
        )

    def to_json(self) -> dict[str, Any]:
        arrays = {name: value.tolist() for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return vars(self) | arrays | {"unknowns": self.unknowns.to_json(), "error": self.error and asdict(self.error)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Fitted":
        parts: dict[str, Any] = {name: np.array(stored[name]) for name in ("x", "rate_covariance", "directions")}
        parts["unknowns"] = Unknowns.from_json(stored["unknowns"])
        parts["error"] = stored["error"] and ModelError(**stored["error"])
        return cls(**{each.name: stored[each.name] for each in fields(cls)} | parts)


def _variances_off_model(unknowns: Unknowns, patchiness: float) -> list[float]:
    """Return the variance that the model's own error adds to each log rate.

    The diffusivities vary from place to place too, but have no field. And a plane front is not quite a tumour's.
    """
    profile = PROFILE_ERROR**2 * (unknowns.origin.kind is Kind.OUTLINE)
    variances = {PROLIFERATION: profile} | dict.fromkeys(DIFFUSIVITIES, profile + (patchiness / 2) ** 2)
    return [variances.get(name, 0) for name in unknowns.estimated]
