"""A dose as a DICOM RTDOSE, in the frame of reference of a scan.

Its grid lies along the patient's axes and has square pixels, since some readers ignore a tilt.
"""

import io
import warnings

import nibabel as nib
import numpy as np
from pydicom import uid
from pydicom.tag import Tag

from feglio.arrays import bounding_window
from feglio.images.clinic.kinds import LPS
from feglio.images.clinic.structure_set_writer import NOTICE, Reference, common_attributes, make_item
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Grid, Volume

FINEST, COARSEST = 1.0, 2.5  # mm: the voxels of a planning system's dose grid
STEPS = 2**16 - 1


def write_dose(dose: Volume, reference: Reference, comment: str) -> bytes:
    """Return the bytes of a whole course's dose in Gy, which lies in the world of the reference's series."""
    corners = nib.affines.apply_affine(LPS, dose.grid.part(bounding_window(dose.values > 0, 1)).corners())
    width = round(float(np.clip(dose.grid.voxel_size.min(), FINEST, COARSEST)), 3)
    first = np.round(corners.min(axis=0) + width / 2, 3)
    shape = tuple(np.ceil(np.ptp(corners, axis=0) / width - 1e-3).astype(int).tolist())
    values = resample(dose, Grid(LPS @ nib.affines.from_matvec(width * np.eye(3), first), shape))
    scaling = float(f"{1.001 * values.max() / STEPS:.6g}")
    with warnings.catch_warnings(action="ignore"):  # of values that the series itself has wrong
        # The standard asks for a plan. None exists, so this one refers to nothing.
        plan = make_item(ReferencedSOPClassUID=uid.RTPlanStorage, ReferencedSOPInstanceUID=uid.generate_uid(None))
        whole = make_item(
            **common_attributes(reference, uid.RTDoseStorage, "RTDOSE"),
            ImageComments=NOTICE,
            DoseComment=comment,
            DoseUnits="GY",
            DoseType="PHYSICAL",
            DoseSummationType="PLAN",
            ReferencedRTPlanSequence=[plan],
            ImageOrientationPatient=[1, 0, 0, 0, 1, 0],
            ImagePositionPatient=[f"{value:.3f}" for value in first],
            PixelSpacing=[width, width],
            SliceThickness=width,
            GridFrameOffsetVector=[f"{width * plane:.3f}" for plane in range(shape[2])],
            FrameIncrementPointer=Tag("GridFrameOffsetVector"),
            NumberOfFrames=shape[2],
            Rows=shape[1],
            Columns=shape[0],
            SamplesPerPixel=1,
            PhotometricInterpretation="MONOCHROME2",
            BitsAllocated=16,
            BitsStored=16,
            HighBit=15,
            PixelRepresentation=0,
            DoseGridScaling=scaling,
            PixelData=np.rint(values.T / scaling).astype("<u2").tobytes(),
        )
        whole.save_as(buffer := io.BytesIO(), implicit_vr=True, enforce_file_format=True)
    return buffer.getvalue()
