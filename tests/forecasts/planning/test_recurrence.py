"""The risk, the chance of visible tumour, the targets that are cut from them, and their scores."""

import nibabel as nib
import numpy as np
import pytest
import scipy.ndimage

import ball
import feglio
from feglio.images.anatomy import parts

POINTS = ball.points()
VENTRICLE = (np.abs(POINTS[..., 0] + 2) < 3) & (ball.DEPTH < 16)
SPECKS = (np.random.default_rng(0).random(ball.DEPTH.shape) < 0.03) & (ball.away() > 17)
ANATOMY = {"white_matter": ball.image(ball.WHITE & ~VENTRICLE & ~SPECKS), "grey_matter": ball.image(ball.GREY)}
CORE = ball.away([16, 6, 0]) < 6
SEEN = ball.away() < 15
FIRST = {"day": 0, "segmentation": ball.image(np.select([CORE, SEEN], [3, 2])), "labels": "brats2024"}
LATER = {"segmentation": ball.image(ball.labels(19)), "labels": "brats2024", "held_out": True}
STEM = ball.away([16, 0, -18]) < 8


def case(*later, **tables):
    return {"anatomy": ANATOMY, "scan": [FIRST, *later], "margins": {"around": "core"}} | tables


def values(result, name):
    return result.image(name).get_fdata()


@pytest.fixture(scope="module")
def forecast():
    radiotherapy = {"day": 30, "fractions": 30, "total_dose": 60}
    return feglio.fit(case(LATER | {"day": 150}, model={"population": "high-grade"}, radiotherapy=radiotherapy))


def test_the_chance_of_visible_tumour_has_heavy_tails_and_allows_for_tissue_that_moves(forecast):
    chance = values(forecast, "chance_visible_day150")
    assert chance[ball.away() < 5].min() > 0.8
    assert chance[VENTRICLE].min() > 0.005
    assert 0 < chance[ball.WHITE & (ball.away() > 52)].min() < 0.02
    assert not chance[ball.DEPTH > 64].any()
    assert np.array_equal(values(forecast, "chance_visible_day0") == 1, SEEN)


@pytest.mark.parametrize("day", [0, 150])
def test_the_chance_of_any_cells_agrees_and_is_certain_where_tumour_was_just_seen(forecast, day):
    probability = values(forecast, f"probability_day{day}")
    assert (probability >= values(forecast, f"chance_visible_day{day}") - 1e-6).all()
    assert probability[SEEN].min() == 1


def test_the_risk_needs_no_speed_ranks_the_whole_brain_and_remembers_the_core():
    risk = values(feglio.fit(case()), "risk")
    assert 0 < risk[ball.WHITE | ball.GREY].min() < risk.max() <= 1
    rim = (ball.away() > 15) & (ball.away() < 19)
    assert risk[rim & (POINTS[..., 1] > 10)].mean() > 1.3 * risk[rim & (POINTS[..., 1] < -10)].mean()


def test_coverage_is_of_the_invisible_cells_whatever_the_margin_is_drawn_around(forecast):
    cells = values(forecast, "concentration_day0") * ~SEEN
    for name, row in forecast.summary["margins"]["targets"].items():
        assert row["coverage"] == pytest.approx((cells * values(forecast, f"target_{name}")).sum() / cells.sum())
    assert forecast.summary["margins"]["targets"]["coverage"]["coverage"] >= 0.95
    assert values(forecast, "target_coverage")[SEEN].all()


@pytest.mark.parametrize("name", ["uniform", "same_volume", "coverage"])
def test_a_target_is_one_piece_with_no_pinhole(forecast, name):
    target = values(forecast, f"target_{name}") > 0
    assert (target & SPECKS).sum() > 20
    assert scipy.ndimage.label(target)[1] == 1
    assert not (scipy.ndimage.binary_fill_holes(target) & ~target & ~VENTRICLE).any()


def test_an_organ_is_spared_but_where_tumour_is_visible_or_else_reported(tmp_path):
    organ = {"name": "brainstem", "mask": ball.image(STEM)}
    spared = feglio.fit(case(organ=[organ], margins={}), tmp_path)
    reported = feglio.fit(case(organ=[organ | {"spare": False}], margins={}))
    for name in ("uniform", "same_volume", "coverage"):
        assert np.array_equal((values(spared, f"target_{name}") > 0) & STEM, STEM & SEEN)
        overlaps = [result.summary["margins"]["targets"][name]["organs"]["brainstem"] for result in (spared, reported)]
        assert overlaps == pytest.approx(
            [0.008 * (STEM & SEEN).sum(), 0.008 * values(reported, f"target_{name}")[STEM].sum()]
        )
        assert overlaps[1] > overlaps[0]
    assert "In brainstem" in (tmp_path / "report.html").read_text()
    assert feglio.forecast(tmp_path, [0]).summary["margins"] == spared.summary["margins"]


@pytest.mark.parametrize(("mask", "cause"), [(ball.DEPTH > 95, "misses the brain"), (ball.DEPTH < 0, "is empty")])
def test_a_bad_organ_is_named(mask, cause):
    with pytest.raises(feglio.InputError, match=f'"chiasm" {cause}'):
        feglio.check(case(organ={"name": "chiasm", "mask": ball.image(mask)}))


def test_the_scores_are_those_of_the_maps(forecast):
    scores, later = forecast.summary["held_out"][0]["recurrence"], ball.away() < 19
    standard = scipy.ndimage.distance_transform_edt(~CORE, ball.VOXEL) <= 15
    squares = np.square(values(forecast, "chance_visible_day150") - later)[ball.DEPTH < 53]
    assert scores["standard"] == pytest.approx(standard[ball.away() < 13].mean())
    assert scores["brier"] == pytest.approx(squares.sum() / (later & ~SEEN).sum(), rel=0.02)
    assert (scores["surprise"], scores["new_uniform"] > 0.9) == (0, True)


def test_a_recurrence_needs_no_date(tmp_path):
    far = LATER | {"segmentation": ball.image(ball.labels(19) + 2 * (ball.away([-40, 0, 0]) < 8)), "keep_specks": True}
    result = feglio.fit(case(far), tmp_path)
    (row,) = result.summary["held_out"]
    assert (row["day"], result.days, "brier" in row["recurrence"]) == (None, [0], False)
    assert "Where it came back" in (tmp_path / "report.html").read_text()
    assert feglio.forecast(tmp_path, [0]).summary["held_out"] == [row]


@pytest.mark.parametrize(
    "tables",
    [
        case(LATER),
        case(LATER | {"day": 200}),
        case(LATER | {"day": 200}, surgery={"day": 5, "cavity": ball.image(CORE)}),
    ],
)
def test_a_backtest_takes_one_scan_and_its_recurrence(tables, tmp_path):
    found = feglio.backtest(tables, tmp_path, jobs=1)
    assert {"whole", "enhancing", "new", "new_uniform", "standard"} <= set(found.summary) & set(found.rows[0])
    assert (tmp_path / "recurrences" / "case.png").exists()
    assert "over the standard plan" in (tmp_path / "report.html").read_text()


def test_a_graze_of_the_tentorium_opens_no_wall_and_is_warned_of():
    atlas = parts.read_atlas_parts()
    points = ball.points(atlas.grid.affine, atlas.grid.shape).astype(np.float32)
    tumour = ball.away((-40, -66, -2), points) < 25
    scan = {"day": 0, "segmentation": atlas.grid.image(tumour), "threshold": 0.16}
    result = feglio.fit({"anatomy": {"atlas": "icbm152"}, "scan": [scan], "mesh": {"resolution": 2}})
    below = (atlas.values == parts.HIND) & ~tumour
    assert (tumour & (atlas.values == parts.HIND)).sum() > 1000
    assert values(result, "target_same_volume")[below].sum() < 500
    assert ball.said(result.warnings, "taken for misplaced anatomy")


def test_a_real_glioblastomas_recurrence_is_no_surprise(shared):
    folder = shared / "recurrence" / "U00285"
    scans = [{"day": 0, "segmentation": folder / "first.nii.gz", "labels": "brats2021"}]
    tables = {"anatomy": {"atlas": "icbm152", "space": "sri24"}, "model": {"population": "high-grade"}, "scan": scans}
    result = feglio.fit(
        tables | {"forecast": {"days": [103]}, "radiotherapy": {"day": 30, "fractions": 30, "total_dose": 60}}
    )
    later = nib.load(folder / "later.nii.gz").get_fdata() > 0
    assert np.mean(values(result, "chance_visible_day103")[later] < 0.005) < 0.02
