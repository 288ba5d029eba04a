"""A ball of a head with a round tumour, in the many forms that people's files take."""

import nibabel as nib
import numpy as np

SIDE, VOXEL = 60, 2.0
AFFINE = nib.affines.from_matvec(VOXEL * np.eye(3), [-VOXEL * (SIDE - 1) / 2] * 3)
CENTRE = np.array([16.0, 0, 0])
RATES = {"proliferation": 0.005, "white_diffusivity": 0.025}


def points(affine=AFFINE, shape=(SIDE,) * 3):
    return nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


def away(centre=CENTRE, at=None):
    return np.linalg.norm((points() if at is None else at) - centre, axis=-1)


def image(values, affine=AFFINE):
    return nib.Nifti1Image(np.asarray(values, np.float32), affine)


def labels(radius=14, at=None, oedema=2, core=3):
    return np.select([away(at=at) < radius - 6, away(at=at) < radius], [core, oedema])


DEPTH = away(0)
WHITE, GREY, FLUID = DEPTH < 42, (DEPTH >= 42) & (DEPTH < 52), (DEPTH >= 52) & (DEPTH < 56)
ANATOMY = {"white_matter": image(WHITE), "grey_matter": image(GREY)}


def case(segmentation=None, anatomy=ANATOMY, scan=None, **tables):
    """For a simulation of 300 days."""
    segmentation = labels() if segmentation is None else segmentation
    first = {"day": 0, "segmentation": segmentation if hasattr(segmentation, "affine") else image(segmentation)}
    first |= {"labels": "brats2024"} if scan is None else scan
    return {"anatomy": anatomy, "model": RATES, "scan": [first], "forecast": {"days": [300]}} | tables


def said(lines, text):
    return any(text in line for line in lines)
