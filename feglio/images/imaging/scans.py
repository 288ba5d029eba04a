"""A tumour scan of any kind: levels that were reached, and values that were measured."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from feglio.arrays import Array, Window, bounding_window, ratio
from feglio.errors import InputError
from feglio.images.imaging.frame import Frame
from feglio.images.imaging.log import Log
from feglio.images.imaging.masks import read_mask_on
from feglio.images.imaging.resample import resample, share_within
from feglio.images.imaging.volume import Grid, Source, Volume, read
from feglio.pde.model.box import Box
from feglio.pde.model.observation import Observation
from feglio.pde.model.rates import FLAIR_LEVEL, MARGIN_CUTOFF
from feglio.pde.model.size import radius_of
from feglio.runtime.ranks import ALONE
from feglio.runtime.slabs import Sharing, by_slabs

CONTRADICTION = 0.4  # of concentration: more than the steepest front gains within a voxel


@dataclass(frozen=True)
class Scan:
    """A scan is an `Observation` that is still on the voxels of its own image.

    Its arrays lie on `grid`, which may be only a part of the `whole` image. The rest was seen to hold no tumour.
    """

    source: Source
    day: float
    whole: Grid
    grid: Grid
    levels: dict[float, Array]
    known: Array
    values: Array | None = None
    measured: Array | None = None
    censored: bool = False
    drawn: bool = False
    necrosis: Array | np.bool_ = np.False_
    uptake: Array | None = None
    image: Volume | None = None
    """That date's MRI, on a grid of its own."""

    @property
    def visible(self) -> Array:
        """Return the tumour from the lowest level up."""
        return self.levels[min(self.levels)]

    @property
    def core(self) -> Array:
        """Return the tumour from the highest level up. With one level there is none."""
        return self.levels[max(self.levels)] & (len(self.levels) > 1)

    @property
    def lesion(self) -> Array:
        """Return the visible tumour together with any cavity."""
        return self.visible | ~self.known

    def cellular_core(self) -> Array:
        """Return the highest level, less any necrosis."""
        return self.levels[max(self.levels)] & ~self.necrosis

    @functools.cached_property
    def window(self) -> Window:
        """Return the voxels around the visible tumour, which there must be."""
        return bounding_window(self.visible)

    def corners(self) -> Array:
        """Return the world corners of a box around the visible tumour, and any fainter one that was measured."""
        present = self.visible if self.values is None else self.visible | (self.values > MARGIN_CUTOFF)
        return self.grid.part(bounding_window(present)).corners() if present.any() else np.zeros((0, 3))

    def size(self) -> float:
        """Return the visible volume in mm3, or the area in mm2 for a single slice."""
        return np.count_nonzero(self.visible) * self.grid.voxel_volume

    def radius(self) -> float:
        """Return the radius of a ball of the visible volume, in mm."""
        return radius_of(self.visible, self.grid.voxel_volume, self.grid.dimension)

    def moved(self, transform: Array | None) -> "Scan":
        """Return the scan and its image, moved into the first scan's world."""
        whole, grid = self.whole.moved(transform), self.grid.moved(transform)
        return replace(self, whole=whole, grid=grid, image=self.image and self.image.moved(transform))

    def without(self, voxels: Array) -> "Scan":
        """Return the scan as if nothing had been seen there."""
        if not voxels.any():
            return self
        levels = {level: reached & ~voxels for level, reached in self.levels.items()}
        if self.values is None or self.measured is None or self.measured.all():
            return replace(self, levels=levels)
        return replace(self, levels=levels, values=self.values * ~voxels, measured=self.measured & ~voxels)

    @functools.cached_property
    def _is_cropped_to_the_tumour(self) -> bool:
        """Tell whether the image was cropped to the tumour, so that what lies beyond its border was seen to be none."""
        if not (self.drawn and self.visible.any()):
            return False
        window = bounding_window(self.lesion, 2)
        spans = [cut == slice(0, n) for cut, n in zip(window, self.grid.shape)]
        if not any(spans):
            return False
        sections = [self.visible.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
        voxels = math.prod(self.whole.shape)
        cut_through = any(
            n > 1 and max(sizes[[0, -1]]) > voxels / n / 2 for sizes, n in zip(sections, self.whole.shape)
        )
        # A DICOM SEG leaves out its empty slices, and so ends with the tumour's own caps.
        capped = any(0 < min(sizes[[0, -1]]) <= max(sizes[[0, -1]]) < 0.6 * sizes.max() for sizes in sections)
        return not cut_through and (all(spans) or capped)

    def known_on(self, grid: Grid) -> Array:
        """Return the share of each voxel of another grid that the scan speaks of."""
        seen = np.ones(grid.shape, np.float32) if self._is_cropped_to_the_tumour else share_within(self.whole, grid)
        return seen if self.known.all() else np.maximum(seen - resample(Volume(~self.known, self.grid), grid), 0)

    def observation(self, frame: Frame, box: Box, comm: Sharing = ALONE) -> Observation:
        """Return the scan on a box's cells, where each level becomes the share of a cell's
        known part that reaches it.
        """

        def onto(values: Array) -> Array:
            return frame.onto(box, Volume(values, self.grid), comm)

        known = self.known_on(frame.grid(box)).reshape(box.shape)
        levels = {level: by_slabs(ratio, onto(reached), known) for level, reached in self.levels.items()}
        values = None
        if self.values is not None and self.measured is not None:
            share = onto(self.measured)
            values = np.where(
                share > 0.999 * np.maximum(known, 0.5), ratio(onto(self.values), share), np.float32("nan")
            )
        uptake = None
        if self.uptake is not None:
            share = onto(np.isfinite(self.uptake))
            uptake = np.where(share > 0.5, ratio(onto(np.nan_to_num(self.uptake)), share), np.float32("nan"))
        return Observation(
            self.day, levels, known > 0.5, values, self.censored, self.drawn, uptake, not self.known.all()
        )


def read_concentration(source: Source, day: float, threshold: float | None, mask: Source | None, log: Log) -> Scan:
    """Read a map of concentrations as a scan.

    Its values count within a `mask`, or else from the `threshold` up, or else everywhere.
    """
    volume = read(source, log)
    values, grid = volume.values, volume.grid
    if values.max() > 2 or values.min() < -1:
        raise InputError(
            f"{source}: values from {values.min():.4g} to {values.max():.4g} are no concentrations; scale them to 0-1, "
            "or give a label map as a segmentation"
        )
    everywhere = np.ones(values.shape, bool)
    if mask is not None:
        seen = read_mask_on(grid, mask, log)
        return Scan(source, day, grid, grid, {threshold or FLAIR_LEVEL: seen}, everywhere, values * seen, seen)
    if not threshold:  # a full map: its outline only places the mesh and the margins
        level = min(FLAIR_LEVEL, max(float(values.max()) / 2, 1e-6))
        return Scan(source, day, grid, grid, {level: values >= level}, everywhere, values, everywhere, censored=True)
    seen = values >= np.float32(threshold)
    return Scan(source, day, grid, grid, {threshold: seen}, everywhere, values * seen, seen, censored=True)


def judge_values(scan: Scan, log: Log) -> None:
    """Warn where measured values say something else than the scan's own outline."""
    if scan.values is None or scan.measured is None or scan.censored or not scan.visible.any():
        return
    window = bounding_window(scan.visible, 1)
    visible = scan.visible[window]
    measured = scan.measured[window]
    values = scan.values[window]
    # In a large tumour much of the edge is a wall, where any value is right; its lower quartile lies on the front.
    rim = measured & visible & scipy.ndimage.binary_dilation(~visible & scan.known[window])
    level = min(scan.levels)
    if not scan.drawn and rim.any() and (edge := float(np.percentile(values[rim], 25))) > level + CONTRADICTION:
        log.warn(
            f"{scan.source}: its values are {edge:.2f} or more along an outline that stands for {level:g}, so the two "
            "contradict each other; raise threshold, or give adc with a segmentation, which reads it in the core alone"
        )
    level = max(level for level, reached in scan.levels.items() if reached[window][measured].all())
    if (typical := float(np.median(values[measured]))) < level - CONTRADICTION / 2:
        log.warn(
            f"{scan.source}: its values have a median of {typical:.2f} inside an outline that stands for {level:g} or "
            "more, so the two contradict each other; check their scale, or adc_min and adc_water"
        )
