"""Tell a file's format, and what every reader here gives."""

import difflib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.images.imaging.volume import Source

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])  # between DICOM's and ITK's world and NIfTI's, either way
# With no preamble, a file begins with a short element of group 2 or 8, whose kind is explicit or not.
BARE_DICOM = re.compile(rb"([\x02\x08]\x00.\x00|\x00\x08\x00.)([A-Z]{2}|[\x00-\x7f]\x00\x00\x00)", re.DOTALL)
ITK_ENDINGS = (".nrrd", ".nhdr", ".mha", ".mhd")


def is_itk(path: Path) -> bool:
    return path.suffix.lower() in ITK_ENDINGS and path.is_file()


def is_dicom(path: Path) -> bool:
    """Tell by its contents whether a path holds DICOM, whatever its name. A folder is taken for an export."""
    if not path.is_file():
        return path.is_dir()
    try:
        with path.open("rb") as file:
            start = file.read(132)
    except OSError:
        return False
    if start[128:] == b"DICM" or path.suffix.lower() == ".dcm":
        return True
    return bool(BARE_DICOM.match(start)) and not path.with_suffix(".hdr").exists()  # Analyze's pixels may begin so


def split_choice(path: Path) -> tuple[Path, str | None]:
    """Split a path from any #name at its end, which chooses one structure or series. Both may hold further #s."""
    text = str(path)
    for at in (at for at, letter in enumerate(text) if letter == "#") if not os.path.exists(path) else ():
        if os.path.exists(file := Path(text[:at])) and (is_itk(file) or is_dicom(file)) and not text[:at].endswith("/"):
            return file, text[at + 1 :]
    return path, None


def list_names(names: Iterable[str], most: int = 25, between: str = ", ") -> str:
    """List a few names for a message, which a planning system's hundreds of structures would drown."""
    names = list(names)
    return between.join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most) or "none"


def as_image(values: Array, affine: Array, origin: str) -> Any:
    """Return a NIfTI image that has no header but its affine, rounded as a file would.

    Messages call it by its `origin`.
    """
    image = nib.Nifti1Image(values, affine.astype(np.float32).astype(float), extra={"origin": origin})
    image.header.set_xyzt_units("mm")
    return image


@dataclass(frozen=True)
class Structure:
    """A structure has a name and a `number`, which is the ROI's, the segment's, or the label's value."""

    name: str
    number: int
    layer: int = 0


@dataclass(frozen=True)
class Structures:
    """Structures are named masks on one grid, which may overlap. A mask is made only when it is asked for."""

    source: Source
    origin: str
    affine: Array
    shape: tuple[int, ...]
    masks: dict[Structure, Any]
    """Each is a function of no arguments."""

    def find(self, label: int | str) -> Structure:
        """Find a structure by its name, in any letter case, or else by its number."""
        for matches in (
            lambda each: each.name == str(label),
            lambda each: each.name.strip().casefold() == str(label).strip().casefold(),
            lambda each: each.number == label,
        ):
            if len(found := list(filter(matches, self.masks))) == 1:
                return found[0]
            if found:
                raise InputError(f'{self.source}: "{label}" could be several of {self.listed()}; give one alone')
        nearest = difflib.get_close_matches(str(label), [each.name for each in self.masks], 1)
        hint = f' did you mean "{nearest[0]}"? All' if nearest else ""
        raise InputError(f'{self.source}: has no structure "{label}";{hint} its structures are {self.listed()}')

    def listed(self) -> str:
        return list_names(f'"{each.name}" ({each.number})' for each in self.masks)

    def placed(self, affine: Array) -> "Structures":
        """Return the same voxels, in another world."""
        return replace(self, affine=affine)
