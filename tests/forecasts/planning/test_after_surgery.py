"""Targets on the scan that radiotherapy is planned on: around cavities, beside organs, and on that scan's own grid."""

import nibabel as nib
import numpy as np
import pytest

import ball
import feglio
from feglio.images.anatomy.segmentation import _find_unlabelled_tumour
from feglio.images.imaging.volume import Grid

POINTS, CAVITY = ball.points(), ball.away() < 11
RESECTED = np.where(CAVITY, 4, ball.labels(16))


def scan(day, labels, affine=ball.AFFINE, **more):
    return {"day": day, "segmentation": ball.image(labels, affine), "labels": "brats2024"} | more


def fitted(*scans, out=None, **tables):
    return feglio.fit({"anatomy": ball.ANATOMY, "scan": list(scans), "margins": {"isoline": 0.01}} | tables, out)


def values(result, name):
    return result.image(name).get_fdata()


def volumes(result):
    return {name: row["volume"] for name, row in result.summary["margins"]["targets"].items()}


@pytest.fixture(scope="module")
def cavity_alone():
    return fitted(scan(20, 4 * CAVITY))


def test_a_cavity_alone_gets_a_margin_and_targets(cavity_alone):
    cells = values(cavity_alone, "concentration_day20")
    assert 0.03 < cells[(ball.away() > 11) & (ball.away() < 13)].min() <= cells.max() < 0.16
    for name in volumes(cavity_alone):
        assert values(cavity_alone, f"target_{name}")[ball.away() < 15].all()


def test_it_may_be_a_structure_of_its_own_and_be_forecast():
    only = {"day": 0, "segmentation": ball.image(CAVITY), "levels": {1: "cavity"}}
    result = fitted(only, model={"population": "high-grade"}, forecast={"days": [700]})
    seen = values(result, "concentration_day700") >= 0.16
    assert 0 < ball.away()[seen].min() - 11 < 2


def test_the_margin_is_what_the_tumour_before_surgery_left_behind(cavity_alone):
    finger = ball.away([16, 18, 0]) < 9
    result = fitted(scan(0, np.maximum(ball.labels(13), 2 * finger)), scan(20, 4 * CAVITY))
    assert values(result, "target_isoline")[ball.away([16, 18, 0]) < 12].all()
    assert values(cavity_alone, "target_isoline")[finger].mean() < 0.7
    assert values(result, "risk")[finger].mean() > values(cavity_alone, "risk")[finger].mean()
    assert not ball.said(result.warnings, "shrink")


def test_a_cavity_implies_an_operation(tmp_path):
    scans = scan(0, ball.labels(16)), scan(20, RESECTED)
    implied, listed = fitted(*scans, out=tmp_path), fitted(*scans, surgery={"day": 0})
    assert implied.summary["volumes"] == listed.summary["volumes"] == feglio.forecast(tmp_path).summary["volumes"]
    assert implied.summary["volumes"][-1]["visible"] == pytest.approx(
        implied.summary["scans"][-1]["observed_volume"], 0.05
    )
    assert [ball.said(each.warnings, "an operation is assumed on day 0") for each in (implied, listed)] == [True, False]
    assert not values(implied, "concentration_day20")[CAVITY].any()
    assert not values(implied, "risk")[CAVITY | (ball.DEPTH > 58)].any()


def test_a_cavity_that_is_seen_again_is_no_second_operation():
    result = fitted(scan(0, RESECTED), scan(200, np.roll(RESECTED, 1, axis=1)))
    assert [row["kind"] for row in result.summary["treatments"]] == ["surgery"]
    assert not values(result, "concentration_day200")[np.roll(CAVITY, 1, axis=1)].any()


@pytest.mark.parametrize(
    ("labels", "core"),
    [
        (RESECTED, ~CAVITY & (ball.away() < 13) & (POINTS[..., 1] > 0)),
        (2 * (ball.away() < 16), ball.away([17, 1, 1]) < 1),
    ],
    ids=["a cavity's rim", "one voxel"],
)
def test_a_little_core_hardly_changes_a_target(labels, core):
    assert volumes(fitted(scan(0, np.where(core, 3, labels)))) == pytest.approx(
        volumes(fitted(scan(0, labels))), rel=0.02
    )


def test_a_second_focus_that_does_not_enhance_gets_its_risk_and_its_margin():
    away = ball.away([-30, 0, 0])
    one, two = (fitted(scan(0, np.maximum(ball.labels(16), 2 * (away < radius)))) for radius in (0, 8))
    assert values(two, "risk")[away < 8].min() > 0.4
    assert values(two, "target_same_volume")[away < 13].all()
    assert volumes(one)["coverage"] < volumes(two)["coverage"] < 1.7 * volumes(one)["coverage"]


def test_the_isoline_holds_the_lesion_and_all_that_reaches_it():
    result = fitted(scan(0, RESECTED), margins={"isoline": 0.03})
    assert np.array_equal(
        values(result, "target_isoline"), (RESECTED > 0) | (values(result, "concentration_day0") >= 0.03)
    )


def test_maps_may_lie_on_the_last_scans_own_grid():
    shape, shift = (80, 80, 40), np.array([7.0, -4, 2])
    affine = nib.affines.from_matvec(np.diag([-1.5, 1.5, 3]), shift + np.array([59.25, -59.25, -58.5]))
    at = ball.points(affine, shape) - shift
    later = scan(300, ball.labels(17, at), affine, transform=nib.affines.from_matvec(np.eye(3), -shift).tolist())
    result = fitted(scan(0, ball.labels(14)), later, output={"grid": "last"})
    for name in result.maps:
        assert (result.image(name).shape, result.image(name).affine) == (shape, pytest.approx(affine))
    seen = values(result, "concentration_day300") >= 0.16
    assert np.mean(seen == (ball.away(at=at) < 17)) > 0.998
    assert values(result, "target_uniform")[ball.away(at=at) < 29].all()


def test_a_thin_organ_counts_wherever_it_touches_a_voxel():
    thick, fine = (nib.affines.from_matvec(np.diag([2.0, 2, z]), [-59, -59, z / 2 - 60]) for z in (6, 1))
    chiasm = (np.abs(ball.points(fine, (60, 60, 120)) - [16, 22, 0]) < [8, 4, 2]).all(axis=-1)
    first, organ = (
        scan(0, ball.labels(15, ball.points(thick, (60, 60, 20))), thick),
        {"name": "chiasm", "mask": ball.image(chiasm, fine)},
    )
    spared, reported = (fitted(first, organ=organ | {"spare": spare}) for spare in (True, False))
    assert not values(spared, "target_uniform").repeat(6, axis=2)[chiasm].any()
    assert reported.summary["margins"]["targets"]["uniform"]["organs"]["chiasm"] == pytest.approx(0.004 * chiasm.sum())


def test_a_map_of_many_labels_needs_a_label_and_an_organ_may_have_a_margin():
    away = ball.away([16, 0, -24])
    organ = {"name": "stem", "mask": ball.image(np.where(away < 6, 16, 2 * ball.WHITE))}
    with pytest.raises(feglio.InputError, match=r"organ\[1\].mask.*labels \[2, 16\].*label ="):
        fitted(scan(0, ball.labels()), organ=organ)
    with pytest.raises(feglio.InputError, match="has no label 7"):
        fitted(scan(0, ball.labels()), organ=organ | {"label": 7})
    target = values(fitted(scan(0, ball.labels()), organ=organ | {"label": 16, "margin": 3}), "target_uniform")
    assert not target[away < 7.5].any()
    assert target[(away > 10) & (ball.away() < 27)].all()


def test_a_lens_outside_the_brain_is_no_error():
    lens = {"name": "lens", "mask": ball.image(ball.away([45, 45, 40]) < 4)}
    assert fitted(scan(0, ball.labels()), organ=lens).summary["margins"]["targets"]["uniform"]["organs"] == {"lens": 0}


def test_what_looks_like_fluid_beside_a_tumour_stays_brain_unless_it_is_a_ventricle_or_a_sulcus():
    points = np.moveaxis(np.indices((100, 100, 100)), 0, -1) - 50
    tumour, bright, ventricle, far = (
        ball.away(at, points) < 8 for at in ([0, 0, 0], [15, 0, 0], [-15, 0, 0], [0, 32, 0])
    )
    sulcus = (np.abs(points[..., 0]) < 2) & (points[..., 2] > 8)
    atlas = np.array([~ventricle, np.zeros_like(tumour), ventricle], np.float32)
    found = _find_unlabelled_tumour(
        bright | ventricle | far | sulcus, tumour, atlas, atlas, Grid(np.eye(4), tumour.shape)
    )
    assert np.array_equal(found, bright)
