"""Cases whose scans are sizes, alone or beside outlines."""

import shutil
import sys

import numpy as np
import pytest

import ball
import feglio
from feglio.course.population import Trait, read_built_in
from support import command, run

SIZES = [{"day": day, "volume": volume} for day, volume in ((0, 20), (300, 26), (700, 35))]
DRUG = {"day": 720, "cycles": 12, "cycle_days": 28, "days_on": 5}
LOW = {"population": "low-grade"}


def case(scans=SIZES, **tables):
    return {"scan": scans, "model": LOW, "forecast": {"days": [1200]}} | tables


def outline(day, radius):
    return {"day": day, "segmentation": ball.image(ball.away() < radius), "threshold": 0.16}


def size(day, radius):
    return {"day": day, "volume": (ball.away() < radius).sum() * ball.VOXEL**3 / 1000}


def visible(result, day):
    return (result.concentration(day).get_fdata() >= 0.16).sum() * ball.VOXEL**3 / 1000


def test_sizes_alone_give_a_curve_a_report_and_no_map(tmp_path):
    result = feglio.fit(case(chemotherapy=DRUG), tmp_path / "out")
    summary, last = result.summary, result.summary["volumes"][-1]
    assert summary["files"] == ["course.svg", "inputs/case.toml", "model.json", "report.html"]
    assert last["visible_low"] < last["visible"] < 35 < summary["no_further_treatment"]["volumes"][-1]["visible"]
    assert summary["from_prior"] == ["chemosensitivity", "clearance_time"]
    chances = summary["volume_curve"]["chance_of_progression"]
    assert chances == sorted(chances)
    assert 0 == chances[0] < last["chance_of_progression"] < 0.3
    assert "Chance of progression by day 1200" in (tmp_path / "out" / "report.html").read_text()
    assert feglio.table(tmp_path / "out").rows[0]["forecast_volume"] == last["visible"]
    with pytest.raises(feglio.InputError, match="sizes alone"):
        result.concentration(1200)


def test_a_stored_course_takes_a_plan_as_a_fit_would_and_keeps_its_own_population(tmp_path):
    own = read_built_in("low-grade").with_traits({"radial_speed": Trait(9, 0.1), "dormant_share": Trait(1e-9, 0)})
    (tmp_path / "own.toml").write_text(own.to_toml(""))
    tables = case(model={"population": tmp_path / "own.toml"})
    feglio.fit(tables, tmp_path / "out")
    fitted = feglio.fit(tables | {"chemotherapy": DRUG}).summary["volumes"][-1]
    assert fitted["visible"] > 1.1 * feglio.fit(case(chemotherapy=DRUG)).summary["volumes"][-1]["visible"]
    (tmp_path / "own.toml").unlink()
    shutil.move(tmp_path / "out", tmp_path / "moved")
    assert feglio.forecast(tmp_path / "moved", [3000], plan={"chemotherapy": DRUG}).summary["volumes"][-2] == fitted


def test_the_three_ways_to_give_a_size_agree():
    scans = [{"day": 0, "diameter": 40}, {"day": 9, "diameter": [50, 40, 32]}, {"day": 20, "volume": 32}]
    assert [scan["observed_volume"] for scan in feglio.fit(case(scans)).summary["scans"]] == [32, 32, 32]


def test_a_cycle_of_pcv_is_one_dose_however_many_days_it_lasts():
    drug = {"day": 720, "drug": "PCV", "cycles": 3, "cycle_days": 56}
    one, many = (feglio.fit(case(chemotherapy=drug | more)).summary["volumes"][-1] for more in ({}, {"days_on": 14}))
    assert many["visible"] == pytest.approx(one["visible"], rel=0.02)


def test_a_given_rate_of_a_treatment_is_held():
    result = feglio.fit(case(chemotherapy=DRUG, model=LOW | {"chemosensitivity": 0}))
    assert result.parameters["chemosensitivity"] == 0
    assert result.summary["volumes"][-1]["visible"] > 40


def test_a_growth_rate_beside_sizes_alone_is_called_idle_and_not_contradicted():
    warnings = feglio.fit(case(model=LOW | {"proliferation": 0.004})).summary["warnings"]
    assert [each.split(";")[0] for each in warnings] == ["model.proliferation: has no effect on sizes alone"]


def test_a_plan_after_the_expected_progression_does_not_move_it():
    tables = case([*SIZES, {"day": 800, "volume": 5}], surgery={"day": 750}, forecast={"days": [5000]})
    alone = feglio.fit(tables).summary["response"]
    later, soon = (
        feglio.fit(tables | {"chemotherapy": DRUG | {"day": day}}).summary["response"] for day in (4000, 810)
    )
    assert later["day_of_progression"]["value"] == alone["day_of_progression"]["value"]
    assert (later["since"], soon["since"]) == (750, 810)


@pytest.mark.parametrize(
    ("tables", "warning"),
    [
        (case([*SIZES, {"day": 900, "volume": 20}]), "shrinks from 35 mL on day 700 to 20 mL"),
        (case([*SIZES, {"day": 900, "volume": 0}]), "scan[4]: shows no tumour"),
        (case([*SIZES, {"day": 500, "volume": 300}]), "scan[4]: its 300 lies far"),
        (case([{"day": 0, "diameter": 4.2}, {"day": 200, "diameter": 4.6}]), "in cm"),
        (case(SIZES[:1]), "the population's"),
        (case(chemotherapy=DRUG | {"drug": "temozolomid"}), 'did you mean "temozolomide"'),
    ],
)
def test_an_odd_record_gets_a_forecast_and_a_warning(tables, warning):
    result = feglio.fit(tables)
    assert ball.said(result.warnings, warning)
    assert 0 < result.summary["volumes"][-1]["visible"] < 80
    assert not feglio.fit(case()).warnings


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (case([{"day": 0, "volume": -1}]), r"scan\[1\].volume: -1 is negative"),
        (case([{"day": 0, "volume": 43200}]), r"scan\[1\].volume: .* more than a head"),
        (case([{"day": 0, "diameter": 190}]), r"scan\[1\].diameter: .* no head"),
        (case([{"day": 0, "diameter": [30, 20]}]), r"scan\[1\].diameter: has 2 numbers"),
        (case([{"day": 0, "diameter": 30, "volume": 4}]), r"scan\[1\]: has volume and diameter"),
        (case([outline(0, 9) | {"volume": 3}]), r"scan\[1\]: has both volume and segmentation"),
        (case([*SIZES, outline(900, 9)]), "anatomy is missing"),
        (case(output={"rtstruct": True}), "output.rtstruct: needs a map"),
        (case(margins={"width": 10}), "margins.width: needs a map"),
        (case(model={"population": "none"}), r"scan\[1\].volume: a size needs a population"),
        (case(model={"population": "low-grad"}), 'model.population: .*did you mean "low-grade"'),
        (case(model={"population": "absent.toml"}), "model.population: .*absent.toml cannot be read"),
    ],
)
def test_bad_input_names_its_key(tables, message):
    for verb in (feglio.check, feglio.fit):
        with pytest.raises(feglio.InputError, match=message):
            verb(tables)


def test_sizes_cannot_be_simulated():
    with pytest.raises(feglio.InputError, match=r"scan\[1\].volume: a simulation"):
        feglio.simulate(case())


def test_outlines_that_fall_to_a_quarter_follow_the_course_and_leave_a_margin_behind():
    radii = {0: 17, 400: 20, 800: 16, 1300: 12.5}
    tables = {"chemotherapy": DRUG | {"day": 410}, "forecast": {"days": [1500, 4000]}}
    result = feglio.fit(case([outline(*scan) for scan in radii.items()], anatomy=ball.ANATOMY, **tables))
    alone = feglio.fit(case([size(*scan) for scan in radii.items()], **tables))
    assert result.converged
    for row, other in zip(result.summary["volumes"][-2:], alone.summary["volumes"][-2:]):
        assert visible(result, row["day"]) == pytest.approx(row["visible"]) == pytest.approx(other["visible"], rel=0.05)
    last = result.concentration(1300).get_fdata()
    drawn_back = last[(ball.away() > 13) & (ball.away() < 19.5)]
    assert 0.05 < drawn_back.min() <= drawn_back.max() < 0.16
    assert last[ball.away() > 32].max() < 0.01


def test_one_outline_among_sizes_gives_maps_that_shrink_and_grow():
    scans = [size(0, 14), size(300, 20), outline(600, 16), size(900, 13)]
    tables = {"chemotherapy": DRUG | {"day": 310}, "forecast": {"days": [100, 5000]}, "anatomy": ball.ANATOMY}
    result = feglio.fit(case(scans, **tables))
    rows = {row["day"]: row for row in result.summary["volumes"]}
    assert (result.days, list(rows)) == ([100, 600, 900, 5000], [0, 100, 300, 600, 900, 5000])
    assert [visible(result, day) for day in result.days] == pytest.approx([rows[day]["visible"] for day in result.days])
    assert visible(result, 900) < 0.8 * visible(result, 600) < 0.5 * visible(result, 5000)
    assert result.concentration(600).get_fdata()[ball.away() < 18].min() > 0.05  # it was there on day 300
    assert all(row["margin_low"] <= row["margin"] <= row["margin_high"] for row in rows.values())


def test_a_plan_acts_where_it_is_aimed():
    fitted = feglio.fit(case([outline(0, 14), outline(500, 17)], anatomy=ball.ANATOMY))
    front = ball.points()[..., 1] > 0
    dose = {"day": 510, "fractions": 30, "dose": ball.image(60 * front)}
    cavity = {"day": 510, "cavity": ball.image(front & (ball.away() < 22))}
    for plan in ({"radiotherapy": dose}, {"surgery": cavity}):
        planned = feglio.forecast(fitted, [1200], plan=plan)
        seen = planned.concentration(1200).get_fdata() >= 0.16
        assert seen[front].sum() < 0.6 * seen[~front].sum()
        assert visible(planned, 1200) < 0.8 * planned.summary["no_further_treatment"]["volumes"][-1]["visible"]


def test_an_outline_that_shows_nothing_gives_a_forecast_and_keeps_the_margin():
    result = feglio.fit(case([outline(0, 12), outline(300, 13), outline(600, 0)], anatomy=ball.ANATOMY))
    assert ball.said(result.warnings, "shows no tumour")
    assert visible(result, 600) < 0.02 * visible(result, 300)  # a scan can miss a speck
    assert result.summary["volumes"][-1]["visible_high"] > 0
    assert result.concentration(600).get_fdata()[ball.away() < 12].min() > 0.01


def test_a_simulation_from_a_mask_survives_a_dose_that_kills_a_quarter():
    model = ball.RATES | {"chemosensitivity": -np.log(0.75), "clearance_time": 0}
    tables = {"model": model, "chemotherapy": {"day": 0, "days_on": 1}, "forecast": {"days": [2]}}
    result = feglio.simulate(ball.case(ball.away() < 20, scan={"threshold": 0.16}, **tables))
    assert visible(result, 0) == (ball.away() < 20).sum() * ball.VOXEL**3 / 1000
    assert 0.8 < visible(result, 2) / visible(result, 0) < 1


def test_a_tumour_flattened_over_the_brain_is_not_called_converged():
    rates = {"population": "none", "proliferation": 0.0002, "white_diffusivity": 0.3}
    tables = {"model": rates, "fit": {"estimate": ["proliferation"]}, "forecast": {"days": []}}
    result = feglio.fit(case([outline(0, 10), outline(300, 11)], anatomy=ball.ANATOMY, **tables))
    assert result.summary["volumes"][-1]["margin"] > 100
    assert (result.converged, result.summary["failure"]) == (False, "ABSURD")


def test_the_demo_leaves_a_template_that_gives_its_numbers(tmp_path):
    done = command("demo", "--kind", "course", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    summary = feglio.load(tmp_path).summary
    assert feglio.fit(tmp_path / "case.toml").summary["volumes"] == summary["volumes"]
    bands = zip(summary["volumes"], summary["truth"]["volumes"], strict=True)
    assert all(row["visible_low"] < true < row["visible_high"] for row, true in bands)


def test_too_many_days_are_refused_by_their_own_name(monkeypatch):
    with pytest.raises(feglio.InputError, match="forecast: 30,000 days are past the limit of 5,000"):
        feglio.fit(case(forecast={"days": list(range(1000, 31000))}))
    monkeypatch.setattr("feglio.cases.study.limits.available_memory", lambda: 10**9)
    tables = case([outline(0, 14)], anatomy=ball.ANATOMY, forecast={"days": list(range(1, 3001))})
    with pytest.raises(feglio.InputError, match=r"forecast: 3,001 days of maps .* ask for at most \d+"):
        feglio.fit(tables)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mapped memory as data")
def test_sizes_are_fitted_under_a_limit_on_data(tmp_path):
    (tmp_path / "case.toml").write_text("scan = [{ day = 0, volume = 20 }, { day = 300, volume = 26 }]")
    limited = 'ulimit -d 500000 && exec "$0" -m feglio fit case.toml --out out'
    done = run("sh", "-c", limited, sys.executable, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
