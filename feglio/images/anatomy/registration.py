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

from feglio.arrays import Array
from feglio.images.anatomy.head import VOXEL, Head, as_itk, atlas_head
from feglio.pde.model.nearness import widen
from feglio.runtime.threads import map_in_threads

# Of `agreement`, between those of right poses and of wrong ones that demos/heads.py prints.
FAILED, POOR = 0.15, 0.25
SURE = 0.4  # a head is nearly symmetric, so that a wrong pose can agree poorly and not fail
MOST_STRETCH = 1.35  # of the atlas along any axis: a child's brain is within it
ATLAS_SCALE = 0.93  # ICBM152 is larger than most brains
RIM = 6.0  # mm around a brain, which are dark in every contrast, with a skull or without
SAMPLES, BINS = 20_000, 32  # about twenty voxels for each pair of bins
PROBES, PROBE_BINS = 1000, 8  # of the search for a start
STRIDE, TURN = 8.0, 15.0  # its steps, in mm and degrees
STARTS, MOST_RESTARTS = 4, 3  # a head is nearly symmetric about two planes
SETTLED = 0.5  # mm by which the corners of the image move
LEVER = 45.0  # mm: how far a typical point of a brain lies from an axis through its middle
NUDGE = 6.0  # mm: about half a gyrus


@dataclass(frozen=True)
class Registered:
    """A registration's result is a `transform`, with the `agreement` that it reaches."""

    transform: Array
    agreement: float

    @property
    def has_failed(self) -> bool:
        stretches = np.linalg.svd(self.transform[:3, :3], compute_uv=False)
        return self.agreement < FAILED or bool(np.abs(np.log(stretches)).max() > np.log(MOST_STRETCH))

    @property
    def degrees(self) -> float:
        """Return the angle of the nearest rotation."""
        left, _, right = np.linalg.svd(self.transform[:3, :3])
        return float(np.degrees(Rotation.from_matrix(left @ right).magnitude()))


def register_heads(moved: Head, onto: Head) -> Registered:
    """Register one head rigidly onto another.

    The result is never worse than the heads as they lie. They are compared within the smaller cranium, which may be a
    brain.
    """
    if onto.cranium.sum() * onto.grid.voxel_volume < moved.cranium.sum() * moved.grid.voxel_volume:
        back = _Pair(onto, moved, affine=False).solved()
        return Registered(np.linalg.inv(back.transform), back.agreement)
    return _Pair(moved, onto, affine=False).solved()


def place_atlas(head: Head) -> Registered:
    """Register the atlas affinely onto a head.

    They are compared within the atlas's brain, so that no scalp, neck or missing face misleads.
    """
    return _Pair(atlas_head(), head, affine=True).solved()


def agreement(own: Head, other: Head, transform: Array) -> float:
    """Return the share of the two images' mutual information that a nudge of 6 mm loses, away from tumour and surfaces.

    Gyri and ventricles that lie on each other lose much of it. Two heads that merely overlap lose none.
    """
    points = own.points(own.cranium & own.healthy & (own.depth > 2 * NUDGE))
    points = points[:: len(points) // (3 * SAMPLES) + 1]
    there = nib.affines.apply_affine(transform, points)
    shared = _values(other, there, other.healthy & (other.depth > NUDGE)) > 0.5
    if shared.sum() < max(1000, 0.15 * len(points)):
        return 0.0
    mine = _values(own, points[shared], own.volume.values)
    nudges = NUDGE * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])
    theirs = (_values(other, there[shared] + nudge, other.volume.values) for nudge in nudges)
    here, *nudged = _information(np.array([np.histogram2d(mine, each, BINS // 2)[0] for each in theirs]))
    return max(float((here - np.mean(nudged)) / (here + 0.02)), 0)  # chance alone gives a little information


class _Pair:
    """A pair compares two heads: the `own` one is sampled, and looked up in the `other`."""

    def __init__(self, own: Head, other: Head, *, affine: bool) -> None:
        self._own, self._other, self._affine = own, other, affine
        self._region = own.cranium & own.healthy
        self._with_rim = widen(own.cranium, own.grid.voxel_size, RIM) & own.healthy
        self._images = {shrink: [_shrink_image(head, shrink) for head in (own, other)] for shrink in (3, 2, 1)}

    def solved(self) -> Registered:
        """Register the pair from a head's usual poses, and failing those from any pose."""
        tilts = [TURN * np.arange(-most, most + 1) for most in (4, 2, 2)]
        found = self._from(Rotation.from_euler("xyz", list(itertools.product(*tilts)), degrees=True))
        if found.has_failed or found.agreement < (POOR if self._affine else SURE):
            leanings = [(0, 0, 0), *(20 * np.vstack([np.eye(3), -np.eye(3)])), *itertools.product((-25, 25), repeat=3)]
            leaning = Rotation.from_euler("xyz", leanings, degrees=True)
            any_way = Rotation.concatenate([side * leaning for side in Rotation.create_group("O")])
            found = max(found, self._from(any_way), key=_merit)
        return max(found, self._judged(np.eye(4)), key=_merit)

    def _from(self, turns: Rotation) -> Registered:
        """A few starts are improved on coarse voxels, and the one that then agrees best goes on."""

        starts = self._starts(turns)
        if _values(self._other, self._own.middle[None], self._other.inside)[0] > 0.5:
            starts.append(np.eye(4))
        coarse = map_in_threads(lambda start: self._judged(self._improved(start, 3, self._with_rim, False)), starts)
        best = max(coarse, key=_merit).transform
        # The dark rim finds a brain's size, but can draw its surface to the skull. Either way may end better.
        regions = [self._region, *[self._with_rim] * self._affine]
        return max(map_in_threads(lambda region: self._finely(best, region), regions), key=_merit)

    def _finely(self, transform: Array, first_region: Array) -> Registered:
        transform = self._improved(transform, 2, first_region, self._affine)
        for _ in range(MOST_RESTARTS):  # its steps shrink at each turn of a noisy gradient, and may end too soon
            before, transform = transform, self._improved(transform, 1, self._region, self._affine)
            if np.abs(nib.affines.apply_affine(transform - before, self._own.grid.corners())).mean() < SETTLED:
                break
        return self._judged(np.round(transform, 6) + 0.0)

    def _judged(self, transform: Array) -> Registered:
        return Registered(transform, agreement(self._own, self._other, transform))

    def _starts(self, turns: Rotation) -> list[Array]:
        """Return the best few of a lattice of poses about one middle on the other.

        A gradient alone would lose its way.
        """
        own, other = self._own, self._other
        chosen = np.random.default_rng(0).choice(int(self._with_rim.sum()), PROBES)
        points, shares = own.points(self._with_rim)[chosen] - own.middle, np.linspace(0, 1, PROBE_BINS + 1)[1:-1]
        mine, theirs = own.blurred(3)[self._with_rim][chosen], other.blurred(3)
        theirs = np.digitize(theirs, np.quantile(theirs[widen(other.cranium, other.grid.voxel_size, RIM)], shares))
        theirs = np.pad(theirs.astype(np.uint8, "C"), 1, constant_values=PROBE_BINS)  # a bin for what no image shows
        shifts = other.middle + STRIDE * np.array(list(itertools.product(range(-2, 3), range(-3, 4), range(-4, 5))))
        to_index = np.linalg.inv(other.grid.affine)
        moves = np.rint(nib.affines.apply_affine(to_index, shifts) + 1).astype(np.int32).T[:, :, None]
        size = PROBE_BINS * (PROBE_BINS + 1)
        bins = np.digitize(mine, np.quantile(mine, shares)) * (PROBE_BINS + 1) + size * np.arange(len(shifts))[:, None]

        def best(matrix: Array) -> tuple[float, Array]:
            index = np.zeros(bins.shape, np.int32)
            for row, move, length in zip(to_index[:3, :3] @ matrix, moves, theirs.shape):
                index *= length
                index += (np.rint(points @ row).astype(np.int32) + move).clip(0, length - 1)
            found = theirs.take(index)
            counts = np.bincount((bins + found).ravel(), minlength=size * len(shifts))
            seen = counts.reshape(len(shifts), PROBE_BINS, -1)[:, :, :-1] + 1e-3
            information = _information(seen) * seen.sum(axis=(1, 2))
            return information.max(), nib.affines.from_matvec(
                matrix, shifts[information.argmax()] - matrix @ own.middle
            )

        ranked = sorted(
            map_in_threads(best, list(turns.as_matrix() * (ATLAS_SCALE if self._affine else 1))),
            key=lambda each: -each[0],
        )
        return [transform for _, transform in ranked[:STARTS]]

    def _improved(self, start: Array, shrink: int, region: Array, affine: bool) -> Array:
        """Return the nearest optimum, on voxels so many times as wide.

        Unless `affine`, the start is only turned and moved.
        """
        own, other, (fixed, moving) = self._own, self._other, self._images[shrink]
        start_in_levers = _in_levers(other) @ start @ np.linalg.inv(_in_levers(own))
        change = sitk.AffineTransform(3) if affine else sitk.Euler3DTransform()
        method = sitk.ImageRegistrationMethod()
        method.SetNumberOfThreads(1)
        method.SetNumberOfWorkUnits(1)
        method.SetMetricAsMattesMutualInformation(BINS // min(shrink, 2))
        method.SetMetricFixedMask(_as_itk(region.astype("u1"), own))
        method.SetMetricMovingMask(_as_itk(other.healthy.astype("u1"), other))
        method.SetMetricSamplingStrategy(method.RANDOM)
        method.SetMetricSamplingPercentage(min(SAMPLES / shrink**1.5 / region.mean() / fixed.GetNumberOfPixels(), 1), 1)
        method.MetricUseFixedImageGradientFilterOff()
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(shrink / LEVER, 0.02 * shrink**2 / LEVER, 100, 0.7, 1e-12)
        method.SetMovingInitialTransform(
            sitk.AffineTransform(start_in_levers[:3, :3].ravel().tolist(), start_in_levers[:3, 3].tolist())
        )
        method.SetInitialTransform(change, inPlace=True)
        try:
            method.Execute(fixed, moving)
        except RuntimeError:  # from this start the two do not overlap
            return start
        matrix = nib.affines.from_matvec(np.reshape(change.GetMatrix(), (3, 3)), change.GetTranslation())
        return np.linalg.inv(_in_levers(other)) @ start_in_levers @ matrix @ _in_levers(own)


def _in_levers(head: Head) -> Array:
    """Return the transform to a world about the head's middle, in which a unit of turn and of shift move the brain
    alike.
    """
    return nib.affines.from_matvec(np.eye(3) / LEVER, -head.middle / LEVER)


def _as_itk(values: Array, head: Head) -> Any:
    return as_itk(values, head.grid.moved(_in_levers(head)))


def _merit(found: Registered) -> tuple[bool, float]:
    return not found.has_failed, found.agreement


def _shrink_image(head: Head, shrink: int) -> Any:
    image = _as_itk(head.blurred((shrink - 1) * 0.6 * VOXEL), head)
    return sitk.Shrink(image, np.maximum(shrink * VOXEL / head.grid.voxel_size + 0.3, 1).astype(int).tolist())


def _values(head: Head, points: Array, field: Array) -> Array:
    index = nib.affines.apply_affine(np.linalg.inv(head.grid.affine), points)
    return scipy.ndimage.map_coordinates(field.astype(np.float32, copy=False), index.T, order=1)


def _information(counts: Array) -> Array:
    """Return the mutual information of each joint histogram in a stack."""
    joint = counts / counts.sum(axis=(1, 2), keepdims=True)
    apart = joint.sum(axis=2, keepdims=True) * joint.sum(axis=1, keepdims=True)
    return scipy.special.rel_entr(joint, apart).sum(axis=(1, 2))
