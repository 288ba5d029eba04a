"""The brain's three parts, between which the falx and the tentorium lie.

A map of parts gives every voxel one of them, be it brain or not. The corpus callosum, the commissures and the midbrain
are `OPEN`: they belong to none, and so join them.
"""

from pathlib import Path

import nibabel as nib
import numpy as np
import scipy.ndimage

from feglio.arrays import Array, bounding_window
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.images.imaging.volume import Grid, Source, Volume, read_labels
from feglio.pde.model.nearness import widen

OPEN, LEFT, RIGHT, HIND = 0, 1, 2, 3
PARTS = (LEFT, RIGHT, HIND)
ATLAS_FILE = Path(__file__).with_name("icbm152_parts.nii.gz")  # scripts/atlas_parts.py makes it
OPENING = 6.0  # mm on either side of a bridge, so that cells of any usual width cross it
LEAST_BRIDGE = 20.0  # mm3 of touching voxels: any less is a stray label
FREESURFER = {
    LEFT: [2, 3, *range(9, 14), 17, 18, 26, 28, 78, *range(1000, 2000), *range(3000, 4000), 5001, *range(11100, 11176)],
    RIGHT: [41, 42, *range(48, 55), 58, 60, 79, *range(2000, 3000), *range(4000, 5000), 5002, *range(12100, 12176)],
    HIND: [7, 8, 16, 46, 47],
}
FREESURFER_BRIDGES = [2, 41, 9, 10, 48, 49, 16, 28, 60, 192, *range(251, 256), 5001, 5002]


def read_atlas_parts() -> Volume:
    image = nib.load(ATLAS_FILE)
    return Volume(np.asarray(image.dataobj), Grid(image.affine, image.shape))


def read_parts(source: Source, log: Log) -> Volume:
    volume, found = read_labels(source, log)
    if not found <= set(PARTS) or len(found) < 2:
        raise InputError(
            f"{source}: holds the labels {sorted(found)[:8]}; give true, false, or a map of 1 for the left hemisphere, "
            "2 for the right, 3 for the hindbrain, and 0 where they are joined"
        )
    return Volume(volume.values.astype(np.uint8), volume.grid)


def read_freesurfer_parts(source: Source) -> Volume:
    """Read the brain's parts from FreeSurfer's labels. Any other voxel takes the nearest label's part."""
    labels, _ = read_labels(source, Log())
    labels = labels.part(bounding_window(labels.values > 0, 4))
    parts = np.select([np.isin(labels.values, numbers) for numbers in FREESURFER.values()], PARTS).astype(np.uint8)
    if parts.any():
        nearest = scipy.ndimage.distance_transform_edt(parts == OPEN, labels.grid.voxel_size, False, True)
        parts = parts[tuple(nearest)]
    return Volume(open_bridges(parts, np.isin(labels.values, FREESURFER_BRIDGES), labels.grid), labels.grid)


def open_bridges(parts: Array, bridging: Array, grid: Grid) -> Array:
    """Return the parts with the `bridging` tissue `OPEN` around each place where that of two parts touches."""
    own = parts * bridging
    touching = (own > OPEN) & (scipy.ndimage.maximum_filter(own, 3) > own)
    contacts, _ = scipy.ndimage.label(touching, np.ones((3, 3, 3)))
    bridges = touching & (np.bincount(contacts.ravel())[contacts] * grid.voxel_volume >= LEAST_BRIDGE)
    if not bridges.any():
        return parts
    window = bounding_window(bridges, int(OPENING / grid.voxel_size.min()) + 1)
    near = widen(bridges[window], grid.voxel_size, OPENING)
    parts = parts.copy()
    parts[window][scipy.ndimage.binary_propagation(bridges[window], mask=near & bridging[window])] = OPEN
    return parts


def flood_parts(seeds: Array, white: Array, grey: Array) -> Array:
    """Each part spreads from its seeds through white matter first, so two meet in the fluid or grey between them."""
    import SimpleITK as sitk

    height = np.rint(100 * (1 - np.minimum(white + 0.3 * grey, 1))).astype(np.uint8)
    images = (sitk.GetImageFromArray(np.ascontiguousarray(values)) for values in (height, seeds.astype(np.uint8)))
    return sitk.GetArrayFromImage(sitk.MorphologicalWatershedFromMarkers(*images, markWatershedLine=False))


def sample_parts(parts: Volume, grid: Grid) -> Array:
    """Return the part at the centre of each voxel of another grid."""
    values = parts.values.ravel("F")
    mapping = np.linalg.solve(parts.grid.affine, grid.affine)[:3]
    across = np.tensordot(mapping[:, 1:3], np.indices(grid.shape[1:]), 1) + (mapping[:, 3, None, None] + 0.5)
    last, strides = np.subtract(parts.grid.shape, 1), np.cumprod((1, *parts.grid.shape[:2]))
    found = np.empty(grid.shape, values.dtype)
    for number, plane in enumerate(found):  # A plane stays in the cache, so this is five times as fast as SciPy.
        nearest = ((across[n] + number * mapping[n, 0]).clip(0, last[n]).astype(np.intp) * strides[n] for n in range(3))
        values.take(sum(nearest), out=plane, mode="clip")
    return found
