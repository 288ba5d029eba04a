"""What each round of a fit gave. A stopped fit runs again from the top, and looks up the rounds it has done."""

from dataclasses import dataclass, field
from typing import Any

from pydantic import TypeAdapter

from feglio.inverse.minimiser.objective import Counts
from feglio.inverse.minimiser.stopping import Failure
from feglio.inverse.unknowns.placement import Layout
from feglio.inverse.weights.choice import Weights
from feglio.inverse.weights.noise import Score
from feglio.pde.model.rates import Rates


@dataclass(frozen=True)
class Estimate:
    """The unknowns `x` in their `layout`, with the time steps, the meshes and the weights of their round."""

    layout: Layout
    x: list[float]
    steps: list[int] = field(default_factory=list)
    front: Rates | None = None
    """The rates that the meshes are corrected for."""
    weights: Weights = field(default_factory=Weights)
    scores: list[Score] = field(default_factory=list)
    """The scores of each misfit at x."""
    settled: bool = False
    """Whether the rates ended near where the steps and the meshes were chosen."""
    failure: Failure | None = None


@dataclass
class Journal:
    """A journal is a fit's checkpoint."""

    finished: list[Estimate] = field(default_factory=list)
    unfinished: Estimate | None = None
    """The last iterate of the round that follows the finished ones."""
    history: list[dict[str, Any]] = field(default_factory=list)
    """All iterates, in the form of result.json."""
    counts: Counts = field(default_factory=Counts)

    def to_json(self) -> dict[str, Any]:
        return _ADAPTER.dump_python(self, mode="json")

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Journal":
        return _ADAPTER.validate_python(stored)


_ADAPTER = TypeAdapter(Journal)
