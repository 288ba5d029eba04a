"""The forecast is true to the dose and to the record, whichever way the scans are given."""

import numpy as np
import pytest

import ball
import feglio
from feglio.output.figures.words import format_chance

COURSE = {"fractions": 30, "total_dose": 60}
CYCLE = {"days_on": 5}


def sizes(volumes, ahead=(), population=None, model=None, **tables):
    scans = [{"day": day, "volume": volume} for day, volume in volumes.items()]
    model = {"population": population} | (model or {})
    return feglio.fit({"scan": scans, "model": model, "forecast": {"days": list(ahead)}} | tables)


def outlines(radii, **tables):
    scans = [{"day": day, "segmentation": ball.image(ball.away() < r), "threshold": 0.16} for day, r in radii.items()]
    return {"anatomy": ball.ANATOMY, "scan": scans} | tables


def last(result):
    return result.summary["volumes"][-1]


@pytest.fixture(scope="module")
def fields():
    """Forecasts after 60 Gy to balls of three radii about a tumour of 17 mm, and after no treatment."""
    fitted = feglio.fit(outlines({0: 14, 400: 17}))
    doses = {radius: ball.image(60 * (ball.away() < radius)) for radius in (18, 24, 42)}
    plans = {radius: {"radiotherapy": {"day": 410, "fractions": 30, "dose": dose}} for radius, dose in doses.items()}
    return {radius: feglio.forecast(fitted, [800, 1600], plan=plan) for radius, plan in ({0: None} | plans).items()}


@pytest.mark.parametrize("day", [800, 1600])
def test_a_wider_field_leaves_no_more_tumour(fields, day):
    maps = np.array([result.concentration(day).get_fdata() for result in fields.values()])
    assert np.diff((maps >= 0.16).sum(axis=(1, 2, 3))).max() <= 0
    assert np.diff(maps.sum(axis=(1, 2, 3))).max() < 0
    assert np.diff(maps, axis=0).max() < 0.02  # All voxels share one clock, which the whole volume sets.


def test_a_field_that_misses_the_margin_fails_sooner(fields):
    tight, wide = fields[18], fields[42]
    assert last(tight)["visible"] > 1.15 * last(wide)["visible"]
    # The band's lower end holds the tumours that respond. Those at its upper end do not, whatever the field.
    assert last(tight)["visible_low"] > 1.5 * last(wide)["visible_low"]
    days = [result.summary["response"]["day_of_progression"]["value"] for result in (tight, wide)]
    assert days[0] < days[1] - 50
    assert last(tight)["visible"] == pytest.approx((tight.concentration(1600).get_fdata() >= 0.16).sum() * 0.008)


def test_a_solvers_failure_is_a_failure():
    with pytest.raises(feglio.SolverError, match="DIVERGED"):
        feglio.fit(outlines({0: 14, 400: 17}), petsc_options={"diffusion_ksp_max_it": 1, "diffusion_ksp_rtol": 1e-12})


@pytest.mark.parametrize(
    ("radii", "note"),
    [
        ({0: 12, 300: 15, 700: 14}, "days 0, 300: they are the latest that grew clearly"),
        ({0: 15, 300: 15.5, 700: 18}, "day 700: no two grew clearly"),
    ],
)
def test_the_result_says_which_outlines_were_fitted_and_why(radii, note):
    result = feglio.fit(outlines(radii, radiotherapy=COURSE | {"day": 310}))
    assert ball.said(result.summary["notes"], note)
    assert result.parameters["clearance_time"] == result.summary["course"]["traits"]["clearance_time"]["value"]


def test_a_given_speed_keeps_what_past_treatment_did():
    treated, untreated = (
        last(sizes({100: 30}, [465], "low-grade", {"front_speed": 3}, **tables))["visible"]
        for tables in ({"radiotherapy": COURSE | {"day": 55}}, {})
    )
    assert untreated == pytest.approx(4e-3 / 3 * np.pi * (19.28 + 3) ** 3, rel=0.04)
    assert treated < 0.6 * untreated


def test_an_untreated_glioblastoma_grows_as_published():
    assert 68 < last(sizes({0: 10, 40: 20, 80: 40}, [120], "high-grade"))["visible"] < 90
    early, late = (row["visible"] for row in sizes({0: 15}, [21, 50], "high-grade").summary["volumes"][1:])
    assert early < 30 < late
    operated = sizes({0: 15}, [50], "high-grade", surgery={"day": -20})
    assert last(operated)["visible"] < 20


@pytest.mark.parametrize("population", ["low-grade", None])
def test_a_tumour_may_transform_and_the_report_says_so(population):
    slow = {0: 10, 365: 12, 730: 14, 1095: 17}
    result = sizes(slow | {1185: 40, 1260: 70}, [1350], population)
    assert last(result)["visible"] > 80
    assert ball.said(result.warnings, "seems to have transformed")
    assert not sizes(slow, [1350], population).warnings


@pytest.mark.parametrize("population", ["low-grade", "high-grade"])
def test_one_cycle_does_no_harm(population):
    summary = sizes({0: 20, 365: 30}, [1000, 3000, 6000], population, chemotherapy=CYCLE | {"day": 370}).summary
    pairs = zip(summary["volumes"], summary["no_further_treatment"]["volumes"], strict=True)
    assert all(treated["visible"] <= untreated["visible"] for treated, untreated in pairs)


def test_a_drug_that_no_scan_has_followed_is_from_the_prior():
    drugs = [{"day": 10, "drug": "pcv", "cycles": 4, "cycle_days": 56}, CYCLE | {"day": 800}]
    result = sizes({0: 30, 400: 20, 700: 18}, [1200], "low-grade", chemotherapy=drugs)
    assert result.summary["from_prior"] == ["temozolomide.sensitivity"]
    assert ball.said(result.warnings, "temozolomide.sensitivity is its prior's")


def test_a_population_that_is_not_used_is_warned_of():
    result = feglio.fit(outlines({0: 14, 400: 17}, model=ball.RATES | {"population": "low-grade"}))
    assert ball.said(result.warnings, "model.population: is not used")


@pytest.mark.parametrize("days", [(0, 70, 130, 220, 310, 400), (0, 40, 130, 220, 310, 400)])
def test_a_flare_around_radiotherapy_is_no_progression(days):
    result = sizes(dict(zip(days, (10, 25, 18, 12, 9, 8))), [], "high-grade", radiotherapy=COURSE | {"day": 10})
    response = result.summary["response"]
    assert response["since"] == next(day for day in days if day > 49)
    assert not response["already_progressed"]
    assert response["day_of_progression"]["value"] > 400


@pytest.mark.parametrize(("then", "progressed"), [(11, False), (18, False), (26, True)])
def test_a_rise_in_the_twelve_weeks_after_radiotherapy_needs_confirming(then, progressed):
    result = sizes({0: 10, 70: 10, 120: 18, 170: then}, [], "high-grade", radiotherapy=COURSE | {"day": 10})
    assert result.summary["response"]["already_progressed"] == progressed


def test_a_patient_who_has_progressed_is_told_so(tmp_path):
    feglio.fit({"scan": [{"day": 0, "volume": 40.6}, {"day": 420, "volume": 68.1}]}, tmp_path)
    response = feglio.load(tmp_path).summary["response"]
    assert response["already_progressed"]
    assert response["day_of_progression"]["value"] < 420 < response["day_of_next_scan"]
    assert response["day_of_next_scan"] < response["day_of_further_progression"]["value"]
    assert "already progressed" in (tmp_path / "report.html").read_text()


def test_noise_is_no_progression():
    assert last(sizes({0: 5, 3650: 5}, [4015]))["chance_of_progression"] < 0.3


def test_the_day_of_progression_needs_no_horizon():
    near, far = (sizes({0: 20, 365: 23}, ahead, "low-grade").summary for ahead in ([], [3000]))
    assert near["response"] == far["response"]
    due = near["response"]["day_of_next_scan"]
    rows = sizes({0: 20, 365: 23}, [due - 1, due], "low-grade").summary["volumes"]
    before, then = (row["chance_of_progression"] for row in rows[-2:])
    assert before < 0.1 <= then
    assert near["response"]["day_of_next_scan_by_growth"] > due + 90
    assert [format_chance(share) for share in (0, 0.5, 0.996, 1)] == ["<1%", "50%", ">99%", ">99%"]


def test_a_backtest_scores_the_chance_of_progression():
    scans = [{"day": 365 * n, "volume": volume} for n, volume in enumerate((20, 22, 25, 34, 40))]
    found = feglio.backtest({"scan": scans, "model": {"population": "low-grade"}}, jobs=1)
    rows = {(row["given"], row["day"]): row for row in found.rows}
    assert [rows[2, day]["progressed"] for day in (730, 1095)] == [False, True]
    squares = [(row["chance_of_progression"] - row["progressed"]) ** 2 for row in found.rows]
    assert found.summary["progression_brier"] == pytest.approx(np.mean(squares), abs=1e-3)


def test_the_two_speeds_have_keys_of_their_own(fields):
    summary = fields[0].summary
    assert summary["speeds"]["wave_speed"] == summary["front"]["front_speed"]
    assert summary["speeds"]["radial_speed"]["value"] == pytest.approx(3 / 400 * 365, rel=0.25)
    summary = sizes({0: 20, 365: 23}).summary
    assert summary["speeds"] == {"radial_speed": summary["front"]["front_speed"]}


@pytest.mark.parametrize(
    ("tables", "key"),
    [
        ({"radiotherapy": {"day": 400, "fractions": 1, "total_dose": 100}}, "radiotherapy[1]: 100 Gy"),
        ({"chemotherapy": CYCLE | {"day": 400, "cycles": 60, "cycle_days": 28}}, "chemotherapy[1]: 60 cycles"),
        ({"ahead": [7670]}, "forecast: 20 years"),
    ],
)
def test_an_extrapolation_is_warned_of(tables, key):
    warnings = sizes({0: 20, 365: 23}, **{"ahead": [900]} | tables).warnings
    assert any(key in line and "far outside" in line for line in warnings)
