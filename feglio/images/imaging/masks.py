"""Masks, and the shapes that they have: surfaces, islands and holes."""

import itertools
from collections.abc import Iterator

import nibabel as nib
import numpy as np
import scipy

from feglio.arrays import Array, bounding_window, unnest_window
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Grid, Source, Volume, read, whole_labels
from feglio.pde.model.nearness import widen

SPECK_WIDTH = 3.5  # mm: no reader outlines a smaller lesion
SPECK_GAP = 5.0  # mm: a nearer speck is the tumour's own ragged edge
SPECK_SHARE = 0.02  # of the largest part
MOST_NAMED = 5
RINGING = 0.3  # of a mask's value: splines undershoot by less, and a network's logits by more


def read_mask(source: Source, log: Log) -> Volume:
    """Read a mask: every label but 0, or a blurred mask cut at a half."""
    volume = read(source, log)
    if (cut := unblur_mask(volume, source, log)) is not None:
        return Volume(cut, volume.grid)
    return Volume(whole_labels(volume, source)[0].values != 0, volume.grid)


def read_mask_on(grid: Grid, source: Source, log: Log) -> Array:
    """Read a mask from a file onto another grid."""
    return resample(read_mask(source, log), grid) >= 0.5


def unblur_mask(volume: Volume, source: Source, log: Log) -> Array | None:
    """Return the mask that these values are an interpolation of, or None if they are several labels."""
    values, counts = np.unique(volume.values[volume.values > 0], return_counts=True)
    if values.size < 2:
        return None
    peak = float(values[-1])
    whole = np.abs(values - np.rint(values)) < 0.05
    if whole.all():
        blurred = peak in (100, 255) and (values.size > 4 or counts[:-1].max() < counts[-1] / 4)
    else:  # a second label would keep many voxels at its own value
        plateaus = np.bincount(np.rint(values[whole]).astype(int), counts[whole], minlength=1)[1:]
        blurred = peak < 1.3 or int((plateaus > 0.03 * counts.sum()).sum()) == 1 == int(
            plateaus.argmax() + 1 > 0.75 * peak
        )
    if not blurred or volume.values.min() < -RINGING * max(peak, 1):
        return None
    cut = f"half its peak of {peak:.3g}" if peak >= 1 else "a half"
    log.note(f"{source.key}: a mask with interpolated edges or probabilities, cut at {cut}")
    return cut_at_half(volume.values, source, log)


def cut_at_half(values: Array, source: Source, log: Log) -> Array:
    """Return where a mask or a probability reaches half of certainty, which is 1, or the peak of a larger scale."""
    if 0 < (peak := float(values.max())) < 0.5:
        log.warn(
            f"{source}: its probabilities peak at {peak:.2g}, under a half, so it marks nothing; "
            "if it should, give a mask that is cut at a threshold of your own"
        )
    return values >= max(peak, 1) / 2


def judge_inversion(mask: Array, source: Source, log: Log) -> None:
    """Object to a mask that holds every corner of its image and most of the rest, but not all."""
    if mask[np.ix_(*[[0, -1]] * mask.ndim)].all() and 0.5 < mask.mean() < 1:
        log.object(
            f"{source}: marks the background, so it looks inverted; give the mask or channel of the thing itself"
        )


def find_holes(mask: Array) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """Return each region that a mask encloses: a window around it, and the region within that."""
    window = bounding_window(mask, 1)
    part = mask[window]
    gaps, _ = scipy.ndimage.label(~part)
    for number, cuts in enumerate(scipy.ndimage.find_objects(gaps), start=1):
        if any(whole > 1 and (cut.start == 0 or cut.stop == n) for cut, n, whole in zip(cuts, part.shape, mask.shape)):
            continue
        near = tuple(slice(max(cut.start - 1, 0), min(cut.stop + 1, n)) for cut, n in zip(cuts, part.shape))
        yield unnest_window(near, window), gaps[near] == number


def find_specks(visible: Array, grid: Grid, source: Source, log: Log, *, keep: bool) -> Array:
    """Name the tumour's islands, and give those that are to be dropped: the tiny ones that lie far from the rest."""
    dropped = np.zeros(visible.shape, bool)
    if not visible.any():
        return dropped
    window = bounding_window(visible)
    parts, count = scipy.ndimage.label(visible[window], np.ones((3, 3, 3)))
    if count == 1:
        return dropped
    numbers = np.arange(1, count + 1)
    voxels = np.bincount(parts.ravel())[1:]
    ball = np.pi / (6 if grid.dimension == 3 else 4) * SPECK_WIDTH**grid.dimension
    specks = (voxels <= max(ball / grid.voxel_volume, 1)) & (voxels < SPECK_SHARE * voxels.max())
    solid = np.isin(parts, numbers[~specks])
    ragged = np.zeros(count, bool)
    if specks.any():
        ragged[parts[widen(solid, grid.voxel_size, SPECK_GAP) & (parts > 0) & ~solid] - 1] = True
    specks &= ~ragged

    def described(chosen: Array) -> str:
        largest = chosen[np.argsort(-voxels[chosen - 1], kind="stable")][:MOST_NAMED]
        centres = nib.affines.apply_affine(
            grid.part(window).affine, [np.argwhere(parts == n).mean(axis=0) for n in largest]
        )
        names = [
            f"{grid.describe_size(voxels[n - 1])} at ({x:.0f}, {y:.0f}, {z:.0f})"
            for n, (x, y, z) in zip(largest, centres)
        ]
        return ", ".join(names) + (f" and {len(chosen) - MOST_NAMED} more" if len(chosen) > MOST_NAMED else "")

    islands = numbers[~ragged & (keep | ~specks) & (numbers != voxels.argmax() + 1)]
    if islands.size:
        log.note(f"{source.key}: besides its largest part, the tumour has islands of {described(islands)}")
    if specks.any() and not keep:
        log.note(f"{source.key}: dropped stray specks of {described(numbers[specks])}; keep_specks = true keeps them")
        dropped[window] = np.isin(parts, numbers[specks])
    return dropped


def find_touched_voxels(mask: Volume, grid: Grid) -> Array:
    """Return each voxel of another grid that a mask touches, however thin the mask is."""
    touched = resample(mask, grid) >= 0.5
    onto = np.linalg.solve(grid.affine, mask.grid.affine)
    centres = nib.affines.apply_affine(onto, np.argwhere(mask.values))
    for corner in itertools.product((-0.45, 0.45), repeat=3):
        index = np.rint(centres + onto[:3, :3] @ corner).astype(int)
        touched[tuple(index[((index >= 0) & (index < grid.shape)).all(axis=1)].T)] = True
    return touched


def widen_mask(mask: Volume, distance: float) -> Volume:
    """Return a mask with all that lies within so many mm of it, on a grid that has room for that."""
    room = np.ceil(distance / mask.grid.voxel_size).astype(int) * (np.array(mask.grid.shape) > 1)
    grid = mask.grid.part(tuple(slice(-more, n + more) for more, n in zip(room, mask.grid.shape)))
    return Volume(widen(np.pad(mask.values, [(more, more) for more in room]), grid.voxel_size, distance), grid)
