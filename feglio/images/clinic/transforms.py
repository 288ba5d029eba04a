"""A registration from a file, as a 4 x 4 matrix from the moved world to the other, in mm of RAS."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.images.clinic.kinds import LPS, is_dicom
from feglio.images.imaging.volume import Source


@dataclass(frozen=True)
class Link:
    """A link is a transform's `matrix`, with the frame of reference that it leads `onto` if the file names one."""

    matrix: Array
    onto: str | None = None


def read(source: Source, moved: Collection[str], onto: Collection[str]) -> Link:
    """Read a transform from one of the `moved` frames of reference onto one of the others.

    Either may be unknown, and then is empty.
    """
    if not source.image.exists():
        raise InputError(f"{source}: this path does not exist; name a registration's file, relative to the case file")
    link = _read_dicom(source, set(moved), list(onto)) if is_dicom(source.image) else Link(_read_itk(source))
    if not np.isfinite(link.matrix).all() or not 0.2 < np.linalg.det(link.matrix) < 5:
        raise InputError(f"{source}: mirrors or squashes a head; give a rigid or an affine registration")
    return link


def _read_itk(source: Source) -> Array:
    """Read an ITK transform.

    ITK's files serve resampling, so they take points of the fixed image to those of the moving one, in LPS.
    """
    import SimpleITK as sitk

    try:
        transform = sitk.ReadTransform(str(source.image))
    except RuntimeError:
        raise InputError(
            f"{source}: is no transform; give a DICOM spatial registration, or an ITK .tfm, .mat or .h5 file. "
            "FSL's .mat files are none, and c3d_affine_tool converts them"
        ) from None
    if transform.GetDimension() != 3 or not transform.IsLinear():
        raise InputError(f"{source}: is no rigid or affine transform of a volume; give one that is")
    origin, *ends = (
        np.array(transform.TransformPoint(point)) for point in np.vstack([np.zeros(3), np.eye(3)]).tolist()
    )
    return LPS @ np.linalg.pinv(nib.affines.from_matvec(np.transpose(ends - origin), origin)) @ LPS


def _read_dicom(source: Source, moved: set[str], onto: list[str]) -> Link:
    """Read a DICOM registration.

    Each of its matrices leads from one frame to the registration's own, so the frames settle the direction.
    """
    from feglio.images.clinic import dicom
    from feglio.images.clinic.dicom_folder import Export

    links = {}
    with dicom.explain_dicom_errors(source):
        headers = Export(source).of_kind("REG")
        if not (rigid := [header for header in headers if "RegistrationSequence" in header]):
            cause = "is a deformable registration" if headers else "holds no spatial registration"
            raise InputError(f"{source}: {cause}; export a rigid one")
        for header in rigid:
            to_own = dict.fromkeys(dicom.frames_of(header), np.eye(4))
            to_own |= {frame: _matrix(item) for item in header.RegistrationSequence for frame in dicom.frames_of(item)}
            starts = [frame for frame in to_own if frame in moved or (not moved and frame not in onto)]
            ends = [frame for frame in onto or to_own if frame in to_own and frame not in starts]
            if len(starts) == 1 and (len(ends) == 1 or (ends and onto)):
                links[id(header)] = Link(LPS @ np.linalg.inv(to_own[ends[0]]) @ to_own[starts[0]] @ LPS, ends[0])
    if len(links) != 1:
        cause = f"holds {len(links)} registrations that could serve; name one's file"
        if not links and not (moved or onto):
            cause = "has a direction only between DICOM objects; give those, or a matrix"
        elif not links:
            cause = "does not join the frames of reference of these images; give the registration between them"
        raise InputError(f"{source}: {cause}")
    return links.popitem()[1]


def _matrix(registration: Any) -> Array:
    """Return the product of a registration's matrices, which apply in the order in which they stand."""
    whole = np.eye(4)
    for item in registration.MatrixRegistrationSequence[0].MatrixSequence:
        whole = np.reshape(np.array(item.FrameOfReferenceTransformationMatrix, float), (4, 4)) @ whole
    return whole
