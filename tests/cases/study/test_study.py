"""The same patient on other grids, and the cases that `check` and `fit` must both refuse."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from scipy.spatial.transform import Rotation

import ball
import feglio
import targets
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Grid, Volume
from feglio.pde.model import tensors
from strategies import orientations
from support import difference, like

MRTRIX = [0, 3, 5, 1, 2, 4]  # its components among the packed ones


def changed(target, change):
    anatomy, truth = ({key: change(image) for key, image in part.items()} for part in (target.anatomy, target.truth))
    return targets.Target(anatomy, truth, target.rates, target.weighting)


def simulated(target):
    return feglio.simulate(target.case(target.start()))


@pytest.fixture(scope="module")
def clean(solid):
    return simulated(solid)


@settings(max_examples=8)
@given(orientations, orientations, orientations)
def test_each_image_may_have_its_own_axis_order(solid, clean, tissue, tensor, scan):
    case = solid.case(solid.start())
    for table, key, order in (("anatomy", "white_matter", tissue), ("dti", "tensor", tensor)):
        case[table][key] = case[table][key].as_reoriented(order)
    case["scan"][0]["concentration"] = first = solid.truth[0].as_reoriented(scan)
    result = feglio.simulate(case)
    assert result.concentration(300).affine == pytest.approx(first.affine)
    assert difference(result, clean) < 1e-5


def test_a_fit_does_not_depend_on_the_axis_order(flat, flat_fit):
    case = flat.case(flat.concentrations(), ["fibre_diffusivity"])
    for scan, order in zip(case["scan"], ([[2, -1], [0, 1], [1, 1]], [[1, 1], [0, -1], [2, 1]])):
        scan |= {key: scan[key].as_reoriented(np.array(order)) for key in ("concentration", "visible")}
    assert difference(feglio.fit(case), feglio.load(flat_fit)) < 1e-3


def test_an_oblique_head_grows_the_same_tumour(solid, clean):
    turn = Rotation.from_euler("xyz", [25, -40, 70], degrees=True).as_matrix()

    def tilted(image):
        values = image.get_fdata()
        if values.ndim == 4:
            packed = np.moveaxis(values[..., np.argsort(MRTRIX)], -1, 0)
            values = np.moveaxis(tensors.transformed(packed, turn)[MRTRIX], 0, -1)
        return nib.Nifti1Image(values, nib.affines.from_matvec(turn, [5, 6, 7]) @ image.affine)

    found = simulated(changed(solid, tilted)).concentration(300).get_fdata()
    assert np.abs(found - clean.concentration(300).get_fdata()).max() < 1e-3


def test_the_anatomy_may_have_other_voxels_than_the_scan(solid, clean):
    def split(image):
        halves = np.array([[1, 0, 0, 0], [0, 0.5, 0, -0.25], [0, 0, 0.5, -0.25], [0, 0, 0, 1]])
        return nib.Nifti1Image(image.get_fdata().repeat(2, 1).repeat(2, 2), image.affine @ halves)

    case = changed(solid, split).case(solid.start())
    assert difference(feglio.simulate(case), clean) < 1e-3


def test_a_thick_sliced_scan_is_solved_on_finer_cells_and_written_on_its_own_grid(solid):
    thick = Grid(solid.truth[0].affine @ [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 2, 0.5], [0, 0, 0, 1]], (18, 20, 8))
    first, last = (
        resample(Volume(solid.truth[day].get_fdata(), Grid(solid.truth[0].affine, (18, 20, 16))), thick)
        for day in (0, 300)
    )
    result = feglio.simulate(solid.case([{"day": 0, "concentration": thick.image(first)}]))
    assert result.summary["mesh"]["spacing"] == [2, 2, 2]
    assert feglio.relative_error(result.concentration(300), thick.image(last)) < 0.08


def test_a_hole_under_the_tumour_is_filled_and_counted(flat):
    hole = flat.truth[0].get_fdata() > 0.35
    anatomy = flat.anatomy | {
        name: like(flat.anatomy[name], flat.anatomy[name].get_fdata() * ~hole) for name in ("wm", "gm")
    }
    result = simulated(targets.Target(anatomy, flat.truth, flat.rates, flat.weighting))
    assert result.summary["filled_voxels"] == hole.sum() > 20
    assert max(flat.score(result)["errors"]) < 0.02


def moved(case):
    for key in ("concentration", "visible"):
        image = case["scan"][1][key]
        case["scan"][1][key] = nib.Nifti1Image(image.get_fdata(), image.affine + 500 * np.eye(4, k=3))


def scan_is(key, factor):
    return lambda case: case["scan"][0].update(
        {key: like(case["scan"][0][key], case["scan"][0][key].get_fdata() * factor)}
    )


@pytest.mark.parametrize("verb", [feglio.check, feglio.fit])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (moved, r"scan\[2\]\.concentration .*misses the anatomy"),
        (scan_is("visible", 0), r"scan\[1\]\.concentration .*nothing is visible"),
        (scan_is("concentration", 100), r"scan\[1\]\.concentration .*scale them to 0-1"),
        (lambda case: case["anatomy"].update(grey_matter="lost.nii"), r"grey_matter .*lost\.nii.*does not exist"),
        (lambda case: case["anatomy"].update(grey_matter=case["anatomy"]["white_matter"]), "mark the same voxels"),
        (lambda case: case["dti"].update(tensor=case["anatomy"]["grey_matter"]), r"dti\.tensor .*where 6 are needed"),
        (lambda case: case.update(mesh={"resolution": 0.02}), r"past the limit.*set mesh\.resolution = 0\.1"),
        (lambda case: case.update(mesh={"time_step": 1e-5}), r"mesh\.time_step"),
        (lambda case: case.update(mesh={"box": [[-26, 0, 0], [0, 9, 60]]}), r"mesh\.box: it cuts the visible tumour"),
    ],
)
def test_refusals(solid, verb, spoil, message):
    spoil(case := solid.case(solid.concentrations()))
    with pytest.raises(feglio.InputError, match=message):
        verb(case)


def test_a_job_past_the_memory_is_refused_with_a_resolution_that_fits(solid, monkeypatch):
    monkeypatch.setattr("feglio.cases.study.limits.available_memory", lambda: 10**8)
    with pytest.raises(feglio.InputError, match=r"0\.1 GB of memory is available") as refusal:
        feglio.fit(solid.case(solid.concentrations(), mesh={"resolution": 0.3}))
    advice = float(str(refusal.value).split("mesh.resolution = ")[1].split(",")[0])
    assert advice < 1
    assert feglio.check(solid.case(solid.concentrations(), mesh={"resolution": advice})).notes


def test_a_hole_that_a_later_tumour_cut_may_swallow_the_first():
    later = ball.away() < 24
    holed = {"white_matter": ball.image(ball.WHITE & ~later), "grey_matter": ball.image(ball.GREY & ~later)}
    masks = {0: ball.away() < 10, 900: later}
    scans = [{"day": day, "segmentation": ball.image(mask), "threshold": 0.16} for day, mask in masks.items()]
    assert not ball.said(feglio.check({"anatomy": holed, "scan": scans}).warnings, "anatomy")


def test_the_memory_that_a_fit_has_taken_does_not_count_against_its_own_box(solid, monkeypatch):
    def use_up_the_memory(line):
        if line.startswith("fit 0"):
            monkeypatch.setattr("feglio.cases.study.limits.available_memory", lambda: 1)
            used_up.append(line)

    used_up, mesh = [], {"box": [np.subtract(targets.CENTRE, 30).tolist(), np.add(targets.CENTRE, 30).tolist()]}
    assert feglio.fit(solid.case(solid.concentrations(), mesh=mesh), progress=use_up_the_memory).converged
    assert used_up
