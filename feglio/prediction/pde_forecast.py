"""A fitted tumour's evolution: grown from scan to scan, corrected by each, and grown on from the last."""

import itertools
from dataclasses import replace

import numpy as np

from feglio.arrays import Array, ratio
from feglio.discretisation.protocol import Discretisation
from feglio.growth.controls import Cells, Controls, integrals, step_counts
from feglio.growth.spaces import Mesh
from feglio.growth.timeline import Timeline
from feglio.growth.trajectory import Trajectory
from feglio.inverse.fitting.fitted import Fitted
from feglio.inverse.unknowns.controls import ControlMap
from feglio.inverse.unknowns.layout import Field
from feglio.inverse.unknowns.sampling import Sampler
from feglio.model.observation import Observation
from feglio.model.rates import MARGIN_CUTOFF
from feglio.model.site import Site
from feglio.prediction.assimilation import Assimilation
from feglio.prediction.evolution import (
    Evolution,
    HeadMap,
    cells_of,
    curve_days,
    followed_days,
    grow_on_large_enough_box,
    visible_volume,
)
from feglio.prediction.linearised_bands import LinearisedBands
from feglio.prediction.run import Run
from feglio.study.study import Study


def forecast_with_pde(run: Run[Study], fitted: Fitted) -> Evolution:
    """Run the fitted model through all days, with bands from the Laplace posterior."""
    study = run.study

    def grow(site: Site) -> Evolution:
        with run.spaces.for_maps(site.media, site.treatment, fitted.front) as mesh, run.solve():
            return _Projection(run, fitted, site).evolution(mesh)

    return grow_on_large_enough_box(run, fitted.rates, study.days[-1] - study.scans[-1].day, grow)


def grow_through_scans(run: Run[Study], fitted: Fitted, site: Site) -> Evolution:
    """Run the fitted model from the site's first scan to its last, with no uncertainty."""
    days = [scan.day for scan in site.observations]
    with run.spaces.for_maps(site.media, site.treatment, fitted.front) as mesh:
        return _Projection(run, fitted, site).grown(mesh, days, len(days))[0]


def map_proliferation_field(site: Site, fitted: Fitted) -> Array | None:
    """Return by how much the proliferation in each cell exceeds rho, as a share of that."""
    unknowns, box = fitted.unknowns, site.medium.box
    if Field.PATCHES not in unknowns.fields:
        return None
    basis = unknowns.fields[Field.PATCHES]
    coefficients = fitted.x[unknowns.field_parts[Field.PATCHES]].astype(np.float32)
    whiteness = _sampler(site, fitted).whiteness(unknowns).ravel()
    return basis.with_tissue(basis.expand(coefficients, box.centres()), coefficients, whiteness).reshape(box.shape)


def _sampler(site: Site, fitted: Fitted) -> Sampler:
    return Sampler(site, fitted.front or fitted.rates, fitted.unknowns.mean_terms, final=True)


class _Projection:
    """This grows the fitted model on one box."""

    def __init__(self, run: Run[Study], fitted: Fitted, site: Site) -> None:
        self.run, self.study, self.fitted, self.site = run, run.study, fitted, site
        self.sampler = _sampler(site, fitted)

    def evolution(self, mesh: Mesh) -> Evolution:
        days, last_scan = self.study.days, self.site.observations[-1].day
        ahead = days.index(last_scan) + 1
        evolution, controls = self.grown(mesh, days, ahead)
        steps, evolution.patches = evolution.steps, map_proliferation_field(self.site, self.fitted)
        if self.site.treatment.goes_on_from(last_scan) and ahead < len(days):
            site = self.site.treated_before(last_scan)
            other = replace(
                evolution, site=site, concentration=dict(evolution.concentration), spread=self._spread(site)
            )
            self._grow(other, mesh.treated(site.treatment).timeline(steps, days), controls, range(ahead, len(days)))
            evolution.untreated = other
        self._grow(evolution, mesh.timeline(steps, days), controls, range(ahead, len(days)))
        evolution.spread = spread = self._spread(self.site)
        box = self.site.medium.box
        for day, cells in evolution.concentration.items():
            levels = (self.site.levels["visible"], MARGIN_CUTOFF)
            evolution.add_chances(day, *(HeadMap(spread.chance_over(level, day, cells, box)) for level in levels))
        if self.site.treatment and ahead < len(days):
            evolution.visible = self._followed(mesh, controls)
        return evolution

    def grown(self, mesh: Mesh, days: list[float], legs: int) -> tuple[Evolution, Controls]:
        """Return the evolution over the first so many of these days, and the controls that go on from there."""
        steps = self._steps(mesh.space, days, self.study.case.mesh.time_step)
        evolution = Evolution(self.site, self.fitted.rates, steps, {})
        controls = self._controls(mesh.space, days).controls
        return evolution, self._grow(evolution, mesh.timeline(steps, days), controls, range(legs))

    def _followed(self, mesh: Mesh, controls: Controls) -> dict[float, float]:
        """Return the visible volume after the last scan, whose cells are the initial ones of the `controls`."""
        days, medium = followed_days(self.study, self.site.observations[-1].day), self.site.medium
        timeline = mesh.timeline(step_counts(medium, self.fitted.rates, days), days)
        controls = replace(controls, integrals=integrals(medium, self.fitted.rates, days))
        states = Trajectory(timeline, controls, legs=range(1, len(days))).states
        level = self.site.levels["visible"]
        return {days[leg]: visible_volume(states[leg], timeline.space_after(leg), level) for leg in range(1, len(days))}

    def _grow(self, evolution: Evolution, timeline: Timeline, controls: Controls, legs: range) -> Controls:
        """Add these legs' maps to the evolution. The controls come back with the cells at their end as initial."""
        scans = {scan.day: scan for scan in self.site.observations} if self.fitted.error else {}
        for leg in legs:
            day = timeline.days[leg]
            space = timeline.space_after(leg)
            grown = Trajectory(timeline, controls, legs=range(leg, leg + 1))
            cells, state = grown.cells[-1], grown.states[-1]
            evolution.concentration[day] = expected = cells_of(state, space)
            if day in scans:
                evolution.expected[day] = expected
                evolution.concentration[day] = corrected = self._corrected(expected, scans[day])
                if day != timeline.days[-1]:
                    cells = _restart_cells(cells, state, space, expected, corrected)
            controls = replace(controls, initial=cells.living, damaged=cells.damaged)
        return controls

    def _corrected(self, cells: Array, scan: Observation) -> Array:
        terrain = self.site.medium_on(scan.day).terrain(self.sampler.relative)
        error = self.study.case.fit.outline_error
        return Assimilation(terrain, self.fitted.length, error, self.run.comm).corrected(cells, scan)

    def _controls(self, space: Discretisation, days: list[float]) -> ControlMap:
        unknowns = self.fitted.unknowns
        return ControlMap(unknowns, self.fitted.x, space, days, self.sampler.at(space, unknowns))

    def _steps(self, space: Discretisation, days: list[float], time_step: float | None) -> list[int]:
        """Return the time steps of each leg, which between scans are the fit's own."""
        fitted = self.fitted
        known = dict(zip(itertools.pairwise(scan.day for scan in self.site.observations), fitted.steps[1:]))
        counts = step_counts(space.medium, fitted.rates, days, time_step)[1:]
        return [fitted.steps[0], *(known.get(leg, count) for leg, count in zip(itertools.pairwise(days), counts))]

    def _spread(self, site: Site) -> LinearisedBands:
        days = curve_days(self.study)
        with self.run.spaces.coarse(site.media, site.treatment, self.fitted.front) as mesh:
            timeline = mesh.timeline(self._steps(mesh.space, days, None), days)
            return LinearisedBands.of(timeline, self._controls(mesh.space, days), self.fitted, site, self.run.comm)


def _restart_cells(cells: Cells, state: Array, space: Discretisation, expected: Array, corrected: Array) -> Cells:
    """Return the cells, changed as their map was. Living and damaged keep their shares."""
    before, after = (space.state_from(each[space.planes].ravel()) for each in (expected, corrected))
    total = (state + after - before).clip(0, 1)
    if cells.damaged is None:
        return Cells(total)
    damaged = total * ratio(cells.damaged, state).clip(0, 1)
    return Cells(total - damaged, damaged)
