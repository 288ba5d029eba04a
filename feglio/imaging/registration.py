"""Register one head to another by Mattes' mutual information, with SimpleITK.

Every transform here is a 4 x 4 matrix that takes world points of the moved image, in mm of RAS, to those of the other.
One thread and a fixed seed make it the same on every run.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
import scipy.ndimage
import scipy.special
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from feglio.arrays import Array, block_mean, bounding_window
from feglio.imaging.resample import resample
from feglio.imaging.volume import Grid, Volume

VOXEL = 2.0  # mm: finer voxels are merged to about this
TUMOUR_RIM, HEAD_RIM = 5.0, 4.0  # mm left out around a tumour, and taken in around a head
CROWN = 140.0  # mm: the brain lies within this much of the top of a head, however much neck an image has
SKULL = 1.3  # a head is more than this many times as large as its brain
SAMPLES, BINS = 30_000, 32
PROBES, PROBE_BINS = 1500, 8  # of the search for a start
STRIDE, TURN = 8.0, 0.2  # its steps, in mm and radians
NUDGE = 6.0  # mm: about half a gyrus


@dataclass(frozen=True)
class Head:
    """An image on voxels of about 2 mm, with the voxels of the head or brain, and those that are free of tumour."""

    volume: Volume
    inside: Array
    healthy: Array

    @classmethod
    def of(cls, image: Volume, lesion: Volume | None = None) -> "Head":
        """The `lesion` and a rim around it take no part in any comparison."""
        factors = np.maximum(np.rint(VOXEL / image.grid.voxel_size), 1).astype(int)
        values = block_mean(image.values - np.percentile(image.values[::2, ::2, ::2], 2), factors.tolist())
        affine = image.grid.affine @ nib.affines.from_matvec(np.diag(1.0 * factors), (factors - 1) / 2)
        grid = Grid(affine, values.shape)
        top = np.percentile(values[values >= values.mean()], 99)
        inside = scipy.ndimage.binary_fill_holes(_grown(values > 0.1 * top, HEAD_RIM, grid))
        inside = ~_grown(~inside, HEAD_RIM, grid) if not inside.all() else inside
        healthy = ~_grown(resample(lesion, grid) > 0, TUMOUR_RIM, grid) if lesion else np.ones(grid.shape, bool)
        return cls(Volume(values.clip(0, top), grid), inside, healthy)

    @property
    def is_blank(self) -> bool:
        return bool((self.inside & self.healthy).sum() < 1000 or not np.ptp(self.volume.values))

    def points(self, voxels: Array) -> Array:
        """The world points of the marked voxels, one a row."""
        return nib.affines.apply_affine(self.volume.grid.affine, np.argwhere(voxels))

    def middle(self) -> Array:
        """That of the brain, roughly: the deepest part of the head below its crown."""
        points = self.points(self.inside)
        depth = scipy.ndimage.distance_transform_edt(np.pad(self.inside, 1), self.volume.grid.voxel_size)
        depth = depth[1:-1, 1:-1, 1:-1][self.inside] * (points[:, 2] > np.percentile(points[:, 2], 99.8) - CROWN)
        return points[depth > depth.max() / 2].mean(axis=0)

    def blurred(self, width: float) -> Array:
        """By a Gaussian of that deviation in mm."""
        return scipy.ndimage.gaussian_filter(self.volume.values.astype(np.float32), width / self.volume.grid.voxel_size)

    def as_itk(self, values: Array) -> Any:
        """ITK's world is taken as RAS here, which is all one to a registration."""
        grid = self.volume.grid
        image = sitk.GetImageFromArray(np.ascontiguousarray(values.T))
        image.SetSpacing(grid.voxel_size.tolist())
        image.SetOrigin(grid.affine[:3, 3].tolist())
        image.SetDirection((grid.affine[:3, :3] / grid.voxel_size).ravel().tolist())
        return image


def registered(moved: Head, onto: Head, *, affine: bool = False) -> Array:
    """Rigid, or `affine`. They are compared within the smaller head, so a skull on the other does no harm."""
    if not affine and _size(onto) < _size(moved):
        return np.linalg.inv(_from_smaller(onto, moved, affine))
    return _from_smaller(moved, onto, affine)


def agreement(moved: Head, onto: Head, transform: Array) -> float:
    """The share of the two images' mutual information that a nudge of 6 mm loses, away from tumour and surfaces.

    Gyri and ventricles that lie on each other lose much of it. Two heads that merely overlap lose none.
    """
    points = moved.points(~_grown(~moved.inside, 2 * NUDGE, moved.volume.grid) & moved.healthy)
    points = points[:: len(points) // (4 * SAMPLES) + 1]

    def values(head: Head, at: Array, field: Array) -> Array:
        index = nib.affines.apply_affine(np.linalg.inv(head.volume.grid.affine), at)
        return scipy.ndimage.map_coordinates(field.astype(np.float32), index.T, order=1)

    there = nib.affines.apply_affine(transform, points)
    shared = values(onto, there, ~_grown(~onto.inside, 2 * NUDGE, onto.volume.grid) & onto.healthy) > 0.5
    if shared.sum() < 1000:
        return 0.0
    own = values(moved, points[shared], moved.volume.values)
    nudges = NUDGE * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    others = (values(onto, there[shared] + nudge, onto.volume.values) for nudge in nudges)
    here, *nudged = _information(np.array([np.histogram2d(own, other, BINS // 2)[0] for other in others]))
    return max(float((here - np.mean(nudged)) / (here + 0.01)), 0)  # chance alone gives a little information


def turn_and_scales(transform: Array) -> tuple[float, Array]:
    """The angle in degrees of the nearest rotation, and the stretches."""
    left, scales, right = np.linalg.svd(transform[:3, :3])
    return float(np.degrees(Rotation.from_matrix(left @ right).magnitude())), scales


def _from_smaller(small: Head, large: Head, affine: bool) -> Array:
    """A few starts are tried on coarse voxels, and the best goes on."""
    # Against a head with a skull, the rim around a bare brain would draw that brain's surface to the scalp.
    alike = _size(large) < SKULL * _size(small)
    window = bounding_window(region := _grown(small.inside, HEAD_RIM, small.volume.grid) if alike else small.inside)
    cropped = Head(small.volume.part(window), region[window], small.healthy[window])
    pair = _Pair(cropped, large)
    tried = [(pair.improve(start, shrink=3), start) for start in _starts(cropped, large)]
    best = min(tried, key=lambda each: each[0])[1]
    if affine:
        best = sitk.AffineTransform(best.GetMatrix(), best.GetTranslation(), best.GetCenter())
    for shrink in (2, 1):
        pair.improve(best, shrink)
    matrix = np.reshape(best.GetMatrix(), (3, 3))
    return nib.affines.from_matvec(matrix, best.TransformPoint((0, 0, 0)))


def _starts(small: Head, large: Head) -> list[Any]:
    """One middle on the other, and the best few of a lattice about that. A gradient alone loses its way in a skull."""
    usable = small.inside & small.healthy
    chosen = np.random.default_rng(0).choice(int(usable.sum()), PROBES)
    centre = small.middle()
    offset = large.middle() - centre
    points = small.points(usable)[chosen] - centre
    own = small.blurred(3)[usable][chosen]
    other = large.blurred(3)
    shares = np.linspace(0, 1, PROBE_BINS + 1)[1:-1]
    own = np.digitize(own, np.quantile(own, shares))
    other = np.pad(np.digitize(other, np.quantile(other[large.inside], shares)).astype(np.uint8), 1)
    shifts = offset + STRIDE * np.array(list(itertools.product(range(-2, 3), range(-3, 4), range(-3, 4))))
    to_index = np.linalg.inv(large.volume.grid.affine)
    found = []
    moves = (shifts @ to_index[:3, :3].T).T.astype(np.float32)[:, :, None]
    bins = own * PROBE_BINS + PROBE_BINS**2 * np.arange(len(shifts))[:, None]
    for angles in itertools.product(TURN * np.arange(-2, 3), *[TURN * np.arange(-1, 2)] * 2):
        turn = sitk.Euler3DTransform(centre.tolist(), *angles)
        index = nib.affines.apply_affine(to_index, centre + points @ np.reshape(turn.GetMatrix(), (3, 3)).T) + 1.5
        cells = np.ravel_multi_index(
            tuple((index.T[:, None].astype(np.float32) + moves).astype(int)), other.shape, "clip"
        )
        counts = np.bincount((bins + other.ravel()[cells]).ravel(), minlength=len(shifts) * PROBE_BINS**2)
        information = _information(counts.reshape(-1, PROBE_BINS, PROBE_BINS))
        turn.SetTranslation(shifts[information.argmax()].tolist())
        found.append((information.max(), turn))
    plain = sitk.Euler3DTransform(centre.tolist(), 0, 0, 0, offset.tolist())
    return [plain, *(turn for _, turn in sorted(found, key=lambda each: -each[0])[:3])]


class _Pair:
    def __init__(self, fixed: Head, moving: Head) -> None:
        self._heads = fixed, moving
        self._masks = [
            fixed.as_itk((fixed.inside & fixed.healthy).astype("u1")),
            moving.as_itk(moving.healthy.astype("u1")),
        ]
        self._levels: dict[int, list[Any]] = {}

    def improve(self, transform: Any, shrink: int) -> float:
        """Move the transform to the nearest optimum on voxels so many times as wide, and give the metric there."""
        if shrink not in self._levels:
            self._levels[shrink] = [self._blurred(head, shrink) for head in self._heads]
        fixed, moving = self._levels[shrink]
        method = sitk.ImageRegistrationMethod()
        method.SetNumberOfThreads(1)
        method.SetNumberOfWorkUnits(1)
        method.SetMetricAsMattesMutualInformation(BINS)
        method.SetMetricFixedMask(self._masks[0])
        method.SetMetricMovingMask(self._masks[1])
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentage(min(2 * SAMPLES / shrink / fixed.GetNumberOfPixels(), 1), seed=1)
        method.MetricUseFixedImageGradientFilterOff()
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(shrink, 0.01 * shrink**2, 200, 0.75, 1e-9)
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetInitialTransform(transform, inPlace=True)
        try:
            method.Execute(fixed, moving)
        except RuntimeError:  # from this start the two do not overlap
            return 0.0
        return float(method.GetMetricValue())

    @staticmethod
    def _blurred(head: Head, shrink: int) -> Any:
        image = head.as_itk(head.blurred((shrink - 1) * 0.6 * VOXEL))
        return sitk.Shrink(
            image, np.maximum(shrink * VOXEL / head.volume.grid.voxel_size + 0.3, 1).astype(int).tolist()
        )


def _size(head: Head) -> float:
    return float(head.inside.sum() * head.volume.grid.voxel_volume)


def _grown(mask: Array, width: float, grid: Grid) -> Array:
    return scipy.ndimage.distance_transform_edt(~mask, grid.voxel_size) <= width if mask.any() else mask


def _information(counts: Array) -> Array:
    """The mutual information of each joint histogram in a stack."""
    joint = counts / counts.sum(axis=(1, 2), keepdims=True)
    apart = joint.sum(axis=2, keepdims=True) * joint.sum(axis=1, keepdims=True)
    return scipy.special.rel_entr(joint, apart).sum(axis=(1, 2))
