"""Cohorts, backtests and learning, from their files to their reports."""

import csv
import json
import re
import shutil
import signal
import subprocess
import sys
import time

import nibabel as nib
import numpy as np
import psutil
import pytest

import ball
import feglio
from feglio.cohorts import scores
from feglio.synthetic.course import write_cohort
from support import command, environment, opened

AWKWARD = ["=1+1", "../<b>up"]


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def written(folder):
    return {path.parent.name: path.stat().st_mtime_ns for path in folder.glob("*/result.json")}


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Three patients who are fine, two with awkward names, and one who is refused."""
    file = write_cohort(tmp_path_factory.mktemp("cohort"), 3, 4)
    with file.with_name("scans.csv").open("a") as scans:
        scans.write(f"{AWKWARD[0]},0,100\n{AWKWARD[1]},0,9\nbad,0,-1\n")
    done = command("cohort", file, "--out", file.with_name("out"))
    assert done.returncode == 2, done.stderr
    return file


def test_each_patient_has_a_row_and_the_result_of_a_fit_alone(fitted):
    rows = rows_of(fitted.with_name("out") / "cohort.csv")
    assert [row["patient"] for row in rows] == ["001", "002", "003", "'=1+1", "../<b>up", "bad"]
    assert [row["status"] for row in rows] == ["done"] * 5 + ["refused"]
    assert 'scans.csv, row 16, column "volume": -1 is negative' in rows[-1]["cause"]
    assert sorted(path.name for path in fitted.parent.iterdir()) == [
        "cohort.toml",
        "out",
        "scans.csv",
        "treatments.csv",
    ]
    alone = feglio.fit(fitted.with_name("out") / "002" / "inputs" / "case.toml")
    assert float(rows[1]["visible_volume"]) == alone.summary["volumes"][-1]["visible"]


def test_the_report_sorts_links_and_keeps_names_as_text(browser, fitted):
    tab = opened(browser, out := fitted.with_name("out"))
    tab.get_by_role("button", name="Volume on that scan").dblclick()
    page = tab.content()
    table = page.split('id="patients"')[1].split("</table>")[0]
    names = re.findall(r"<tr><td>(?:<a [^>]*>)?([^<]*)", table)
    assert (names[0], names[-2], names[-1]) == ("=1+1", "../&lt;b&gt;up", "bad")
    links = re.findall(r'href="([^"]*)"', table)
    assert (len(links), page.count("<polyline")) == (5, 3)
    assert all((out / link).is_file() for link in links)
    assert {address[:5] for address in re.findall(r'src="([^"]*)', page)} == {"data:"}


def test_resuming_fits_only_what_is_missing_or_has_changed(fitted, tmp_path):
    shutil.copytree(fitted.parent, tmp_path, dirs_exist_ok=True)
    out, before = tmp_path / "out", written(tmp_path / "out")
    with pytest.raises(feglio.InputError, match="add --resume"):
        feglio.cohort(tmp_path / "cohort.toml", out)
    shutil.rmtree(out / "003")
    (tmp_path / "treatments.csv").write_text((tmp_path / "treatments.csv").read_text().replace("pcv,6", "pcv,3"))
    result = feglio.cohort(tmp_path / "cohort.toml", out, resume=True, jobs=1)
    assert {name for name, at in written(out).items() if at != before[name]} == {"002", "003"}
    assert list(result.unread) == ["bad"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_run_loses_nothing_and_leaves_no_worker(number, tmp_path):
    words = ["cohort", str(write_cohort(tmp_path, 6, 4)), "--out", str(out := tmp_path / "out"), "--jobs", "1"]
    with subprocess.Popen([sys.executable, "-m", "feglio", *words], env=environment(), stdout=subprocess.PIPE) as run:
        run.stdout.readline()
        children = psutil.Process(run.pid).children(recursive=True)
        run.send_signal(number)
    assert run.returncode in (128 + number, -number)
    deadline = time.monotonic() + 20
    while any(child.is_running() and child.status() != "zombie" for child in children):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    before = written(out)
    assert 0 < len(before) < 6
    assert command(*words, "--resume").returncode == 0
    assert before.items() < written(out).items()
    assert len(rows_of(out / "cohort.csv")) == 6


def test_ranks_give_the_numbers_of_one_machine(fitted, tmp_path):
    done = command("cohort", fitted, "--out", tmp_path, ranks=2)
    assert done.returncode == 2, done.stderr
    assert done.stdout.count("5 of 6 patients are done") == 1
    assert rows_of(tmp_path / "cohort.csv") == rows_of(fitted.with_name("out") / "cohort.csv")


def test_the_scores_are_those_of_their_definitions():
    rows = [
        {"patient": "a", "true": 10, "last": 5, "visible": 8, "visible_low": 4, "visible_high": 16},
        {"patient": "b", "true": 0, "last": 1, "visible": 0.4, "visible_low": 0.2, "visible_high": 0.8},
    ]
    found = scores.score(rows)
    assert (found["error"], found["no_change"]) == pytest.approx((np.log(5) / 2, np.log(20) / 2), abs=1e-3)
    assert (found["in_band"], found["band_ratio"]) == (0.5, 4)
    assert found["interval_score"] == pytest.approx(np.log(4) + 10 * np.log(2), abs=1e-3)
    assert scores.intervals(rows)["in_band"] == [0.025, 0.975]  # Clopper and Pearson's, for one of two
    assert list(scores.origins([0, 1, 2, 3, 4], [2])) == [(1, [1, 2]), (2, [2]), (4, [4])]


def test_a_backtest_makes_the_forecasts_of_fits_that_never_saw_the_later_scans(fitted, tmp_path):
    result = feglio.backtest(fitted, tmp_path)
    assert json.loads((tmp_path / "backtest.json").read_text()) == result.summary
    assert (result.summary["forecasts"], len(rows_of(tmp_path / "backtest.csv"))) == (15, 15)
    assert [fault["patient"] for fault in result.summary["faults"]] == ["bad"]
    assert result.summary["calibration"][-2] == {"promised": 0.9, "found": result.summary["in_band"]}
    assert "of the scans lay in their 90% bands" in (tmp_path / "report.html").read_text()
    assert "<svg" in (tmp_path / "calibration.svg").read_text()
    case = feglio.load(fitted.with_name("out") / "001").summary["settings"]
    later = case["scan"][3]
    blind = feglio.fit(case | {"scan": case["scan"][:2], "forecast": {"days": [later["day"]]}}).summary["volumes"][-1]
    (row,) = (row for row in result.rows if (row["patient"], row["given"], row["scans_ahead"]) == ("001", 2, 2))
    assert (row["true"], row["visible"], row["visible_low"]) == (
        later["volume"],
        blind["visible"],
        blind["visible_low"],
    )


def test_a_backtest_of_one_case_scores_its_outlines(tmp_path):
    scans = []
    for day, radius in ((0, 13), (400, 16), (800, 19)):
        nib.save(ball.image(ball.away() < radius), tmp_path / f"{day}.nii.gz")
        scans.append({"day": day, "segmentation": tmp_path / f"{day}.nii.gz", "threshold": 0.16})
    result = feglio.backtest({"anatomy": ball.ANATOMY, "scan": scans, "margins": {"width": 2}}, jobs=1)
    (row,) = (row for row in result.rows if row["given"] == 2)
    assert row["dice_no_change"] < 0.8 < 0.9 < min(row["dice"], row["dice_uniform_growth"])
    assert 0.6 < row["coverage_uniform"] < 1
    assert all("whole" in row and "dice" not in row for row in result.rows if row["given"] == 1)
    assert result.summary["intervals"] == {}


def test_learning_says_whether_it_helps_and_its_file_serves_a_case(tmp_path):
    lines = [f"name{n},{100 * k},{30 + n + 0.3 * k}\n" for n in range(6) for k in range(4)]
    (tmp_path / "scans.csv").write_text("".join(["patient,day,diameter\n", *lines]))
    tables = {"cohort": {"scans": tmp_path / "scans.csv"}, "model": {"population": "high-grade"}}
    result = feglio.learn(tables, tmp_path / "ours.toml")
    assert result.summary["better"]
    assert "It forecasts better" in (text := (tmp_path / "ours.toml").read_text())
    assert "name" not in text
    case = {"scan": [{"day": 0, "volume": 20}], "forecast": {"days": [200]}}
    own, built_in = (
        feglio.fit(case | {"model": {"population": name}}) for name in (tmp_path / "ours.toml", "high-grade")
    )
    assert own.summary["volumes"][-1]["visible_high"] < 0.7 * built_in.summary["volumes"][-1]["visible_high"]
    with pytest.raises(feglio.InputError, match="add --overwrite"):
        feglio.learn(tables, tmp_path / "ours.toml")


def test_a_population_that_gains_nothing_is_said_not_to():
    from feglio.cohorts.validation import compare_forecasts
    from feglio.output.figures.words import judge_population

    def forecasts(misses):
        band = {"true": 10, "last": 8, "visible": 9, "visible_low": 5}
        return [band | {"patient": str(n), "visible_high": 9 if miss else 20} for n, miss in enumerate(misses)]

    assert (
        "does not forecast clearly better"
        in judge_population(compare_forecasts(forecasts([0, 0, 0, 1]), forecasts([1, 1, 0, 0])))[-1]
    )
