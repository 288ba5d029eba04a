"""A case with its images read: the mesh frame, the boxes that the tumour needs, and the model's arrays on them."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from feglio.arrays import Array, block_mean, bounding_window
from feglio.cases.preparation import images
from feglio.cases.preparation.prepared_case import PreparedCase
from feglio.cases.preparation.treatment_record import TreatmentRecord
from feglio.cases.study.history import build_history
from feglio.cases.study.limits import MOST_STEPS, Ranks, require_room, require_room_for_basis
from feglio.course.history import History
from feglio.errors import InputError
from feglio.images.anatomy import walls
from feglio.images.anatomy.parts import sample_parts
from feglio.images.imaging.dti import build_fibre_tensors
from feglio.images.imaging.frame import Frame
from feglio.images.imaging.holes import fill_holes, lesion_hole
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample, span
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.tissue import Tissue
from feglio.images.imaging.volume import Grid, Volume
from feglio.pde.model.box import Box
from feglio.pde.model.medium import Medium, is_brain
from feglio.pde.model.nearness import widen
from feglio.pde.model.observation import Observation
from feglio.pde.model.rates import (
    DAYS_A_YEAR,
    GROWTH_RATES,
    ISOTROPIC,
    PROLIFERATION,
    Rates,
    starting_rates,
    tail_extent,
    typical_diffusivity,
)
from feglio.pde.model.site import Site
from feglio.pde.model.size import radial_speed
from feglio.runtime.ranks import ALONE, run_on_each_rank
from feglio.runtime.slabs import Sharing, by_slabs

if TYPE_CHECKING:
    from feglio.cases.study.mass_effect import MassEffect

FALL = 100  # an automatic box ends where c is so many times below the visible edge's: well under the 1% margin
# In mm a day: a low-grade tumour's radius, for a fit that starts with no untreated growth to go by.
SLOW_GLIOMA = 2 / DAYS_A_YEAR
LEAST_CLEARANCE = 10.0  # mm: room for a few coarse cells, and for a starting length that is too short
WIDE_CELL = 2.0  # mm: half of what tissue is taken to move by, so that nothing finer would show far from the tumour
BASIS_MARGIN = 6.0  # mm: a basis covers about half of the box that reaches this far beyond the first scan's tumour


class Outgrown(Exception):
    """Work on a box has found that the tumour needs more room: the `clearance` in mm."""

    def __init__(self, clearance: float) -> None:
        self.clearance = clearance


class Study:
    """A study reads and checks every image of a prepared case.

    The ranks of `comm` share the work on a box, so all of them make a study, and ask it for the same sites.
    """

    def __init__(self, prepared: PreparedCase, comm: Sharing = ALONE) -> None:
        self.prepared, self.log, self.comm = prepared, prepared.log, comm
        self.case = case = prepared.case
        self._ranks = Ranks.of(comm)
        self.tissue = run_on_each_rank(comm, lambda: images.read_tissue(case, self.log))
        self.parts = run_on_each_rank(comm, lambda: images.read_parts(case, self.log))
        self.water = run_on_each_rank(comm, lambda: images.read_water_tensors(case, self.log))
        readings = prepared.readings or images.Readings.of(case)
        self.log.add(readings.log)
        self.scans, self.held_out = readings.placed(case)  # of the held-out ones, nothing but the days may shape a map
        self.days = case.map_days
        chosen = self.scans[-1 if case.output.grid == "last" else 0]
        self.output_scan, self.output_grid = chosen, readings.fitted[case.scan_number(chosen.day)].whole
        """The maps lie on this scan's whole grid, which is that one in the scan's own world."""
        first = self.scans[0]
        self.frame = Frame.of(first.whole)
        if self.frame.dimension < 2:
            raise InputError(f"{first.source}: {first.whole.describe()} is a line; give a slice or a volume")
        if self.frame.dimension == 3 and 1 in self.tissue.white.grid.shape:
            raise InputError(f"{first.source}: is a volume, but the anatomy is a single slice; give both as one kind")
        self.field_of_view = self.frame.bounds(self.tissue.white.grid.corners())
        self._tumour = self.frame.bounds(np.concatenate([self._as_tumour(scan).corners() for scan in self.scans]))
        if self.frame.dimension == 2 and (key := case.first_size_key):
            raise InputError(f"{key}: is a size in space, and {first.source} is a single slice; give whole outlines")
        self._require_no_objection()
        self.record = run_on_each_rank(comm, lambda: TreatmentRecord(case, self.scans, self.log))
        self.treated = True
        """Whether treatment between the scans acts on the cells of the mesh."""
        self.extent = self._extent()
        """The lowest and highest corner of all tumour and cavities."""
        self.domain = self._domain()
        assert case.anatomy is not None
        self.mass_effect: MassEffect | None = None
        if case.mass_effect:
            from feglio.cases.study.mass_effect import require_mechanics

            require_mechanics(self)
        elif case.anatomy.transform or case.anatomy.space == "sri24":  # interpolated once, and from then on copied
            parts = (self.frame.onto(self.domain, part, comm) for part in (self.tissue.white, self.tissue.grey))
            self.tissue = Tissue(*(self.frame.volume(self.domain, part) for part in parts))
        self.hole = self._lesion_hole()
        for scan in (*self.scans, *self.held_out):
            images.require_in_brain(self._as_tumour(scan), self.tissue, self.hole, case, self.log)
        self.organs = run_on_each_rank(comm, lambda: images.read_organs(case, self.tissue, self.log))
        self._require_no_objection()
        last = self.scans[-1]
        if case.margins.around == "core" and not (last.core.any() or self._cavity_corners()):
            raise InputError(
                f'margins.around: {last.source} shows no core and no cavity; give it a higher level, or use "visible"'
            )
        if case.fit.basis_spacing:
            covered = float(np.prod(np.ptp(self.frame.bounds(first.corners()), axis=0) + 2 * BASIS_MARGIN)) / 2
            require_room_for_basis(covered, case.fit.basis_spacing, self.frame.dimension, self._ranks)
        self._site: Site | None = None
        self._boxes_with_room: list[Box] = []
        if case.mesh.time_step and (self.days[-1] - self.days[0]) / case.mesh.time_step > MOST_STEPS:
            raise InputError(f"mesh.time_step: {case.mesh.time_step:g} days makes over {MOST_STEPS} steps; lengthen it")

    def _require_no_objection(self) -> None:
        if self.log.objections and not self.prepared.is_stored:
            raise InputError(self.log.objections[0])

    def push_anatomy(self) -> None:
        """Let the tumour push the anatomy, if the case asks for that. It solves on all ranks, ahead of any site."""
        if self.case.mass_effect:
            from feglio.cases.study.mass_effect import MassEffect

            self.mass_effect = MassEffect(self, self.comm)
            self.tissue, self.parts, self.water = self.mass_effect.anatomy()
            self.hole = self.hole and self._lesion_hole()

    def part(self, days: Sequence[float]) -> "Study":
        """Return the study as if the images of those days were all that there is, and no dose had been given.

        Where no scan shows tumour, a cavity stands for the one that filled it.
        """
        part = copy.copy(self)
        part.scans, part.held_out = [self._as_tumour(scan) for scan in self.scans if scan.day in days], []
        if not self.shows_tumour:
            part.record = copy.copy(self.record)
            part.record.cavities = []
        part.days, part.treated, part._site = list(days), False, None
        part.extent = part._extent()
        return part

    @property
    def shows_tumour(self) -> bool:
        return any(scan.visible.any() for scan in self.scans)

    def _as_tumour(self, scan: Scan) -> Scan:
        """Return the scan, or if no scan shows tumour, one whose cavity is the tumour."""
        if self.shows_tumour:
            return scan
        return replace(scan, levels={min(scan.levels): scan.lesion}, known=np.ones_like(scan.known))

    @property
    def held_out_sizes(self) -> dict[float, float]:
        """Return the mL of each held-out scan that is a size, by its day."""
        case = self.case
        return {case.day_of_entry(scan): scan.size for scan in case.scan if scan.held_out and scan.size is not None}

    @property
    def history(self) -> History:
        """Return the sizes and the treatment, as the course model takes them."""
        return build_history(self.case, self.scans, self.record.received())

    @functools.cached_property
    def whole_brain(self) -> Site:
        """Return the whole domain on wider cells, with no observations. Maps go on over it where a box ends.

        It is small, and each rank makes its own, at whatever time that rank first needs it.
        """
        box = self.domain.coarsened(max(round(WIDE_CELL / max(self.domain.spacing)), 1))
        shares = [self.share_on(box, scan.visible, scan) for scan in self.scans]
        tumour = np.any([share >= min(0.5, share.max() or 1) for share in shares], axis=0)
        return self._site_around(tumour, box, [], Log(), ALONE)

    @functools.cached_property
    def cavity(self) -> Volume | None:
        """Return all that has been removed by the last outline, or that it labels so, on that scan's voxels."""
        last = self.scans[-1]
        if not (parts := self.record.cavities_before(last.day, last)):
            return None
        grid = last.whole.part(span(last.whole, np.concatenate([part.grid.corners() for part in parts])))
        return Volume(np.any([resample(part, grid) >= 0.5 for part in parts], axis=0), grid)

    def cavity_on(self, grid: Grid) -> Array:
        """Return the share of each voxel that lies in the `cavity`."""
        return resample(self.cavity, grid) if self.cavity else np.zeros(grid.shape, np.float32)

    def share_on(self, box: Box, mask: Array, scan: Scan) -> Array:
        """Return the share of each cell that a mask on a scan's grid covers."""
        if not mask.any():
            return np.zeros(box.shape, np.float32)
        return self.frame.onto(box, Volume(mask, scan.grid).part(bounding_window(mask, 2)))

    def starting_rates(self) -> Rates:
        """Return the given rates, and for the others values that suit the speed at which the visible tumour grew."""
        names = [name for name in self.case.rate_names if self.treated or name in GROWTH_RATES]
        return starting_rates(names, self.case.given_rates, self._observed_speed())

    def _observed_speed(self) -> float | None:
        """Return the speed of the equivalent radius in mm a day: before any treatment, or else the greatest between two
        scans.
        """
        if len(self.scans) < 2:
            return self.case.model.front_speed and self.case.model.front_speed / DAYS_A_YEAR
        treated = min((item.days[0] for item in self.case.treatments), default=math.inf)
        sizes = [(scan.day, scan.radius()) for scan in self.scans]
        if len(untreated := [size for size in sizes if size[0] <= treated]) > 1:
            return radial_speed(*zip(*untreated))
        return max(*(radial_speed(*zip(*pair)) for pair in itertools.pairwise(sizes)), SLOW_GLIOMA)

    def clearance(self, rates: Rates, days: float) -> float:
        """Return the room in mm that the tumour needs around its visible edge, `days` after it was seen."""
        return max(tail_extent(rates[PROLIFERATION], typical_diffusivity(rates), days, FALL), LEAST_CLEARANCE)

    def box(self, clearance: float) -> Box:
        """Return the case's own box, or else the domain within `clearance` of the visible tumour and its cavities."""
        low = self.extent[0] - clearance
        high = self.extent[1] + clearance
        if self.case.mesh.box is not None:
            corners = np.where(np.array(list(np.ndindex(2, 2, 2))), *self.case.mesh.box)
            low, high = self.frame.bounds(corners)
            slack = np.array(self.domain.spacing)
            if (low > self._tumour[0] + slack).any() or (high < self._tumour[1] - slack).any():
                raise InputError(
                    "mesh.box: it cuts the visible tumour; widen it (two world corners in mm), or remove it"
                )
        box = self.domain.part(self.domain.window(low, high))
        if min(box.shape) < 2:
            raise InputError(f"mesh.resolution: the box is only {box.shape} cells; give a finer resolution")
        if box not in self._boxes_with_room:  # The memory that work on a box has taken must not count against it.
            require_room(box, self.case.mesh.operator, len(self.days), self._ranks)
            self._boxes_with_room.append(box)
        return box

    def site(self, box: Box) -> Site:
        """Return everything on the cells of a box. The last one is kept."""
        if self._site is None or self._site.medium.box != box:
            self._site = None
            self._site = self._build_site(box)
        return self._site

    def near(self, site: Site, clearance: float) -> Site:
        """Return the site without the brain that lies beyond the clearance, in the corners of a box that the case has
        not given.
        """
        if self.case.mesh.box is not None:
            return site
        box, cavities = site.medium.box, self.record.removed_before(self.scans[-1].day, self.frame, site.medium.box)
        centre = block_mean(site.seen | cavities, (2,) * box.dimension) > 0  # on wider cells, which err outward
        far = ~widen(centre, 2 * np.array(box.spacing), clearance)
        return replace(site, medium=site.medium.without(far[np.ix_(*(np.arange(n) // 2 for n in box.shape))]))

    def run_on_large_enough_box[T](self, clearance: float, work: Callable[[Site, float], T]) -> T:
        """Call `work` with the site and its clearance, and again with a larger one whenever it raises `Outgrown`."""
        while True:
            try:
                return work(self.site(self.box(clearance)), clearance)
            except Outgrown as outgrown:
                clearance = outgrown.clearance

    def _cavity_corners(self) -> list[Array]:
        unseen = [scan.grid.part(bounding_window(~scan.known)).corners() for scan in self.scans if not scan.known.all()]
        return unseen + [cavity.grid.corners() for cavity in self.record.cavities_before(self.scans[-1].day)]

    def _extent(self) -> tuple[Array, Array]:
        return self.frame.bounds(np.concatenate([*(scan.corners() for scan in self.scans), *self._cavity_corners()]))

    def _domain(self) -> Box:
        """Return the cells around all brain and tumour that the anatomy's field of view holds."""
        corners = [self.frame.corners(*self.extent)]
        for volume in (self.tissue.white, self.tissue.grey):
            if (present := volume.values > 0.1).any():
                corners.append(volume.grid.part(bounding_window(present, 1)).corners())
        low, high = self.frame.bounds(np.concatenate(corners))
        spacing = np.array(self.frame.spacing(self.case.mesh.resolution))
        first = np.floor(np.maximum(low, self.field_of_view[0]) / spacing + 0.02)
        last = np.maximum(np.ceil(np.minimum(high, self.field_of_view[1]) / spacing - 0.02), first)
        return Box(tuple((first * spacing).tolist()), tuple(spacing.tolist()), tuple(int(n) for n in last - first))

    def _lesion_hole(self) -> Volume | None:
        """Return what the tissue maps lack around the tumour, if they lack most of the tumour itself."""

        def mostly_missing(scan: Scan) -> bool:
            part = Volume(scan.visible, scan.grid).part(bounding_window(scan.visible))
            white = resample(self.tissue.white, part.grid)
            grey = resample(self.tissue.grey, part.grid)
            return bool(is_brain(white, grey)[part.values].mean() < 0.5)

        if min(self.domain.shape) < 2 or not any(mostly_missing(scan) for scan in self.scans if scan.visible.any()):
            return None
        frame, box = self.frame, self.domain
        box = box.coarsened(math.ceil((box.cells / 1e7) ** (1 / box.dimension)))
        brain = is_brain(frame.onto(box, self.tissue.white), frame.onto(box, self.tissue.grey))
        tumours = [frame.onto(box, Volume(scan.visible, scan.grid)) >= 0.5 for scan in self.scans]
        hole = frame.volume(box, lesion_hole(brain, tumours, box.spacing))
        if beyond := int((hole.values.reshape(box.shape) & ~np.any(tumours, axis=0)).sum()):
            self.log.warn(
                f"anatomy: the tumour lies in a hole in the tissue maps, which is filled with the nearest tissue for "
                f"{hole.grid.describe_size(beyond)} beyond it; if that is fluid, check the registration"
            )
        return hole if hole.values.any() else None

    def _build_site(self, box: Box) -> Site:
        observations = [scan.observation(self.frame, box, self.comm) for scan in self.scans]
        for scan, observation in zip(self.scans, observations):
            if scan.visible.any() and not observation.visible.any():
                raise InputError(f"{scan.source}: nothing is visible on the mesh; give a finer mesh.resolution")
        tumour = np.any([observation.visible for observation in observations], axis=0)
        return self._site_around(tumour, box, observations, self.log, self.comm)

    def _site_around(self, tumour: Array, box: Box, observations: list[Observation], log: Log, comm: Sharing) -> Site:
        case, frame = self.case, self.frame
        white = frame.onto(box, self.tissue.white, comm)
        grey = frame.onto(box, self.tissue.grey, comm)
        doubled = by_slabs(lambda white, grey: white + grey > 1.5, white, grey)
        if np.count_nonzero(doubled) > 0.25 * np.count_nonzero(is_brain(white, grey)):
            raise InputError("anatomy: white_matter and grey_matter mark the same voxels; give each tissue's own map")
        filled = fill_holes(
            white, grey, tumour | (frame.onto(box, self.hole, comm) >= 0.5 if self.hole else False), box.spacing
        )
        if filled:
            log.note(f"anatomy: {filled} voxels at the tumour were not brain in the maps, and took the nearest tissue")
        fibres = None
        if case.dti is not None and self.water is not None:
            brain = frame.volume(box, is_brain(white, grey))
            fibres = build_fibre_tensors(brain, self.water, frame.directions, case.dti.weighting, comm).reshape(
                -1, *box.shape
            )
            measured = frame.onto(box, Volume(self.water.values.any(axis=0), self.water.grid), comm) > 0
            if not measured.any():
                raise InputError("dti.tensor: the tensors miss the tumour's surroundings; register them to the anatomy")
            if (bare := 1 - measured[tumour].mean()) > 0.2:
                log.warn(f"dti: {bare:.0%} of the tumour has no tensor, and spreads isotropically there")
        medium = Medium.of_tissue(
            box,
            white,
            grey,
            case.model.white_grey_ratio,
            fibres,
            isotropic_term=ISOTROPIC in case.rate_names,
            penalty=case.mesh.penalty,
        )
        parts, wall = None, np.zeros((), bool)
        if self.parts:
            parts = sample_parts(self.parts, frame.grid(box)).reshape(box.shape)
            parts, grazed = walls.reassign_overhangs(parts, tumour, box.spacing)
            if grazed:
                log.warn(
                    f"anatomy.walls: {frame.grid(box).describe_size(grazed)} of the tumour lies just beyond the falx "
                    "or the tentorium, which is taken for misplaced anatomy, so the wall goes around it; look at the "
                    "picture of feglio check --out, and give anatomy.image for the patient's own walls"
                )
            medium = medium.without(wall := walls.find_wall(parts, medium.brain > 0, tumour))
        if (removed := self.record.removed_before(self.scans[0].day, frame, box)).any():
            medium = medium.without(removed)
        treatment = self.record.on(frame, box, self.scans[0].day)
        if not self.treated:
            treatment = replace(treatment, regimens=())
        return Site(medium, observations, treatment, filled, parts, wall)
