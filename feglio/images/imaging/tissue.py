"""White and grey matter fractions, from probability maps, a label map or the built-in atlas."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy

from feglio.arrays import Array, dilate
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.images.imaging.masks import unblur_mask
from feglio.images.imaging.volume import Source, Volume, read, whole_labels
from feglio.pde.model.medium import is_brain
from feglio.runtime.threads import map_in_threads

# From ICBM152's world to that of BraTS's files. demos/heads.py measures it, from the two atlases' T1 images.
ICBM152_TO_SRI24 = np.array(
    [
        [0.9230, -0.0089, -0.0032, -119.07],
        [-0.0110, 0.9361, -0.1876, 125.55],
        [-0.0066, 0.1929, 0.8436, 71.69],
        [0, 0, 0, 1],
    ]
)
CORTEX_WIDTH = 6.0  # mm: the thickest is 4.5
CORTEX = (*range(1000, 3000), *range(11100, 12176))
LABELS: dict[str, dict[str, Sequence[int]]] = {
    "fast": {"white": [3], "grey": [2], "other": [1]},
    "freesurfer": {  # aseg, aparc+aseg, wmparc, SAMSEG and SynthSeg
        "white": [2, 7, 16, 28, 41, 46, 60, 77, 78, 79, 85, 99, 192, *range(251, 256), *range(3000, 5003)],
        "grey": [3, *range(8, 14), 17, 18, 26, 42, *range(47, 55), 58, 80, 81, 82, *CORTEX],
        "other": [4, 5, 14, 15, 24, 29, 30, 31, 43, 44, 61, 62, 63, 72, 130, 165, 257, 258, 259],
    },
}


@dataclass(frozen=True)
class Tissue:
    """Tissue is the share of each voxel that is white matter, and grey. The two need not lie on one grid."""

    white: Volume
    grey: Volume

    def moved(self, transform: Array | None) -> "Tissue":
        return Tissue(self.white.moved(transform), self.grey.moved(transform))

    @functools.cached_property
    def size(self) -> float:
        """Return the brain's volume in mm3, or its area in mm2, from a sample of its voxels."""
        parts = (self.white, self.grey)
        return sum(float(_thin_out(part.values).mean()) * part.values.size * part.grid.voxel_volume for part in parts)

    @property
    def is_whole(self) -> bool:
        """Tell whether the maps hold a whole brain, and no piece that their border cuts out of one."""
        return all(_is_surrounded(np.squeeze(_thin_out(part.values)) > 0.5) for part in (self.white, self.grey))

    def describe(self) -> str:
        white, grey = (part.grid.describe_size(round(part.values.sum(dtype=float))) for part in (self.white, self.grey))
        return f"{white} of white matter and {grey} of grey"


def read_probability_maps(white: Source, grey: Source, log: Log) -> Tissue:
    """Read tissue from maps on 0-1, 0-100 or 0-255."""
    volumes = log.side_by_side(read, (white, grey))
    peaks = [float(volume.values.max()) for volume in volumes]
    if max(peaks) <= 0:
        raise InputError(f"{white} and {grey}: both are empty; give tissue probabilities or masks")
    fractions = []
    for source, volume, peak in zip((white, grey), volumes, peaks):
        if peak > 256 or volume.values.min() < -0.25 * max(peak, 1) or 1.5 < max(peaks) < 20:
            raise InputError(
                f"{source}: values from {volume.values.min():.4g} to {peak:.4g} are not probabilities on 0-1, 0-100 or "
                "0-255; for a label map use anatomy.label_map"
            )
        # A map that is nowhere near certain cannot show its scale, and takes that of its partner.
        full = 1 if peak <= 1.5 else 100 if (peak if peak > 95 else max(peaks)) <= 101 else 255
        if full > 1:
            log.note(f"{source.key}: probabilities stored on 0-{full}")
        fractions.append(_as_shares(volume, full))
    first, second = (np.squeeze(_thin_out(volume.values).T.copy()) for volume in fractions)
    if first.shape == second.shape and _wraps_the_head(first > second, is_brain(first, second)):
        log.warn(
            f"{white}: forms the brain's outer surface, as the cortex does; white_matter and grey_matter look swapped"
        )
    return Tissue(*fractions)


def judge_grey_matter(tissue: Tissue, key: str, log: Log) -> None:
    """Warn if a gap as wide as the cortex parts the grey matter from the white, as it does the fluid."""
    white, grey = (_thin_out(part.values) for part in (tissue.white, tissue.grey))
    if white.shape != grey.shape or not np.allclose(tissue.white.grid.affine, tissue.grey.grid.affine):
        return
    brain, is_white = is_brain(white, grey), white > np.maximum(grey, 0.25)
    widths = tissue.white.grid.voxel_size * tissue.white.grid.shape / white.shape
    near_grey = dilate(brain & ~is_white, np.ceil(CORTEX_WIDTH / widths).astype(int).tolist())
    around = scipy.ndimage.binary_dilation(brain & is_white) & ~(brain & is_white)
    if around.any() and (near_grey & ~brain)[around].mean() > 0.5:
        log.warn(
            f"{key}: what it gives as grey matter hardly touches the white matter, and looks like the fluid (CSF); "
            "check which map or label is which"
        )


def _as_shares(volume: Volume, full: float) -> Volume:
    """Return a map from 0 to 1, in the place of one that has just been read and is `full` where certain."""
    values = volume.values if full == 1 else np.divide(volume.values, full, out=volume.values)
    return Volume(values.clip(0, 1, out=values), volume.grid)


def read_label_map(source: Source, labels: str | Mapping[str, Sequence[int]], log: Log) -> Tissue:
    """Read tissue from a label map. `labels` is a preset's name, or the numbers of white and of grey."""
    volume = read(source, log)
    table = LABELS[labels] if isinstance(labels, str) else labels
    if ([*table["white"]], [*table["grey"]]) == ([3], [2]) and 2 < volume.values.max() < 3.5 and _is_fractional(volume):
        log.note(f"{source.key}: partial volumes, read as running from 1 (fluid) through 2 (grey) to 3 (white)")
        _judge_order(np.rint(volume.values).astype(int), table, source, log)
        white = np.clip(volume.values - 2, 0, 1)
        grey = np.clip(1 - np.abs(volume.values - 2), 0, 1)
        return Tissue(Volume(white, volume.grid), Volume(grey, volume.grid))
    if not table["grey"] and len(table["white"]) == 1 and (mask := unblur_mask(volume, source, log)) is not None:
        volume = Volume(mask * table["white"][0], volume.grid)
    volume, found = whole_labels(volume, source)
    other = found - {*table["white"], *table["grey"]}
    if isinstance(labels, str) and (unknown := other - {*table["other"]}):
        raise InputError(
            f"{source}: holds the labels {sorted(unknown)[:8]}, which {labels} does not define; "
            "name the tissues yourself, as in anatomy.labels = { white = [3], grey = [2] }"
        )
    if other == found:
        mend = (
            f"for a brain mask give anatomy.labels = {{ white = {[*found]} }}"
            if len(found) == 1
            else "correct anatomy.labels"
        )
        raise InputError(f"{source}: holds no white or grey label, only {sorted(found)[:8]}; {mend}")
    log.note(f"{source.key}: labels {[0, *sorted(other)]} are not brain")
    _judge_order(volume.values, table, source, log)
    return Tissue(
        *(Volume(_labelled(volume.values, found & {*table[name]}), volume.grid) for name in ("white", "grey"))
    )


def _labelled(values: Array, labels: set[int]) -> Array:
    """Do what np.isin does, without first turning round an image of Fortran's order."""
    return np.isin(values.T, [*labels]).T if values.flags.f_contiguous else np.isin(values, [*labels])


def _is_fractional(volume: Volume) -> bool:
    values = _thin_out(volume.values)
    return bool(np.abs(values - np.rint(values)).max() > 0.05)


def read_atlas(log: Log, transform: Array | None = None) -> Tissue:
    """Read ICBM152 2009a at 1 mm, in its own space or carried to another."""
    where = "the scans must be in its space" if transform is None else "it is carried into the scans' space"
    log.note(f"anatomy.atlas: ICBM152 2009a tissue at 1 mm; {where}")
    parts = map_in_threads(lambda kind: read(atlas_file(kind), Log()), ("wm", "gm"))
    full = 1 if parts[0].values.max() <= 1.5 else 255
    return Tissue(*(_as_shares(part, full) for part in parts)).moved(transform)


def atlas_file(kind: str) -> Source:
    """Return the file of the atlas's `t1`, `wm` or `gm`."""
    return Source("anatomy.atlas", Path(__file__).with_name("atlas") / f"icbm152_{kind}.nii.gz")


def _judge_order(values: Array, table: Mapping[str, Sequence[int]], source: Source, log: Log) -> None:
    """Warn if the label that is read as white wraps the head. The likely order goes by each label's depth."""
    import scipy.ndimage

    values = np.ascontiguousarray(np.squeeze(_thin_out(values)))
    if not table["grey"] or not _wraps_the_head(np.isin(values, table["white"]), values != 0):
        return
    depth = scipy.ndimage.distance_transform_edt(values != 0)
    labels = np.unique(values[values != 0])
    *_, grey, white = [0, *sorted(labels.tolist(), key=lambda label: np.median(depth[values == label]))]
    log.warn(
        f"{source}: label {table['white'][0]} is read as white matter, but forms the head's outer surface; "
        f"the likely order is anatomy.labels = {{ white = [{white}], grey = [{grey}] }}"
    )


def _wraps_the_head(white: Array, head: Array) -> bool:
    """Tell whether the white matter forms the head's outer surface.

    Only an image that shows the head's surface all around can tell.
    """
    import scipy.ndimage

    if not _is_surrounded(head):
        return False
    border = _border_of(head)
    background = scipy.ndimage.label(~head)[0]
    is_outside = np.bincount(background[border & ~head], minlength=background.max() + 1) > 0
    surface = head & scipy.ndimage.binary_dilation(is_outside[background])
    return bool(surface.any() and white[surface].mean() > 0.75 and not white[head].all())


def _border_of(mask: Array) -> Array:
    border = np.ones(mask.shape, bool)
    border[(slice(1, -1),) * mask.ndim] = False
    return border


def _is_surrounded(mask: Array) -> bool:
    return bool(mask[_border_of(mask)].mean() <= 0.1)


def _thin_out(values: Array) -> Array:
    """Return every other voxel of a large image, which is enough to judge its layout."""
    return values[(slice(None, None, 2 if values.size > 2e6 else 1),) * 3]
