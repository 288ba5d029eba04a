"""The risk map: a logistic function of the signed distance, averaged over the tail's length and over shifts of tissue.

    risk = blur(mean over L of 1 / (1 + exp(d' / (RISK_LENGTHS L)))),    d' = d + w min(d_core - d, PULL) / 2

d is the signed distance from the last outline, and L the infiltration length, both in mm. An enhancing tumour returns
near its core or its cavity, which lie d_core away. The weight w rises from 0 to 1 with their volume. A focus with
neither keeps its own d.
"""

import copy
import functools

import numpy as np
import scipy.ndimage
import scipy.special

from feglio.arrays import Array, bounding_window, ratio
from feglio.forecasts.planning.distances import SignedDistances
from feglio.images.anatomy.parts import OPEN, PARTS, sample_parts
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Grid, Volume
from feglio.pde.model.front import TYPICAL_AGE, Front
from feglio.pde.model.nearness import widen
from feglio.pde.model.signed_distance import LONGEST_DISTANCE
from feglio.pde.model.size import ball_volume
from feglio.pde.model.uncertainty import MOVED, STRETCHES, average_over_shifts, fill_brain, length_spread
from feglio.runtime.parallel import map_over_ranks

RISK_LENGTHS = 3.0  # infiltration lengths from an outline to 1%: the odds of a recurrence fall by e over so many
PULL = 40.0  # mm of travel: tumour that lies farther from the core than any standard plan reaches is all alike
TO_THE_SKULL = 2.0  # mm by which a patient's brain may exceed the anatomy's. Beyond it there is no risk
SMALL_CORE = 3.5  # mm: the radius of a core with half of that pull, which is two wide cells
TABULATED = np.linspace(-100, LONGEST_DISTANCE, 2001)


class Risk:
    """The risk on the wide cells of the whole brain, from the last outline and that day's `distances`."""

    def __init__(self, distances: SignedDistances) -> None:
        self._study = study = distances.study
        self._site, self._length, self._level = study.whole_brain, distances.length, distances.level
        scan, box = study.scans[-1], self._site.medium.box
        terrain = distances.wide.terrain(distances.relative)
        self._brain = terrain.brain
        self._cavity = cavity = study.cavity_on(study.frame.grid(box)).reshape(box.shape)
        rim, core = scipy.ndimage.binary_dilation(cavity >= 0.5), study.share_on(box, scan.core, scan)
        seen = study.share_on(box, scan.visible, scan)
        sources = {"cells": seen, "outline": np.maximum(seen, rim)}
        if core.any() or rim.any():
            foci, _ = scipy.ndimage.label((seen > 0) | rim)
            apart = seen * ~np.isin(foci, foci[(core > 0) | rim])
            sources |= {"core": np.maximum(core, rim)} | ({"apart": apart} if apart.any() else {})

        def distance(name: str) -> Array:
            return distances.far if name == "cells" else terrain.distance_from(sources[name], LONGEST_DISTANCE)

        found = dict(zip(sources, map_over_ranks(study.comm, distance, list(sources))))
        # Cells that the tumour has left behind bring tissue nearer than the outline does.
        self._signed_distance = self._pulled = np.minimum(found["outline"], np.maximum(found["cells"], 0))
        if "core" in found:
            size = float(core.sum() + cavity.sum()) * box.cell_volume
            weight = size / (size + ball_volume(SMALL_CORE, box.dimension))
            pulled = self._signed_distance + weight / 2 * np.minimum(found["core"] - self._signed_distance, PULL)
            self._pulled = np.minimum(pulled, found.get("apart", np.inf))

    def without_pull(self) -> "Risk":
        """Return the risk with w = 0, which ranks as the invisible cells do."""
        if self._pulled is self._signed_distance:
            return self
        other = copy.copy(self)
        other._pulled = self._signed_distance
        for name in ("_unmoved", "_everywhere", "_by_part"):
            vars(other).pop(name, None)
        return other

    def on(self, grid: Grid) -> Array:
        """Return the risk in each voxel, from 0 to 1. Some risk lies past a wall, since tissue moves."""
        past_walls = MOVED * self._resampled(self._everywhere, grid) if self._site.parts is not None else 0
        risk = np.maximum(self.within_walls(grid), past_walls).clip(0, 1)
        return risk * (self._study.cavity_on(grid) < 0.5) if self._study.cavity else risk

    @property
    def on_wide_cells(self) -> Volume:
        """Return the risk on the wide cells, without the walls' detail. A picture needs no more."""
        return self._study.frame.volume(self._site.medium.box, self._everywhere.clip(0, 1) * (self._cavity < 0.5))

    def within_walls(self, grid: Grid, parts: Array | None = None) -> Array:
        """Return the risk as if no tissue moved across a wall. `parts` may give each voxel's part of the brain."""
        values = self._resampled(self._everywhere, grid)
        if self._study.parts:
            parts = sample_parts(self._study.parts, grid) if parts is None else parts
            for part, own in self._by_part.items():
                if (voxels := parts == part).any():
                    window = bounding_window(voxels)
                    np.copyto(values[window], self._resampled(own, grid.part(window)), where=voxels[window])
        return values

    def invisible_cells(self, grid: Grid, lengths: Array) -> Array:
        """Return the mean concentration in each voxel, over tails of these infiltration lengths in mm."""
        front = Front(self._level, TYPICAL_AGE)
        table = front.concentration(TABULATED.clip(0) / lengths[:, None]).mean(axis=0)
        cells = np.interp(self._signed_distance, TABULATED, table - table[-1]) * self._brain
        return ratio(self._resampled(cells, grid), self._resampled(self._brain, grid))

    @functools.cached_property
    def _unmoved(self) -> Array:
        # Two levels fix a length only as far as their concentrations are right, so the prior's whole spread stays.
        scales = RISK_LENGTHS * self._length * np.exp(length_spread(1) * STRETCHES)
        return np.interp(self._pulled, TABULATED, scipy.special.expit(-TABULATED / scales[:, None]).mean(axis=0))

    @functools.cached_property
    def _everywhere(self) -> Array:
        return self._moved(self._brain)

    @functools.cached_property
    def _by_part(self) -> dict[int, Array]:
        parts = self._site.parts
        return {part: self._moved(self._brain & ((parts == part) | (parts == OPEN))) for part in PARTS}

    @functools.cached_property
    def _room(self) -> Array:
        tissue, box = (self._site.medium.brain > 0) | self._site.wall, self._site.medium.box
        return widen(fill_brain(tissue, box), box.spacing, TO_THE_SKULL)

    def _moved(self, tissue: Array) -> Array:
        """Return the mean risk of whatever part of that tissue a shift brings to each cell."""
        box = self._site.medium.box
        return (
            average_over_shifts(self._unmoved * tissue, box)
            / np.maximum(average_over_shifts(tissue, box), np.float32(1e-3))
            * self._room
        )

    def _resampled(self, cells: Array, grid: Grid) -> Array:
        return resample(self._study.frame.volume(self._site.medium.box, cells), grid)
