"""A patient's own anatomy, from a made-up head with a shifted midline, wide ventricles and a lesion."""

import json

import nibabel as nib
import numpy as np
import pytest
import scipy.ndimage

import ball
import feglio
import heads
from feglio.images.anatomy import parts
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample
from feglio.images.imaging.tissue import atlas_file, read_atlas
from feglio.images.imaging.volume import Grid, Volume, read
from feglio.pde.model.measures import dice

GRID = Grid(nib.affines.from_matvec(2.0 * np.eye(3), [-104, -134, -90]), (105, 120, 101))
POINTS = ball.points(GRID.affine, GRID.shape)
LESION = ball.away([-30, 5, 32], POINTS) < 14


def bent(volume, order=1):
    """Pushed 6 mm to the right around the midline."""
    index = np.indices(GRID.shape).astype(np.float32)
    index[0] -= 3 * np.exp(-((ball.away([-5, -10, 25], POINTS) / 45) ** 2))
    values = parts.sample_parts(volume, GRID) if order == 0 else resample(volume, GRID)
    return scipy.ndimage.map_coordinates(values, index, order=order)


@pytest.fixture(scope="module")
def truth():
    tissue, t1 = read_atlas(Log()), read(atlas_file("t1"), Log())
    white, grey, inside = bent(tissue.white), bent(tissue.grey), bent(Volume(t1.values > 0, t1.grid)) > 0.5
    central = np.linalg.norm((POINTS - [3, -14, 16]) / [30, 42, 14], axis=-1) < 1
    ventricles = scipy.ndimage.binary_dilation(
        scipy.ndimage.binary_opening(central & (white + grey < 0.3)), iterations=2
    )
    brain = (white + grey >= 0.5) & ~ventricles
    return {"white": brain & (white > grey), "brain": brain, "ventricles": ventricles & ~LESION, "inside": inside}


def case_of(truth, white, grey, fluid, lesion):
    values = np.select([LESION, truth["white"], truth["brain"], truth["inside"]], [lesion, white, grey, fluid])
    head = heads.with_skull(Volume(values.astype(np.float32), GRID))
    bias = np.exp(0.4 * np.linspace(-0.5, 0.5, head.grid.shape[1]))[:, None]
    values = scipy.ndimage.gaussian_filter(head.values, 0.5) * bias + np.random.default_rng(0).normal(
        0, 3, head.grid.shape
    )
    scan = {"day": 0, "segmentation": GRID.image(LESION), "threshold": 0.16}
    return {"anatomy": {"image": head.grid.image(np.abs(values).astype(np.float32))}, "scan": [scan]}


def test_a_t1_gives_the_tissue_and_the_walls_once(truth, tmp_path, monkeypatch):
    findings = feglio.check(case_of(truth, 100, 70, 25, 30), tmp_path)
    white, grey, walls = (
        nib.load(tmp_path / f"aligned_{name}.nii.gz").get_fdata() for name in ("white_matter", "grey_matter", "walls")
    )
    assert not ball.said(findings.warnings, "anatomy")
    assert dice(white >= 0.5, truth["white"]) > 0.85
    assert dice(white + grey >= 0.5, truth["brain"]) > 0.95
    assert (white + grey)[truth["ventricles"]].mean() < 0.1
    assert (white + grey)[LESION & truth["white"]].min() > 0.5  # though it is as dark as fluid
    assert (walls != bent(parts.read_atlas_parts(), 0))[truth["brain"]].mean() < 0.015

    monkeypatch.setattr("feglio.images.anatomy.segmentation.segment_brain", None)
    monkeypatch.setattr("feglio.images.anatomy.registration.place_atlas", None)
    result = feglio.fit(tmp_path / "prepared" / "case.toml")
    assert ball.said(result.summary["notes"], "the falx and the tentorium")
    assert json.loads((tmp_path / "check.json").read_text())["registration"][0]["agreement"] > 0.3


def test_with_no_contrast_between_white_and_grey_the_atlas_divides_them(truth, tmp_path):
    findings = feglio.check(case_of(truth, 60, 60, 200, 150), tmp_path)
    white, grey = (nib.load(tmp_path / f"aligned_{name}_matter.nii.gz").get_fdata() for name in ("white", "grey"))
    assert ball.said(findings.warnings, "cannot tell white matter from grey")
    assert dice(white >= 0.5, truth["white"]) > 0.7
    assert (white + grey)[truth["ventricles"]].mean() < 0.1


def test_an_image_that_is_no_head_or_a_sliver_of_one_is_refused(truth):
    case = case_of(truth, 100, 70, 25, 30)
    for image in (case["anatomy"]["image"].slicer[:, :, 68:72], ball.image(ball.WHITE)):
        with pytest.raises(feglio.InputError, match=r"anatomy.image: .*no head, or too little"):
            feglio.check(case | {"anatomy": {"image": image}})
