"""Outlines and anatomies that cannot be what their case says."""

import numpy as np
import pytest

import ball
import feglio
from feglio.cases.case.reading import read_case
from feglio.cases.preparation.prepared_case import prepare_case
from feglio.cases.study.study import Study
from feglio.images.imaging.log import Log
from feglio.images.imaging.mri import read_mri
from feglio.images.imaging.tissue import Tissue, judge_grey_matter, read_atlas
from feglio.images.imaging.volume import Source, Volume

TUMOUR = ball.away() < 14
RING = np.select([ball.away() < 6, ball.away() < 10, TUMOUR], [1, 4, 2])


def case(outline, meaning=None, **tables):
    scan = {"day": 0, "segmentation": ball.image(outline)} | (meaning or {"threshold": 0.16})
    return {"anatomy": ball.ANATOMY, "scan": [scan]} | tables


def faint(peak):
    return peak * np.exp(-((ball.away() / 15) ** 2))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (case(faint(0.08)), "probabilities peak at 0.0[78]"),
        (case(np.stack([faint(0.08), faint(0.03)], axis=-1)), "probabilities peak at 0.0[78]"),
        (case(RING, {"labels": "brats2024"}), 'it is a ring.*labels = "brats2021"'),
        (case(RING * (RING > 1), {"labels": "brats2024"}), "it is a ring"),
        (case(~TUMOUR), "marks the background"),
        (case(1 - faint(0.95)), "marks the background"),
        (case((ball.WHITE | ball.GREY) & ~TUMOUR), "marks most of the brain"),
        (case(TUMOUR, organ={"name": "Eye", "mask": ball.image(ball.away() > 5)}), "organ.*marks the background"),
        (case(TUMOUR, surgery={"day": 9, "cavity": ball.image(~TUMOUR)}), "cavity.*marks the background"),
    ],
)
def test_it_is_refused_with_its_cause(tables, message):
    with pytest.raises(feglio.InputError, match=message):
        feglio.check(tables)


def test_a_stored_case_still_opens_and_says_so():
    study = Study(prepare_case(read_case(case(RING, {"labels": "brats2024"})), {"format": 3}))
    assert ball.said(study.log.warnings, "it is a ring")


@pytest.mark.parametrize(("peak", "radius"), [(0.08, 0), (0.7, 15 * np.log(1.4) ** 0.5), (1, 15 * np.log(2) ** 0.5)])
def test_a_later_scans_probabilities_are_cut_at_a_half(peak, radius):
    tables = case(TUMOUR, radiotherapy={"day": 10, "fractions": 30, "total_dose": 60})
    tables["scan"].append({"day": 200, "segmentation": ball.image(faint(peak)), "threshold": 0.16})
    study = Study(prepare_case(read_case(tables)))
    assert study.scans[1].visible.sum() == (ball.away() < radius).sum()
    assert ball.said(study.log.warnings, "probabilities peak") == (peak < 0.5)


def test_a_solid_cavity_is_no_ring():
    assert not feglio.check(case(np.where(RING == 1, 4, RING), {"labels": "brats2024"})).warnings


@pytest.mark.parametrize(("space", "advice"), [("sri24", "icbm152"), ("icbm152", "sri24")])
def test_the_advice_is_never_the_space_that_has_just_failed(space, advice):
    affine = np.diag([2.0, 2, 2, 1]) + np.outer([1, 1, 1, 0], [0, 0, 0, 900])
    tables = {"anatomy": {"atlas": "icbm152", "space": space}}
    with pytest.raises(feglio.InputError, match=f'space = "{advice}"') as caught:
        feglio.check(tables | {"scan": [{"day": 0, "segmentation": ball.image(TUMOUR, affine), "threshold": 0.16}]})
    assert space not in str(caught.value)


def test_fluid_does_not_pass_for_grey_matter():
    atlas = read_atlas(Log())
    white, grey = atlas.white.values, atlas.grey.values
    fluid = np.where(white + grey > 0.02, 1 - white - grey, 0)
    for values, doubted in ((grey, False), (fluid, True)):
        judge_grey_matter(Tissue(atlas.white, Volume(values, atlas.grey.grid)), "key", log := Log())
        assert ball.said(log.warnings, "looks like the fluid") == doubted


@pytest.mark.parametrize("change", [lambda z, head: z * head, lambda z, head: z * head + 7, lambda z, head: z])
def test_a_standardised_mri_reads_as_the_original_does(change):
    t1 = 30.0 * ball.FLUID + 70 * ball.GREY + 100 * ball.WHITE
    head = t1 > 0
    values = read_mri(Source("image", ball.image(change((t1 - t1[head].mean()) / t1[head].std(), head))), Log()).values
    assert (values[~head] == 0).all()
    assert 0 <= values[ball.FLUID].mean() < values[ball.GREY].mean() < values[ball.WHITE].mean()
    assert (read_mri(Source("image", ball.image(t1)), Log()).values == t1).all()
