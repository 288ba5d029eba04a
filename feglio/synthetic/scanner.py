"""What a scanner and a reader would make of a true concentration: a case's scans."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.ndimage

from feglio.arrays import random_field
from feglio.images.imaging.volume import Grid
from feglio.pde.model.logistic import soft_logit


def noisy_scan(truth: Any, day: float, threshold: float, noise: float, random: np.random.Generator) -> dict[str, Any]:
    """Return the values from `threshold` up, with noise of that share of their root mean square."""
    values = np.asarray(truth.dataobj, np.float32)
    seen = values >= threshold
    noisy = values + noise * np.sqrt(np.mean(values[seen] ** 2)) * random.standard_normal(values.shape)
    grid = Grid(truth.affine, values.shape)
    concentration = grid.image((seen * noisy).astype(np.float32))
    return {"day": day, "concentration": concentration, "visible": grid.image(seen), "threshold": threshold}


def outline_scan(truth: Any, day: float, levels: Mapping[int, float]) -> dict[str, Any]:
    """Return a scan in which each voxel has the label of the highest level that it reaches. `levels` rise."""
    values = np.asarray(truth.dataobj)
    labels = np.select([values >= level for level in levels.values()][::-1], list(levels)[::-1]).astype(np.uint8)
    return {"day": day, "segmentation": Grid(truth.affine, values.shape).image(labels), "levels": dict(levels)}


def perturb_outline(truth: Any, stray: float, stretch: float, random: np.random.Generator) -> Any:
    """Return the image with its outlines moved along their normals by `stray` mm, correlated over `stretch` mm."""
    grid = Grid(truth.affine, truth.shape)
    values = np.squeeze(np.asarray(truth.dataobj, np.float32))
    voxel = grid.voxel_size[0]
    brain = values > 0
    nearest = scipy.ndimage.distance_transform_edt(~brain, return_distances=False, return_indices=True)
    filled = values[tuple(nearest)]
    slope = np.array(np.gradient(scipy.ndimage.gaussian_filter(soft_logit(filled), 1)))
    normals = slope / np.maximum(np.linalg.norm(slope, axis=0), 1e-9)
    moves = stray / voxel * random_field(random, values.shape, stretch / 2**0.5 / voxel)
    moved = scipy.ndimage.map_coordinates(filled, np.indices(values.shape) + moves * normals, order=1, mode="nearest")
    return grid.image((moved * brain).reshape(grid.shape))
