"""The falx and the tentorium."""

import nibabel as nib
import numpy as np
import pytest

import ball
import feglio
from feglio.images.anatomy import parts
from feglio.images.imaging.log import Log
from feglio.images.imaging.tissue import read_atlas
from feglio.images.imaging.volume import Grid, Source, Volume
from feglio.output.results.result import stored_run_of

RATES = {"proliferation": 0.01, "white_diffusivity": 0.06}
ATLAS = parts.read_atlas_parts()
POINTS = ball.points(ATLAS.grid.affine, ATLAS.grid.shape).astype(np.float32)


def spread(centre, radius, within=(parts.LEFT, parts.OPEN), anatomy=None, **tables):
    """The mL of each part in the forecast and in each target of a ball of tumour."""
    tissue = read_atlas(Log())
    brain = tissue.white.values + tissue.grey.values >= 0.5
    tumour = (ball.away(centre, POINTS) < radius) & brain & np.isin(ATLAS.values, within)
    scan = {"day": 0, "segmentation": ATLAS.grid.image(tumour), "threshold": 0.16}
    case = {"anatomy": anatomy or {"atlas": "icbm152"}, "scan": [scan], "model": RATES, "forecast": {"days": [200]}}
    result = feglio.simulate(case | {"margins": {"barriers": True}} | tables)
    maps = {name: result.image(f"target_{name}").get_fdata() > 0 for name in ("uniform", "same_volume", "coverage")}
    maps["margin"] = result.concentration(200).get_fdata() > 0.01
    return {name: np.bincount(ATLAS.values[mask], minlength=4) / 1000 for name, mask in maps.items()}


@pytest.mark.parametrize("resolution", [None, 3])
@pytest.mark.parametrize(("centre", "beyond"), [((-36, -66, -14), parts.HIND), ((-8, -10, 58), parts.RIGHT)])
def test_nothing_crosses_a_wall(centre, beyond, resolution):
    found = spread(centre, 13, mesh={"resolution": resolution})
    assert all(volumes[beyond] < 0.1 < 10 < volumes[parts.LEFT] for volumes in found.values())


def test_without_walls_it_would():
    found = spread((-36, -66, -14), 13, anatomy={"atlas": "icbm152", "walls": False}, mesh={"resolution": 2})
    assert min(found["uniform"][parts.HIND], found["margin"][parts.HIND]) > 2


@pytest.mark.parametrize(("centre", "beyond"), [((-8, -36, 17), parts.RIGHT), ((-13, -19, -9), parts.HIND)])
def test_the_corpus_callosum_and_the_peduncles_stay_open(centre, beyond):
    found = spread(centre, 9, mesh={"resolution": 3})
    assert min(found["uniform"][beyond], found["margin"][beyond]) > 0.2


def test_an_outline_that_crosses_a_wall_wins():
    found = spread((-3, -10, 58), 13, within=range(4), mesh={"resolution": 2})
    assert found["margin"][parts.RIGHT] > 8


def test_freesurfers_labels_have_walls_but_for_the_white_matter_that_joins_them():
    x, _, z = np.moveaxis(ball.points(), -1, 0)
    cortex = (np.abs(x) < 4) & (z > -20)
    labels = (ball.DEPTH < 50) * np.where(x < 0, np.where(cortex, 3, 2), np.where(cortex, 42, 41))
    found = parts.read_freesurfer_parts(Source("labels", ball.image(labels)))
    on_the_ball = parts.sample_parts(found, Grid(ball.AFFINE, labels.shape))
    assert set(on_the_ball[(np.abs(x) < 2) & (z < -24) & (labels > 0)]) == {parts.OPEN}
    tumour = ball.image((ball.away([-8, 0, 20]) < 12) & (x < 0))
    for walls, crosses in ((None, False), (False, True)):
        anatomy = {"label_map": ball.image(labels), "labels": "freesurfer", "walls": walls}
        result = feglio.simulate(ball.case(tumour, anatomy, {"threshold": 0.16}))
        assert (result.concentration(300).get_fdata()[x > 0].max() > 0.01) == crosses


def test_a_result_that_was_fitted_without_walls_keeps_to_that(tmp_path):
    tumour = (ball.away((-8, -10, 58), POINTS) < 13) & (POINTS[..., 0] < 0)
    scan = {"day": 0, "segmentation": ATLAS.grid.image(tumour), "threshold": 0.16}
    case = {"anatomy": {"atlas": "icbm152", "walls": False}, "scan": [scan], "model": RATES, "mesh": {"resolution": 3}}
    result = feglio.simulate(case | {"forecast": {"days": [200]}})
    del result.summary["settings"]["anatomy"]["walls"]  # as earlier releases stored it
    earlier = feglio.Result(result.summary, {}, None, stored_run_of(result).case.with_table("anatomy", {"walls": None}))
    assert feglio.forecast(earlier, [200]).summary["volumes"] == result.summary["volumes"]


def test_the_atlass_parts_hold_the_published_regions(shared):
    regions = nib.load(shared / "real" / "cerebra" / "labels.nii.gz")
    own = Volume(np.asarray(regions.dataobj, np.uint8), Grid(regions.affine, regions.shape))
    labels = parts.sample_parts(own, ATLAS.grid)
    region = np.where(labels > 51, labels - 51, labels)
    cerebellum = np.isin(region, [2, 20, 39, 46, 50])
    cerebrum = (region > 0) & ~cerebellum & ~np.isin(region, [5, 11, 17, 26, 29, 37, 40, 41])
    assert (ATLAS.values[cerebellum] != parts.HIND).sum() < 300
    assert (ATLAS.values[cerebrum] != np.where(labels > 51, parts.LEFT, parts.RIGHT)[cerebrum]).sum() < 500
