"""Write small DICOM objects, as a scanner or a planning system would."""

import nibabel as nib
import numpy as np
from pydicom import Dataset, uid

LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
SECRETS = {"PatientName": "Müller^Zoë", "PatientID": "MRN4711", "AccessionNumber": "ACC0815"}
FRAME = "1.2.826.0.1.3680043.8.498.77"


def item(**values):
    found = Dataset()
    found.update(values)
    return found


def save(path, **values):
    shared = {"SpecificCharacterSet": "ISO_IR 100", "StudyInstanceUID": f"{FRAME}1", "StudyDate": "20240301"}
    whole = item(**shared | SECRETS | {"SOPInstanceUID": uid.generate_uid(), "SeriesInstanceUID": f"{FRAME}2"} | values)
    path.parent.mkdir(parents=True, exist_ok=True)
    whole.save_as(path, implicit_vr=True, enforce_file_format=True)
    return path


def text(numbers):
    return [f"{number:.6f}" for number in np.ravel(numbers)]


def placed(affine, values):
    """The attributes of the first slice of an image."""
    edges = (LPS @ affine)[:3]
    lengths = np.linalg.norm(edges[:, :3], axis=0)
    return (
        {
            "ImageOrientationPatient": text((edges[:, :2] / lengths[:2]).T),
            "ImagePositionPatient": text(edges[:, 3]),
            "PixelSpacing": text(lengths[1::-1]),
            "SliceThickness": text(lengths[2]),
            "Rows": values.shape[1],
            "Columns": values.shape[0],
            "PixelData": np.rint(values.T).astype("<u2").tobytes(),
        }
        | {"SamplesPerPixel": 1, "PhotometricInterpretation": "MONOCHROME2", "PixelRepresentation": 0}
        | {"BitsAllocated": 16, "BitsStored": 16, "HighBit": 15}
    )


def series(folder, values, affine, frame=FRAME, **more):
    """The files' names are in no order."""
    own = {"SOPClassUID": uid.MRImageStorage, "Modality": "MR", "FrameOfReferenceUID": frame}
    own |= {"SeriesInstanceUID": uid.generate_uid()} | more
    for place, name in enumerate(np.random.default_rng(0).permutation(values.shape[2])):
        shifted = affine @ nib.affines.from_matvec(np.eye(3), [0, 0, place])
        save(folder / f"IM{name}", **own, **placed(shifted, values[:, :, place]))
    return folder


def structure_set(path, structures, affine, frame=FRAME):
    """Each structure is a list of polygons, whose corners are voxel indices."""
    names, drawn = [], []
    for number, (name, polygons) in enumerate(structures.items(), start=1):
        names.append(item(ROINumber=number, ROIName=name, ReferencedFrameOfReferenceUID=frame))
        world = (nib.affines.apply_affine(LPS @ affine, polygon) for polygon in polygons)
        contours = [item(ContourGeometricType="CLOSED_PLANAR", ContourData=text(points)) for points in world]
        drawn.append(item(ReferencedROINumber=number, ContourSequence=contours))
    own = {"SOPClassUID": uid.RTStructureSetStorage, "Modality": "RTSTRUCT"}
    return save(path, **own, StructureSetROISequence=names, ROIContourSequence=drawn)


def boxes(low, high):
    """The polygons around the voxels from `low` up to, but without, `high`."""
    (left, front, bottom), (right, back, top) = np.subtract(low, [0.5, 0.5, 0]), np.subtract(high, [0.5, 0.5, 0])
    return [[(left, front, z), (right, front, z), (right, back, z), (left, back, z)] for z in np.arange(bottom, top)]


def dose(path, values, affine, offsets, frame=FRAME, **more):
    own = {"SOPClassUID": uid.RTDoseStorage, "Modality": "RTDOSE", "FrameOfReferenceUID": frame, "DoseUnits": "GY"}
    own |= {"NumberOfFrames": len(offsets), "GridFrameOffsetVector": text(offsets), "DoseGridScaling": 0.001}
    return save(path, **own | more, **placed(affine, 1000 * values))
