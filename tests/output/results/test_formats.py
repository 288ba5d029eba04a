"""Each released format stays readable. Its folder was written by that release, and is never written again."""

from pathlib import Path

import pytest

import feglio

FOLDER = Path(__file__).with_name("format1")
SECOND = Path(__file__).with_name("format2")
THIRD = Path(__file__).with_name("format3")


def test_a_stored_result_opens_whole():
    stored = feglio.load(FOLDER)
    assert (stored.days, list(stored.intervals), len(stored.maps)) == ([0, 200, 300], ["proliferation"], 13)
    assert all(stored.image(name).get_fdata().any() for name in stored.maps)


def test_its_model_still_gives_its_maps():
    stored, again = feglio.load(FOLDER), feglio.forecast(FOLDER, [350])
    assert again.intervals["proliferation"] == pytest.approx(stored.intervals["proliferation"], rel=0.01)
    for day in stored.days:
        assert feglio.relative_error(again.concentration(day), stored.concentration(day)) < 2e-3


def test_its_case_file_still_fits():
    assert feglio.fit(FOLDER / "inputs" / "case.toml").parameters == pytest.approx(feglio.load(FOLDER).parameters, 0.1)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("treated", {"response", "no_further_treatment", "held_out"}),
        ("one-scan", {"implied"}),
        ("dicom", {"registration"}),
    ],
)
def test_each_kind_of_format_2_opens_and_still_gives_its_maps(name, keys, tmp_path):
    stored = feglio.load(SECOND / name)
    again = feglio.forecast(SECOND / name, stored.days[-1:], tmp_path)
    assert keys <= set(stored.summary) & set(again.summary)
    assert set(again.summary["files"]) >= set(stored.summary["files"])
    for day in stored.days:
        assert feglio.relative_error(again.concentration(day), stored.concentration(day)) < 2e-3
    then, now = (result.summary["volumes"][-1] for result in (stored, again))
    if "core" in then:  # The stored band of a core ignores that a scan has outlined it, and is too wide.
        assert then.pop("core_low") <= now["core_low"] < now["core"] < now["core_high"] <= then.pop("core_high")
    assert {key: now[key] for key in then} == pytest.approx(then, rel=0.02)
    assert "course" not in again.summary


@pytest.mark.parametrize("name", ["sizes", "outlines"])
def test_each_kind_of_format_3_opens_and_still_gives_its_forecast(name):
    stored = feglio.load(THIRD / name)
    again = feglio.forecast(THIRD / name, stored.days[-1:])
    assert set(again.maps) >= set(stored.maps)
    assert set(again.summary) >= set(stored.summary) - {"files", "sha256", "inputs", "settings"}
    then, now = (result.summary["volumes"][-1] for result in (stored, again))
    assert set(now) >= set(then)
    assert now["visible"] == pytest.approx(then["visible"], rel=0.05)
