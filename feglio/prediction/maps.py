"""A course on the first scan's own grid: concentrations, margins, probabilities and target volumes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from feglio.arrays import Array, ratio
from feglio.case.study import Study
from feglio.imaging.resample import overlap, resample
from feglio.imaging.volume import Volume
from feglio.model.medium import is_brain
from feglio.prediction.course import Course
from feglio.prediction.summary import volume_of
from feglio.results.margins import Margins
from feglio.results.measures import invisible_margin
from feglio.results.result import map_name
from feglio.results.scene import Scene, tissue_picture

HEAD_CELLS = 1_500_000  # in the viewer's picture of the whole brain


class Maps:
    """Each map is kept on the part of the grid that the mesh covers, and made whole only when it is asked for."""

    def __init__(self, study: Study, course: Course) -> None:
        self.study, self.course = study, course
        self.box, self.whole = course.region.medium.box, study.scans[0].grid
        self.window = overlap(self.whole, study.frame.grid(self.box))
        self.grid = self.whole.part(self.window)
        seen = [resample(Volume(scan.visible, scan.grid), self.grid) >= 0.5 for scan in study.scans]
        self._tissue = resample(study.frame.volume(self.box, course.region.medium.brain), self.grid)
        brain = is_brain(resample(study.tissue.white, self.grid), resample(study.tissue.grey, self.grid))
        self._brain = (brain | np.any(seen, axis=0)) & (self._tissue > 0)

        observations = course.region.observations
        self.thresholds = {day: observations[-1].threshold for day in study.days}
        self.thresholds |= {observation.day: observation.threshold for observation in observations}
        self.chances: dict[float, Array] = {}
        self._parts: dict[str, Array] = {}
        for day, cells in course.concentration.items():
            self._parts[map_name("concentration", day)] = concentration = self._from_mesh(cells)
            self._parts[map_name("margin", day)] = invisible_margin(concentration, self.thresholds[day])
            if course.spread:
                self.chances[day] = course.spread.chance_of_margin(day, cells, self.box)
                self._parts[map_name("probability", day)] = self._from_mesh(self.chances[day])
        if course.patches is not None:
            self._parts["relative_proliferation"] = self._from_mesh(
                (1 + course.patches) * course.region.medium.brain, None
            )

        last = study.scans[-1]
        core = seen[-1] | (resample(Volume(~last.known, last.grid), self.grid) >= 0.5)
        margins = Margins(self._parts[map_name("concentration", last.day)], core, self._brain, self.grid.voxel_size)
        self._targets = margins.targets(study.case.margins.width, study.case.margins.coverage)
        self._parts |= {f"target_{name}": target for name, target in self._targets.items()}
        voxel = float(study.frame.voxel_size[: self.box.dimension].prod())
        table = {
            name: {"volume": volume_of(target, voxel, self.box.dimension), "coverage": margins.coverage(target)}
            for name, target in self._targets.items()
        }
        self.margins = {"day": last.day, "targets": table}

    def images(self) -> dict[str, Callable[[], Any]]:
        return {name: functools.partial(self.whole.image, part, self.window) for name, part in self._parts.items()}

    def scene(self) -> Scene:
        study, region, frame = self.study, self.course.region, self.study.frame
        head_box = study.domain.coarsened(int(np.ceil((study.domain.cells / HEAD_CELLS) ** (1 / self.box.dimension))))
        return Scene(
            self.box,
            tissue_picture(region.white, region.grey),
            head_box,
            tissue_picture(frame.onto(head_box, study.tissue.white), frame.onto(head_box, study.tissue.grey)),
            "".join("RAS"[axis] for axis in frame.nearest_axes),
            self.course.concentration,
            {observation.day: observation.visible for observation in region.observations},
            self.thresholds,
            self.chances,
            {name: frame.onto(self.box, Volume(target, self.grid)) for name, target in self._targets.items()},
        )

    def _from_mesh(self, cells: Array, highest: float | None = 1) -> Array:
        """The mean over the brain in each voxel, of a field that is 0 outside the brain."""
        values = ratio(resample(self.study.frame.volume(self.box, cells), self.grid), self._tissue)
        return values.clip(0, highest) * self._brain
