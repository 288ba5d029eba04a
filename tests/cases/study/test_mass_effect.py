"""The tumour pushes the brain: the mechanics, the pressure, the anatomy that follows, and the forecast."""

import json
import sys

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import ball
import feglio
import mass_effect
import targets
from feglio.images.anatomy.warp import Warp
from feglio.images.imaging.frame import Frame
from feglio.images.imaging.volume import Grid, Volume
from feglio.pde.mechanics.flow import least_jacobian
from feglio.pde.model import tensors
from feglio.pde.model.box import Box
from support import run

AFFINE = nib.affines.from_matvec(3 * np.eye(3), [-90, -120, -72])
WORLD = nib.affines.apply_affine(AFFINE, np.moveaxis(np.indices((61, 72, 56)), 0, -1))
CENTRE, ROUGH = (30, -5, 25), {"resolution": 3}


def outline(day, radius, cavity=0):
    away = np.linalg.norm(WORLD - CENTRE, axis=-1)
    labels = np.select([away < cavity, away < radius], [2, 1]).astype(np.uint8)
    levels = {1: 0.16} | ({2: "cavity"} if cavity else {})
    return {"day": day, "segmentation": nib.Nifti1Image(labels, AFFINE), "levels": levels}


def shifts(result, end=""):
    return [row[f"midline_shift{end}"] for row in result.summary["volumes"]]


@pytest.fixture(scope="module")
def head():
    return mass_effect.made_up_head(*mass_effect.HEADS[1], width=6)


@pytest.fixture(scope="module")
def growing(tmp_path_factory):
    case = mass_effect.case_of(outline(0, 22), model={"front_speed": 8}, forecast={"days": [200]}, mesh=ROUGH)
    return feglio.fit(case, folder := tmp_path_factory.mktemp("pushed") / "result"), folder, case


def test_a_ball_converges_at_second_order_and_a_stiffer_spring_tends_to_the_fitted_skull():
    coarse, fine = mass_effect.convergence([16, 24])
    assert np.log(coarse / fine) / np.log(1.5) > 1.7
    weak, stiff = mass_effect.penalties([10, 100])
    assert stiff == pytest.approx(weak / 10, rel=0.1)


def test_the_pressure_is_found_in_a_head_of_other_ventricles(head):
    effect = feglio.fit(mass_effect.case_of(head, mesh=ROUGH)).summary["mass_effect"]
    assert effect["pressure"] == pytest.approx(3, rel=0.25)
    assert effect["interval"][0] < 3 < effect["interval"][1]
    assert effect["agreement"]["pushed"] > effect["agreement"]["still"]
    assert not effect["from_prior"]


def test_a_head_with_no_push_keeps_its_midline():
    scan = mass_effect.made_up_head(*mass_effect.HEADS[5], width=12)
    assert shifts(feglio.fit(mass_effect.case_of(scan, mesh=ROUGH)))[0] < 2


def test_with_no_mri_the_pressure_is_typical_and_the_shift_grows_with_the_tumour(growing):
    result, folder, _ = growing
    assert (result.summary["mass_effect"]["pressure"], result.summary["mass_effect"]["from_prior"]) == (2, True)
    assert 1 < shifts(result)[0] < shifts(result)[1]
    assert (np.diff([shifts(result, end) for end in ("_low", "", "_high")], axis=0) > 0).all()
    page = (folder / "report.html").read_text()
    assert "That is a typical one" in page
    assert "The midline shift against time" in page


def test_itk_and_nibabel_read_a_displacement_that_points_away_from_the_tumour(growing):
    result, folder, _ = growing
    at = tuple(np.rint(nib.affines.apply_affine(np.linalg.inv(AFFINE), (6, -5, 25))).astype(int).tolist())
    in_ras = result.image("displacement_day0").get_fdata()[at][0]
    assert in_ras[0] < -1
    assert sitk.ReadImage(folder / "displacement_day0.nii.gz")[at] == pytest.approx(in_ras * [-1, -1, 1])


def test_a_later_forecast_and_two_ranks_give_the_same_shifts(growing, tmp_path):
    result, folder, case = growing
    assert shifts(feglio.forecast(folder, days=[200])) == pytest.approx(shifts(result), abs=0.02)
    file = targets.write_case(case | {"forecast": {}}, tmp_path)
    done = run(sys.executable, "-m", "feglio", "fit", file, "--out", tmp_path / "out", "-elasticity_ksp_view", ranks=2)
    assert done.returncode == 0, done.stderr
    assert "near null space" in done.stdout
    shared = json.loads((tmp_path / "out" / "result.json").read_text())["volumes"][0]["midline_shift"]
    assert shared == pytest.approx(shifts(result)[0], abs=0.02)


def test_a_resection_lets_the_brain_relax():
    case = mass_effect.case_of(outline(0, 22), mesh=ROUGH, mass_effect={"pressure": 4})
    case["scan"].append(outline(20, 22, cavity=20))
    before, after = shifts(feglio.fit(case))
    assert after < 0.4 * before


def test_the_atlas_makes_way_and_the_patients_own_anatomy_has_done_so_already():
    case = mass_effect.case_of(outline(0, 24), mesh=ROUGH, mass_effect={"pressure": 5})
    along_x = np.broadcast_to(np.float32([1.7e-3, 3e-4, 3e-4, 0, 0, 0]), (*WORLD.shape[:3], 6))
    case["dti"] = {"tensor": nib.Nifti1Image(along_x, AFFINE), "convention": "mrtrix"}
    still, pushed = feglio.Model(case | {"mass_effect": {"pressure": 0}}), feglio.Model(case)
    assert still.brain.shape == pushed.brain.shape
    assert (still.brain != pushed.brain).sum() > 200
    own = feglio.fit(ball.case(mass_effect={"pressure": 5}))
    assert not own.image("displacement_day0").get_fdata().any()


def test_no_push_folds_tissue_and_fibres_turn_with_it():
    box, grid = (
        Box((0, 0, 0), (5, 5, 5), (12, 12, 12)),
        Grid(nib.affines.from_matvec(2 * np.eye(3), [1] * 3), (30,) * 3),
    )
    away = 5 * np.indices((13, 13, 13)) - 30.0
    fading, frame = np.exp(-(away**2).sum(axis=0) / 200), Frame.of(grid)
    assert least_jacobian(squeezing := 3 * away * fading, box.spacing) < 0
    assert least_jacobian(Warp(squeezing, box, frame).displacement.values, box.spacing) > 0
    along_x = np.multiply.outer(tensors.pack(np.diag([1.7, 0.3, 0.3])), np.ones(grid.shape, np.float32))
    turning = Warp(0.3 * np.array([-away[1], away[0], 0 * away[2]]), box, frame)
    turned = tensors.unpack(turning.carried_tensors(Volume(along_x, grid)).values[:, 15, 15, 15])
    assert np.abs(np.linalg.eigh(turned)[1][:, -1]) == pytest.approx([np.cos(0.3), np.sin(0.3), 0], abs=0.02)


def test_what_has_no_mechanics_is_told_what_it_needs(flat, head):
    image = head["image"]
    elsewhere = nib.Nifti1Image(image.dataobj, nib.affines.from_matvec(np.eye(3), [300, 0, 0]) @ image.affine)
    turned = nib.Nifti1Image(np.swapaxes(image.dataobj, 0, 1), image.affine)
    for case, message in (
        ({"scan": [{"day": 0, "volume": 20}], "mass_effect": {}}, "mass_effect: needs a map"),
        (flat.case(flat.outlines(), mass_effect={}), "mass_effect: needs a whole head"),
        (mass_effect.case_of(head | {"image": elsewhere}), r"scan\[1\].image does not lie on the outline"),
        (mass_effect.case_of(head | {"image": turned}, mesh=ROUGH), r"scan\[1\].image does not lie on the outline"),
        (mass_effect.case_of(head, mass_effect={"pressure": 2000}), "give it in kPa"),
    ):
        with pytest.raises(feglio.InputError, match=message):
            feglio.fit(case)
