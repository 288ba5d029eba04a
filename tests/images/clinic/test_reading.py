"""NRRD, MHA and DICOM, wherever a case takes an image."""

import datetime

import nibabel as nib
import numpy as np
import pydicom.examples
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

import ball
import clinic_files as files
import feglio
from feglio.cases.case.reading import read_case
from feglio.cases.preparation.prepared_case import prepare_case
from feglio.pde.model.measures import dice

SHAPE = (50, 40, 24)
TURN = Rotation.from_euler("xyz", [20, -12, 30], degrees=True).as_matrix() * [1.5, 2.0, 3.0]
OBLIQUE = nib.affines.from_matvec(TURN, ball.CENTRE - TURN @ np.array(SHAPE) / 2)
VALUES = np.random.default_rng(0).integers(0, 900, SHAPE)
RING = files.boxes((18, 14, 8), (32, 25, 15)) + files.boxes((22, 17, 10), (27, 21, 12))
STRUCTURES = {"Body": files.boxes((1, 1, 1), (49, 39, 23)), "GTV": RING, "core": files.boxes((28, 16, 9), (31, 20, 13))}


def converted(scan, **tables):
    return prepare_case(read_case({"anatomy": ball.ANATOMY, "scan": [scan]} | tables)).case


def array(image):
    return np.asarray(image.dataobj)


@pytest.fixture
def scan(tmp_path):
    image, drawn = files.series(tmp_path / "mr", VALUES, OBLIQUE), tmp_path / "RS.dcm"
    return {"image": image, "segmentation": files.structure_set(drawn, STRUCTURES, OBLIQUE), "levels": {"gtv": 0.16}}


def test_an_oblique_series_of_unequal_pixels_is_read_with_its_date(scan):
    (found,) = converted(scan).scan
    assert np.array_equal(array(found.image), VALUES)
    assert found.image.affine == pytest.approx(OBLIQUE, abs=1e-3)
    assert found.date == datetime.date(2024, 3, 1)


def test_structures_go_by_name_keep_their_holes_and_the_higher_level_lies_on_top(scan):
    (found,) = converted(scan | {"levels": {"core": 0.8, "GTV": 0.16, "Body": 0}}).scan
    true = np.zeros(SHAPE)
    true[18:32, 14:25, 8:15], true[22:27, 17:21, 10:12], true[28:31, 16:20, 9:13] = 0.16, 0, 0.8
    assert np.array_equal(np.array([0, *found.levels.values()])[array(found.segmentation)], true)


def test_a_mask_is_one_structure_chosen_in_its_path(scan):
    with pytest.raises(feglio.InputError, match=r'"Body".*#name'):
        converted(scan, surgery={"date": "2024-04-01", "cavity": scan["segmentation"]})
    case = converted(scan, surgery={"date": "2024-04-01", "cavity": f"{scan['segmentation']}#core"})
    assert array(case.surgery[0].cavity).sum() == 3 * 4 * 4


FAULTS = {
    r'no structure "CTV".*"Body" \(1\), "GTV" \(2\)': lambda scan: scan.update(levels={"CTV": 0.16}),
    "holds 2 series": lambda scan: files.series(scan["image"] / "more", VALUES[:, :, :2], OBLIQUE),
    "slice is missing": lambda scan: (scan["image"] / "IM3").unlink(),
    "frame of reference": lambda scan: files.structure_set(scan["segmentation"], STRUCTURES, OBLIQUE, "1.2.3"),
    r"no grid of its own.*scan\[1\].image": lambda scan: scan.pop("image"),
    "one slice of a series": lambda scan: scan.update(image=scan["image"] / "IM3"),
    "not whole or readable": lambda scan: (path := scan["image"] / "IM3").write_bytes(path.read_bytes()[:-2000]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(scan, message):
    FAULTS[message](scan)
    with pytest.raises(feglio.InputError, match=message):
        converted(scan)


@pytest.mark.parametrize("offsets", [[0, 3, 6, 9], [-20, -17, -14, -11], [0, 2, 6, 12], [0, -3, -6, -9]], ids=str)
def test_a_doses_planes_lie_where_their_offsets_say(scan, offsets, tmp_path):
    affine, heights = (
        nib.affines.from_matvec(np.diag([-2, -3, 1.0]), [5, 6, -20]),
        np.subtract(offsets, offsets[0]) - 20,
    )
    path = files.dose(tmp_path / "RD.dcm", np.broadcast_to(60 + heights, (5, 4, 4)), affine, offsets)
    found = converted(scan, radiotherapy={"date": "2024-04-01", "fractions": 30, "dose": path}).radiotherapy[0].dose
    assert array(found) == pytest.approx(60 + ball.points(found.affine, found.shape)[..., 2], abs=0.01)


def test_a_dose_in_another_frame_or_a_relative_one_is_refused(scan, tmp_path):
    course = {"date": "2024-04-01", "fractions": 30}
    with pytest.raises(feglio.InputError, match="that of no scan"):
        converted(
            scan,
            radiotherapy=course | {"dose": files.dose(tmp_path / "RD", VALUES[..., :2] / 20, OBLIQUE, [0, 3], "1.2")},
        )
    with pytest.raises(feglio.InputError, match="relative"):
        converted(scan, radiotherapy=course | {"dose": pydicom.examples.get_path("rt_dose")})


def written(path, values, **fields):
    image = sitk.GetImageFromArray(np.moveaxis(values.T, 0, -1) if values.ndim > 3 else values.T, values.ndim > 3)
    edges = (files.LPS @ OBLIQUE)[:3]
    image.SetSpacing([1.5, 2.0, 3.0])
    image.SetDirection((edges[:, :3] / [1.5, 2.0, 3.0]).ravel().tolist())
    image.SetOrigin(edges[:, 3].tolist())
    for key, value in fields.items():
        image.SetMetaData(key, str(value))
    sitk.WriteImage(image, str(path))
    return path


@pytest.mark.parametrize("name", ["labels.nrrd", "labels.mha"])
def test_nrrd_and_mha_are_read_as_nifti_is(name, tmp_path):
    labels = ball.labels(at=ball.points(OBLIQUE, SHAPE)).astype(np.uint8)
    nifti, other = ball.case(ball.image(labels, OBLIQUE)), ball.case()
    other["scan"][0]["segmentation"] = path = written(tmp_path / name, labels)
    first, second = (feglio.simulate(case).concentration(300) for case in (nifti, other))
    assert second.affine == pytest.approx(first.affine, abs=1e-4)
    assert array(second) == pytest.approx(array(first), abs=1e-4)
    path.write_bytes(path.read_bytes()[:-20000])
    with pytest.raises(feglio.InputError, match="not a whole"):
        feglio.check(other)


def test_slicers_overlapping_segments_are_read_from_their_layers(tmp_path):
    away = ball.away(at=ball.points(OBLIQUE, SHAPE))
    layers = np.stack([2 * (away < 14) + (away > 30), away < 7], axis=-1).astype(np.uint8)
    segments = [("far", 0, 1), ("oedema", 0, 2), ("enhancing", 1, 1)]
    fields = {
        f"Segment{n}_{key}": value
        for n, each in enumerate(segments)
        for key, value in zip(("Name", "Layer", "LabelValue"), each)
    }
    path = written(tmp_path / "tumour.seg.nrrd", layers, **fields)
    (found,) = converted({"day": 0, "segmentation": path, "levels": {"oedema": 0.16, "enhancing": 0.8}}).scan
    assert np.array_equal(array(found.segmentation), np.select([away < 7, away < 14], [2, 1]))


def test_a_published_structure_set_and_its_series_match_their_publishers_nifti(shared):
    folder = shared / "dicom" / "rtstruct"
    (found,) = converted({"image": folder / "image", "segmentation": folder / "structures.dcm", "threshold": 0.16}).scan
    mask, image = (nib.load(folder / f"{name}.nii.gz") for name in ("mask", "image"))
    assert found.image.affine == pytest.approx(image.affine, abs=0.01)
    assert array(found.image) == pytest.approx(image.get_fdata())
    assert dice(array(found.segmentation) > 0, mask.get_fdata() > 0) >= 0.98


@pytest.mark.parametrize("with_image", [False, True])
def test_a_published_seg_equals_its_nrrd(shared, with_image):
    folder = shared / "dicom" / "seg"
    scan = {"day": 0, "image": folder / "image" if with_image else None}
    (found,) = converted(scan | {"segmentation": folder / "liver.dcm", "levels": {"Liver": 0.16}}).scan
    (true,) = converted(scan | {"segmentation": folder / "liver_seg.nrrd", "threshold": 0.16}).scan
    assert found.segmentation.affine == pytest.approx(true.segmentation.affine, abs=0.01)
    assert np.array_equal(array(found.segmentation) > 0, array(true.segmentation) > 0)
    (parts,) = converted(
        scan | {"segmentation": folder / "partial_overlaps.dcm", "levels": {"GREEN": 0.16, 3: 0.8}}
    ).scan
    assert set(np.unique(array(parts.segmentation))) == {0, 1, 2}
