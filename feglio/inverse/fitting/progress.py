"""All that a fit needs to carry on: its checkpoint."""

from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter

from feglio.inverse.minimiser.objective import Counts
from feglio.inverse.unknowns.placement import Layout
from feglio.inverse.weights.choice import Weights
from feglio.inverse.weights.lcurve import Point
from feglio.model.rates import Rates


@dataclass(frozen=True)
class Candidate:
    """How well the scalars alone explain the scans from one origin."""

    x: list[float]
    squares: list[float]
    variances: list[float]


@dataclass
class Progress:
    """The unknowns `x` in their `layout`, and how far the rounds have come."""

    layout: Layout
    x: list[float]
    round: int = 0
    repeat: int = 0
    begun: bool = False
    """Whether the steps, the front and the weights below were chosen for this round."""
    steps: list[int] = field(default_factory=list)
    front: Rates | None = None
    """The rates that the meshes are corrected for."""
    weights: Weights = field(default_factory=Weights)
    from_outline: Candidate | None = None
    """What the seeds have to match."""
    curve: list[Point] = field(default_factory=list)
    history: list[dict[str, Any]] = field(default_factory=list)
    """Every iterate, as result.json has it."""
    counts: Counts = field(default_factory=Counts)

    def advance(self, rounds: int = 1) -> None:
        """Go on to the start of a later round."""
        self.round = self.round + rounds
        self.repeat = 0
        self.begun = False

    def to_json(self) -> dict[str, Any]:
        return _ADAPTER.dump_python(self, mode="json")

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Progress":
        return _ADAPTER.validate_python(stored)


_ADAPTER = TypeAdapter(Progress)
