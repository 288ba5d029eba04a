"""One tumour is carried through the whole record: what it remembers, and what may not move it."""

import hypothesis
import numpy as np
import pytest
import scipy.ndimage
from hypothesis import strategies

import ball
import feglio

COURSE = {"fractions": 30, "total_dose": 60}
NEAREST_FIRST = (ball.away() + 1e-3 * np.random.default_rng(0).random(ball.DEPTH.shape)).argsort(axis=None).argsort()


def of_volume(millilitres, more_voxels=0):
    return NEAREST_FIRST.reshape(ball.DEPTH.shape) < round(125 * millilitres) + more_voxels


def outlines(masks, ahead=(), **tables):
    scans = [{"day": day, "segmentation": ball.image(mask), "threshold": 0.16} for day, mask in masks.items()]
    return feglio.fit({"anatomy": ball.ANATOMY, "scan": scans, "forecast": {"days": list(ahead)}} | tables)


def balls(volumes, ahead=(), **tables):
    return outlines({day: of_volume(volume) for day, volume in volumes.items()}, ahead, **tables)


def rows(result):
    return {row["day"]: row for row in result.summary["volumes"]}


def values(result, name):
    return result.image(name).get_fdata()


def assert_alike(first, second):
    for one, other in zip(first.summary["volumes"], second.summary["volumes"], strict=True):
        assert (one["visible"], one["margin"]) == pytest.approx((other["visible"], other["margin"]), rel=0.05)
        assert one["chance_of_progression"] == pytest.approx(other["chance_of_progression"], abs=0.05)


@pytest.fixture(scope="module")
def shrunk():
    return balls({0: 20, 300: 28, 600: 17, 900: 12}, [599, 899], radiotherapy=COURSE | {"day": 310})


@pytest.mark.parametrize("day", [600, 900])
def test_a_scan_removes_no_invisible_cells(shrunk, day):
    before, after = (values(shrunk, f"concentration_day{at}") for at in (day - 1, day))
    assert (after[before > 0.0115] > 0.01).all()
    assert rows(shrunk)[day]["margin"] == pytest.approx(rows(shrunk)[day - 1]["margin"], rel=0.03)


def test_treatment_thins_the_tumour_and_the_targets_remember_where_it_was(shrunk):
    alone, was = balls({900: 12}), of_volume(28) & ~of_volume(20)
    assert values(shrunk, "concentration_day900").max() < 0.7 * values(shrunk, "concentration_day300").max()
    assert values(shrunk, "risk")[was].mean() > 1.05 * values(alone, "risk")[was].mean()
    assert values(shrunk, "target_coverage").sum() > values(alone, "target_coverage").sum()
    assert values(shrunk, "margin_day900")[was].all()


def test_the_days_that_are_asked_for_move_no_other(shrunk):
    near, far = (feglio.forecast(shrunk, days) for days in ([1200], [450, 1000, 1200, 3000]))
    assert np.array_equal(values(near, "concentration_day900"), values(far, "concentration_day900"))
    assert feglio.relative_error(near.concentration(1200), far.concentration(1200)) < 0.01


@pytest.mark.parametrize(("volumes", "voxels"), [({0: 11.2, 180: 33.6, 360: 33.6}, -1), ({0: 33.6, 90: 41.68}, 12)])
def test_the_choice_of_the_fitted_outlines_makes_no_cliff(volumes, voxels):
    masks, last = {day: of_volume(volume) for day, volume in volumes.items()}, max(volumes)
    first, second = (outlines(masks | {last: of_volume(volumes[last], more)}, [last + 365]) for more in (0, voxels))
    assert (
        len({next(note for note in each.summary["notes"] if "growth is fitted" in note) for each in (first, second)})
        == 2
    )
    assert_alike(first, second)


@hypothesis.settings(max_examples=5)
@hypothesis.given(
    volumes=strategies.lists(strategies.floats(8, 35), min_size=2, max_size=3),
    gap=strategies.integers(90, 500),
    is_treated=strategies.booleans(),
)
def test_a_voxel_a_day_and_a_trace_of_a_drug_change_little(volumes, gap, is_treated):
    def fitted(nudge, **tables):
        masks = {gap * n + nudge * (n > 0): of_volume(volume, nudge * n) for n, volume in enumerate(sorted(volumes))}
        tables |= {"radiotherapy": COURSE | {"day": gap + 20}} if is_treated else {}
        return outlines(masks, [max(masks) + 365], **tables)

    assert_alike(fitted(0), fitted(1, chemotherapy={"day": gap - 1, "days_on": 1, "dose": 0.001}))


@pytest.mark.parametrize("volumes", [{0: 7.4, 1: 11.4}, {0: 12, 300: 16, 600: 21}])
def test_outlines_and_their_sizes_give_the_same_course(volumes):
    scans = [{"day": day, "volume": 0.008 * of_volume(volume).sum()} for day, volume in volumes.items()]
    ahead = [max(volumes) + 180]
    sizes, shapes = (
        each.summary["volumes"][-1]
        for each in (feglio.fit({"scan": scans, "forecast": {"days": ahead}}), balls(volumes, ahead))
    )
    assert {key: shapes[key] for key in sizes} == pytest.approx(sizes, rel=0.02)


def test_ten_stable_years_spread_no_margin():
    found = rows(balls({365 * year: 20 + 1.5 * (-1) ** year for year in range(11)}))
    assert found[3650]["margin"] == pytest.approx(found[730]["margin"], rel=0.04)


def test_a_given_rate_counts_or_is_warned_of():
    slow, fast = (balls({0: 11.2, 400: 16}, [2000], model={"proliferation": rho}) for rho in (0.001, 0.03))
    assert rows(slow)[2000]["visible"] < 0.95 * rows(fast)[2000]["visible"]
    assert [ball.said(each.warnings, "model.proliferation: at a usual") for each in (slow, fast)] == [False, True]


def test_a_given_length_shapes_the_margin_and_the_report_measures_it(tmp_path):
    def with_length(length, out=None):
        model = {"proliferation": 0.01, "white_diffusivity": 0.01 * length**2}
        return feglio.fit(
            ball.case(np.select([ball.away() < 12, ball.away() < 16], [3, 2]), model=model, forecast={}), out
        )

    short, long = with_length(1), with_length(4, tmp_path)
    assert values(long, "margin_day0").sum() > 2.5 * values(short, "margin_day0").sum()
    assert [ball.said(each.warnings, "core of day 0 disagrees") for each in (short, long)] == [False, True]
    margin, distance = values(long, "margin_day0") > 0, scipy.ndimage.distance_transform_edt(ball.away() >= 16, 2)
    slope = np.polyfit(distance[margin], np.log2(values(long, "concentration_day0")[margin]), 1)[0]
    assert (halving := long.summary["margins"]["halving_distance"]) == pytest.approx(-1 / slope, rel=0.15)
    assert f"halve about every {halving:.1f} mm" in (tmp_path / "report.html").read_text()


def test_an_outline_after_treatment_is_compared_with_what_was_expected():
    masks = {0: of_volume(16), 300: of_volume(20), 700: of_volume(20)[::-1]}
    result = outlines(masks, radiotherapy=COURSE | {"day": 310})
    (outline,) = result.summary["scans"][-1]["outlines"]
    assert outline["dice_expected"] < 0.1 < 0.95 < outline["dice"]
    assert ball.said(result.warnings, "growth alone explains the outline at 0.16 of day 700 poorly")


@pytest.mark.parametrize("kind", ["concentration", "probability", "chance_visible"])
def test_the_last_scan_and_the_day_after_it_agree(kind):
    result = balls({0: 12, 300: 17}, [301], model={"population": "low-grade"})
    assert np.abs(values(result, f"{kind}_day301") - values(result, f"{kind}_day300")).max() < 0.03


@pytest.mark.parametrize(("later", "is_outgrown"), [(13, False), (25, True)])
def test_targets_from_an_outline_that_sizes_have_outgrown_are_warned_of(later, is_outgrown):
    scans = [{"day": 0, "segmentation": ball.image(of_volume(12)), "threshold": 0.16}, {"day": 500, "volume": later}]
    assert ball.said(feglio.fit({"anatomy": ball.ANATOMY, "scan": scans}).warnings, "have outgrown") == is_outgrown
