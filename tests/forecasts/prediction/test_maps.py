"""No border cuts a map or a target unannounced, and the numbers are those of the maps."""

import nibabel as nib
import numpy as np
import pytest
import scipy.ndimage

import feglio
from ball import AFFINE, GREY, SIDE, VOXEL, WHITE, away, case, image, labels, points, said

ML = VOXEL**3 / 1000


def uniform(result):
    return result.summary["margins"]["targets"]["uniform"]["volume"]


def within_15_mm(core):
    return ((scipy.ndimage.distance_transform_edt(~core, VOXEL) <= 15) & (WHITE | GREY | core)).sum() * ML


@pytest.fixture(scope="module")
def control():
    return feglio.simulate(case())


def test_a_scan_that_holds_everything_keeps_its_grid(control):
    assert uniform(control) == pytest.approx(within_15_mm(labels() > 0))
    assert control.concentration(300).shape == (SIDE,) * 3


def test_a_cropped_scan_gets_a_grid_that_holds_its_maps(control):
    result = feglio.simulate(case(image(labels()).slicer[scipy.ndimage.find_objects(1 * (labels() > 0))[0]]))
    assert uniform(result) == pytest.approx(uniform(control))
    assert result.image("target_uniform").get_fdata().sum() * ML == pytest.approx(uniform(control))
    row, values = result.summary["volumes"][-1], result.concentration(300).get_fdata()
    assert row == pytest.approx(control.summary["volumes"][-1])
    assert [row["visible"], row["margin"]] == pytest.approx([(values >= level).sum() * ML for level in (0.16, 0.01)])
    assert said(result.summary["notes"], "grid is extended")


def test_the_volumes_are_those_of_the_maps_on_a_mesh_of_other_cells():
    result = feglio.simulate(case(mesh={"resolution": 3.3}))
    found = (result.concentration(300).get_fdata() >= 0.16).sum() * ML
    assert result.summary["volumes"][-1]["visible"] == pytest.approx(found)


def test_a_wide_cavity_has_its_whole_margin():
    with_cavity = np.where(away([-14, 0, 0]) < 24, 4, labels())
    assert uniform(feglio.simulate(case(with_cavity))) == pytest.approx(within_15_mm(with_cavity > 0))


def test_a_given_box_does_not_cut_the_uniform_target_and_is_warned_of_for_the_others(control):
    result = feglio.simulate(case(mesh={"box": [[-4, -20, -20], [36, 20, 20]]}, forecast={}))
    assert uniform(result) == pytest.approx(uniform(control))
    assert said(result.warnings, "targets reach the wall of mesh.box")


def test_an_anatomy_that_ends_within_the_margin_is_warned_of(control):
    cut = {"white_matter": image(WHITE).slicer[:, :40], "grey_matter": image(GREY).slicer[:, :40]}
    assert said(feglio.simulate(case(anatomy=cut, forecast={})).warnings, "anatomy's image cuts the targets")
    assert not said(control.warnings, "cuts the targets")


def test_specks_are_named_and_dropped_unless_the_case_keeps_them(control):
    speckled = labels()
    speckled[15, 20, 30] = speckled[22, 42, 22] = 2
    dropped, kept = (
        feglio.simulate(case(speckled, scan={"labels": "brats2024", "keep_specks": keep})) for keep in (False, True)
    )
    assert (uniform(dropped), dropped.summary["mesh"]) == (uniform(control), control.summary["mesh"])
    assert said(dropped.summary["notes"], "dropped stray specks of 8 mm3 at (-29, -19, 1)")
    assert uniform(kept) == pytest.approx(within_15_mm(speckled > 0), rel=1e-3)  # a pinhole is filled
    assert said(kept.summary["notes"], "islands of 8 mm3")


def test_a_sheared_scan_has_the_same_volumes(control):
    sheared = nib.affines.from_matvec(
        VOXEL * np.array([[1, 0, 0], [0, 1, 0.47], [0, 0, 1]]), AFFINE[:3, 3] - [0, 27, 0]
    )
    result = feglio.simulate(case(image(labels(at=points(sheared)), sheared)))
    assert result.summary["scans"][0]["observed_volume"] == pytest.approx(4 / 3 * np.pi * 14**3 / 1000, rel=0.02)
    assert uniform(result) == pytest.approx(uniform(control), rel=0.03)


@pytest.mark.parametrize("codes", [(4, 1), (0, 1), (3, 0)], ids=str)
def test_maps_keep_the_scans_sform_and_qform(codes, tmp_path):
    scan, scanner = image(labels()), AFFINE + 7 * np.eye(4, k=3)
    scan.set_qform(scanner if codes[0] else AFFINE, codes[1])
    scan.set_sform(AFFINE, codes[0])
    feglio.simulate(case(scan, forecast={}), tmp_path)
    header = feglio.forecast(tmp_path, [10]).image("target_uniform").header
    assert (header["sform_code"], header["qform_code"]) == codes
    assert header.get_best_affine() == pytest.approx(AFFINE)
    assert not codes[1] or header.get_qform() == pytest.approx(scan.header.get_qform())
