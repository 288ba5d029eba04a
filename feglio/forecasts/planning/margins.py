"""A study's clinical target volumes on one grid, and the summary's `margins`.

    coverage = sum of c over the target's invisible part / sum of c over all invisible brain

c is the last scan's concentration: as fitted, or averaged over the infiltration length.
"""

from typing import Any

import nibabel as nib
import numpy as np

from feglio.arrays import Array
from feglio.cases.study.study import Study
from feglio.forecasts.planning.risk import Risk
from feglio.forecasts.planning.targets import Targets
from feglio.images.imaging.masks import find_touched_voxels, widen_mask
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Grid, Volume
from feglio.pde.model.rates import NINETY
from feglio.pde.model.uncertainty import STRETCHES
from feglio.runtime.threads import map_in_threads, run_in_two_threads


class Margins:
    """The `targets` by name, around the last scan's `concentration` on a `grid`.

    `anatomy` has the voxels' brain, parts and wall. `length` has the median infiltration length in mm and the standard
    deviation of its logarithm, or is None for given rates.
    """

    def __init__(
        self,
        study: Study,
        grid: Grid,
        concentration: Array,
        risk: Risk,
        length: tuple[float, float] | None,
        anatomy: tuple[Array, Array | None, Array],
    ) -> None:
        self._study, self._grid, self._risk, self._length = study, grid, risk, length
        last, wanted, (brain, parts, wall) = study.scans[-1], study.case.margins, anatomy
        cavity = study.cavity_on(grid) >= 0.5
        seen = self._on_grid(Volume(last.visible, last.grid))
        centre = self._on_grid(Volume(last.core, last.grid)) if wanted.around == "core" else seen
        if not (centre | cavity).any():  # the tumour has gone from sight, and comes back where it was
            centre = next(
                self._on_grid(Volume(each.visible, each.grid)) for each in study.scans[::-1] if each.visible.any()
            )
        self.seen, self.cavity, self.centre = seen, cavity, centre | cavity
        self.organs = {
            organ.name: find_touched_voxels(widen_mask(study.organs[organ.name], organ.margin or 0), grid)
            for organ in study.case.organ or ()
        }
        """The voxels that each organ or its margin touches."""
        spared = [self.organs[organ.name] for organ in study.case.organ or () if organ.spare]
        ranks = map_in_threads(
            lambda each: each.within_walls(grid, parts), [*dict.fromkeys((risk, risk.without_pull()))]
        )
        self._cutter = cutter = Targets(
            ranks[0],
            centre | cavity,
            seen | cavity,
            brain,
            np.any([np.zeros_like(seen), *spared], axis=0) & ~seen,
            grid.affine[:3, :3],
            wanted.barriers,
            wall,
            *ranks[1:],
        )
        self._tails = {"coverage": concentration}

        def rank() -> None:
            if length:
                self._tails["coverage_averaged"] = risk.invisible_cells(grid, length[0] * np.exp(length[1] * STRETCHES))
            _ = cutter.ranked

        uniform, _ = run_in_two_threads(lambda: cutter.uniform(wanted.width), rank)
        same_volume, covering = run_in_two_threads(
            lambda: cutter.of_volume(int(np.count_nonzero(uniform))),
            lambda: cutter.of_coverage(wanted.coverage, list(self._tails.values())),
        )
        self.targets = {"uniform": uniform, "same_volume": same_volume, "coverage": covering}
        if wanted.isoline:
            self.targets["isoline"] = cutter.of_isoline(concentration, wanted.isoline)

    @property
    def cells(self) -> Array:
        """Return the concentration, with its invisible part averaged over the infiltration length."""
        fitted = self._tails["coverage"]
        averaged = self._tails.get("coverage_averaged", fitted) * self._cutter.brain
        return np.where(self.seen, fitted, averaged) * ~self.cavity

    def summary(self) -> dict[str, Any]:
        """Return each target's volume, its coverage and its overlap with each organ, and the curve of other widths."""
        grid, tails = self._grid, dict(self._tails)
        if self._length:
            tails["coverage_low"] = self._risk.invisible_cells(
                grid, self._length[0] * np.exp([NINETY * self._length[1]])
            )
        rows: dict[str, Any] = {}
        for name, target in self.targets.items():
            rows[name] = {"volume": grid.size(np.count_nonzero(target))}
            rows[name] |= {key: self._cutter.coverage(target, cells) for key, cells in tails.items()}
            if self.organs:
                rows[name]["organs"] = {
                    organ: self._overlap(target, mask) for organ, mask in self._study.organs.items()
                }
        curve = {key: column.tolist() for key, column in self._cutter.curve(tails["coverage"]).items()}
        curve["volume"] = [grid.size(count) for count in curve.pop("voxels")]
        found: dict[str, Any] = {"day": self._study.scans[-1].day, "targets": rows, "curve": curve}
        if halving := self._cutter.halving_distance(tails["coverage"], min(self._study.scans[-1].levels)):
            found["halving_distance"] = halving
        for organ in self._study.case.organ or ():
            mask = self._study.organs[organ.name]
            row = {"volume": mask.grid.size(np.count_nonzero(mask.values)), "spare": organ.spare}
            found.setdefault("organs", {})[organ.name] = row
        return found

    def _overlap(self, target: Array, organ: Volume) -> float:
        """Return the size of the organ's own voxels whose centres lie in a target."""
        onto = np.linalg.solve(self._grid.affine, organ.grid.affine)
        index = np.rint(nib.affines.apply_affine(onto, np.argwhere(organ.values))).astype(int)
        return organ.grid.size(
            np.count_nonzero(target[tuple(index[((index >= 0) & (index < target.shape)).all(axis=1)].T)])
        )

    def _on_grid(self, mask: Volume) -> Array:
        return resample(mask, self._grid) >= 0.5
