"""Read the image of a head, whose brightness may have been standardised for a network."""

import numpy as np

from feglio.images.imaging.log import Log
from feglio.images.imaging.volume import Source, Volume, read

AIR = -500  # Hounsfield units
DARKER = 0.1  # of a head: interpolation leaves fewer of an MRI's voxels below its background


def is_ct(image: Volume) -> bool:
    return bool(np.mean(image.values[::4, ::4] < AIR) > 0.05)


def read_mri(source: Source, log: Log) -> Volume:
    """Read an MRI so that its background is 0 and its head brighter, or a CT as it is."""
    image = read(source, log)
    sample = image.values[::3, ::3, ::3]
    levels, counts = np.unique(
        np.concatenate([sample[[0, -1]].ravel(), sample[:, [0, -1]].ravel()]), return_counts=True
    )
    stripped = levels[counts.argmax()] if counts.max() > counts.sum() / 2 else np.nan
    head = sample[sample != stripped]
    if is_ct(image) or not head.size or np.mean(head < np.fmax(stripped, 0)) < DARKER:
        return image
    log.note(f"{source.key}: is standardised, and was shifted so that its head is brighter than its background")
    values = (image.values - np.percentile(head, 0.05)).clip(0).astype(np.float32)
    return Volume(values * (image.values != stripped), image.grid)
