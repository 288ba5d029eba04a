"""A study's daily work: each patient's own horizon, data frames, notebooks and figures."""

import datetime
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import ball
import feglio
from feglio.cohorts import scores
from feglio.cohorts.patients import read_patients
from feglio.images.imaging.log import Log
from feglio.output.figures.verdicts import judge_backtest
from feglio.output.report import cohort as page
from support import command


class Frame:
    """What feglio asks of a data frame."""

    def __init__(self, **columns):
        self.columns, self._values = list(columns), columns.values()

    def itertuples(self, index, name):
        return zip(*self._values)


SCANS = Frame(
    patient=["A", "A", "B", "B", "B"],
    date=[datetime.datetime(2020, month, 1) for month in (1, 4, 2, 7, 12)],
    volume=np.array([10, 12, 30, np.nan, 35]),
    grade=["low-grade", None, *["high-grade"] * 3],
)


def test_a_column_that_fills_a_table_must_be_constant():
    frame = Frame(patient=["A", "A"], day=[0, 90], volume=[1, 2], grade=["low-grade", "high-grade"])
    with pytest.raises(feglio.InputError, match="is both 'low-grade' and 'high-grade'"):
        feglio.check({"cohort": {"scans": frame}, "model": {"population": "{grade}"}})


def test_a_cohort_is_forecast_from_each_patients_last_scan(tmp_path):
    tables = {"cohort": {"scans": SCANS}, "model": {"population": "{grade}"}, "forecast": {"days": [180]}}
    fitted = feglio.cohort(tables, tmp_path / "fits", jobs=1)
    assert ball.said(fitted.warnings, "for 1 patient a day lies before the last scan")
    assert '<td style="text-align: left">B</td>' in fitted._repr_html_()
    words = "--after", "180", "--dates", "2020-12-31", "--jobs", "1"
    done = command("forecast", tmp_path / "fits", *words, "--out", tmp_path / "later")
    assert done.returncode == 0, done.stderr
    assert [feglio.load(tmp_path / "later" / name).days[-2:] for name in "AB"] == [[271, 365], [334, 484]]
    assert feglio.load(tmp_path / "later" / "B").summary["course"]["population"] == {"high-grade": 1}


def test_a_result_draws_on_the_users_axes(outline_fit, tmp_path):
    scans = [{"date": "2020-01-01", "volume": 10}, {"date": "2021-01-01", "volume": 12}]
    dated = feglio.fit({"scan": scans, "forecast": {"after": 100}}, tmp_path)
    axes = dated.plot_course(Figure().subplots())
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("date", "volume (mL)")
    assert axes.lines[-1].get_xdata()[0] == (datetime.date(2020, 1, 1) - datetime.date(1970, 1, 1)).days
    assert (tmp_path / "course.svg").read_text().count("<svg") == 1
    assert "2021-04-11 (day 466)" in dated._repr_html_()
    (axial,) = feglio.load(outline_fit).plot_slices(Figure().subplots(1, 3))
    assert (len(axial.images), len(axial.collections)) == (1, 2)


def test_the_cohorts_page_keeps_drugs_apart_and_says_what_lies_beyond(tmp_path):
    common = {"status": "done", "last_scan_day": 9, "chemosensitivity_low": 0.01, "followed_until": 3000}
    rows = [
        common | {"patient": "a", "drugs": "pcv", "chemosensitivity": 0.3, "day_of_progression": None},
        common | {"patient": "b", "drugs": "temozolomide", "chemosensitivity": 0.02, "day_of_progression": 40},
    ]
    titles = [axes.get_title("left") for axes in page._plot_rates(rows).axes]
    assert [title.split(" to ")[1].split()[0] for title in titles] == ["pcv", "temozolomide"]
    page.write(rows, [None, None], [], [], tmp_path)
    text = (tmp_path / "report.html").read_text()
    assert 'data-value="1e9">after 3000' in text
    assert "<h2>Courses" not in text


def test_intervals_for_few_patients_hold_nine_times_in_ten():
    random = np.random.default_rng(0)
    cohorts = ([{"patient": n, "whole": gain} for n, gain in enumerate(random.normal(0, 0.05, 4))] for _ in range(200))
    assert 0.83 < np.mean([np.prod(scores.intervals(rows)["whole"]) < 0 for rows in cohorts]) < 0.97


def test_with_enough_patients_the_verdict_is_against_the_best_baseline():
    rows = [
        {"patient": n, "scans_ahead": 1, "true": 100, "last": 30, "visible": 50 + n, "uniform_growth": 90 - n}
        for n in range(8)
    ]
    assert "feglio does worse than uniform growth" in judge_backtest(scores.summary(rows))[0]


def test_a_frames_index_may_be_a_column_too():
    class Indexed(Frame):
        index = SimpleNamespace(names=["patient", "day"])

        def reset_index(self, level):
            assert level == [1]  # pandas refuses a second column of one name
            return Frame(day=[0, 90], patient=["A", "A"], volume=[1, 2])

    (patient,) = read_patients({"cohort": {"scans": Indexed(patient=["A", "A"], volume=[1, 2])}}, Log())
    assert patient.case().scan_days == [0, 90]
