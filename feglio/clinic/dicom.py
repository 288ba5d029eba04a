"""The DICOM objects in a file or a folder, and what their headers say of time and place."""

import contextlib
import datetime
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
import pydicom.errors

from feglio.arrays import Array
from feglio.clinic.kinds import LPS, is_dicom
from feglio.errors import InputError
from feglio.imaging.volume import UNREADABLE, Source

NO_SERIES = ("RTSTRUCT", "RTDOSE", "SEG")
DAMAGED = (*UNREADABLE, AttributeError, IndexError, RuntimeError, pydicom.errors.BytesLengthException)


@contextlib.contextmanager
def reading(source: Source) -> Iterator[None]:
    """Scanners break the standard in many harmless ways. What cannot be read at all gets one message."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except (*DAMAGED, pydicom.errors.InvalidDicomError, NotImplementedError) as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[-1]
        raise InputError(f"{source}: not whole or readable DICOM ({cause}); export it again, uncompressed") from None


def headers(source: Source) -> list[Any]:
    """Of the slices of one series, or of the one other object that the source names."""
    path = source.image
    files = sorted(file for file in path.rglob("*") if file.is_file() and is_dicom(file)) if path.is_dir() else [path]
    found = [header for header in map(header_of, files) if "SOPClassUID" in header]
    slices = [header for header in found if "ImagePositionPatient" in header or "NumberOfFrames" in header]
    slices = [header for header in slices if header.get("Modality") not in NO_SERIES]
    others = [header for header in found if header.get("Modality") in NO_SERIES]
    series: dict[str, dict[str, Any]] = {}
    for header in slices:
        series.setdefault(header.SeriesInstanceUID, {})[header.SOPInstanceUID] = header
    if len(series) > 1:
        names = ", ".join(_described(list(each.values())) for each in series.values())
        raise InputError(f"{source}: holds {len(series)} series ({names}); put the one that you mean in its own folder")
    if not series and len(others) != 1:
        cause = f"holds {len(others)} structure sets or doses" if others else "holds no DICOM image"
        kind = "is a folder that " * path.is_dir()
        raise InputError(f"{source}: {kind}{cause}; name an image file, or the folder of one series")
    return list(series.popitem()[1].values()) if series else others


def header_of(file: Path) -> Any:
    """Without the pixels. Some planning systems leave out the file's preamble."""
    return pydicom.dcmread(file, stop_before_pixels=True, force=True)


def _described(slices: list[Any]) -> str:
    first = slices[0]
    return f'{first.get("Modality", "")} "{first.get("SeriesDescription", "")}" in {len(slices)} files'


def date_of(source: Source) -> datetime.date | None:
    """That of the acquisition, or else of the study: a series' own may be that of later processing."""
    with reading(source):
        header = headers(source)[0]
        keys = ("StudyDate",) if header.get("Modality") in NO_SERIES else ("AcquisitionDate", "StudyDate", "SeriesDate")
        text = next((str(header.get(key)) for key in keys if header.get(key)), None)
        return datetime.datetime.strptime(text.replace(".", ""), "%Y%m%d").date() if text else None


def affine_of(orientation: Any, spacing: Any, position: Any, step: Array) -> Array:
    """From column, row and slice to NIfTI's world. A PixelSpacing gives the distance between rows first."""
    along_row, along_column = np.reshape(np.array(orientation, float), (2, 3))
    affine = np.eye(4)
    affine[:3] = np.column_stack([along_row * float(spacing[1]), along_column * float(spacing[0]), step, position])
    return LPS @ affine


def normal_of(orientation: Any) -> Array:
    """Of a slice, in DICOM's world."""
    return np.cross(*np.reshape(np.array(orientation, float), (2, 3)))
