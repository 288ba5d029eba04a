"""A dose map acts where and when it is given."""

import numpy as np
import pytest

import ball
import feglio

FIRST, DAYS = {"day": 410, "fractions": 30}, [800, 1000, 1001, 1600]
EVERYWHERE = FIRST | {"dose": ball.image(60 + 0 * ball.DEPTH)}


def fitted(first, second):
    scans = [
        {"day": day, "segmentation": ball.image(mask), "threshold": 0.16} for day, mask in ((0, first), (400, second))
    ]
    return feglio.fit({"anatomy": ball.ANATOMY, "scan": scans})


def planned(result, *courses):
    return feglio.forecast(result, DAYS, plan={"radiotherapy": list(courses)} if courses else None)


def column(result, name):
    return [row[name] for row in result.summary["volumes"]]


@pytest.fixture(scope="module")
def tumour():
    return fitted(ball.away() < 14, ball.away() < 17)


@pytest.fixture(scope="module")
def uniform(tumour):
    return planned(tumour, EVERYWHERE)


@pytest.mark.parametrize("dose", [25, 60])
def test_a_uniform_map_equals_its_total_dose(tumour, dose):
    mapped, total = (
        planned(tumour, FIRST | each) for each in ({"dose": ball.image(dose + 0 * ball.DEPTH)}, {"total_dose": dose})
    )
    for name in ("visible", "margin", "visible_high"):
        assert column(mapped, name) == pytest.approx(column(total, name), rel=0.03)


def test_a_small_boost_changes_no_earlier_day_and_little_after(tumour, uniform):
    boost = {"day": 1000, "fractions": 30, "dose": ball.image(60 * (ball.away([26, 0, 0]) < 4.7))}
    boosted = planned(tumour, EVERYWHERE, boost)
    assert feglio.relative_error(boosted.concentration(800), uniform.concentration(800)) < 1e-6
    assert column(boosted, "visible") == pytest.approx(column(uniform, "visible"), rel=0.02)


def test_irradiating_one_focus_leaves_the_other_to_grow():
    foci, left = np.minimum(ball.away([22, 0, 0]), ball.away([-22, 0, 0])), ball.points()[..., 0] < 0
    result = fitted(foci < 10, foci < 12)
    none, one, both = (
        planned(result, *courses).concentration(800).get_fdata() >= 0.16
        for courses in ([], [FIRST | {"dose": ball.image(60 * left)}], [EVERYWHERE])
    )
    assert one[~left].sum() == pytest.approx(none[~left].sum(), rel=0.08)
    assert one[left].sum() == pytest.approx(both[left].sum(), rel=0.15)
    assert one[left].sum() < 0.6 * one[~left].sum()


def test_the_survivors_of_a_cold_spot_regrow_and_seed_their_neighbours(tumour, uniform):
    cold = planned(tumour, FIRST | {"dose": ball.image(60 * (ball.away() > 8))})
    days = [result.summary["response"]["day_of_progression"]["value"] for result in (cold, uniform)]
    assert days[0] < days[1]
    beside = (ball.away() > 9) & (ball.away() < 12)
    assert (
        cold.concentration(800).get_fdata()[beside].mean() > 1.2 * uniform.concentration(800).get_fdata()[beside].mean()
    )
    assert [ball.said(result.warnings, "gets under half of the 60 Gy") for result in (cold, uniform)] == [True, False]
