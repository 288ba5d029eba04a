"""The corner of the L-curve (Hansen, 1992): where a weaker prior stops buying a better fit.

    beta* = argmin over beta of  ln |r| + ln |p| / UPRIGHT

beta is the regularisation. r are the residuals at the minimum for that beta, and p the first field's coefficients.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from feglio.inverse.evidence.cells import Values
from feglio.inverse.prior import Prior, Strength
from feglio.inverse.unknowns.layout import Field
from feglio.inverse.weights.noise import Score

UPRIGHT = 4.0  # the slope, in logarithms, from which the curve counts as its vertical leg


@dataclass(frozen=True)
class Point:
    """A point is the minimum at one regularisation, with the norms of its misfit and its field."""

    regularisation: float
    misfit: float
    """The norm of the measured values' residuals, or of all residuals where there are no values."""
    norm: float
    """The norm of the first field's coefficients."""
    x: list[float]

    @classmethod
    def of(
        cls, weight: float, x: list[float], scores: Sequence[Score], prior: Prior, strengths: Mapping[Field, Strength]
    ) -> "Point":
        measured = [score for score in scores if score.kind == Values.__name__] or scores
        name, part = next(iter(prior.unknowns.field_parts.items()))
        norm = math.sqrt(x[part] @ prior.shape(name, strengths[name].length) @ x[part])
        return cls(weight, math.sqrt(sum(score.squares for score in measured)), norm, x)


def corner(curve: Sequence[Point]) -> Point:
    """Return the point at which a line of the slope `UPRIGHT` touches the curve from the left.

    Curvature by differences would be swayed by how closely each point was converged, and the distance from a chord by
    where the curve was begun.
    """
    return min(curve, key=lambda point: point.misfit * max(point.norm, 1e-300) ** (1 / UPRIGHT))
