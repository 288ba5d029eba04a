"""Targets as a DICOM structure set, on the series of a scan."""

import copy
import datetime
import io
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import contourpy
import nibabel as nib
import numpy as np
import pydicom
from pydicom import Dataset, uid
from pydicom.valuerep import MAX_VALUE_LEN

from feglio.arrays import Array
from feglio.images.clinic.kinds import LPS
from feglio.version import __version__

NOTICE = "Research use only. feglio is not a medical device."
PATIENT = ("PatientName", "PatientID", "PatientBirthDate", "PatientSex")
STUDY = ("StudyInstanceUID", "StudyID", "StudyDate", "StudyTime", "AccessionNumber", "ReferringPhysicianName")
COPIED = (*PATIENT, *STUDY, "FrameOfReferenceUID", "PositionReferenceIndicator")
COLOURS = ([255, 216, 77], [255, 122, 217], [143, 168, 255], [125, 255, 107], [57, 230, 255], [255, 110, 64])
ASIDE = np.array([0.011, 0.029])  # voxels: keeps a keyhole's channel off the centres, where readers would differ
SMALLEST_CONTOUR, FEWEST_VOXELS = 10.0, 3  # mm2, and voxels: any less is finer than a dose grid, and only clutter
STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"


@dataclass(frozen=True)
class Reference:
    """A reference is all that a structure set needs of a series: whose it is, and its slices' identifiers in order."""

    owner: dict[str, str]
    series: str
    slices: list[tuple[str, str]]

    @classmethod
    def of_series(cls, slices: list[Any]) -> "Reference":
        pairs = [(str(each.SOPClassUID), str(each.SOPInstanceUID)) for each in slices]
        return cls(_owner(slices[0]), str(slices[0].SeriesInstanceUID), pairs)

    @classmethod
    def of_structure_set(cls, content: bytes) -> "Reference":
        """Read the reference from a structure set that feglio wrote."""
        earlier = pydicom.dcmread(io.BytesIO(content))
        series = (
            earlier.ReferencedFrameOfReferenceSequence[0].RTReferencedStudySequence[0].RTReferencedSeriesSequence[0]
        )
        pairs = [(each.ReferencedSOPClassUID, each.ReferencedSOPInstanceUID) for each in series.ContourImageSequence]
        return cls(_owner(earlier), str(series.SeriesInstanceUID), pairs)


def _owner(header: Any) -> dict[str, str]:
    """Return the attributes of the patient and the study.

    A value that is too long for the standard is cut, but for the patient's own.
    """
    found = {key: str(header.get(key) or "") for key in COPIED}
    return found | {key: found[key][: MAX_VALUE_LEN["SH"]] for key in ("StudyID", "AccessionNumber")}


def write_structure_set(masks: Mapping[str, tuple[str, Array]], affine: Array, reference: Reference) -> bytes:
    """Return a structure set's bytes. Each name has its type and its mask, on the series' grid with this affine."""
    with warnings.catch_warnings(action="ignore"):  # of values that the series itself has wrong
        images = [make_item(ReferencedSOPClassUID=kind, ReferencedSOPInstanceUID=own) for kind, own in reference.slices]
        whole = _header(reference, images)
        for number, (name, (kind, mask)) in enumerate(masks.items(), start=1):
            whole.StructureSetROISequence.append(
                make_item(
                    ROINumber=number,
                    ReferencedFrameOfReferenceUID=whole.FrameOfReferenceUID,
                    ROIName=name,
                    ROIDescription=NOTICE,
                    ROIGenerationAlgorithm="AUTOMATIC",
                )
            )
            drawn = make_item(ReferencedROINumber=number, ROIDisplayColor=COLOURS[(number - 1) % len(COLOURS)])
            if contours := list(_contours(mask, LPS @ affine, images)):
                drawn.ContourSequence = contours
            whole.ROIContourSequence.append(drawn)
            whole.RTROIObservationsSequence.append(
                make_item(
                    ObservationNumber=number, ReferencedROINumber=number, RTROIInterpretedType=kind, ROIInterpreter=""
                )
            )
        # With explicit value representations a contour could hold only 64 kB.
        whole.save_as(buffer := io.BytesIO(), implicit_vr=True, enforce_file_format=True)
    return buffer.getvalue()


def common_attributes(reference: Reference, kind: str, modality: str) -> dict[str, Any]:
    """Return what every object that feglio writes says of its patient, its series and its maker."""
    return reference.owner | {
        "SpecificCharacterSet": "ISO_IR 192",
        "SOPClassUID": kind,
        "SOPInstanceUID": uid.generate_uid(None),
        "SeriesInstanceUID": uid.generate_uid(None),
        "Modality": modality,
        "SeriesNumber": 1,
        "SeriesDescription": NOTICE,
        "OperatorsName": "",
        "Manufacturer": "feglio",
        "SoftwareVersions": __version__,
        "InstanceNumber": 1,
    }


def _header(reference: Reference, images: list[Dataset]) -> Dataset:
    now, owner = datetime.datetime.now(), reference.owner
    series = make_item(SeriesInstanceUID=reference.series, ContourImageSequence=images)
    study = make_item(
        ReferencedSOPClassUID=STUDY_CLASS,
        ReferencedSOPInstanceUID=owner["StudyInstanceUID"],
        RTReferencedSeriesSequence=[series],
    )
    frame = make_item(FrameOfReferenceUID=owner["FrameOfReferenceUID"], RTReferencedStudySequence=[study])
    return make_item(
        **common_attributes(reference, uid.RTStructureSetStorage, "RTSTRUCT"),
        StructureSetLabel="RESEARCH ONLY",  # at most 16 characters
        StructureSetName=NOTICE,
        StructureSetDescription=NOTICE,
        StructureSetDate=now.strftime("%Y%m%d"),
        StructureSetTime=now.strftime("%H%M%S"),
        ApprovalStatus="UNAPPROVED",
        ReferencedFrameOfReferenceSequence=[frame],
        StructureSetROISequence=[],
        ROIContourSequence=[],
        RTROIObservationsSequence=[],
    )


def _contours(mask: Array, affine: Array, images: list[Dataset]) -> Iterator[Dataset]:
    """Yield the contours, which run midway between the voxels inside and those outside. Specks get none."""
    least = max(SMALLEST_CONTOUR / np.linalg.norm(np.cross(affine[:3, 0], affine[:3, 1])), FEWEST_VOXELS)
    for place in np.flatnonzero(mask.any(axis=(0, 1))):
        tracer = contourpy.contour_generator(z=np.pad(mask[:, :, place], 1).T.astype(float), fill_type="OuterOffset")
        points, offsets = tracer.filled(0.5, 2)[:2]
        for part, ends in zip(points, offsets):
            rings = [ring[:-1] - 1 + ASIDE for ring in np.split(np.asarray(part), np.asarray(ends)[1:-1])]
            if _area(rings[0]) < least:
                continue
            outline = _join_holes([ring for ring in rings if _area(ring) >= least])
            world = nib.affines.apply_affine(affine, np.column_stack([outline, np.full(len(outline), place)]))
            yield make_item(
                ContourImageSequence=[copy.deepcopy(images[place])],
                ContourGeometricType="CLOSED_PLANAR",
                NumberOfContourPoints=len(world),
                ContourData=[f"{value:.3f}" for value in world.ravel()],
            )


def _area(ring: Array) -> float:
    return abs(ring[:, 0] @ np.roll(ring[:, 1], 1) - ring[:, 1] @ np.roll(ring[:, 0], 1)) / 2


def _join_holes(rings: list[Array]) -> Array:
    """Return one polygon, in which a channel of no width leads to each hole.

    Not every reader subtracts a separate one.
    """
    outline, *holes = rings
    for hole in holes:
        gaps = np.linalg.norm(outline[:, None] - hole, axis=-1)
        leave, enter = np.unravel_index(gaps.argmin(), gaps.shape)
        outline = np.concatenate([outline[: leave + 1], hole[enter:], hole[: enter + 1], outline[leave:]])
    return outline


def make_item(**values: Any) -> Dataset:
    """Return a data set with these attributes."""
    item = Dataset()
    item.update(values)
    return item
