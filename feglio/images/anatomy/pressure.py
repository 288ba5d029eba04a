"""The tumour's pressure, from how well the atlas that it pushes explains an MRI.

Over the deep brain outside the outline, a cubic in the pushed atlas's T1 explains a share R^2 of the MRI's variance,
whatever its contrast. With N independent patches the likelihood is (1 - R^2)^(-N / 2). The ventricles' own size is a
second unknown, which is integrated out, since large ventricles would otherwise pass for a lower pressure.
"""

import math
from dataclasses import dataclass

import nibabel as nib
import numpy as np
import scipy.interpolate
import scipy.ndimage

from feglio.arrays import Array, block_mean, ratio
from feglio.images.anatomy.head import merge_voxels
from feglio.images.imaging.frame import Frame
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import share_within
from feglio.images.imaging.tissue import atlas_file
from feglio.images.imaging.volume import Volume, read
from feglio.pde.mechanics.cranium import Cranium
from feglio.pde.mechanics.flow import at_points, flowed
from feglio.pde.model.nearness import widen
from feglio.pde.model.rates import NINETY

# In kPa. Twelve gliomas of 38 to 232 mL had from 0 to 6, about this median. The prior is exponential.
TYPICAL, HIGHEST = 2.0, 10.0
PRESSURES = HIGHEST * np.linspace(0, 1, 13) ** 1.5
VENTRICLE_SPREAD = 2.0  # mm by which a ventricle's wall differs between people: a factor of two in its volume
VENTRICLE_CHANGES = VENTRICLE_SPREAD * np.linspace(-2, 4, 10)
BIAS = 20.0  # mm: a coil's field varies over more than this
DEEP, RIM = 20.0, 4.0  # mm below the skull, where people's folds no longer differ, and around the outline
PATCH = 12.0  # mm over which two people's anatomies differ alike: about the width of a gyrus or a ventricle
MODEL_ERROR = 0.15  # of the pressure, for the cells' width, and of 1 kPa more, for the ventricles' shape
LEAST_AGREEMENT = 0.2  # a head's correlation with the atlas is twice that, and a misplaced one's half
MOST_POINTS = 20_000


@dataclass(frozen=True)
class Pressure:
    """A pressure in kPa, with its 90% interval."""

    value: float
    interval: tuple[float, float]
    from_prior: bool = False

    @classmethod
    def typical(cls) -> "Pressure":
        low, high = (-TYPICAL * math.log2(1 - share) for share in (0.05, 0.95))
        return cls(TYPICAL, (low, high), from_prior=True)


class Comparison:
    """This compares an MRI with the atlas, which `placement` carries into its world, under any `push` of 1 kPa."""

    def __init__(self, image: Volume, lesion: Array, cranium: Cranium, frame: Frame, placement: Array) -> None:
        self._cranium, fine = cranium, cranium.fine
        usable = ~widen(lesion > 0.1, fine.spacing, RIM) & (share_within(image.grid, frame.grid(fine)) > 0.99)
        values = frame.onto(fine, merge_voxels(image, 1.3))
        chosen = np.argwhere(usable & (cranium.depth > DEEP))
        self.patches = len(chosen) * fine.cell_volume / PATCH**3
        chosen = chosen[np.random.default_rng(0).permutation(len(chosen))[:MOST_POINTS]]
        lowest = min(float(values.min()), 0)  # as in a z-scored image
        seen = _without_bias(values - lowest, usable & (cranium.depth > 0), fine.spacing[0])[tuple(chosen.T)]
        seen = seen.clip(*np.percentile(seen, [0.5, 99])) if seen.size else seen  # vessels and fat are far brighter
        self._seen, self._points = seen - seen.sum() / max(seen.size, 1), fine.position(chosen)
        atlas = merge_voxels(read(atlas_file("t1"), Log()), 2)
        self._atlas = scipy.ndimage.gaussian_filter(_without_bias(atlas.values, atlas.values > 0, 2.0), 0.5)
        to_world = nib.affines.from_matvec(frame.axes, frame.origin)
        self._to_atlas = np.linalg.solve(placement @ atlas.grid.affine, to_world)

    def agreement(self, push: Array, pressure: float) -> float:
        """Return the correlation R with the atlas under that pressure."""
        return math.sqrt(self._explained(flowed(-pressure * push, self._cranium.box, self._points)))

    def fitted(self, push: Array) -> tuple[Pressure, float]:
        """Return the likeliest pressure with its interval, and the best correlation of all."""
        cranium, explained = self._cranium, []
        swelling = cranium.push_of(cranium.ventricles)
        swelling /= np.percentile(np.linalg.norm(swelling, axis=0)[np.abs(swelling).any(axis=0)], 99.5)
        points, reached = self._points, 0.0
        for pressure in PRESSURES:  # The flow under one pressure goes on from that under the last.
            points, reached = flowed((reached - pressure) * push, cranium.box, points), pressure
            wall = at_points(swelling, cranium.box, points)
            explained.append([self._explained(points - change * wall) for change in VENTRICLE_CHANGES])
        pressures, changes = (
            np.linspace(0, HIGHEST, 1001),
            np.linspace(VENTRICLE_CHANGES[0], VENTRICLE_CHANGES[-1], 101),
        )
        spline = scipy.interpolate.RectBivariateSpline(PRESSURES, VENTRICLE_CHANGES, explained)
        logs = -self.patches / 2 * np.log(np.maximum(1 - spline(pressures, changes), 0.01))
        logs -= (changes / VENTRICLE_SPREAD) ** 2 / 2 + math.log(2) * pressures[:, None] / TYPICAL
        density = np.exp(logs - logs.max()).sum(axis=1)
        shares = np.cumsum([0, *(density[1:] + density[:-1])])
        (low, high), mode = np.interp([0.05, 0.95], shares / shares[-1], pressures), float(pressures[density.argmax()])
        below, above = (math.hypot(end - mode, NINETY * MODEL_ERROR * (mode + 1)) for end in (low, high))
        return Pressure(mode, (max(mode - below, 0), mode + above)), math.sqrt(np.max(explained))

    def _explained(self, points: Array) -> float:
        index = nib.affines.apply_affine(self._to_atlas, points).T
        atlas = scipy.ndimage.map_coordinates(self._atlas, index, order=1, mode="nearest").astype(float) - 1
        powers = np.array([atlas, atlas * atlas, atlas * atlas * atlas])
        powers -= powers.mean(axis=1, keepdims=True)
        along = powers @ self._seen
        found = along @ np.linalg.pinv(powers @ powers.T) @ along
        return max(float(found / (self._seen @ self._seen + 1e-30)), 0)


def _without_bias(values: Array, brain: Array, width: float) -> Array:
    """Return the values over their smooth mean in the brain, on voxels of that width in mm."""
    total, weight = (block_mean(part.astype(np.float32), (4, 4, 4)) for part in (values * brain, brain))
    field = ratio(*(scipy.ndimage.gaussian_filter(part, BIAS / (4 * width)) for part in (total, weight)))
    field = scipy.ndimage.affine_transform(field, np.full(3, 0.25), -0.375, values.shape, order=1, mode="nearest")
    return ratio(values, field)
