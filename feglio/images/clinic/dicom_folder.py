"""Find what a case's key means in an export as it comes: a folder or tree of series, structure sets and doses."""

import datetime
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from feglio.errors import InputError, explain_unfetched
from feglio.images.clinic import dicom
from feglio.images.clinic.kinds import is_dicom, list_names
from feglio.images.imaging.volume import Source

OUTLINES = ("RTSTRUCT", "SEG")


class Export:
    """An export holds the headers of all DICOM objects in a file or a folder.

    A localiser counts only if there is nothing else.
    """

    def __init__(self, source: Source) -> None:
        self.source, path = source, source.image
        files = [path]
        if path.is_dir():
            held = sorted(path.rglob("*"))
            files = [file for file in held if file.is_file() and is_dicom(file)]
            if cause := next(filter(None, map(explain_unfetched, sorted({*held} - {*files}))), None):
                raise InputError(f"{source.key}: {cause}")
        with dicom.explain_dicom_errors(source):
            headers = [header for header in map(dicom.read_header, files) if "SOPClassUID" in header]
            # Copies of a file count once. Some anonymisers give every file one identifier, so the position counts too.
            self.headers = list({_identity(header): header for header in headers}.values())
            series: dict[str, list[Any]] = {}
            for header in filter(_is_an_image, self.headers):
                series.setdefault(str(header.get("SeriesInstanceUID")), []).append(header)
            proper = {key: [each for each in slices if not _is_a_localiser(each)] for key, slices in series.items()}
            self.series = {key: slices for key, slices in proper.items() if slices} or series

    def of_kind(self, *modalities: str) -> list[Any]:
        return [header for header in self.headers if header.get("Modality") in modalities]

    def one_series(
        self, chosen: str | None = None, named: Sequence[str] = (), frames: set[str] | None = None
    ) -> list[Any]:
        """Return the series that is `chosen` by the user, or else `named` by an outline, or else in one of its
        `frames`.
        """
        if not self.series:
            kinds = sorted({str(header.get("Modality", "unknown")) for header in self.headers})
            only = f", only {list_names(kinds)}" if kinds else ""
            raise InputError(
                f"{self.source}: holds no DICOM image{only}; name an image file, or a folder with a series"
            )
        found = list(self.series.values())
        if chosen is not None:
            found = [slices for slices in found if chosen.strip().casefold() in _names(slices[0])]
        else:
            found = _narrow_down(found, lambda slices: slices[0].get("SeriesInstanceUID") in named)
            found = _narrow_down(found, lambda slices: bool(dicom.frames_of(slices[0]) & (frames or set())))
            found = _narrow_down(
                found, lambda slices: (slices[0].get("Modality") == "PT") == self.source.key.endswith("pet")
            )
        if len(found) != 1:
            cause = f'has {len(found)} series "{chosen}" among its' if chosen else "holds"
            raise InputError(
                f"{self.source}: {cause} {len(self.series)} series "
                f"({list_names(map(_describe_series, self.series.values()))}); "
                "choose one by ending the path in # and its number or its description"
            )
        return found[0]

    def one_outline(self, names: Sequence[str], series: Sequence[str] = ()) -> Any | None:
        """Return the structure set or SEG that has all these `names`, and was drawn on one of those `series`."""
        wanted = {name.strip().casefold() for name in names}
        found = _narrow_down(
            self.of_kind(*OUTLINES), lambda header: wanted <= {name.casefold() for name in _structures(header)}
        )
        found = _narrow_down(found, lambda header: not set(series).isdisjoint(series_named_by(header)))
        if len(found) > 1:
            files = (f"{self.name_of(header)} with {list_names(_structures(header), 4)}" for header in found)
            raise InputError(
                f"{self.source}: holds {len(found)} outlines ({list_names(files, between='; ')}); name one's file"
            )
        return found[0] if found else None

    def name_of(self, header: Any) -> str:
        """Return the name of an object's file, from the export's folder on."""
        path, file = self.source.image, Path(header.filename)
        return str(file.relative_to(path)) if path.is_dir() else file.name


def series_named_by(outline: Any, frame: str | None = None) -> list[str]:
    """Return the series that a structure set or a SEG was drawn on, within one `frame` of
    reference if that is given.
    """
    items = list(outline.get("ReferencedSeriesSequence", ())) if outline.get("Modality") == "SEG" else []
    for own in outline.get("ReferencedFrameOfReferenceSequence", ()):
        for study in (
            own.get("RTReferencedStudySequence", ()) if frame in (None, own.get("FrameOfReferenceUID")) else ()
        ):
            items += study.get("RTReferencedSeriesSequence", ())
    return [str(item.SeriesInstanceUID) for item in items if item.get("SeriesInstanceUID")]


def find_drawn_series(outline: Any, names: Sequence[str] = ()) -> tuple[list[str], set[str]]:
    """Return the series and the frames of reference of an outline's structures of these `names`, or else of all."""
    rois = list(outline.get("StructureSetROISequence", ()))
    wanted = {name.strip().casefold() for name in names}
    rois = _narrow_down(rois, lambda roi: str(roi.get("ROIName", "")).strip().casefold() in wanted)
    if frames := {str(roi.ReferencedFrameOfReferenceUID) for roi in rois if roi.get("ReferencedFrameOfReferenceUID")}:
        named = [series for frame in sorted(frames) for series in series_named_by(outline, frame)]
        return named, set(map(dicom.frame_hash, frames))
    holders = [outline, *outline.get("ReferencedFrameOfReferenceSequence", ())]
    return series_named_by(outline), {frame for holder in holders for frame in dicom.frames_of(holder)}


def date_of_a_scan(image: Source, chosen: str | None, outline: Source | None) -> datetime.date | None:
    """Return the date of the series that a scan would read from an export, or else of the export's outline."""
    export = Export(image)
    with dicom.explain_dicom_errors(image):
        if not export.series:
            return next(map(dicom.date_of, export.of_kind(*OUTLINES)), None)
        if len(dates := {dicom.date_of(slices[0]) for slices in export.series.values()}) == 1:
            return dates.pop()
        outlines = Export(outline).of_kind(*OUTLINES) if outline else []
        return dicom.date_of(export.one_series(chosen, [each for own in outlines for each in series_named_by(own)])[0])


def _narrow_down[T](found: list[T], suits: Callable[[T], bool]) -> list[T]:
    """Return the candidates that suit, or all of them if none does."""
    return [each for each in found if suits(each)] or found


def _identity(header: Any) -> tuple[str, ...]:
    return tuple(str(header.get(key)) for key in ("SOPInstanceUID", "Modality", "ImagePositionPatient"))


def _is_an_image(header: Any) -> bool:
    placed = "ImagePositionPatient" in header or "PerFrameFunctionalGroupsSequence" in header
    return placed and header.get("Modality") not in (*OUTLINES, "RTDOSE")


def _is_a_localiser(header: Any) -> bool:
    marks = f"{header.get('ImageType', '')} {header.get('SeriesDescription', '')}".casefold()
    return any(word in marks for word in ("localizer", "localiser", "scout", "topogram"))


def _names(header: Any) -> set[str]:
    keys = ("SeriesNumber", "SeriesDescription", "SeriesInstanceUID", "Modality")
    return {str(header.get(key)).strip().casefold() for key in keys if header.get(key) is not None}


def _describe_series(slices: list[Any]) -> str:
    first = slices[0]
    name = f'{first.get("Modality", "")} {first.get("SeriesNumber", "")} "{first.get("SeriesDescription", "")}"'
    return f"{name} in {len(slices)} file{'s' * (len(slices) > 1)}"


def _structures(outline: Any) -> list[str]:
    names = [roi.get("ROIName", "") for roi in outline.get("StructureSetROISequence", ())]
    return [
        str(name).strip()
        for name in names or (each.get("SegmentLabel", "") for each in outline.get("SegmentSequence", ()))
    ]
