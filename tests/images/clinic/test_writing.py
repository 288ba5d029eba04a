"""targets.dcm, and what a result keeps of a patient's DICOM."""

import gzip
import shutil

import nibabel as nib
import numpy as np
import pydicom
import pytest
import scipy.ndimage
from scipy.spatial.transform import Rotation

import ball
import clinic_files as files
import feglio
from feglio.cases.case.reading import read_case
from feglio.cases.preparation.prepared_case import prepare_case
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Grid, Volume
from feglio.pde.model.measures import dice
from support import run

SHAPE = (72, 60, 36)
POCKET = ball.away([16, 14, 0]) < 6  # of fluid, which makes a hole in the targets


@pytest.fixture(scope="module", params=[0, 25], ids=["upright", "oblique"])
def exported(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("dicom") / "MRN4711"
    turn = Rotation.from_euler("x", request.param, degrees=True).as_matrix() * [-1.5, -2.0, 2.5]
    affine = nib.affines.from_matvec(turn, -turn @ np.array(SHAPE) / 2)
    parts = files.boxes((21, 27, 15), (29, 33, 21)) + files.boxes((56, 28, 17), (59, 31, 19))
    scan = {"image": files.series(folder / "mr", 500 - 5 * ball.away(0, ball.points(affine, SHAPE)), affine)}
    scan |= {"segmentation": files.structure_set(folder / f"RS.{files.FRAME}.dcm", {"GTV": parts}, affine)}
    case = {"anatomy": ball.ANATOMY | {"white_matter": ball.image(ball.WHITE & ~POCKET)}, "output": {"rtstruct": True}}
    case["prescription"] = {"dose": 60, "fractions": 30, "highest": 72}
    feglio.fit(
        case | {"scan": [scan | {"levels": {"GTV": 0.16}}], "model": {"front_speed": 3}}, folder.parent / "result"
    )
    return folder / "mr", folder.parent / "result"


def read_back(series, path, name):
    scan = {"image": series, "segmentation": path, "levels": {name: 0.16}}
    return prepare_case(read_case({"anatomy": ball.ANATOMY, "scan": [scan]})).case.scan[0].segmentation.get_fdata() > 0


def test_it_holds_each_target_with_its_holes_and_islands_on_the_scans_own_series(exported):
    series, result = exported
    written = pydicom.dcmread(result / "targets.dcm")
    assert (written.PatientName, written.FrameOfReferenceUID) == (files.SECRETS["PatientName"], files.FRAME)
    assert "RESEARCH" in written.StructureSetLabel
    kinds = [each.RTROIInterpretedType for each in written.RTROIObservationsSequence]
    assert kinds == ["CTV"] * 3 + ["GTV"] + ["DOSE_REGION"] * 4
    assert np.array_equal(
        *(read_back(series, path, "GTV") for path in (result / "targets.dcm", *series.parent.glob("RS*")))
    )
    assert min(each.NumberOfContourPoints for roi in written.ROIContourSequence for each in roi.ContourSequence) >= 8
    for name in ("target_coverage", "target_same_volume", "target_uniform"):
        true = feglio.load(result).image(name).get_fdata() > 0
        assert np.array_equal(read_back(series, result / "targets.dcm", name), true)
    assert scipy.ndimage.label(true)[1] == 2
    assert any((scipy.ndimage.binary_fill_holes(sheet) != sheet).any() for sheet in true.T)


def test_no_name_or_identifier_lies_outside_it(exported):
    others = [path for path in exported[1].rglob("*") if path.is_file() and path.suffix != ".dcm"]
    everything = b"".join(
        gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes() for path in others
    )
    assert not [secret for secret in (b"ller^Zo", b"MRN4711", b"ACC0815", files.FRAME.encode()) if secret in everything]


def test_a_forecast_writes_it_again_from_the_result_alone(exported, tmp_path):
    series, result = exported
    later = feglio.forecast(result, [200], tmp_path / "later")
    found = read_back(series, tmp_path / "later" / "targets.dcm", "target_uniform")
    assert np.array_equal(found, later.image("target_uniform").get_fdata() > 0)
    (tmp_path / "later" / "targets.dcm").unlink()
    assert ball.said(feglio.forecast(tmp_path / "later", [300]).warnings, "no targets.dcm")


def test_it_needs_a_series():
    with pytest.raises(feglio.InputError, match=r"output.rtstruct.*scan\[1\].image"):
        feglio.check(ball.case(output={"rtstruct": True}))


@pytest.mark.skipif(not shutil.which("plastimatch"), reason="plastimatch is not installed")
def test_plastimatch_reads_it_back(exported, tmp_path):
    series, result = exported
    words = ("--input", result / "targets.dcm", "--referenced-ct", series, "--fixed", result / "target_uniform.nii.gz")
    done = run("plastimatch", "convert", *words, "--output-prefix", tmp_path, "--prefix-format", "nii.gz")
    assert done.returncode == 0, done.stdout
    for name in ("target_coverage", "target_same_volume", "target_uniform"):
        found, true = nib.load(tmp_path / f"{name}.nii.gz"), feglio.load(result).image(name)
        on_true = resample(Volume(found.get_fdata(), Grid(found.affine, found.shape)), Grid(true.affine, true.shape))
        assert dice(on_true >= 0.5, true.get_fdata() > 0) >= 0.98


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dciodvfy is not installed")
@pytest.mark.parametrize(("name", "kind"), [("targets.dcm", "RTStructureSet"), ("prescription.dcm", "RTDose")])
def test_dciodvfy_finds_no_error(exported, name, kind):
    report = run("dciodvfy", exported[1] / name).stderr
    assert kind in report
    assert not [line for line in report.splitlines() if line.startswith("Error")]


def test_the_prescription_is_an_upright_dose_with_nested_structures(exported):
    series, result = exported
    dose = pydicom.dcmread(result / "prescription.dcm")
    assert (dose.DoseUnits, dose.DoseType, dose.DoseSummationType) == ("GY", "PHYSICAL", "PLAN")
    assert (dose.FrameOfReferenceUID, list(dose.ImageOrientationPatient)) == (files.FRAME, [1, 0, 0, 0, 1, 0])
    assert "no treatment plan" in dose.DoseComment
    high, low = (read_back(series, result / "targets.dcm", f"dose_{level}Gy") for level in (60, 30))
    assert low[high].all()
    assert dice(high, feglio.load(result).image("prescription").get_fdata() >= 60) > 0.98


@pytest.mark.skipif(not shutil.which("plastimatch"), reason="plastimatch is not installed")
def test_plastimatch_reads_the_prescription_back(exported, tmp_path):
    words = ("--input", exported[1] / "prescription.dcm", "--output-dose-img", tmp_path / "dose.nii.gz")
    done = run("plastimatch", "convert", *words)
    assert done.returncode == 0, done.stdout
    found, true = nib.load(tmp_path / "dose.nii.gz"), feglio.load(exported[1]).image("prescription")
    on_true = resample(Volume(found.get_fdata(), Grid(found.affine, found.shape)), Grid(true.affine, true.shape))
    assert on_true.sum() == pytest.approx(true.get_fdata().sum(), rel=0.005)
    assert np.abs(on_true - true.get_fdata()).sum() < 0.08 * on_true.sum()  # It was interpolated there and back.
