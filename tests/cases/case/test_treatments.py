import datetime

import numpy as np
import pytest

import ball
import feglio
from feglio.cases.case.reading import read_case

COURSE = {"day": 20, "fractions": 30, "total_dose": 60}
RATES = ball.RATES | {"radiosensitivity": 0.04, "clearance_time": 100}


def dose(peak, centre=ball.CENTRE):
    return ball.image(peak * (ball.away(centre) < 24))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"radiotherapy": COURSE | {"dose": dose(6000)}}, r"radiotherapy\[1\].dose.*cGy"),
        ({"radiotherapy": COURSE | {"total_dose": 6000}}, "cGy"),
        ({"radiotherapy": COURSE | {"dose": dose(2)}}, "one fraction"),
        ({"radiotherapy": COURSE | {"total_dose": 2}}, "one fraction"),
        ({"radiotherapy": COURSE | {"dose": dose(60, [-35, 0, 0])}}, "misses the tumour"),
        ({"radiotherapy": COURSE | {"day": None, "date": "2024-03-04"}}, "days and dates cannot be mixed"),
        ({"surgery": {"day": 9, "cavity": ball.image(ball.away([-30, 0, 0]) < 8)}}, "cavity.*misses the tumour"),
        ({"surgery": {"day": 9}}, "has no cavity"),
        ({"chemotherapy": {"day": 9, "cycles": 2, "cycle_days": 5, "days_on": 28}}, "days_on"),
    ],
)
def test_a_bad_schedule_is_refused(tables, message):
    with pytest.raises(feglio.InputError, match=message):
        feglio.check(ball.case(model=RATES, **tables))


def test_fractions_with_dates_fall_on_weekdays():
    case = ball.case(model=RATES, radiotherapy={"date": "2024-03-07", "fractions": 4, "total_dose": 20})
    case["scan"][0] |= {"day": None, "date": datetime.date(2024, 3, 1)}
    assert read_case(case).treatments[0].days == (6, 7, 10, 11)


def test_a_cavity_is_a_wall_in_the_maps_from_its_day_on():
    cavity = ball.away(ball.CENTRE + np.array([8, 0, 0])) < 10
    result = feglio.simulate(
        ball.case(surgery={"day": 100, "cavity": ball.image(cavity)}, forecast={"days": [100, 300]})
    )
    before, after = (result.concentration(day).get_fdata() for day in (100, 300))
    assert before[cavity].mean() > 0.3
    assert not after[cavity].any()
    assert after[~cavity].max() > 0.5


def test_shrinkage_is_warned_of_unless_a_treatment_explains_it():
    case = ball.case()
    case["scan"].append(case["scan"][0] | {"day": 200, "segmentation": ball.image(ball.labels(11))})
    assert ball.said(feglio.check(case).warnings, "shrinks")
    assert not ball.said(feglio.check(case | {"radiotherapy": COURSE}).warnings, "shrinks")
