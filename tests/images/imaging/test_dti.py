import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feglio import InputError
from feglio.images.imaging import dti
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Source, read
from feglio.pde.model import tensors
from strategies import affines

WORLD = np.array([[1.2, 0.3, -0.2], [0.3, 0.8, 0.1], [-0.2, 0.1, 0.5]])
UPPER = [(0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2)]
ORDERS = {
    "fsl": UPPER,
    "dipy": UPPER,
    "mrtrix": [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)],
    "ants": [(0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2)],
}


def in_frame(name, affine):
    axes = np.eye(3) if name == "mrtrix" else affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    if name in ("fsl", "dipy") and np.linalg.det(axes) > 0:
        axes = axes * [-1, 1, 1]
    return axes.T @ WORLD @ axes


def stored(name, affine, unit=1e-3):
    components = np.array([in_frame(name, affine)[pair] for pair in ORDERS[name]]) * unit
    return np.tile(components, (5, 5, 5, 1, 1) if name == "ants" else (5, 5, 5, 1))


def understood(image, name):
    return dti.read_tensor_file(Source("dti.tensor", image), name, None, log := Log()), log


def median_angle(first, second, where):
    one, other = (np.linalg.eigh(tensors.unpack(water[:, where]))[1][..., 2] for water in (first, second))
    return np.degrees(np.median(np.arccos(np.abs((one * other).sum(axis=1)).clip(0, 1))))


@given(affines, st.sampled_from(list(ORDERS)))
def test_every_convention_gives_the_world_tensor_on_any_grid(affine, name):
    water, _ = understood(nib.Nifti1Image(stored(name, affine), affine), name)
    assert tensors.unpack(water.values)[2, 2, 2] == pytest.approx(WORLD, abs=1e-4)


@pytest.mark.parametrize("x", [1, -1])
def test_fsl_reads_the_same_numbers_alike_for_both_signs_of_the_determinant(x):
    image = nib.Nifti1Image(np.tile([1, 0.3, 0.2, 1, 0.1, 1], (3, 3, 3, 1)) * 1e-3, np.diag([x, 1, 1, 1.0]))
    assert understood(image, "fsl")[0].values[:, 1, 1, 1] == pytest.approx([1, -0.3, -0.2, 1, 0.1, 1])


@pytest.mark.parametrize(("unit", "name"), [(1e-3, "in mm2/s"), (1, "in 1e-3 mm2/s"), (1e-9, "in m2/s")])
def test_units_are_recognised_and_reported(unit, name):
    water, log = understood(nib.Nifti1Image(stored("mrtrix", np.eye(4), unit), np.eye(4)), "mrtrix")
    assert tensors.unpack(water.values)[0, 0, 0] == pytest.approx(WORLD, rel=1e-5)
    assert name in log.notes[-1]


def test_broken_tensors_are_repaired_and_counted():
    values = stored("mrtrix", np.eye(4))
    values[1, 1, 1, 0], values[1, 3, 1, 2], values[3, 3, 3, 0], values[3, 1, 3, 2] = np.nan, np.inf, -743, -1e-3
    water, log = understood(nib.Nifti1Image(values, np.eye(4)), "mrtrix")
    assert "repaired 2 non-finite, 1 non-positive and 1 absurd" in log.notes[-1]
    assert np.linalg.eigvalsh(tensors.unpack(water.values)).min() > -1e-6
    assert tensors.unpack(water.values)[3, 3, 3] == pytest.approx(WORLD, rel=1e-5)


@pytest.mark.parametrize("x", [2, -2])
def test_fsl_eigen_files_give_the_same_tensor(x, tmp_path):
    affine = np.diag([x, 2, 3, 1.0])
    values, vectors = np.linalg.eigh(in_frame("fsl", affine))
    for n in (1, 2, 3):
        nib.save(nib.Nifti1Image(np.full((4, 4, 4), 1e-3 * values[-n]), affine), tmp_path / f"dti_L{n}.nii.gz")
        nib.save(nib.Nifti1Image(np.tile(vectors[:, -n], (4, 4, 4, 1)), affine), tmp_path / f"dti_V{n}.nii.gz")
    water = dti.read_eigen_files(Source("dti.eigen", tmp_path / "dti"), None, Log())
    assert tensors.unpack(water.values)[1, 1, 1] == pytest.approx(WORLD, abs=1e-5)


def test_a_wrong_component_order_is_warned_of():
    _, log = understood(nib.Nifti1Image(stored("fsl", np.eye(4)), np.eye(4)), "mrtrix")
    assert '"mrtrix" looks wrong' in log.warnings[0]


def test_an_image_of_other_magnitudes_is_refused():
    with pytest.raises(InputError, match="is not that of brain"):
        understood(nib.Nifti1Image(stored("fsl", np.eye(4), 1e-6), np.eye(4)), "fsl")


def measured(folder, name, named=None):
    return understood(folder / f"{name}.nii.gz", named or name)


@pytest.mark.parametrize("scan", ["ortho", "axis"])
def test_the_conventions_of_a_measured_scan_agree(shared, scan):
    folder = shared / "dti" / scan
    mask = read(Source("mask", folder / "mask.nii.gz"), Log())
    readings = [measured(folder, name) for name in ORDERS if (folder / f"{name}.nii.gz").exists()]
    assert not [warning for _, log in readings for warning in log.warnings]
    waters = [water for water, _ in readings]
    if scan == "ortho":
        waters.append(dti.read_eigen_files(Source("dti.eigen", folder / "dti"), None, Log()))
    first, *others = (resample(water, mask.grid) for water in waters)
    assert max(median_angle(first, other, mask.values > 0) for other in others) < 3


@pytest.mark.parametrize("name", ORDERS)
def test_the_oblique_scan_agrees_with_the_straight_one(shared, name):
    straight, oblique = measured(shared / "dti" / "ortho", "fsl")[0], measured(shared / "dti" / "axis", name)[0]
    turned = resample(oblique, straight.grid)
    fibres = (tensors.fractional_anisotropy(straight.values) > 0.4) & (tensors.fractional_anisotropy(turned) > 0.4)
    assert median_angle(straight.values, turned, fibres) < 8


@pytest.mark.parametrize(("written", "named"), [("fsl", "mrtrix"), ("mrtrix", "fsl"), ("fsl", "ants"), ("ants", "fsl")])
def test_a_wrong_convention_is_noticed_in_measured_tensors(shared, written, named):
    assert "looks wrong" in measured(shared / "dti" / "axis", written, named)[1].warnings[0]


@pytest.mark.parametrize("axis", "xyz")
@pytest.mark.parametrize("scan", ["ortho", "axis"])
def test_a_flipped_axis_is_noticed_in_measured_tensors_and_can_be_stated(shared, scan, axis):
    image = nib.load(shared / "dti" / scan / "fsl.nii.gz")
    signs = [-1 if pair.count(axis) == 1 else 1 for pair in ("xx", "xy", "xz", "yy", "yz", "zz")]
    source = Source("dti.tensor", nib.Nifti1Image(image.get_fdata() * signs, image.affine))
    dti.read_tensor_file(source, "fsl", None, unstated := Log())
    assert "run straighter with" in unstated.warnings[0]
    mended = dti.read_tensor_file(source, "fsl", None, stated := Log(), axis)
    assert not stated.warnings
    assert np.allclose(mended.values, measured(shared / "dti" / scan, "fsl")[0].values, atol=1e-4)
