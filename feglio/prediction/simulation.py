"""The first scan, grown forward with the case's own rates."""

import numpy as np

from feglio.arrays import Array, block_mean, ratio
from feglio.growth.controls import Controls, integrals, step_counts
from feglio.growth.spaces import Mesh, coarsening
from feglio.growth.trajectory import Trajectory
from feglio.imaging.volume import Volume
from feglio.model.observation import mean_terms_around
from feglio.model.rates import (
    LONGEST_TAIL,
    PROLIFERATION,
    infiltration_length,
    relative_to_white_matter,
    white_matter_diffusivity,
)
from feglio.model.site import Site
from feglio.model.treatment import kinetics
from feglio.prediction.assimilation import Assimilation
from feglio.prediction.evolution import Evolution, cells_of, followed_days, grow_on_large_enough_box, visible_volume
from feglio.prediction.run import Run
from feglio.study.study import Study


def simulate_first_scan(run: Run[Study]) -> Evolution:
    """Grow the first scan through all days. Later scans are compared with it, and correct nothing."""
    study, rates, first = run.study, run.study.case.given_rates, run.study.scans[0]
    if first.values is None or first.measured is None or not first.measured.all():
        study.log.warn(
            f"{first.source}: shows no invisible tail, so the simulation starts from the front that its rates imply; "
            "fit it to learn the tail from the scans"
        )

    def trajectory(mesh: Mesh, start: Array, days: list[float], time_step: float | None) -> Trajectory:
        space = mesh.space
        controls = Controls(space.state_from(start[space.planes].ravel()), integrals(space.medium, rates, days))
        controls.kinetics = kinetics(rates)
        space.assemble()
        with run.solve():
            return Trajectory(mesh.timeline(step_counts(space.medium, rates, days, time_step), days), controls)

    def grow(site: Site, followed: bool = True) -> Evolution:
        medium, treatment, last = site.medium, site.treatment, study.scans[-1].day
        start = _start(run, site)
        with run.spaces.for_maps(site.media, treatment, None) as mesh:
            grown = trajectory(mesh, start, study.days, study.case.mesh.time_step)
            maps = [cells_of(state, grown.timeline.space_after(leg)) for leg, state in enumerate(grown.states) if leg]
            evolution = Evolution(site, rates, list(grown.timeline.steps), dict(zip(study.days, [start, *maps])))
            del grown
            if treatment and followed:
                grown = trajectory(mesh, start, followed_days(study, first.day), None)
                timeline, level = grown.timeline, site.levels["visible"]
                for leg, (day, state) in enumerate(zip(timeline.days, grown.states)):
                    evolution.visible[day] = visible_volume(state, timeline.space_after(leg), level)
        if treatment:  # its days alone would not show how the volume falls and rises
            from feglio.prediction.linearised_bands import LinearisedBands

            with run.spaces.coarse(site.media, treatment, rates) as mesh:
                means = block_mean(start, (coarsening(medium.box),) * start.ndim)
                days = sorted({*study.days, *followed_days(study, first.day)})
                coarse = trajectory(mesh, ratio(means, mesh.space.medium.brain), days, None)
                evolution.spread = LinearisedBands.without_errors(coarse, site)
        if treatment.goes_on_from(last) and last < study.days[-1]:
            evolution.untreated = grow(site.treated_before(last), followed=False)
        return evolution

    return grow_on_large_enough_box(run, rates, study.days[-1] - first.day, grow)


def _start(run: Run[Study], site: Site) -> Array:
    """Return the first concentration.

    A whole map as it is. Around any other scan lies the front that the rates imply, as in a fit.
    """
    study, medium, scan = run.study, site.medium, site.observations[0]
    first, rates = study.scans[0], study.case.given_rates
    if first.values is not None and first.measured is not None and first.measured.all():
        return study.frame.onto(medium.box, Volume(first.values.clip(0, 1), first.grid)) * medium.brain
    terms = mean_terms_around(medium, [scan])
    length = infiltration_length(rates[PROLIFERATION], white_matter_diffusivity(rates, terms))
    terrain = medium.terrain(relative_to_white_matter(rates, terms))
    assimilation = Assimilation(terrain, min(length, LONGEST_TAIL), study.case.fit.outline_error, run.comm)
    cells = assimilation.laid(scan, assimilation.distance_from(scan))
    return (
        cells
        if scan.values is None
        else np.where(np.isfinite(scan.values), scan.values.clip(0, 1), cells) * medium.brain
    )
