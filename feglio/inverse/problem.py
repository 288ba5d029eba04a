"""The inverse problem before any weight or mesh is chosen: the unknowns, the evidence and the prior.

    find x  such that  O c(x) ~ d,    with    x ~ prior

c(x) solves the forward problem for the unknowns x, and O observes c as the scans d do (Eq. 11).
"""

from dataclasses import dataclass, field, replace

from feglio.inverse.evidence.scans import Evidence
from feglio.inverse.prior import LengthPrior, Prior
from feglio.inverse.settings import Settings
from feglio.inverse.unknowns.placement import Layout, place
from feglio.pde.model.rates import GROWTH_RATES, PROLIFERATION, WHITE, Rates
from feglio.pde.model.site import Site


@dataclass
class Problem:
    """A problem holds the scans, the medium and the rates, all on the cells of one box.

    The first observation is where the trajectory starts.
    """

    site: Site
    """The site has no treatment from its last scan on."""
    rates: Rates
    """The given rates, and the values at which the estimated ones start."""
    estimated: list[str]
    settings: Settings
    _priors: dict[Layout, Prior] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        shown = any(scan.shows_steepness(self.site.medium.brain > 0) for scan in self.site.observations)
        if self.has_given_front or (self.site.is_drawn and not shown):
            # A core would only bend the front, and is left for its scan to put into the map.
            scans = [
                replace(each, levels={each.threshold: each.levels[each.threshold]}) for each in self.site.observations
            ]
            self.site = replace(self.site, observations=scans)
        self.medium, self.observations = self.site.medium, self.site.observations
        self.days = [observation.day for observation in self.observations]
        self.evidence = Evidence(self.site, values_only=self.settings.is_paper)

    @property
    def has_given_front(self) -> bool:
        """Tell whether every growth rate is given, and all scans are outlines, which could only bend the front."""
        return self.site.is_drawn and not set(self.estimated) & set(GROWTH_RATES)

    @property
    def has_values(self) -> bool:
        """Tell whether any scan measured concentrations."""
        return any(scan.values is not None for scan in self.observations)

    @property
    def has_outlines_alone(self) -> bool:
        return not self.has_values and all(scan.uptake is None for scan in self.observations)

    @property
    def may_have_seeds(self) -> bool:
        """Tell whether the tumour may start from seeds. None may near a wall, which a Gaussian would pass through."""
        return self.settings.seeds and self.site.shows_growth and not self.site.lies_at_a_wall

    def prior(self, layout: Layout) -> Prior:
        """Return the prior, which holds the unknowns too."""
        if layout not in self._priors:
            alike = (prior for other, prior in self._priors.items() if replace(other, origin=layout.origin) == layout)
            bases = next((prior.unknowns.fields for prior in alike), None)
            unknowns, beliefs = place(self.site, self.rates, self.estimated, self.settings, layout, bases)
            self._priors[layout] = Prior(unknowns, beliefs, self._length_prior())
        return self._priors[layout]

    def _length_prior(self) -> LengthPrior:
        if self.settings.is_paper:
            return LengthPrior.FREE
        # With a given rate, the front's speed fixes its length.
        growth = [name for name in (PROLIFERATION, *self.medium.terms) if self.rates[name] or name == PROLIFERATION]
        estimated = set(self.estimated)
        unfixed = {WHITE, *growth} <= estimated if self.site.shows_growth else bool(estimated & set(growth))
        shown = any(observation.shows_steepness(self.medium.brain > 0) for observation in self.observations)
        return LengthPrior.HELD if (unfixed or self.has_given_front) and not shown else LengthPrior.GUIDED
