"""One DICOM object: its header, its pixels, and what it says of time and place."""

import contextlib
import datetime
import functools
import hashlib
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
import pydicom.errors
from pydicom import uid

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.images.clinic.kinds import LPS
from feglio.images.imaging.volume import UNREADABLE, Source

DAMAGED = (*UNREADABLE, AttributeError, IndexError, RuntimeError, struct.error, pydicom.errors.BytesLengthException)
LONGEST_CAUSE = 150  # characters: a library may quote a whole contour


@contextlib.contextmanager
def explain_dicom_errors(source: Source) -> Iterator[None]:
    """Turn pydicom's failures into one message, and silence its warnings.

    Scanners break the standard in many harmless ways. What cannot be read at all gets one message.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except (*DAMAGED, pydicom.errors.InvalidDicomError) as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:LONGEST_CAUSE]
        raise InputError(f"{source}: not whole or readable DICOM ({cause}); copy or export it again") from None


def read_header(file: Path) -> Any:
    """Read a file's header, without its pixels. Some systems leave out the file's preamble."""
    return _header(file, (status := file.stat()).st_mtime_ns, status.st_size)


@functools.lru_cache(maxsize=2000)
def _header(file: Path, _changed: int, _size: int) -> Any:
    """Read a header once, since a case's date is read from the same files before its images are."""
    return pydicom.dcmread(file, stop_before_pixels=True, force=True)


def read_pixels(source: Source, header: Any) -> Array:
    """Return the pixels as they are stored, by frame, row and column."""
    whole = pydicom.dcmread(header.filename, force=True)
    if "TransferSyntaxUID" not in whole.file_meta:
        implicit, little = whole.original_encoding
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        whole.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    if int(whole.get("SamplesPerPixel") or 1) > 1:
        raise InputError(f"{source}: is a colour picture; give the series that was measured")
    try:
        return whole.pixel_array.reshape(-1, whole.Rows, whole.Columns)
    except (RuntimeError, NotImplementedError):
        syntax = whole.file_meta.TransferSyntaxUID
        if syntax.is_transfer_syntax and not syntax.is_compressed:
            raise
        raise InputError(
            f"{source}: its pixels, in {syntax.name}, cannot be unpacked; export it uncompressed"
        ) from None


def frame_hash(frame: Any) -> str:
    """Return the hash of a frame of reference.

    A result keeps these, since the identifier itself could be traced to a patient.
    """
    return hashlib.sha256(str(frame).encode()).hexdigest()[:16]


def frames_of(header: Any) -> set[str]:
    """Return the hash of an image's frame of reference, if it names one."""
    return {frame_hash(frame)} if (frame := header.get("FrameOfReferenceUID")) else set()


def date_of(header: Any) -> datetime.date | None:
    """Return the date of the acquisition, or else of the study, since a series' own may be that of later processing."""
    derived = header.get("Modality") in ("RTSTRUCT", "SEG")
    keys = ("StudyDate",) if derived else ("AcquisitionDate", "AcquisitionDateTime", "StudyDate", "SeriesDate")
    text = next((str(header.get(key)) for key in keys if header.get(key)), None)
    return datetime.datetime.strptime(text.replace(".", "").replace("-", "")[:8], "%Y%m%d").date() if text else None


def affine_of(orientation: Any, spacing: Any, position: Any, step: Array) -> Array:
    """Return the affine from column, row and slice to NIfTI's world.

    A PixelSpacing gives the distance between rows first.
    """
    along_row, along_column = np.reshape(np.array(orientation, float), (2, 3))
    affine = np.eye(4)
    affine[:3] = np.column_stack([along_row * float(spacing[1]), along_column * float(spacing[0]), step, position])
    return LPS @ affine


def normal_of(orientation: Any) -> Array:
    """Return the normal of a slice, in DICOM's world."""
    normal = np.cross(*np.reshape(np.array(orientation, float), (2, 3)))
    return normal / np.linalg.norm(normal)
