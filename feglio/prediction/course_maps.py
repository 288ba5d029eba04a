"""Maps that follow a sampled course. The course says how large the tumour is, and an outline's reach where that lies.

Each outline has its own map. On any other day, the last outline before it has advanced or drawn back to that day's
radius. Tissue that the tumour draws back from keeps living cells, and so stays in the margin.
"""

import functools

import numpy as np

from feglio.arrays import Array
from feglio.course.filtering import MOMENT
from feglio.course.prognosis import Prognosis
from feglio.imaging.volume import Volume
from feglio.inverse.fitting.fitted import Fitted
from feglio.model import chances
from feglio.model.reach import DEEPEST, Reach, Ruler
from feglio.model.site import Site
from feglio.model.uncertainty import MOVED, average_over_wide_shifts, length_spread, room_to_move
from feglio.prediction.evolution import Evolution, HeadMap, grow_on_large_enough_box
from feglio.prediction.outline_maps import OutlineMaps
from feglio.prediction.pde_forecast import map_proliferation_field
from feglio.prediction.plans import Phase, split_into_phases
from feglio.prediction.run import Run
from feglio.runtime.threads import map_in_threads, run_in_two_threads
from feglio.study.study import Study

# Tissue that no longer shows tumour holds anything from none to the detection threshold. It is given the middle.
LEFT_BEHIND = 0.5
FINGERS = 1.5  # how many times as far as the equivalent radius a front may advance along white matter


def follow_course(run: Run[Study], fitted: Fitted, outlines: OutlineMaps, prognosis: Prognosis) -> Evolution:
    """Return the maps and the chances on all of the study's days."""
    study, untreated = run.study, prognosis.without_further_treatment()
    largest = float((untreated or prognosis).paths.measured(study.days)[1].max())
    growth = FINGERS * max(largest - max(scan.radius() for scan in study.scans), 0)
    least = max(study.clearance(fitted.rates, 0) + growth, outlines.clearance)

    def on(site: Site) -> Evolution:
        with run.solve():
            follower = _Follower(run, fitted, site, outlines)
            evolution = follower.evolution(prognosis, site, with_chances=True)
            if untreated:
                evolution.untreated = follower.evolution(untreated, site.treated_before(prognosis.history.last_day))
            return evolution

    return grow_on_large_enough_box(run, fitted.rates, 0, on, least)


class _Follower:
    """This moves the outlines to a course's radii, on the cells of one box.

    Flat arrays hold those, and then the wide cells of the whole brain.
    """

    def __init__(self, run: Run[Study], fitted: Fitted, site: Site, outlines: OutlineMaps) -> None:
        self._study, self._fitted, self._site, self._fit = run.study, fitted, site, outlines
        self._box, self._brain = site.medium.box, run.study.whole_brain
        self._length = max(fitted.length, max(self._box.spacing) / 2)
        self._scans = {scan.day: scan for scan in site.observations if scan.visible.any()}
        self._level = min(scan.threshold for scan in self._scans.values())
        self._spread = length_spread(fitted.record["length_from_prior"])
        self._expected = {day: self._placed(cells) for day, cells in outlines.evolution.expected.items()}
        self._maps = {day: self._placed(cells) for day, cells in outlines.evolution.concentration.items()}
        self._reach = functools.lru_cache(maxsize=1)(self._reach_of)

    def evolution(self, prognosis: Prognosis, site: Site, *, with_chances: bool = False) -> Evolution:
        """Return the maps under the treatment of that prognosis and site."""
        last_scan, days = prognosis.history.last_day, self._study.days
        evolution = Evolution(site, self._fitted.rates, self._fit.evolution.steps, {}, prognosis=prognosis)
        evolution.patches = map_proliferation_field(site, self._fitted)
        phases = [Phase(-np.inf, [prognosis.paths], np.zeros(1))]
        if site.treatment.goes_on_from(last_scan):
            depth = self._reach(max(self._maps))[1]
            phases, evolution.prognosis = split_into_phases(
                prognosis, self._study, self._flat, depth, self._volumes(last_scan)
            )
        left_behind = np.zeros(self._box.shape, np.float32)
        for day in days:
            phase = next(phase for phase in reversed(phases) if phase.start < day)
            cells, largest, ruler = self._maps_on(day, phase, prognosis)
            left_behind = np.maximum(left_behind, LEFT_BEHIND * np.minimum(largest, np.float32(self._level)))
            brain = site.medium_on(day).brain
            evolution.concentration[day] = np.maximum(cells, left_behind) * brain
            if with_chances:
                known = evolution.concentration[day] if ruler is None else left_behind * brain
                evolution.add_chances(day, *self._chances(day, phase, ruler, known))
        evolution.expected = {
            scan.day: self._expected.get(scan.day, evolution.concentration[scan.day]) for scan in site.observations
        }
        return evolution

    def _anchor(self, day: float) -> float:
        """Return the day of the outline that a day's map comes from."""
        return max((at for at in self._maps if at <= day), default=min(self._maps))

    def _maps_on(self, day: float, phase: Phase, prognosis: Prognosis) -> tuple[Array, Array, Ruler | None]:
        """Return a day's map, that of the largest tumour since the outline before, and the ruler if it took one."""
        history, anchor = prognosis.history, self._anchor(day)
        since = max(
            [
                -np.inf,
                *(at for at in self._maps if at < day),
                *(each.day for each in history.removals if each.day < day),
            ]
        )
        earlier = [scan.day for scan in history.sizes if since < scan.day < day]
        if day == anchor and not earlier:
            return self._maps[day], self._maps[day], None
        reach, depth = self._reach(anchor)
        ruler = Ruler(depth, self._volumes(min(day, history.last_day)), history.dimension)
        if day > history.last_day:
            earlier += np.linspace(history.last_day + 2 * MOMENT, day, 25).tolist()
        # More dose never leaves more tumour, though the swelling that it brings could lift a median.
        radii = np.minimum.accumulate([paths.measured([*earlier, day])[1] for paths in phase.paths])
        if any(scan.day == day and not scan.radius for scan in history.sizes) and day in self._study.case.outline_days:
            radii[:, -1] = 0

        def advanced(radii: Array) -> Array:
            advances = ruler.advance(radii)
            if phase.dose is None:
                return reach.advanced(advances[0])
            return reach.advanced(np.interp(self._near(phase.dose), phase.levels, advances))

        if day == anchor:
            return reach.cells, np.maximum(reach.cells, advanced(radii[:, :-1].max(axis=1))), None
        cells = advanced(radii[:, -1])
        return cells, cells if (radii.argmax(axis=1) == len(earlier)).all() else advanced(radii.max(axis=1)), ruler

    def _chances(self, day: float, phase: Phase, ruler: Ruler | None, known: Array) -> tuple[HeadMap, HeadMap]:
        """Return the chance of visible tumour and that of over 1%, to which the `known` concentration adds."""
        level = self._scans[self._anchor(day)].threshold
        present = chances.chance_of_margin(known, level, self._spread)
        if ruler is None:
            return HeadMap((known >= level).astype(np.float32)), HeadMap(present)
        error, depth = self._study.case.fit.outline_error, self._reach(self._anchor(day))[1]
        tables = [
            chances.chance_tables(paths.on([day])[0], ruler, error, level, self._length, self._spread)
            for paths in phase.paths
        ]
        brain = np.concatenate([site.medium_on(day).brain.ravel() for site in (self._site, self._brain)])
        place = phase.level_of_each_cell()
        visible, margin = map_in_threads(
            lambda each: self._with_moved_tissue(chances.look_up(each, place, depth) * brain), list(zip(*tables))
        )
        return visible, HeadMap(np.maximum(margin.near, present), margin.far)

    def _with_moved_tissue(self, chance: Array) -> HeadMap:
        """Return a chance that allows for tissue that moves, as into a ventricle or past a wall."""
        frame, wide = self._study.frame, self._brain.medium.box
        far = chance[self._box.cells :].reshape(wide.shape)
        moved = MOVED * average_over_wide_shifts(far, wide) * self._head
        near = (1 - MOVED) * self._near(chance) + frame.onto(self._box, frame.volume(wide, moved))
        return HeadMap(near, (1 - MOVED) * far + moved)

    @functools.cached_property
    def _head(self) -> Array:
        return room_to_move((self._brain.medium.brain > 0) | self._brain.wall, self._brain.medium.box)

    def _reach_of(self, day: float) -> tuple[Reach, Array]:
        """Return an outline's reach on the box, and its flat depths. The growth model has run on from the last."""
        fitted, site, study, cells = self._fitted, self._site, self._study, self._maps[day]
        arrival = self._placed(self._fit.arrival.days, np.inf) if day == max(self._maps) else None
        level, terrain = self._scans[day].threshold, site.medium_on(day).terrain(fitted.relative_diffusivities)
        wide = self._brain.medium_on(day).terrain(fitted.relative_diffusivities)
        outline = study.frame.onto(wide.box, study.frame.volume(self._box, cells >= level))
        reach, far = run_in_two_threads(
            lambda: Reach.of(cells, level, self._length, terrain, arrival), lambda: wide.distance_from(outline, DEEPEST)
        )
        return reach, np.concatenate([reach.depth.ravel(), np.where(wide.brain, far, DEEPEST).ravel()])

    def _volumes(self, day: float) -> Array:
        """Return the flat volumes of brain on a day, in which the wide cells stand for what lies beyond the box."""
        frame, near, far = self._study.frame, self._site.medium_on(day), self._brain.medium_on(day)
        beyond = 1 - frame.onto(far.box, frame.volume(self._box, np.ones(self._box.shape, np.float32)))
        parts = (near.brain * near.box.cell_volume, far.brain * (beyond > 0.5) * far.box.cell_volume)
        return np.concatenate([part.ravel() for part in parts])

    def _flat(self, image: Volume) -> Array:
        boxes = (self._box, self._brain.medium.box)
        return np.concatenate([self._study.frame.onto(box, image).ravel() for box in boxes])

    def _near(self, flat: Array) -> Array:
        return flat[: self._box.cells].reshape(self._box.shape)

    def _placed(self, cells: Array, elsewhere: float = 0) -> Array:
        """Carry values from the box of the fitted outlines onto this one, which holds it."""
        placed = np.full(self._box.shape, elsewhere, np.float32)
        placed[self._box.window(*self._fit.evolution.site.medium.box.bounds())] = cells
        return placed
