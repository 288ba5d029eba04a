"""Tell a file's format, and what every reader here gives."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.imaging.volume import Source

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # between DICOM's and ITK's world and NIfTI's, either way
ITK_ENDINGS = (".nrrd", ".nhdr", ".mha", ".mhd")


def is_itk(path: Path) -> bool:
    return path.suffix.lower() in ITK_ENDINGS and path.is_file()


def is_dicom(path: Path) -> bool:
    """A folder is taken for a series."""
    if not path.is_file():
        return path.is_dir()
    if path.name.lower().endswith((".nii", ".gz", ".img", ".hdr", ".mgz", *ITK_ENDINGS)):
        return False
    try:
        with path.open("rb") as file:
            return path.suffix.lower() == ".dcm" or file.read(132)[128:] == b"DICM"
    except OSError:
        return False


def as_image(values: Array, affine: Array, origin: str) -> Any:
    """A NIfTI image that has no header but its affine, rounded as a file would. Messages call it by its `origin`."""
    image = nib.Nifti1Image(values, affine.astype(np.float32).astype(float), extra={"origin": origin})
    image.header.set_xyzt_units("mm")
    return image


@dataclass(frozen=True)
class Structure:
    """Its `number` is the ROI's, the segment's, or the label's value."""

    name: str
    number: int


@dataclass(frozen=True)
class Structures:
    """Named masks on one grid, which may overlap. A mask is made only when it is asked for."""

    source: Source
    origin: str
    affine: Array
    shape: tuple[int, ...]
    masks: dict[Structure, Any]
    """Each is a function of no arguments."""

    def find(self, label: int | str) -> Structure:
        """By its name, in any letter case, or else by its number."""
        for matches in (
            lambda each: each.name == str(label),
            lambda each: each.name.strip().casefold() == str(label).strip().casefold(),
            lambda each: each.number == label,
        ):
            if len(found := list(filter(matches, self.masks))) == 1:
                return found[0]
            if found:
                raise InputError(f'{self.source}: "{label}" could be several of {self.listed()}; give one alone')
        raise InputError(f'{self.source}: has no structure "{label}"; its structures are {self.listed()}')

    def listed(self) -> str:
        return ", ".join(f'"{each.name}" ({each.number})' for each in self.masks) or "none"
