"""What planning systems and archives export: solids off the slices, beams, frames, registrations and whole trees."""

import nibabel as nib
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from pydicom import uid

import ball
import clinic_files as files
import feglio
from feglio.cases.case.reading import read_case
from feglio.cases.preparation.prepared_case import prepare_case

SHAPE, VOXEL = (40, 40, 30), 2.0
AFFINE = nib.affines.from_matvec(VOXEL * np.eye(3), ball.CENTRE - VOXEL * np.array(SHAPE) / 2)
VALUES = np.random.default_rng(0).integers(1, 900, SHAPE)
BOX, BOX_VOXELS = files.boxes((14, 14, 10), (26, 26, 20)), 12 * 12 * 10
SHIFT = nib.affines.from_matvec(np.eye(3), [8, -6, 4])  # from a planning CT's world to the MR's
CT_FRAME = "1.2.3.4"
COURSE = {"date": "2024-04-01", "fractions": 30}


def converted(scan, **tables):
    return prepare_case(read_case({"anatomy": ball.ANATOMY, "scan": [scan]} | tables)).case


def voxels(scan):
    return np.count_nonzero(converted(scan).scan[0].segmentation.dataobj)


def centre(image):
    values = np.asarray(image.dataobj, float)
    return np.average(ball.points(image.affine, image.shape).reshape(-1, 3), axis=0, weights=values.ravel())


@pytest.fixture
def scan(tmp_path):
    drawn = files.structure_set(tmp_path / "RS.dcm", {"GTV": BOX}, AFFINE)
    return {"image": files.series(tmp_path / "mr", VALUES, AFFINE), "segmentation": drawn, "levels": {"GTV": 0.16}}


def dose(path, gray, affine=AFFINE, **more):
    values = np.zeros(SHAPE)
    values[10:30, 10:30, 6:24] = gray
    return files.dose(path, values, affine, VOXEL * np.arange(SHAPE[2]), **more)


CONTOURS = {
    "on every second slice": [np.add(polygon, [0, 0, 0.5]) for polygon in BOX[::2]],
    "twice on each slice": BOX + BOX,
    "twice as dense": [np.add(polygon, [0, 0, lift]) for polygon in BOX for lift in (-0.25, 0.25)],
    "with a stray point": [*BOX, [(3, 3, 3)]],
    "sagittal": [np.array(polygon)[:, ::-1] for polygon in files.boxes((10, 14, 14), (20, 26, 26))],
}


@pytest.mark.parametrize("kind", CONTOURS)
def test_a_structure_is_one_solid_however_it_is_drawn(scan, kind):
    files.structure_set(scan["segmentation"], {"GTV": CONTOURS[kind]}, AFFINE)
    assert voxels(scan) == pytest.approx(BOX_VOXELS, rel=0.07)  # ends taper between far planes


def test_crossing_contours_are_joined(scan):
    files.structure_set(scan["segmentation"], {"GTV": BOX + files.boxes((20, 20, 10), (30, 30, 20))}, AFFINE)
    assert voxels(scan) == (12 * 12 + 10 * 10 - 6 * 6) * 10


@pytest.mark.parametrize("name", ["GTV 2.1", "GTV #2"])
def test_a_name_may_hold_a_dot_or_a_hash(scan, name):
    files.structure_set(scan["segmentation"], {"skin": BOX[:2], name: BOX}, AFFINE)
    assert voxels(scan | {"levels": {name: 0.16}}) == BOX_VOXELS
    case = converted(
        scan | {"levels": {name: 0.16}}, surgery={"date": "2024-04-01", "cavity": f"{scan['segmentation']}#{name}"}
    )
    assert np.count_nonzero(case.surgery[0].cavity.dataobj) == BOX_VOXELS


def test_an_empty_structure_is_named_and_no_threshold_is_blamed(scan):
    files.structure_set(scan["segmentation"], {"GTV": [], "skin": BOX}, AFFINE)
    with pytest.raises(feglio.InputError, match="GTV") as error:
        converted(scan)
    assert "threshold" not in str(error.value)


def test_a_message_lists_few_of_many_structures(scan):
    files.structure_set(scan["segmentation"], {f"structure {n}": BOX[:1] for n in range(400)}, AFFINE)
    with pytest.raises(feglio.InputError, match="GTV") as error:
        converted(scan)
    assert len(str(error.value)) < 1500


@pytest.mark.parametrize("kind", ["BEAM", "FRACTION_SESSION", "CONTROL_POINT"])
def test_a_part_of_a_course_is_refused(scan, tmp_path, kind):
    with pytest.raises(feglio.InputError, match="whole course"):
        converted(scan, radiotherapy=COURSE | {"dose": dose(tmp_path / "RD", 20, DoseSummationType=kind)})


def test_a_folder_of_beams_is_summed(scan, tmp_path):
    for gray in (10, 20, 30):
        dose(tmp_path / "beams" / f"RD{gray}", gray, DoseSummationType="BEAM")
    case = converted(scan, radiotherapy=COURSE | {"dose": tmp_path / "beams"})
    assert np.max(case.radiotherapy[0].dose.dataobj) == pytest.approx(60)


def test_a_difference_and_a_map_below_the_total_are_refused(scan, tmp_path):
    with pytest.raises(feglio.InputError, match="difference"):
        converted(scan, radiotherapy=COURSE | {"dose": dose(tmp_path / "RD", 20, DoseType="ERROR")})
    with pytest.raises(feglio.InputError, match="about 60"):
        course = COURSE | {"dose": dose(tmp_path / "RD", 38), "total_dose": 60}
        feglio.check({"anatomy": ball.ANATOMY, "scan": [scan], "radiotherapy": course})


def itk_transform(path):
    sitk.WriteTransform(sitk.TranslationTransform(3, (files.LPS @ np.linalg.inv(SHIFT))[:3, 3].tolist()), str(path))
    return path


def registration(path, own, other, matrix):
    """The `matrix` leads from the other frame to the registration's own."""
    links = []
    for frame, each in ((own, np.eye(4)), (other, matrix)):
        numbers = files.item(FrameOfReferenceTransformationMatrix=files.text(files.LPS @ each @ files.LPS))
        matrices = [files.item(MatrixSequence=[numbers])]
        links.append(files.item(FrameOfReferenceUID=frame, MatrixRegistrationSequence=matrices))
    kind = {"SOPClassUID": uid.SpatialRegistrationStorage, "Modality": "REG"}
    return files.save(path, **kind, FrameOfReferenceUID=own, RegistrationSequence=links)


TRANSFORMS = {
    "ITK": lambda folder: itk_transform(folder / "ct.tfm"),
    "DICOM onto the MR": lambda folder: registration(folder / "REG", files.FRAME, CT_FRAME, SHIFT),
    "DICOM onto the CT": lambda folder: registration(folder / "REG", CT_FRAME, files.FRAME, np.linalg.inv(SHIFT)),
}


@pytest.mark.parametrize("kind", TRANSFORMS)
def test_a_transform_carries_a_dose_from_the_planning_ct(scan, tmp_path, kind):
    planned = dose(tmp_path / "RD", 60, np.linalg.inv(SHIFT) @ AFFINE, frame=CT_FRAME)
    case = converted(scan, radiotherapy=COURSE | {"dose": planned, "transform": TRANSFORMS[kind](tmp_path)})
    assert centre(case.radiotherapy[0].dose) == pytest.approx(centre(case.scan[0].segmentation), abs=0.01)


def test_a_registration_carries_an_outline_from_the_planning_ct(scan, tmp_path):
    true = centre(converted(scan).scan[0].segmentation)
    files.structure_set(scan["segmentation"], {"GTV": BOX}, np.linalg.inv(SHIFT) @ AFFINE, CT_FRAME)
    (found,) = converted(scan | {"transform": TRANSFORMS["DICOM onto the CT"](tmp_path)}).scan
    assert found.transform is None
    assert centre(found.segmentation) == pytest.approx(true, abs=0.01)


def test_a_plan_in_a_foreign_frame_is_refused_from_the_result_alone(scan, tmp_path):
    model = {"white_diffusivity": 0.1, "proliferation": 0.02}
    feglio.fit({"anatomy": ball.ANATOMY, "scan": [scan], "model": model}, tmp_path / "fit")
    plan = {"radiotherapy": COURSE | {"dose": dose(tmp_path / "RD", 60, frame=CT_FRAME)}}
    with pytest.raises(feglio.InputError, match="frame of reference"):
        feglio.forecast(tmp_path / "fit", [120], out=tmp_path / "later", plan=plan)


def test_one_tree_serves_every_key(scan, tmp_path):
    files.series(tmp_path / "other", VALUES[:, :, :5], AFFINE, CT_FRAME, Modality="CT")
    files.series(tmp_path / "scout", VALUES[:, :, :3], AFFINE, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"])
    dose(tmp_path / "plan" / "RD", 60)
    case = converted(scan | {"image": tmp_path, "segmentation": tmp_path}, radiotherapy=COURSE | {"dose": tmp_path})
    assert np.array_equal(case.scan[0].image.dataobj, VALUES)
    assert np.count_nonzero(case.scan[0].segmentation.dataobj) == BOX_VOXELS


def test_a_series_is_chosen_in_the_path(scan):
    files.series(scan["image"] / "more", 2 * VALUES, AFFINE, SeriesDescription="FLAIR")
    with pytest.raises(feglio.InputError, match=r'"FLAIR" in 30 files.*#'):
        converted(scan)
    assert np.array_equal(converted(scan | {"image": f"{scan['image']}#flair"}).scan[0].image.dataobj, 2 * VALUES)


@pytest.mark.parametrize("spacing", [0, 1, 2.04])
def test_positions_win_over_a_spacing_tag(scan, tmp_path, spacing):
    folder = files.series(tmp_path / "tagged", VALUES, AFFINE, SpacingBetweenSlices=spacing)
    assert converted(scan | {"image": folder}).scan[0].image.affine == pytest.approx(AFFINE, abs=1e-4)


def test_a_tilted_series_keeps_its_voxels_in_place(scan, tmp_path):
    tilted = AFFINE @ nib.affines.from_matvec(np.array([[1, 0, 0], [0, 1, 0.2], [0, 0, 1]]), [0, -3, 0])
    (found,) = converted(scan | {"image": files.series(tmp_path / "tilted", VALUES, tilted)}).scan
    assert centre(found.image) == pytest.approx(centre(nib.Nifti1Image(VALUES.astype(float), tilted)), abs=0.1)


@pytest.mark.parametrize("encoding", ["no preamble", "RLE", "lossless JPEG"])
def test_encodings(scan, encoding):
    import gdcm

    for path in scan["image"].iterdir():
        if encoding == "no preamble":
            path.write_bytes(path.read_bytes()[132:])
        elif encoding == "RLE":
            (whole := pydicom.dcmread(path)).compress(uid.RLELossless)
            whole.save_as(path)
        else:
            reader, change, writer = gdcm.ImageReader(), gdcm.ImageChangeTransferSyntax(), gdcm.ImageWriter()
            reader.SetFileName(str(path))
            assert reader.Read()
            change.SetTransferSyntax(gdcm.TransferSyntax(gdcm.TransferSyntax.JPEGLosslessProcess14_1))
            change.SetInput(reader.GetImage())
            assert change.Change()
            writer.SetFileName(str(path))
            writer.SetFile(reader.GetFile())
            writer.SetImage(change.GetOutput())
            assert writer.Write()
    assert np.array_equal(converted(scan).scan[0].image.dataobj, VALUES)


def test_a_series_past_the_limit_is_refused_from_its_headers(scan):
    for path in scan["image"].iterdir():
        (whole := pydicom.dcmread(path)).update({"Rows": 4000, "Columns": 4000})
        whole.save_as(path)
    with pytest.raises(feglio.InputError, match="limit"):
        converted(scan)


def test_a_cropped_label_map_has_seen_its_whole_image(scan, tmp_path):
    labels = sitk.GetImageFromArray(np.ones((10, 12, 12), np.uint8))
    labels.SetSpacing([VOXEL] * 3)
    labels.SetDirection(files.LPS[:3, :3].ravel().tolist())
    labels.SetOrigin((files.LPS @ AFFINE @ [14, 14, 10, 1])[:3].tolist())
    for key, value in {"Name": "GTV", "LabelValue": "1", "Layer": "0"}.items():
        labels.SetMetaData(f"Segment0_{key}", value)
    sitk.WriteImage(labels, str(tmp_path / "cut.seg.nrrd"))
    found = converted(scan | {"segmentation": tmp_path / "cut.seg.nrrd"}).scan[0].segmentation
    assert (found.shape, np.count_nonzero(found.dataobj)) == (SHAPE, BOX_VOXELS)


def segmentation(path, places, spacing):
    """A SEG of the box, with frames on the slices in `places` alone."""
    mask = np.zeros((*SHAPE[:2], len(places)), np.uint8)
    mask[14:26, 14:26] = 1
    own = files.placed(AFFINE, mask) | {
        "BitsAllocated": 1,
        "BitsStored": 1,
        "HighBit": 0,
        "NumberOfFrames": len(places),
    }
    own["PixelData"] = np.packbits(mask.T.ravel(), bitorder="little").tobytes()
    measures = files.item(PixelSpacing=own.pop("PixelSpacing"), SpacingBetweenSlices=spacing)
    turned = files.item(ImageOrientationPatient=own.pop("ImageOrientationPatient"))
    del own["ImagePositionPatient"], own["SliceThickness"]
    frames = [
        files.item(
            PlanePositionSequence=[files.item(ImagePositionPatient=files.text(files.LPS @ AFFINE @ [0, 0, z, 1])[:3])],
            SegmentIdentificationSequence=[files.item(ReferencedSegmentNumber=1)],
        )
        for z in places
    ]
    own |= {"SOPClassUID": uid.SegmentationStorage, "Modality": "SEG", "SegmentationType": "BINARY"}
    own |= {"FrameOfReferenceUID": files.FRAME, "SegmentSequence": [files.item(SegmentNumber=1, SegmentLabel="GTV")]}
    shared = [files.item(PixelMeasuresSequence=[measures], PlaneOrientationSequence=[turned])]
    return files.save(path, **own, SharedFunctionalGroupsSequence=shared, PerFrameFunctionalGroupsSequence=frames)


@pytest.mark.parametrize("spacing", [0, 1, 2.04])
def test_a_seg_has_the_volume_that_its_positions_say(scan, tmp_path, spacing):
    places = [10, 11, 12, 13, 17, 18, 19]
    assert voxels(scan | {"segmentation": segmentation(tmp_path / "SEG", places, spacing)}) == 12 * 12 * len(places)


@pytest.mark.parametrize("appeared", [True, False])
def test_radiosurgery_is_judged_by_the_scans_around_its_day(appeared):
    points = ball.points(AFFINE, SHAPE)
    first, focus = (np.linalg.norm(points - ball.CENTRE - [x, 0, 0], axis=-1) for x in (-15, 20))
    masks = {0: first < 9, 200: (first < 10) | ((focus < 5) & appeared)}
    scans = [
        {"day": day, "segmentation": nib.Nifti1Image(mask.astype("u1"), AFFINE), "threshold": 0.16}
        for day, mask in masks.items()
    ]
    shot = {"day": 210, "fractions": 1, "dose": nib.Nifti1Image(18.0 * (focus < 7), AFFINE)}
    case = {"anatomy": ball.ANATOMY, "scan": scans, "radiotherapy": shot}
    if appeared:
        assert ball.said(feglio.check(case).warnings, "of the tumour no dose")
    else:
        with pytest.raises(feglio.InputError, match="radiotherapy"):
            feglio.check(case)


def of_plan(number):
    return {"ReferencedRTPlanSequence": [files.item(ReferencedSOPInstanceUID=f"1.2.3.{number}")]}


def test_beams_and_another_plans_boost_are_added_with_a_warning(scan, tmp_path):
    for gray, kind, plan in ((21, "BEAM", 1), (29, "BEAM", 1), (50, "PLAN", 1), (4, "BEAM", 2), (6, "BEAM", 2)):
        dose(tmp_path / "doses" / f"RD{gray}", gray, DoseSummationType=kind, **of_plan(plan))
    tables = {"anatomy": ball.ANATOMY, "scan": [scan], "radiotherapy": COURSE | {"dose": tmp_path / "doses"}}
    ready = prepare_case(read_case(tables))
    assert np.max(ready.case.radiotherapy[0].dose.dataobj) == pytest.approx(60)
    assert ball.said(ready.log.warnings, "doses of 2 plans")


def test_a_case_must_agree_with_its_plans_fractions(scan, tmp_path):
    dose(tmp_path / "plan" / "RD", 40, **of_plan(1))
    kind = {"SOPClassUID": uid.RTPlanStorage, "Modality": "RTPLAN", "SOPInstanceUID": "1.2.3.1"}
    files.save(tmp_path / "plan" / "RP", **kind, FractionGroupSequence=[files.item(NumberOfFractionsPlanned=15)])
    with pytest.raises(feglio.InputError, match="15 fractions, and the case gives 30"):
        converted(scan, radiotherapy=COURSE | {"dose": tmp_path / "plan"})
    case = converted(scan, radiotherapy=COURSE | {"dose": tmp_path / "plan", "fractions": 15, "fractions_a_day": 2})
    assert [day - 31 for day in case.treatments[0].days] == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 7, 7, 8, 8, 9]


@pytest.mark.parametrize("planes", [1, 2])
def test_a_thin_structure_takes_its_spacing_from_the_others(scan, planes):
    skin = files.boxes((2, 2, 1), (38, 38, 29))[::3]
    files.structure_set(scan["segmentation"], {"GTV": BOX[: 3 * planes : 3], "skin": skin}, AFFINE)
    assert voxels(scan) == pytest.approx(12 * 12 * 3 * planes, rel=0.02)


def test_a_dose_with_an_itk_transform_moves_with_the_last_scan_before_it(scan, tmp_path):
    later = {"date": "2024-03-20", "transform": SHIFT.tolist()}
    course = COURSE | {
        "dose": dose(tmp_path / "RD", 60, frame=CT_FRAME),
        "transform": itk_transform(tmp_path / "a.tfm"),
    }
    ready = prepare_case(read_case({"anatomy": ball.ANATOMY, "scan": [scan, scan | later], "radiotherapy": course}))
    assert ready.case.radiotherapy[0].scan == 2
    assert ball.said(ready.log.warnings, "moves with scan[2]")


@pytest.mark.parametrize("number", [1, 2])
def test_a_cts_outline_beside_a_nifti_is_carried_by_its_transform_or_else_doubted(scan, tmp_path, number):
    true = centre(converted(scan).scan[0].segmentation)
    path = files.structure_set(tmp_path / "CT.dcm", {"GTV": BOX}, np.linalg.inv(SHIFT) @ AFFINE, CT_FRAME)
    drawn = pydicom.dcmread(path)
    first_contour = drawn.ROIContourSequence[0].ContourSequence[0]
    first_contour.ContourImageSequence = [files.item(ReferencedSOPClassUID=uid.CTImageStorage)]
    drawn.save_as(path)
    own = scan | {"image": nib.Nifti1Image(VALUES.astype(float), AFFINE), "segmentation": path, "date": "2024-05-01"}

    def read(last):
        return prepare_case(read_case({"anatomy": ball.ANATOMY, "scan": [scan, last][-number:]}))

    assert ball.said(read(own).log.warnings, "drawn on a CT")
    found = read(own | {"transform": itk_transform(tmp_path / "ct.tfm")}).case.scan[-1]
    assert found.transform is None
    assert centre(found.segmentation) == pytest.approx(true, abs=0.01)


def two_groups(folder, kind, groups):
    """A plan of 23 + 7 fractions on the same two beams, with the doses of some of its groups."""
    beams = [files.item(ReferencedBeamNumber=number) for number in (1, 2)]
    counts = {1: 23, 2: 7}
    planned = [
        files.item(FractionGroupNumber=n, NumberOfFractionsPlanned=count, ReferencedBeamSequence=beams)
        for n, count in counts.items()
    ]
    files.save(
        folder / "RP",
        SOPClassUID=uid.RTPlanStorage,
        Modality="RTPLAN",
        SOPInstanceUID="1.2.9",
        FractionGroupSequence=planned,
    )
    for group in groups:
        for n, own in enumerate([[beam] for beam in beams] if kind == "BEAM" else [[]]):
            part = files.item(ReferencedFractionGroupNumber=group, ReferencedBeamSequence=own)
            plan = files.item(ReferencedSOPInstanceUID="1.2.9", ReferencedFractionGroupSequence=[part])
            dose(
                folder / f"RD{group}{n}",
                counts[group] * (1 if own else 2),
                DoseSummationType=kind,
                ReferencedRTPlanSequence=[plan],
            )
    return folder


@pytest.mark.parametrize("kind", ["FRACTION", "BEAM"])
@pytest.mark.parametrize(("groups", "fractions", "wrong"), [([1], 23, 30), ([2], 7, 30), ([1, 2], 30, 7)])
def test_a_dose_has_the_fractions_of_its_own_groups(scan, tmp_path, kind, groups, fractions, wrong):
    course = {"date": "2024-04-01", "dose": two_groups(tmp_path / "plan", kind, groups)}
    case = converted(scan, radiotherapy=course | {"fractions": fractions})
    assert np.max(case.radiotherapy[0].dose.dataobj) == pytest.approx(2 * fractions)
    with pytest.raises(feglio.InputError, match=f"has {fractions} fractions, and the case gives {wrong}"):
        converted(scan, radiotherapy=course | {"fractions": wrong})


def test_a_thin_structure_between_thick_slices_is_an_organ_all_the_same(tmp_path):
    thick, fine = (nib.affines.from_matvec(np.diag([2.0, 2, z]), [-59, -59, z / 2 - 60]) for z in (6, 1))
    scan = {
        "day": 0,
        "segmentation": ball.image(ball.away(at=ball.points(thick, (60, 60, 20))) < 12, thick),
        "threshold": 0.16,
    }
    chiasm = files.structure_set(tmp_path / "RS.dcm", {"chiasm": files.boxes((30, 40, 58), (38, 44, 62))}, fine)
    mask = converted(scan, organ={"name": "chiasm", "mask": chiasm}).organ[0].mask
    assert np.count_nonzero(mask.dataobj) * np.prod(mask.header.get_zooms()) == pytest.approx(16 * 8 * 4, rel=0.3)
