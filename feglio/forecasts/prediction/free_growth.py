"""The forward problem at constant rates, with any treatment acting on the cells of the mesh.

    du/dt = div(K grad u) + rho u (1 - u - v),    dv/dt = -v / tau,    c = u + v

u and v are the living and the damaged cells, and each dose turns some of u into v. K is in mm2/day, rho in 1/day, and
tau in days. Untreated, v = 0, which leaves the paper's Eq. 1.
"""

import copy
import itertools
from dataclasses import replace

import numpy as np

from feglio.arrays import Array, ratio
from feglio.cases.study.study import Study
from feglio.forecasts.prediction.evolution import curve_days, followed_days
from feglio.forecasts.prediction.linearised_bands import LinearisedBands
from feglio.forecasts.prediction.run import Run
from feglio.forecasts.prediction.tumour import Tumour
from feglio.pde.growth.controls import Cells, Controls, integrals, step_counts
from feglio.pde.growth.points import cells_of, state_of
from feglio.pde.growth.spaces import Mesh
from feglio.pde.growth.trajectory import Trajectory
from feglio.pde.model.medium import Medium
from feglio.pde.model.site import Site
from feglio.pde.model.treatment import kinetics


class FreeGrowth:
    """A `Growth` with one leg of a timeline for each of the study's days."""

    def __init__(self, run: Run[Study], tumour: Tumour, site: Site, mesh: Mesh) -> None:
        self._run, self._tumour, self._site, self._mesh = run, tumour, site, mesh
        self._days = days = run.study.days
        self.steps = self._count_steps(mesh.space.medium, days, run.study.case.mesh.time_step)
        self._given = None if tumour.fitted else tumour.first_map(site)
        if self._given is None:
            self._controls = tumour.controls(site, mesh.space, days).controls
        else:
            self._controls = Controls(state_of(self._given, mesh.space), integrals(site.medium, tumour.rates, days))
            self._controls.kinetics = kinetics(tumour.rates)
            mesh.space.assemble()
        self._first = self._controls

    def treated(self, site: Site) -> "FreeGrowth":
        """Return a copy that goes on under the treatment of that site."""
        other = copy.copy(self)
        other._site, other._mesh = site, self._mesh if site is self._site else self._mesh.treated(site.treatment)
        return other

    def map_on(self, day: float) -> Array:
        leg, timeline = self._days.index(day), self._mesh.timeline(self.steps, self._days)
        with self._run.solve():
            grown = Trajectory(timeline, self._controls, legs=range(leg, leg + 1))
        self._go_on_from(grown.cells[-1])
        self._space = timeline.space_after(leg)
        return self._given if leg == 0 and self._given is not None else cells_of(grown.states[-1], self._space)

    def restart(self, expected: Array, corrected: Array) -> None:
        living, damaged = self._controls.initial, self._controls.damaged
        state = Cells(living, damaged).total(np.zeros(0))
        total = (state + state_of(corrected, self._space) - state_of(expected, self._space)).clip(0, 1)
        # Living and damaged cells keep their shares.
        damaged = None if damaged is None else total * ratio(damaged, state).clip(0, 1)
        self._go_on_from(Cells(total if damaged is None else total - damaged, damaged))

    def follow(self) -> dict[float, dict[str, float]]:
        """Return a treated tumour's volumes on many days: after a fit's last scan, or from a simulation's first."""
        site, rates, fitted = self._site, self._tumour.rates, self._tumour.fitted
        days = followed_days(self._run.study, site.observations[-1 if fitted else 0].day)
        if not site.treatment or len(days) == 1:
            return {}
        timeline = self._mesh.timeline(step_counts(site.medium, rates, days), days)
        controls = replace(self._controls if fitted else self._first, integrals=integrals(site.medium, rates, days))
        with self._run.solve():
            states = Trajectory(timeline, controls, legs=range(bool(fitted), len(days))).states
        return {days[n]: site.volumes(cells_of(states[n], timeline.space_after(n))) for n in range(1, len(days))}

    def bands(self) -> LinearisedBands | None:
        """Return a fit's uncertainty."""
        if (fitted := self._tumour.fitted) is None:
            return None
        run, site, days = self._run, self._site, curve_days(self._run.study)
        with run.spaces.coarse(site.media, site.treatment, fitted.front) as mesh, run.solve():
            timeline = mesh.timeline(self._count_steps(mesh.space.medium, days, None), days)
            return LinearisedBands.of(timeline, self._tumour.controls(site, mesh.space, days), fitted, site, run.comm)

    def _go_on_from(self, cells: Cells) -> None:
        self._controls = replace(self._controls, initial=cells.living, damaged=cells.damaged)

    def _count_steps(self, medium: Medium, days: list[float], time_step: float | None) -> list[int]:
        """Return the time steps of each leg, which between a fit's scans are its own."""
        counts = step_counts(medium, self._tumour.rates, days, time_step)
        if (fitted := self._tumour.fitted) is None:
            return counts
        known = dict(zip(itertools.pairwise(scan.day for scan in self._site.observations), fitted.steps[1:]))
        return [fitted.steps[0], *(known.get(leg, count) for leg, count in zip(itertools.pairwise(days), counts[1:]))]
