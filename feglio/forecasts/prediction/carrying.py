"""Sequential forecast and analysis: one tumour, carried by the growth model from the first scan to the last forecast.

    for each day:    c <- grow(c, day),    and with a scan on that day    c <- correct(c, scan)

c is the concentration, from which every map comes. A course steers the growth. With no course the rates stay constant,
and with no fit, no scan corrects anything.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Protocol

from feglio.arrays import Array
from feglio.cases.study.study import Study
from feglio.course.prognosis import Prognosis
from feglio.forecasts.prediction.chance_maps import add_chances
from feglio.forecasts.prediction.evolution import Evolution, grow_on_large_enough_box
from feglio.forecasts.prediction.free_growth import FreeGrowth
from feglio.forecasts.prediction.plans import follow_dose_maps
from feglio.forecasts.prediction.run import Run
from feglio.forecasts.prediction.steered_growth import SteeredGrowth
from feglio.forecasts.prediction.tumour import Tumour
from feglio.pde.model.site import Site

FINGERS = 1.5  # how many times as far as the equivalent radius a front may advance along white matter


class Growth(Protocol):
    """A tumour on a mesh, which is asked for one day after another."""

    def map_on(self, day: float) -> Array:
        """Grow to that day, and return the concentration in each cell."""
        ...

    def restart(self, expected: Array, corrected: Array) -> None:
        """Change the tumour as a scan has changed its latest map."""
        ...


def evolve(run: Run[Study], tumour: Tumour, prognosis: Prognosis | None) -> Evolution:
    """Return the tumour on all of the study's days."""
    if prognosis:
        return _evolve_steered(run, tumour, prognosis)
    unseen = run.study.days[-1] - run.study.scans[-1 if tumour.fitted else 0].day
    return grow_on_large_enough_box(run, tumour.rates, unseen, lambda site, _: _evolve_freely(run, tumour, site))


def _carry(run: Run[Study], tumour: Tumour, growth: Growth, evolution: Evolution, days: Iterable[float]) -> Evolution:
    """Add these days' maps to the evolution."""
    site = evolution.site
    scans = {scan.day: scan for scan in site.observations if tumour.takes_scans_in}
    for day in days:
        evolution.concentration[day] = expected = growth.map_on(day)
        if day in scans:
            with run.solve():
                corrected = tumour.assimilation(site, day).corrected(expected, scans[day])
                corrected = tumour.with_bed(corrected, site) if day == min(scans) else corrected
            evolution.expected[day], evolution.concentration[day] = expected, corrected
            growth.restart(expected, corrected)
    evolution.concentration = dict(sorted(evolution.concentration.items()))
    return evolution


def _evolve_freely(run: Run[Study], tumour: Tumour, site: Site) -> Evolution:
    days, last = run.study.days, site.observations[-1].day
    with run.spaces.for_maps(site.media, site.treatment, tumour.fitted.front if tumour.fitted else None) as mesh:
        growth = FreeGrowth(run, tumour, site, mesh)
        past = Evolution(site, tumour.rates, growth.steps, {}, patches=tumour.patches(site))
        _carry(run, tumour, growth, past, (day for day in days if day <= last))

        def ahead(site: Site) -> Evolution:
            own = growth.treated(site)
            evolution = replace(past, site=site, concentration=dict(past.concentration), followed=own.follow())
            evolution.spread = own.bands()
            return _carry(run, tumour, own, evolution, (day for day in days if day > last))

        evolution = ahead(site)
        if site.treatment.goes_on_from(last) and last < days[-1]:
            evolution.untreated = ahead(site.treated_before(last))
    if tumour.fitted:
        add_chances(run.study, tumour, evolution)
    return evolution


def _evolve_steered(run: Run[Study], tumour: Tumour, prognosis: Prognosis) -> Evolution:
    """Carry the tumour through the scans on a box that no forecast has shaped, and from there on a wider one."""
    study, last, untreated = run.study, prognosis.history.last_day, prognosis.without_further_treatment()
    first, known = study.scans[0].day, [day for day in study.days if day <= last]

    def clearance(days: list[float]) -> float:
        growth = (untreated or prognosis).paths.measured(days)[1].max() - max(scan.radius() for scan in study.scans)
        return study.clearance(tumour.steering_rates, 0) + FINGERS * max(float(growth), 0)

    def through_the_scans(site: Site, room: float) -> Evolution:
        evolution = Evolution(site, tumour.rates, [], {}, prognosis=prognosis, clearance=room)
        with SteeredGrowth.opened(run, tumour, evolution, first) as growth:
            # A day before the first outline is drawn back from it.
            return _carry(run, tumour, growth, evolution, sorted(known, key=lambda day: (day != first, day)))

    evolution = past = grow_on_large_enough_box(run, tumour.steering_rates, 0, through_the_scans, clearance(known))
    if past.site.treatment.goes_on_from(last):
        past.prognosis = follow_dose_maps(prognosis, tumour.distances(past, last))

    def ahead(site: Site, prognosis: Prognosis | None) -> Evolution:
        evolution = replace(past.placed_on(site), prognosis=prognosis)
        with SteeredGrowth.opened(run, tumour, evolution, last) as growth:
            return _carry(run, tumour, growth, evolution, study.days[len(known) :])

    def both(site: Site, _: float) -> Evolution:
        evolution = ahead(site, past.prognosis)
        evolution.untreated = ahead(site.treated_before(last), untreated) if untreated else None
        return evolution

    if last < study.days[-1]:
        least = max(clearance(study.days), past.clearance)
        evolution = grow_on_large_enough_box(run, tumour.steering_rates, 0, both, least)
    evolution.patches = tumour.patches(evolution.site)
    with run.solve():
        add_chances(study, tumour, evolution)
    return evolution
