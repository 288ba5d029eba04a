"""NRRD and MHA files, and the layers and names of 3D Slicer's .seg.nrrd."""

import functools
import math
import re
from typing import Any

import numpy as np
import SimpleITK as sitk

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.images.clinic.kinds import LPS, Structure, Structures, as_image
from feglio.images.imaging.volume import LARGEST_IMAGE, Source


def read(source: Source) -> tuple[Any, Structures | None]:
    """Return the image, with any layers or components on a fourth axis, and its segments if it names any."""
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(source.image))
    try:
        reader.ReadImageInformation()
        if math.prod(reader.GetSize()[:3]) > LARGEST_IMAGE:
            raise InputError(f"{source}: has {reader.GetSize()} voxels, and the limit is 512^3; crop or resample it")
        image = reader.Execute()
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[-1]
        raise InputError(f"{source}: not a whole NRRD or MHA image ({cause}); copy or export it again") from None
    values = values_of(image)
    affine = affine_of(image)
    masks = {}
    for key in image.GetMetaDataKeys():
        if segment := re.fullmatch(r"(Segment(\d+))_Name", key):
            # Files from before Slicer 4.11 have a layer for each segment, and name neither layers nor values.
            layer, value = (
                int(image.GetMetaData(field)) if image.HasMetaDataKey(field := f"{segment[1]}_{name}") else default
                for name, default in (("Layer", int(segment[2])), ("LabelValue", 1))
            )
            labels = values[..., layer] if values.ndim > 3 else values
            masks[Structure(image.GetMetaData(key), value, layer)] = functools.partial(np.equal, labels, value)
    structures = Structures(source, str(source.image), affine, values.shape[:3], masks) if masks else None
    return as_image(values, affine, str(source.image)), structures


def values_of(image: Any) -> Array:
    """Return an ITK image's values with the voxel axes first, in the order of the file."""
    values = sitk.GetArrayFromImage(image)
    if values.dtype.itemsize == 8:
        values = values.astype(np.float32)
    values = np.moveaxis(values, -1, 0).T if image.GetNumberOfComponentsPerPixel() > 1 else values.T
    return np.expand_dims(values, 2) if image.GetDimension() == 2 else values


def affine_of(image: Any) -> Array:
    """Return the affine from an ITK image's voxels to NIfTI's world."""
    dimension = image.GetDimension()
    affine = np.eye(4)
    edges = np.reshape(image.GetDirection(), (dimension, dimension)) * image.GetSpacing()
    own = slice(min(dimension, 3))
    affine[own, own], affine[own, 3] = edges[own, own], image.GetOrigin()[own]
    return LPS @ affine
