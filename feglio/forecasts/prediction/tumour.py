"""The initial condition and the coefficients of a forecast: the rates, fitted or given, and the first concentration.

    c(x, first day) = F(d(x) / L),    L = sqrt(k / rho)

F is the profile of a plane front, and d the signed distance from the first outline in mm. k is the diffusivity of white
matter in mm2/day, and rho the proliferation in 1/day. A fit or a whole map of concentrations replaces that start.
"""

import functools
from dataclasses import dataclass, field

import numpy as np

from feglio.arrays import Array
from feglio.cases.study.study import Study
from feglio.forecasts.planning.distances import SignedDistances
from feglio.forecasts.prediction.assimilation import Assimilation
from feglio.forecasts.prediction.evolution import Evolution
from feglio.forecasts.prediction.run import Run
from feglio.images.imaging.volume import Volume
from feglio.inverse.fitting.fitted import Fitted
from feglio.inverse.unknowns.controls import ControlMap
from feglio.inverse.unknowns.layout import Field
from feglio.inverse.unknowns.sampling import Sampler
from feglio.pde.discretisation.protocol import Discretisation
from feglio.pde.model.observation import mean_terms_around
from feglio.pde.model.rates import (
    LONGEST_TAIL,
    PROLIFERATION,
    RANGES,
    TYPICAL_LENGTH,
    Rates,
    infiltration_length,
    relative_to_white_matter,
    white_matter_diffusivity,
)
from feglio.pde.model.site import Site
from feglio.pde.model.uncertainty import length_spread


@dataclass(frozen=True)
class Tumour:
    """A tumour with the rates of a fit, or else with the case's own."""

    run: Run[Study]
    fitted: Fitted | None = None
    fitted_from: float | None = None
    """The day of the fit's first scan, if a course steers the tumour."""
    lines_its_cavity: bool = False
    """Whether tumour cells line a cavity on the first scan."""
    _samplers: list[tuple[Site, Sampler]] = field(default_factory=list, compare=False)
    """The latest site's sampler, which keeps its travel distance."""

    @property
    def rates(self) -> Rates:
        return self.fitted.rates if self.fitted else self.run.study.case.given_rates

    @property
    def takes_scans_in(self) -> bool:
        """Tell whether each scan corrects its day's map. Eq. 11 takes the model at its word, as does a simulation."""
        return bool(self.fitted and self.fitted.error)

    @property
    def length_spread(self) -> float | None:
        """Return the scale of the logarithm of a fitted infiltration length."""
        return length_spread(self.fitted.record.get("length_from_prior", 0)) if self.fitted else None

    @property
    def likely_length(self) -> tuple[float, float] | None:
        """Return the median infiltration length in mm that a target allows for, and the scale of its logarithm.

        For drawn outlines an estimated length is the prior's here, or to label more tumour could shrink a target.
        """
        study = self.run.study
        if self.fitted is None or self.length_spread is None:
            return None
        if all(scan.drawn and scan.values is None for scan in study.scans) and not study.case.has_given_length:
            return TYPICAL_LENGTH, length_spread(1)
        return min(max(self.fitted.length, max(study.domain.spacing) / 2), LONGEST_TAIL), self.length_spread

    @functools.cached_property
    def steering_rates(self) -> Rates:
        """Return rates with the fit's ratios, as far as the mesh resolves the front. The common scale is arbitrary."""
        assert self.fitted is not None
        length = min(max(self.fitted.length, max(self.run.study.domain.spacing) / 2), LONGEST_TAIL)
        rho = RANGES[PROLIFERATION].typical
        return {PROLIFERATION: rho} | {
            name: k * rho * length**2 for name, k in self.fitted.relative_diffusivities.items()
        }

    def assimilation(self, site: Site, day: float) -> Assimilation:
        """Return the `Assimilation` for that day's scan."""
        length, relative = self._front(site)
        if self.fitted:
            relative = self._sampler(site).relative
        terrain, error = site.medium_on(day).terrain(relative), self.run.study.case.fit.outline_error
        once_seen = None
        if self.fitted_from is not None:
            earlier = (scan.visible for scan in site.observations if scan.day < day)
            once_seen = functools.reduce(np.logical_or, earlier, np.zeros(site.medium.box.shape, bool))
        return Assimilation(terrain, length, error, self.run.comm, once_seen)

    def distances(self, evolution: Evolution, day: float) -> SignedDistances:
        """Return the signed distances of an evolution's map on that day."""
        site = evolution.site
        length, relative = self._front(site)
        level = site.latest_scan(day).threshold
        length = min(max(length, max(site.medium.box.spacing) / 2), LONGEST_TAIL)
        return SignedDistances(
            self.run.study, day, site.medium_on(day), evolution.concentration[day], level, length, relative
        )

    def controls(self, site: Site, space: Discretisation, days: list[float]) -> ControlMap:
        """Return the fit's controls, for a site whose first scan is the fit's first."""
        assert self.fitted is not None
        unknowns = self.fitted.unknowns
        return ControlMap(unknowns, self.fitted.x, space, days, self._sampler(site).at(space, unknowns))

    def first_map(self, site: Site) -> Array:
        """Return the first scan's own concentration: a whole map unchanged, and around any other scan a plane front."""
        study, medium, scan = self.run.study, site.medium, site.observations[0]
        first = study.scans[0]
        if first.values is not None and first.measured is not None and first.measured.all():
            return study.frame.onto(medium.box, Volume(first.values.clip(0, 1), first.grid)) * medium.brain
        cells = self.with_bed(self.assimilation(site, scan.day).laid(scan), site)
        if scan.values is None:
            return cells
        return np.where(np.isfinite(scan.values), scan.values.clip(0, 1), cells) * medium.brain

    def with_bed(self, cells: Array, site: Site) -> Array:
        """Return the first map with the tail of a tumour that once filled any cavity, which no earlier scan shows."""
        study, scan = self.run.study, site.observations[0]
        cavity = study.record.removed_before(scan.day, study.frame, site.medium.box)
        if not (cavity.any() and self.lines_its_cavity):
            return cells
        return np.maximum(cells, self.assimilation(site, scan.day).around_cavity(cavity, scan.threshold))

    def patches(self, site: Site) -> Array | None:
        """Return by how much the proliferation in each cell exceeds rho, as a share of that."""
        if not self.fitted or Field.PATCHES not in self.fitted.unknowns.fields:
            return None
        unknowns, box = self.fitted.unknowns, site.medium.box
        basis = unknowns.fields[Field.PATCHES]
        coefficients = self.fitted.x[unknowns.field_parts[Field.PATCHES]].astype(np.float32)
        whiteness = self._sampler(site).whiteness(unknowns).ravel()
        return basis.with_tissue(basis.expand(coefficients, box.centres()), coefficients, whiteness).reshape(box.shape)

    def _front(self, site: Site) -> tuple[float, Rates]:
        """Return the infiltration length in white matter, and each diffusivity over that of white matter."""
        if self.fitted:
            return self.fitted.length, self.fitted.relative_diffusivities
        terms = mean_terms_around(site.medium, site.observations[:1])
        length = infiltration_length(self.rates[PROLIFERATION], white_matter_diffusivity(self.rates, terms))
        return min(length, LONGEST_TAIL), relative_to_white_matter(self.rates, terms)

    def _sampler(self, site: Site) -> Sampler:
        assert self.fitted is not None
        if not self._samplers or self._samplers[0][0] is not site:
            rates = self.fitted.front or self.fitted.rates
            self._samplers[:] = [(site, Sampler(site, rates, self.fitted.unknowns.mean_terms, final=True))]
        return self._samplers[0][1]
