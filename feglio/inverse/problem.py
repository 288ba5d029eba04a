"""The inverse problem: its unknowns, its evidence and its prior. No weight has been chosen, and no mesh."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from feglio.inverse.evidence.scans import Evidence
from feglio.inverse.prior import Prior, Tail
from feglio.inverse.settings import Settings
from feglio.inverse.unknowns.placement import Layout, place
from feglio.model.medium import Medium
from feglio.model.observation import Observation
from feglio.model.rates import PROLIFERATION, WHITE, Rates
from feglio.model.treatment import Treatment


@dataclass
class Problem:
    """All on the cells of one box. The first observation is where the trajectory starts."""

    medium: Medium
    observations: Sequence[Observation]
    treatment: Treatment
    rates: Rates
    """The given ones, and where the estimated ones start."""
    estimated: list[str]
    settings: Settings
    _priors: dict[Layout, Prior] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.days = [observation.day for observation in self.observations]
        stages = self.treatment.media(self.medium)
        media = [stages[self.treatment.stage(day)] for day in self.days]
        self.evidence = Evidence(media, self.observations, values_only=self.settings.is_paper)

    def prior(self, layout: Layout) -> Prior:
        """It holds the unknowns too."""
        if layout not in self._priors:
            unknowns, beliefs = place(self.medium, self.observations, self.rates, self.estimated, self.settings, layout)
            self._priors[layout] = Prior(unknowns, beliefs, self._tail())
        return self._priors[layout]

    def _tail(self) -> Tail:
        if self.settings.is_paper:
            return Tail.FREE
        # With a given rate, the front's speed fixes its length.
        growth = [name for name in (PROLIFERATION, *self.medium.terms) if self.rates[name] or name == PROLIFERATION]
        unfixed = {WHITE, *growth} <= set(self.estimated)
        if len(self.observations) == 1:  # it has no speed
            unfixed = bool(set(growth) & set(self.estimated))
        shown = any(observation.shows_depth(self.medium.brain > 0) for observation in self.observations)
        return Tail.HELD if unfixed and not shown else Tail.GUIDED
