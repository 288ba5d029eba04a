"""Real outlines with simulated follow-up. demos/series.py runs them all."""

import statistics

import pytest

import series


def test_a_real_shape_is_forecast_better_than_by_uniform_growth(shared):
    score = series.Series.read(shared / "series" / "insular").fitted_and_scored()
    assert score["converged"]
    assert min(score["fitted"]) >= 0.95
    assert score["forecast"] >= max(0.965, score["uniform_growth"])
    assert score["change"] >= 0.87
    assert score["margin_jaccard"] >= 0.6
    assert score["in_band"]
    assert score["band_ratio"] < 3  # A wider band would hold the truth whatever the forecast.


@pytest.mark.parametrize("name", ["irradiated", "resected"])
def test_a_treated_tumours_margin_is_found(shared, name, monkeypatch):
    forecasts = []
    for seed in (0, 10, 20, 30):  # The course's sampling moves one forecast's Dice by up to 0.003.
        monkeypatch.setattr("feglio.course.filtering.SEED", seed)
        score = series.Series.read(shared / "series" / name).fitted_and_scored()
        assert score["margin_jaccard"] >= 0.7
        assert score["error"] <= 0.35
        forecasts.append(score["forecast"])
    assert statistics.mean(forecasts) >= 0.9
