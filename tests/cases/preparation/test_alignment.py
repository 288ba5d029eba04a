"""Registration, and what moves with each scan."""

import json

import nibabel as nib
import numpy as np
import pytest

import ball
import feglio
import heads as study
from feglio.cases.case.reading import read_case
from feglio.cases.preparation.prepared_case import prepare_case
from feglio.cases.study.study import Study
from feglio.images.anatomy.head import Head
from feglio.images.anatomy.registration import place_atlas, register_heads
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample
from feglio.images.imaging.tissue import atlas_file
from feglio.images.imaging.volume import Grid, Volume, read
from feglio.pde.model import tensors
from feglio.pde.model.measures import dice
from support import difference, uncropped

CENTRE, POSE = np.array([-26.0, 2, 30]), study.pose(1, np.array([0, -20.0, 10]))
GRID = Grid(nib.affines.from_matvec(2.0 * np.eye(3), [-90, -126, -72]), (90, 108, 90))
AWAY = ball.away(CENTRE, ball.points(GRID.affine, GRID.shape))


def image(values, transform=None):
    return GRID.moved(transform).image(np.asarray(values, np.float32))


@pytest.fixture(scope="module")
def t1():
    return resample(read(atlas_file("t1"), Log()), GRID)


@pytest.fixture(scope="module")
def moved(t1):
    """The later scan has another contrast, thick slices, a skull, and another pose."""
    other = study.rescanned(study.with_skull(Volume((300 - t1) * (t1 > 0), GRID)), POSE, (2, 2, 4))
    first = {"day": 0, "image": image(t1), "segmentation": image(AWAY < 10), "threshold": 0.16}
    later = first | {"day": 300, "image": other.grid.image(other.values), "segmentation": image(AWAY < 13, POSE)}
    return {
        "anatomy": {"atlas": "icbm152"},
        "scan": [first, later],
        "registration": {"scans": True},
        "model": ball.RATES,
    }


def error(transform, true):
    points = ball.points(GRID.affine, GRID.shape)[AWAY < 50]
    return np.linalg.norm(nib.affines.apply_affine(np.linalg.inv(true) @ transform, points) - points, axis=1).max()


def test_a_later_scan_comes_back_repeatably_and_a_forecast_registers_nothing(moved, tmp_path, monkeypatch):
    result = feglio.fit(moved, tmp_path / "fit")
    (row,) = result.summary["registration"]
    assert error(row["transform"], np.linalg.inv(POSE)) < 1
    assert not ball.said(result.warnings, "regist")

    feglio.check(moved, tmp_path / "check")
    assert json.loads((tmp_path / "check" / "check.json").read_text())["registration"] == [row]
    assert dice(nib.load(tmp_path / "check" / "aligned_scan2_outline.nii.gz").get_fdata() > 0, AWAY < 13) > 0.97
    assert (tmp_path / "check" / "alignment.png").stat().st_size > 50_000

    monkeypatch.setattr("feglio.images.anatomy.registration.register_heads", None)
    again = feglio.forecast(tmp_path / "fit", [300])
    assert again.summary["registration"] == [row]
    assert difference(again, result) < 1e-4


def test_cavities_doses_pet_and_tensors_move_with_their_scan(moved):
    fibre = POSE[:3, 0]
    water = 0.3 * np.eye(3) + np.outer(fibre, fibre)
    components = 1e-3 * water[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]] * (AWAY < 40)[..., None]
    first, later = moved["scan"]
    case = moved | {
        "scan": [first, later | {"transform": np.linalg.inv(POSE).round(12), "pet": image(20 - AWAY, POSE)}],
        "dti": {"tensor": image(components, POSE), "convention": "mrtrix"},
        "surgery": {"day": 100, "cavity": image(AWAY < 4, POSE)},
        "radiotherapy": {"day": 310, "fractions": 30, "dose": image(60 * (AWAY < 30), POSE)},
    }
    found = Study(prepare_case(read_case(case)))
    assert dice(resample(found.record.cavities[0][1], GRID) > 0.5, AWAY < 4) == 1
    assert dice(resample(found.record.doses["radiotherapy[1]"], GRID) > 30, AWAY < 30) == 1
    assert uncropped(found.scans[1], found.scans[1].uptake)[AWAY < 12] == pytest.approx(20 - AWAY[AWAY < 12], abs=1e-3)
    at_centre = resample(found.water, GRID)[:, AWAY < 5].mean(axis=1)
    assert tensors.unpack(at_centre) == pytest.approx(np.diag([1.3, 0.3, 0.3]), abs=1e-3)


def test_the_atlas_moves_affinely_onto_a_head_with_a_skull(t1):
    true = POSE @ np.diag([1.08, 0.93, 1.0, 1])
    head = study.rescanned(study.with_skull(Volume(t1, GRID)), true, (2, 2, 2))
    scan = {"day": 0, "image": head.grid.image(head.values), "segmentation": image(AWAY < 10, true), "threshold": 0.16}
    case = prepare_case(
        read_case({"anatomy": {"atlas": "icbm152"}, "registration": {"atlas": True}, "scan": [scan]})
    ).case
    assert error(case.anatomy.transform, true) < 1.5


def test_a_head_is_found_upside_down_and_a_metre_away(t1):
    far = nib.affines.from_matvec(np.diag([-1.0, 1, -1]), [900, -800, 450]) @ POSE
    head = Head.of(study.rescanned(study.with_skull(Volume(t1, GRID)), far, (2, 2, 4)))
    assert error(register_heads(head, Head.of(Volume(t1, GRID))).transform, np.linalg.inv(far)) < 1


def test_a_registration_that_fails_is_refused_with_its_picture(moved, t1, tmp_path):
    first, later = moved["scan"]
    noise = image(np.random.default_rng(0).random(t1.shape) * (t1 > 0))
    with pytest.raises(feglio.InputError, match=r"scan\[2\].image could not be registered.*failed_registration"):
        feglio.fit(moved | {"scan": [first, later | {"image": noise}]}, tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["failed_registration.png"]
    with pytest.raises(feglio.InputError, match=r"scan\[2\].image is missing"):
        feglio.check(moved | {"scan": [first, later | {"image": None}]})


def test_unregistered_images_that_are_shifted_get_a_warning(moved, t1):
    shift, first = nib.affines.from_matvec(np.eye(3), [0, 4, 0]), moved["scan"][0]
    later = first | {"day": 300, "image": image(t1, shift), "segmentation": image(AWAY < 20, shift)}
    assert ball.said(feglio.check(moved | {"scan": [first, later], "registration": None}).warnings, "by 4 mm")


@pytest.mark.parametrize("shift", [0, 4])
def test_so_do_outlines_alone(lobed, shift):
    first, later = lobed.drawn({2: 0.16})
    labels = later["segmentation"]
    later["segmentation"] = nib.Nifti1Image(np.roll(labels.dataobj, shift, 0), labels.affine)
    assert ball.said(feglio.check(lobed.case([first, later])).warnings, "look shifted") == bool(shift)


def test_a_real_head_is_registered(shared):
    first, later, tumour, brain = (
        study.volume(shared / "real" / "ucsf" / f"{name}.nii.gz") for name in ("t1c", "flair", "tumour", "brain")
    )
    pose = study.pose(0, first.grid.corners().mean(axis=0))
    scans = [
        {
            "day": day,
            "image": mri.grid.image(mri.values),
            "segmentation": drawn.grid.image(drawn.values),
            "labels": "brats2021",
        }
        for day, mri, drawn in ((0, first, tumour), (200, study.rescanned(later, pose), tumour.moved(pose)))
    ]
    case = prepare_case(
        read_case({"anatomy": {"atlas": "icbm152"}, "registration": {"atlas": True, "scans": True}, "scan": scans})
    ).case
    points = nib.affines.apply_affine(brain.grid.affine, np.argwhere(brain.values)[::99])
    assert np.linalg.norm(nib.affines.apply_affine(case.scan[1].transform @ pose, points) - points, axis=1).max() < 1
    atlas = read(atlas_file("t1"), Log()).moved(np.array(case.anatomy.transform))
    assert dice(resample(Volume(atlas.values > 0, atlas.grid), brain.grid) >= 0.5, brain.values > 0) >= 0.94


def test_the_atlas_lies_on_sri24s_tissue_in_bratss_space(shared):
    scan = {"day": 0, "segmentation": shared / "real" / "brats" / "01481.nii.gz", "labels": "brats2021"}
    found = Study(prepare_case(read_case({"anatomy": {"atlas": "icbm152", "space": "sri24"}, "scan": [scan]})))
    true = study.volume(shared / "real" / "sri24" / "tissues.nii.gz")
    assert dice(resample(found.tissue.white, true.grid) > 0.5, true.values == 3) > 0.75
    assert not found.log.warnings


def test_a_whole_real_head_takes_the_atlas_and_its_own_other_contrast(shared):
    (head, _), folder = study.patients(shared / "real"), shared / "real" / "remind"
    first, later = (Head.of(image, head.tumour) for image in head.images.values())
    probe = np.array(json.loads((folder / "atlas_to_scans.json").read_text()))
    assert error(np.linalg.inv(probe) @ register_heads(later, first).transform @ probe, np.eye(4)) < 1
    assert error(place_atlas(later).transform, probe) < 4


def test_a_dose_is_carried_by_registering_its_planning_ct(moved, t1):
    """The CT has little contrast in the brain, and bone far brighter than it."""
    head = study.with_skull(Volume(t1, GRID))
    brain = resample(Volume(t1 > 0, GRID), head.grid) > 0.5
    units = np.select([brain, head.values > 0], [15 + 25 * head.values / t1.max(), 900], -1000).astype(np.float32)
    course = {"day": 10, "fractions": 30, "dose": image(60 * (AWAY < 25), POSE)}
    course["image"] = head.grid.moved(POSE).image(units)
    case = prepare_case(
        read_case(moved | {"scan": moved["scan"][:1], "registration": None, "radiotherapy": course})
    ).case
    dose = case.radiotherapy[0].dose
    points = ball.points(dose.affine, dose.shape)[dose.get_fdata() > 30]
    assert np.linalg.norm(points.mean(axis=0) - CENTRE) < 1.5
