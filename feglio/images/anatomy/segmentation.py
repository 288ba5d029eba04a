"""A patient's own brain, ventricles, and white and grey matter, from one MRI of any contrast.

The atlas is placed on the image and bent to it. It is then the prior of three classes of brightness, which expectation
and maximisation finds, as in Van Leemput et al. (1999). Under a lesion the bent atlas stands in.
"""

from dataclasses import dataclass

import nibabel as nib
import numpy as np
import scipy.ndimage
import scipy.special
import SimpleITK as sitk

from feglio.arrays import Array, block_mean, bounding_window, ratio, within
from feglio.images.anatomy import parts as parts_of
from feglio.images.anatomy.deformation import Deformation, deform_atlas
from feglio.images.anatomy.head import TUMOUR_RIM, as_itk, limit_itk_threads
from feglio.images.imaging.log import Log
from feglio.images.imaging.masks import find_holes
from feglio.images.imaging.resample import resample, share_within
from feglio.images.imaging.tissue import Tissue, atlas_file, read_atlas
from feglio.images.imaging.volume import Grid, Volume, read
from feglio.pde.model.nearness import measure_distance, widen
from feglio.runtime.threads import run_in_two_threads

WHITE, GREY, FLUID = range(3)
ROOM = 12.0  # mm around the placed atlas, within which the patient's brain lies
ROUNDS = 8  # of expectation and maximisation, which start close, from the bent atlas
DOUBT = 0.04  # of each class's prior, wherever in the brain: no bending matches every gyrus and horn
ODD = 0.03  # the prior of what is none of the three, such as a vessel or the dura
DISTINCT = 1.0  # deviations by which two classes must differ in brightness to be told apart
DEEP = 12.0  # mm below the surface, where any fluid is a ventricle
SULCUS = 2.0  # mm: half the width of a wide one
FARTHEST_UNLABELLED = 40  # mm from a lesion: beyond any margin
SEED_DEPTH = 5.0  # mm: the bent atlas's parts are trusted this far from each other


@dataclass(frozen=True)
class Brain:
    """A brain holds its tissue and its parts on one grid of 1 mm voxels."""

    tissue: Tissue
    parts: Volume
    tells_white_from_grey: bool
    seen: float
    """The share of the atlas's brain that the image holds."""
    unlabelled: float
    """So many mL beside the lesion look like fluid, and are kept as brain."""


@limit_itk_threads()
def segment_brain(image: Volume, lesion: Volume | None, placement: Array) -> Brain:
    """Find the white matter, the grey matter and the parts of the brain in an MRI.

    `placement` takes the atlas affinely into the image's world. The `lesion` is all tumour and cavities.
    """
    shares, grid = _resample_atlas(placement, image.grid)
    in_view = share_within(image.grid, grid) > 0.99
    sick = resample(lesion, grid) > 0.2 if lesion else np.zeros(grid.shape, bool)
    usable = in_view & ~widen(sick, grid.voxel_size, TUMOUR_RIM)
    values = _remove_bias(resample(image, grid), usable & (shares[WHITE] + shares[GREY] > 0.9), grid)

    bending = _bend_atlas(values, usable, shares, grid)
    placed, shares = shares, np.array([bending.carried(share, grid) for share in shares])

    classes, bent_parts = run_in_two_threads(
        lambda: _classify_tissue(values, usable, shares, grid), lambda: _bend_parts(bending, placement, grid)
    )
    found, distinct = classes
    # Beside a lesion, and with no contrast between them, the atlas divides the tissue into white and grey.
    whiteness = scipy.ndimage.gaussian_filter(
        ratio(shares[WHITE], shares[WHITE] + shares[GREY]), 0.5, output=np.float32
    )
    whiteness = np.where(usable & distinct, ratio(found[WHITE], found[WHITE] + found[GREY]), whiteness)
    brain = np.where(in_view & ~sick, found[WHITE] + found[GREY], shares[WHITE] + shares[GREY])
    brain *= _main_body(brain >= 0.5)
    unlabelled = _find_unlabelled_tumour(brain < 0.5, sick, placed, shares, grid)
    brain[unlabelled] = 1
    whiteness[unlabelled] = ratio(placed[WHITE], placed[WHITE] + placed[GREY])[unlabelled]
    white, grey = (np.clip(brain * share, 0, 1).astype(np.float32) for share in (whiteness, 1 - whiteness))
    return Brain(
        Tissue(Volume(white, grid), Volume(grey, grid)),
        Volume(_settle_parts(*bent_parts, white, grey), grid),
        distinct,
        float(in_view[shares.sum(axis=0) > 0.5].mean()),
        grid.size(np.count_nonzero(unlabelled & ~sick)),
    )


@limit_itk_threads()
def find_parts(painted: Volume, lesion: Volume, placement: Array) -> Volume:
    """Return the parts of a brain whose tissue is known, and is `painted` from 0 outside to 1 in white matter."""
    shares, grid = _resample_atlas(placement, painted.grid)
    values = resample(painted, grid)
    bending = _bend_atlas(values, ~widen(resample(lesion, grid) > 0.2, grid.voxel_size, TUMOUR_RIM), shares, grid)
    return Volume(_settle_parts(*_bend_parts(bending, placement, grid), values**3, np.zeros_like(values)), grid)


def _bend_atlas(values: Array, usable: Array, shares: Array, grid: Grid) -> Deformation:
    """Deform the atlas onto the image, on voxels of 2 mm."""
    coarse = Grid(grid.affine @ nib.affines.from_matvec(2.0 * np.eye(3), [0.5] * 3), tuple(n // 2 for n in grid.shape))
    values, usable, shares = (block_mean(each, (2, 2, 2)) for each in (values, usable, shares))
    return deform_atlas(values, usable > 0.99, shares, coarse)


def _resample_atlas(placement: Array, like: Grid) -> tuple[Array, Grid]:
    """Return the atlas's white matter, grey matter and fluid, on a grid along the image's own axes."""
    tissue, envelope = read_atlas(Log(), placement), read(atlas_file("t1"), Log()).moved(placement)
    inside = Volume(np.ascontiguousarray(envelope.values > 0), envelope.grid)
    for window, hole in list(find_holes(inside.values)):
        inside.values[window] |= hole
    origin = nib.affines.apply_affine(like.affine, np.zeros(3))
    along = (
        nib.affines.apply_affine(inside.grid.affine, np.argwhere(inside.values[::2, ::2, ::2]) * 2) - origin
    ) @ like.axes
    low = np.floor(along.min(axis=0) - ROOM)
    shape = 2 * np.ceil((along.max(axis=0) + ROOM - low) / 2).astype(int)
    grid = Grid(nib.affines.from_matvec(like.axes, origin + like.axes @ low), tuple(shape.tolist()))
    white, grey, whole = (resample(each, grid) for each in (tissue.white, tissue.grey, inside))
    white, grey = white * whole, grey * whole
    return np.array([white, grey, np.maximum(whole - white - grey, 0)]), grid


def _remove_bias(values: Array, tissue: Array, grid: Grid) -> Array:
    """Remove the bias field by N4 (Tustison et al., 2010) on voxels of 4 mm. The tissue's median becomes 1."""
    values = np.maximum(values - min(np.percentile(values[::4, ::4, ::4], 1), 0), 0)
    if not (tissue := tissue & (values > 0)).any():
        return values
    low, typical, high = np.percentile(values[tissue], [5, 50, 97])
    whole = as_itk(values / np.float32(typical), grid)
    mask = as_itk((tissue & (values >= low) & (values <= high)).astype(np.uint8), grid)
    correction = sitk.N4BiasFieldCorrectionImageFilter()
    correction.SetMaximumNumberOfIterations([30, 30, 30])
    correction.SetNumberOfWorkUnits(1)  # the same sums on every machine
    correction.Execute(*(sitk.Shrink(each, [4] * 3) for each in (whole, mask)))
    field = sitk.GetArrayFromImage(correction.GetLogBiasFieldAsImage(whole)).T
    values = values * np.exp(-np.clip(field, field[tissue].min() - 0.3, field[tissue].max() + 0.3))
    return (values / np.median(values[tissue])).astype(np.float32)


def _classify_tissue(values: Array, usable: Array, shares: Array, grid: Grid) -> tuple[Array, bool]:
    """Return the chance of each class in each voxel, and whether white matter and grey differ in brightness."""
    inside = shares.sum(axis=0) > 0.5
    where = widen(inside, grid.voxel_size, 1.5)
    prior = np.array([scipy.ndimage.gaussian_filter(share, 1.5, output=np.float32)[where] for share in shares])
    prior[FLUID] = np.maximum(1 - prior[WHITE] - prior[GREY], 0)
    depth = measure_distance(~inside, grid.voxel_size, DEEP)
    prior += DOUBT * np.clip(depth[where] / 5, 0, 1).astype(np.float32)
    smooth = scipy.ndimage.gaussian_filter(values, 0.6, output=np.float32)
    seen, healthy = smooth[where], usable[where]

    # Fluid is learnt in the ventricles alone, since at the surface it is mixed with skull and dura.
    sure = (
        np.array([shares[WHITE] > 0.8, shares[GREY] > 0.7, (shares[FLUID] > 0.7) & (depth > DEEP)])[:, where] & healthy
    )
    learning = np.array([healthy, healthy, healthy & (depth[where] > DEEP)])
    sample = 7 * np.argsort(seen[::7])  # Every seventh voxel is enough to learn from, and its centiles want it sorted.
    weights = sure[:, sample].astype(np.float32)
    sampled, sampled_prior, learning = seen[sample], prior[:, sample], learning[:, sample]
    for _ in range(ROUNDS):
        means, deviations = np.array([_centre_and_width(sampled, weight) for weight in weights]).T
        chances = sampled_prior * _likelihoods(sampled, means, deviations)
        odd = ODD / (4 * np.ptp(means) + 1e-3)
        weights = chances / (chances.sum(axis=0) + odd) * learning
    chances = prior * _likelihoods(seen, means, deviations)

    # What is none of them is left to the atlas deep in the brain, and is no brain near the skull or in a ventricle.
    by_the_atlas = np.array([share[where] for share in shares]) * ((depth[where] > 8) | (shares[WHITE][where] > 0.5))
    by_the_atlas[FLUID] = 1 - by_the_atlas[WHITE] - by_the_atlas[GREY]
    chances += odd * by_the_atlas
    found = np.zeros(shares.shape, np.float32)
    found[:, where] = chances / chances.sum(axis=0)
    return found, bool(abs(means[WHITE] - means[GREY]) > DISTINCT * np.sqrt(np.mean(deviations[:2] ** 2)))


def _centre_and_width(values: Array, weights: Array) -> tuple[float, float]:
    """Return the median, and the deviation of a normal distribution with these quartiles."""
    if not weights.any():
        return 0.0, 1.0
    low, median, high = np.quantile(values, [0.25, 0.5, 0.75], weights=weights.astype(float), method="inverted_cdf")
    return float(median), max(float(high - low) / 1.349, 0.02)


def _likelihoods(values: Array, means: Array, deviations: Array) -> Array:
    """Return each voxel's likelihood under each class.

    A voxel at the edge of fluid is a mixture, and counts for whichever it holds more of. So fluid reaches halfway to
    the nearer tissue and without end the other way, and that tissue reaches halfway back. The step between them is
    soft, so that where the atlas has no fluid, oedema is not taken for any.
    """
    nearer = int(np.abs(means[:2] - means[FLUID]).argmin())
    halfway = (means[nearer] + means[FLUID]) / 2
    away = (
        np.sign(means[FLUID] - means[nearer])
        * (values - np.float32(halfway))
        / np.float32(abs(means[FLUID] - halfway) / 3 + 1e-3)
    )
    scores = (values - means[:2, None].astype(np.float32)) / deviations[:2, None].astype(np.float32)
    tissue = np.exp(-0.5 * scores**2) / (2.507 * deviations[:2, None].astype(np.float32))
    plateau = np.float32(0.25 / (abs(means[FLUID] - halfway) + 1e-3))
    beyond = np.sign(means[FLUID] - means[nearer]) * (values - np.float32(means[nearer])) > 0
    tissue[nearer] = np.maximum(tissue[nearer], plateau * beyond * scipy.special.expit(-2 * away))
    return np.array([*tissue, 2 * plateau * scipy.special.expit(2 * away)], np.float32)


def _find_unlabelled_tumour(fluid: Array, sick: Array, placed: Array, bent: Array, grid: Grid) -> Array:
    """Return what looks like fluid and touches the lesion, but is brain in the atlas, too thick for a sulcus, and no
    ventricle.

    Tumour and oedema beyond an outline are as bright as fluid on a T2, and nearly as dark on a T1.
    """
    found, size = np.zeros(fluid.shape, bool), grid.voxel_size
    if not sick.any():
        return found
    window = bounding_window(sick, FARTHEST_UNLABELLED)
    fluid, sick, placed, bent = fluid[window], sick[window], within(placed, window), within(bent, window)
    deep = ~widen(placed.sum(axis=0) < 0.5, size, DEEP)
    ventricle = (placed[FLUID] > 0.5) & deep
    ventricle |= (bent[FLUID] > 0.5) & deep & widen(ventricle, size, DEEP)  # the bending may follow the tumour too
    doubtful = fluid & (placed[WHITE] + placed[GREY] > 0.5) & ~widen(ventricle, size, SULCUS + 1)
    pieces, _ = scipy.ndimage.label(~widen(~doubtful, size, SULCUS))
    touching = np.unique(pieces[widen(sick, size, TUMOUR_RIM + SULCUS)])
    found[window] = doubtful & widen(np.isin(pieces, touching[touching > 0]), size, 2 * SULCUS)
    return found


def _main_body(brain: Array) -> Array:
    """Return the brain with a rim of one voxel, and without the dura and bone that hang on it by thin bridges."""
    pieces, count = scipy.ndimage.label(scipy.ndimage.binary_erosion(brain, iterations=2))
    if not count:
        return brain
    sizes = np.bincount(pieces.ravel())
    body = (pieces > 0) & (sizes[pieces] > 0.02 * sizes[1:].max())
    return scipy.ndimage.binary_dilation(scipy.ndimage.binary_dilation(body, iterations=5, mask=brain))


def _bend_parts(bending: Deformation, placement: Array, grid: Grid) -> tuple[Array, Array]:
    """Return the bent atlas's parts, and their seeds, which lie far from any other part."""
    atlas = parts_of.read_atlas_parts().moved(placement)
    bent = bending.carried(parts_of.sample_parts(atlas, grid), grid, labels=True)
    width = 2 * int(SEED_DEPTH) - 1
    far_from_others = scipy.ndimage.maximum_filter(bent, width) == scipy.ndimage.minimum_filter(bent, width)
    return bent, bent * far_from_others


def _settle_parts(bent: Array, seeds: Array, white: Array, grey: Array) -> Array:
    """Return the bent parts, once their borders have settled into the patient's own fissures."""
    window = bounding_window(white + grey > 0, 3)
    found = bent.copy()
    found[window] = parts_of.flood_parts(seeds[window], white[window], grey[window])
    return np.where(bent == parts_of.OPEN, bent, found)
