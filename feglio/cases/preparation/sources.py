"""Open one of a case's files, whatever its format, and learn which frame of reference it lies in."""

import functools
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from feglio.arrays import Array
from feglio.errors import InputError
from feglio.images.clinic.kinds import Structures, is_dicom, is_itk, split_choice
from feglio.images.imaging.log import Log
from feglio.images.imaging.volume import Grid, Source, grid_of

if TYPE_CHECKING:
    from feglio.images.clinic.dicom_folder import Export

CT_IMAGE, MR_IMAGE = "1.2.840.10008.5.1.4.1.1.2", "1.2.840.10008.5.1.4.1.1.4"


@dataclass
class Opened:
    """An image, its structures, or both. A file that nibabel reads stays a path."""

    image: Any = None
    structures: Structures | None = None
    frames: set[str] = field(default_factory=set)
    header: Any = None
    """The header of a DICOM series' first slice, and `slices` has all of them where each is a file."""
    slices: list[Any] = field(default_factory=list)

    @property
    def grid(self) -> Grid:
        return grid_of(Source("image", self.image))


class File:
    """A file is a case's key and its value, whose path may end in #name to choose a structure or a series."""

    def __init__(self, key: str, value: Any, log: Log) -> None:
        self.chosen: str | None
        path, self.chosen = split_choice(value) if isinstance(value, Path) else (value, None)
        self.source, self._log = Source(key, path), log
        is_path = isinstance(path, Path) and key != "dti.eigen" and os.path.exists(path)
        self.is_itk, self.is_dicom = is_path and is_itk(path), is_path and is_dicom(path)

    @functools.cached_property
    def export(self) -> "Export":
        from feglio.images.clinic.dicom_folder import Export

        return Export(self.source)

    def outline(self, names: Sequence[str], image: "File | None" = None) -> Any | None:
        """Return the header of the structure set or SEG that it holds, if it holds any."""
        if not self.is_dicom:
            return None
        from feglio.images.clinic import dicom

        with dicom.explain_dicom_errors(self.source):
            series = list(image.export.series) if image and image.is_dicom else []
            if image and image.is_dicom and image.chosen:
                series = [image.export.one_series(image.chosen)[0].SeriesInstanceUID]
            return self.export.one_outline([*names, *[self.chosen] * bool(self.chosen)], series)  # type: ignore[list-item]

    def as_image(self, named: Sequence[str] = (), frames: set[str] | None = None) -> Opened:
        """Read the image.

        Of several series, take the one that is chosen, or that an outline has `named`, or in its `frames`.
        """
        if self.is_itk:
            from feglio.images.clinic import itk

            return Opened(*itk.read(self.source))
        if not self.is_dicom:
            return Opened(self.source.image)
        from feglio.images.clinic import dicom, series

        with dicom.explain_dicom_errors(self.source):
            found = series.read(self.source, self.export.one_series(self.chosen, named, frames), self._log)
            return Opened(found.image, None, dicom.frames_of(found.header), found.header, found.slices)

    def as_dose(self, *, fractions: int, total_is_given: bool) -> Opened:
        if not (self.is_dicom and self.export.of_kind("RTDOSE")):
            if self.is_dicom and self.source.image.is_dir():
                raise InputError(f"{self.source}: holds no RTDOSE; name the dose's file, or the folder of its beams")
            return self.as_image()
        from feglio.images.clinic import dicom, doses

        with dicom.explain_dicom_errors(self.source):
            image, frames = doses.read(self.export, self._log, fractions=fractions, total_is_given=total_is_given)
        return Opened(image, frames=frames)

    def as_structures(
        self, header: Any, on: Opened | None, name: str, carried: Callable[[set[str]], Array] | None = None
    ) -> Structures:
        """Return the structures of an outline's `header`, on the grid of the image that is called `name`.

        One in another frame of reference is `carried` onto that image by a transform, or else refused.
        """
        from feglio.images.clinic import dicom, dicom_folder, segments, structure_sets

        own_series = on and on.header and on.header.get("SeriesInstanceUID")

        def placement(frames: set[str], series: Sequence[str]) -> Array:
            if on is None or not frames or frames & on.frames or own_series in series:
                return np.eye(4)
            if carried:
                return carried(frames)
            if not on.frames:
                if name.startswith(("scan", "anatomy")) and not is_drawn_on(header, MR_IMAGE):
                    self._log.warn(
                        f"{self.source.key}: may have been drawn on a CT, and {name} has no frame of reference, so it "
                        "is taken as it lies; unless the two are aligned, give their registration as its transform"
                    )
                return np.eye(4)
            if header.Modality == "SEG" and not series and on.header and _same_study(header, on.header):
                self._log.warn(
                    f"{self.source.key}: its frame of reference is not that of {name}, but it names no series and is "
                    "of the same study, so it is taken as it lies; look at the pictures of feglio check --out"
                )
                return np.eye(4)
            raise wrong_frame_error(self.source, name)

        def of_a_structure(roi: Any) -> Array:
            frame = roi.get("ReferencedFrameOfReferenceUID")
            if not frame:
                return placement(*dicom_folder.find_drawn_series(header)[::-1])
            return placement({dicom.frame_hash(frame)}, dicom_folder.series_named_by(header, frame))

        with dicom.explain_dicom_errors(self.source):
            if header.Modality == "RTSTRUCT":
                if on is None:
                    raise InputError(
                        f"{self.source}: a structure set has no grid of its own; give the series that it was drawn "
                        f"on as {name}"
                    )
                return structure_sets.read(self.source, header, on.grid, of_a_structure, self._log)
            series, frames = dicom_folder.find_drawn_series(header)
            grid = on.grid.moved(np.linalg.inv(placement(frames, series))) if on else None
            found = segments.read(self.source, header, grid, bool(series and own_series and own_series not in series))
            return found.placed(on.grid.affine) if on else found


def wrong_frame_error(source: Source, other: str) -> InputError:
    return InputError(
        f"{source}: its frame of reference is not that of {other}, so it belongs to another series; "
        "give the series that it was made on, or the transform between the two"
    )


def _same_study(first: Any, second: Any) -> bool:
    return bool(first.get("StudyInstanceUID")) and first.get("StudyInstanceUID") == second.get("StudyInstanceUID")


def is_drawn_on(header: Any, image_class: str) -> bool:
    """Tell whether an outline refers to images of this class, plain or enhanced."""
    classes = (str(element.value) for element in header.iterall() if element.keyword == "ReferencedSOPClassUID")
    return any(uid == image_class or uid.startswith(f"{image_class}.") for uid in classes)
