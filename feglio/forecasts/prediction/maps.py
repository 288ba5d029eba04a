"""An evolution resampled on a scan's own grid: concentrations, margins, probabilities and target volumes.

    value in a voxel = resample(c b) / resample(b)

c is a field on the mesh's cells and b their share of brain, so no map fades toward the brain's surface.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np

from feglio.arrays import Array, Window, ratio, unnest_window
from feglio.cases.study.study import Study
from feglio.forecasts.names import DOSE, STRUCTURE_SET, map_name
from feglio.forecasts.planning.dosing import NOTICE, PRESCRIPTION, Dosing
from feglio.forecasts.planning.margins import Margins
from feglio.forecasts.planning.risk import Risk
from feglio.forecasts.planning.targets import CURVE_WIDTHS
from feglio.forecasts.planning.tidying import fill_pinholes
from feglio.forecasts.prediction.evolution import Evolution
from feglio.forecasts.prediction.tumour import Tumour
from feglio.images.anatomy.parts import OPEN, sample_parts
from feglio.images.anatomy.walls import find_wall, fit_parts_to_tumour
from feglio.images.imaging.resample import overlap, resample, span
from feglio.images.imaging.volume import Grid, Source, Volume, grid_of
from feglio.pde.model.measures import invisible_margin
from feglio.pde.model.medium import is_brain
from feglio.pde.model.rates import MARGIN_CUTOFF, RADIOSENSITIVITY, RANGES
from feglio.pde.model.site import Site
from feglio.runtime.ranks import ALONE
from feglio.runtime.slabs import Sharing, map_shared

if TYPE_CHECKING:
    from feglio.forecasts.prediction.displacements import Displacements
    from feglio.images.clinic.structure_set_writer import Reference

NOTABLE_CHANCE = 0.05  # the tail of a 90% band


class Maps:
    """A result's maps on the voxels of the first scan, or of the last.

    Each map is kept on `grid`, which holds the mesh and the targets, and is made whole on demand. The whole grid is
    that scan's, extended along its own axes where a map would be cut. All of the study's ranks make the maps together.
    """

    def __init__(self, study: Study, evolution: Evolution, tumour: Tumour) -> None:
        self.study, self.evolution, self.box = study, evolution, evolution.site.medium.box
        self._window = self._span_needed()
        self.grid = study.output_scan.whole.part(self._window)
        comm = study.comm
        self._meshed = self._from_cells(np.broadcast_to(True, self.box.shape), comm) > 0
        self._tissue = self._from_cells(evolution.site.medium.brain, comm)
        seen = [self.on_grid(scan.visible, scan.grid) for scan in study.scans]
        self._seen = {scan.day: mask for scan, mask in zip(study.scans, seen)}
        brain = is_brain(resample(study.tissue.white, self.grid), resample(study.tissue.grey, self.grid))
        brain |= np.any(seen, axis=0) | (resample(study.hole, self.grid) >= 0.5 if study.hole else False)
        self.brain = brain & ((self._tissue > 0) | ~self._meshed)
        self._parts_of_voxels, wall = None, np.zeros((), bool)
        if study.parts:
            ever_seen = np.any(seen, axis=0)
            self.brain |= brain & (self._from_cells(np.asarray(evolution.site.wall), comm) > 0)
            self._parts_of_voxels = fit_parts_to_tumour(
                sample_parts(study.parts, self.grid), ever_seen, self.grid.voxel_size.tolist()
            )
            wall = find_wall(self._parts_of_voxels, self.brain, ever_seen)

        observations = evolution.site.observations
        self.thresholds = {day: observations[-1].threshold for day in study.days}
        self.thresholds |= {observation.day: observation.threshold for observation in observations}
        self._parts: dict[str, Array] = {}
        days = list(evolution.concentration)
        on_voxels = map_shared(comm, lambda day: self.from_mesh(evolution.concentration[day], day, comm), days)
        for day, concentration in zip(days, on_voxels):
            self._parts[map_name("concentration", day)] = concentration
            self._parts[map_name("margin", day)] = invisible_margin(concentration, self.thresholds[day])
        if evolution.patches is not None:
            relative = (1 + evolution.patches) * evolution.site.medium.brain
            self._parts["relative_proliferation"] = self.from_mesh(relative, study.days[0], comm, highest=None)

        self.risk, length = Risk(tumour.distances(evolution, study.scans[-1].day)), tumour.likely_length
        last = self.concentration(study.scans[-1].day)
        self.margins = Margins(study, self.grid, last, self.risk, length, (self.brain, self._parts_of_voxels, wall))
        self.targets = self.margins.targets
        self._parts |= {f"target_{name}": target for name, target in self.targets.items()}
        self.dosing = Dosing(study, self.grid, self.margins, self.brain, _radiosensitivity(study, evolution))
        if PRESCRIPTION in self.dosing.doses:
            self._parts[PRESCRIPTION] = self.dosing.doses[PRESCRIPTION].values
        self._warn_of_cut_targets()
        self._whole = self._whole_span()
        self.displacements: Displacements | None = None

    def add_displacements(self) -> None:
        """Solve for any mass effect on each day, on all ranks."""
        if self.study.mass_effect:
            from feglio.forecasts.prediction.displacements import Displacements

            self.displacements = Displacements(self.study, self.study.mass_effect, self.evolution)

    def concentration(self, day: float) -> Array:
        return self._parts[map_name("concentration", day)]

    def volume(self, voxels: Array) -> float:
        """Return the size of a mask in mL, or mm2 for a slice."""
        return self.grid.size(np.count_nonzero(voxels))

    def on_grid(self, mask: Array, grid: Grid) -> Array:
        return resample(Volume(mask, grid), self.grid) >= 0.5

    def from_mesh(
        self, cells: Array, day: float, comm: Sharing, highest: float | None = 1, site: Site | None = None
    ) -> Array:
        """Return the mean over that day's brain in each voxel, of a field that is 0 outside the brain."""
        site = site or self.evolution.site
        tissue = self._tissue
        brain = self.brain
        if site.treatment.stage(day):
            tissue = self._from_cells(site.medium_on(day).brain, comm)
            brain = brain & (tissue >= self._tissue / 2)
        scan = next((scan for scan in reversed(self.study.scans) if scan.day <= day), None)
        if (
            self.evolution.prognosis and scan and not scan.known.all()
        ):  # its cavity may have shifted since the operation
            brain = brain & ~self.on_grid(~scan.known, scan.grid)
        on_voxels = np.allclose(self.study.frame.voxel_size[: self.box.dimension], self.box.spacing, rtol=1e-4)
        on_voxels &= self.study.output_scan is self.study.scans[0]
        if self._parts_of_voxels is None or on_voxels or not np.any(site.wall):
            return ratio(self._from_cells(cells, comm), tissue).clip(0, highest) * brain
        return self._within_each_part(cells, site.medium_on(day).brain, comm).clip(0, highest) * brain

    def _within_each_part(self, cells: Array, brain: Array, comm: Sharing) -> Array:
        """Interpolate within each part, since between cells wider than the voxels a tumour
        would leak through a wall.
        """
        assert self._parts_of_voxels is not None
        parts, found = self.evolution.site.parts, np.zeros(self.grid.shape, np.float32)
        for part in np.unique(self._parts_of_voxels):
            own = (parts == part) | (parts == OPEN) | (part == OPEN)
            if (cells * own).any():
                mean = ratio(self._from_cells(cells * own, comm), self._from_cells(brain * own, comm))
                np.copyto(found, mean, where=self._parts_of_voxels == part)
        return found

    def images(self) -> dict[str, Callable[[], Any]]:
        """Return for each map's name a function that makes its whole NIfTI image."""
        whole, own = (grid.part(self._whole) for grid in (self.study.output_scan.whole, self.study.output_grid))
        kept = _within(self._whole, self._window)
        placed = _within(self._window, self._whole)
        images: dict[str, Callable[[], Any]] = {
            name: functools.partial(own.image, part[kept], placed) for name, part in self._parts.items()
        }

        def prescription() -> Any:
            image = own.image(self._parts[PRESCRIPTION][kept], placed)
            image.header["descrip"] = f"Gy. {NOTICE}. feglio is not a medical device"
            return image

        images |= {PRESCRIPTION: prescription} if PRESCRIPTION in images else {}
        if moved := self.displacements:
            images |= {
                map_name("displacement", day): functools.partial(moved.image, day, whole, own) for day in moved.pushes
            }
        # The risk and the chances go on over the whole head. NIfTI's first axis runs fastest, so theirs does too.
        head = overlap(whole, self.study.frame.grid(self.study.whole_brain.medium.box))
        images["risk"] = lambda: own.image(self.risk.on(whole.part(head).transposed()).T, head)

        def chance(kind: str, day: float) -> Any:
            part = placed if getattr(self.evolution, kind)[day].far is None else head
            return own.image(self.chance(kind, day, unnest_window(part, self._whole)), part)

        return images | {
            map_name(kind, day): functools.partial(chance, kind, day)
            for kind in ("chance_visible", "probability")
            for day in self.evolution.probability
        }

    def chance(self, kind: str, day: float, window: Window) -> Array:
        """Return a day's `chance_visible` or `probability` on any window of the scan's grid, with no other rank."""
        near, far = getattr(self.evolution, kind)[day]
        study, grid = self.study, self.study.output_scan.whole.part(window)
        if far is None:
            values, own = np.zeros(grid.shape, np.float32), self.from_mesh(near, day, ALONE)
        else:
            values = resample(study.frame.volume(study.whole_brain.medium.box, far), grid.transposed()).T
            own = self._from_cells(near, ALONE)
        if scans := [scan for scan in study.scans if scan.day <= day]:
            seen = self._seen[scans[-1].day]
            if kind == "probability":
                own[seen & ((self.concentration(day) > MARGIN_CUTOFF) | (scans[-1].day == day))] = 1
            elif scans[-1].day == day:
                own = seen.astype(np.float32)
        kept = _within(window, self._window)
        np.copyto(values[_within(self._window, window)], own[kept], where=self._meshed[kept])
        return values.clip(0, 1, out=values)

    def dicom_files(self, reference: "Reference") -> dict[str, bytes]:
        """Return the targets and any prescription on the last scan's own series, and in its own world."""
        from feglio.images.clinic.dose_writer import write_dose
        from feglio.images.clinic.structure_set_writer import write_structure_set

        case, last, files = self.study.case, self.study.scans[-1], {}
        assert last.image is not None
        own = grid_of(Source("image", case.scan[case.scan_number(last.day) - 1].image))
        structures = {f"target_{name}": ("CTV", target) for name, target in self.targets.items()}
        structures["GTV"] = "GTV", self.margins.centre
        if dose := self.dosing.doses.get(PRESCRIPTION):
            files[DOSE] = write_dose(dose.moved(own.affine @ np.linalg.inv(last.image.grid.affine)), reference, NOTICE)
            for level in self.dosing.levels():
                structures[f"dose_{level:g}Gy"] = (
                    "DOSE_REGION",
                    fill_pinholes(dose.values >= level - 1e-3, self.grid.voxel_size),
                )
        for name, (kind, voxels) in structures.items():
            structures[name] = kind, (mask := resample(Volume(voxels, self.grid), last.image.grid) >= 0.5)
            if kind == "CTV" and last.image.grid.size(mask.sum()) < 0.95 * self.volume(voxels):
                self.study.log.warn(
                    "targets.dcm: the last scan's series does not hold the whole targets, and cuts them"
                )
        return files | {STRUCTURE_SET: write_structure_set(structures, own.affine, reference)}

    def _from_cells(self, cells: Array, comm: Sharing) -> Array:
        return resample(self.study.frame.volume(self.box, cells), self.grid, comm)

    def _span_needed(self) -> Window:
        """Return the scan's voxels, within its border or beyond, that hold the mesh and the uniform target."""
        study = self.study
        room = max(self.study.case.margins.width, CURVE_WIDTHS[-1]) + max(self.box.spacing)
        around = study.domain.part(study.domain.window(study.extent[0] - room, study.extent[1] + room))
        return span(
            study.output_scan.whole, np.concatenate([study.frame.grid(box).corners() for box in (self.box, around)])
        )

    def _whole_span(self) -> Window:
        first = self.study.output_scan
        own = tuple(slice(0, n) for n in first.whole.shape)

        def beyond(voxels: Array) -> bool:
            return bool(voxels.sum() > voxels[_within(own, self._window)].sum())

        cells = (part > MARGIN_CUTOFF for name, part in self._parts.items() if name.startswith("concentration"))
        doses = [self._parts[PRESCRIPTION] > 0] if PRESCRIPTION in self._parts else []
        if not any(map(beyond, (*self.targets.values(), *cells, *doses))):
            near = (each.near for each in self.evolution.probability.values())
            chances = (self._from_cells(cells, self.study.comm) > NOTABLE_CHANCE for cells in near)
            if _within(own, self._window) != _within(self._window, self._window) and any(map(beyond, chances)):
                self.study.log.note(
                    f"{first.source.key}: its border cuts the fringe of a probability map, but no margin"
                )
            return own
        whole = tuple(slice(min(a.start, b.start), max(a.stop, b.stop)) for a, b in zip(own, self._window))
        shape = " x ".join(map(str, first.whole.part(whole).shape))
        self.study.log.note(
            f"{first.source.key}: its border would cut the maps, so their grid is extended to {shape} voxels"
        )
        return whole

    def _warn_of_cut_targets(self) -> None:
        study, frame = self.study, self.study.frame
        for name, target in self.targets.items():
            rows = np.nonzero(target.any(axis=2))
            ends = (target[rows].argmax(axis=1), target.shape[2] - 1 - target[rows][:, ::-1].argmax(axis=1))
            voxels = np.concatenate([np.column_stack([*rows, end]) for end in ends])
            low, high = frame.bounds(nib.affines.apply_affine(self.grid.affine, voxels))
            slack = 0.9 * np.maximum(frame.voxel_size[: frame.dimension], self.box.spacing)

            def touches(
                walls: tuple[Array, Array], low: Array = low, high: Array = high, slack: Array = slack
            ) -> Array:
                return np.array([low < walls[0] + slack, high > walls[1] - slack])

            if touches(study.field_of_view).any():
                study.log.warn("the border of the anatomy's image cuts the targets; give a wider image")
            made_by_box = ~np.isclose(self.box.bounds(), study.domain.bounds())
            if name != "uniform" and study.case.mesh.box and (touches(self.box.bounds()) & made_by_box).any():
                study.log.warn(
                    "the model's targets reach the wall of mesh.box, beyond which it knows no cells; "
                    "widen or remove mesh.box"
                )


def _radiosensitivity(study: Study, evolution: Evolution) -> float:
    """Return the given or fitted alpha in 1/Gy, that of the course, or else a typical one."""
    if evolution.prognosis:
        return float(np.median(evolution.prognosis.posterior.trait(RADIOSENSITIVITY)))
    return evolution.rates.get(RADIOSENSITIVITY, study.case.model.radiosensitivity or RANGES[RADIOSENSITIVITY].typical)


def _within(window: Window, other: Window) -> Window:
    """Return the part of `window` that lies in `other`, counted from the start of `other`."""
    return tuple(
        slice(max(a.start, b.start) - b.start, max(min(a.stop, b.stop) - b.start, 0)) for a, b in zip(window, other)
    )
