"""Which forecasts a backtest makes, and how good they were. Errors are in the logarithm of the volume."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.model.rates import DAYS_A_YEAR

AHEAD = 2  # scans that each fit forecasts
SMALLEST = 0.1  # mL: any less counts as this, so that nothing seen has a logarithm
MISS_PENALTY = 20  # 2 / 0.1, which makes the interval score of a 90% band proper (Gneiting and Raftery, 2007)
RESAMPLES = 2000  # so many put the ends of a 90% interval within about half a centile
PROMISED = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
SPANS = {"up to 6 months": 0.5, "6 to 12 months": 1, "1 to 2 years": 2, "over 2 years": np.inf}  # years
OF_OUTLINES = (
    "dice",
    "dice_no_change",
    "dice_uniform_growth",
    "coverage_uniform",
    "coverage_same_volume",
    "coverage_coverage",
    *("standard", "enhancing", "whole", "new", "new_uniform", "new_gain", "brier", "surprise"),
)

type Forecast = Mapping[str, Any]


def origins(days: Sequence[float], operations: Sequence[float]) -> Iterator[tuple[int, list[float]]]:
    """Yield how many scans each fit is given, and the days that it forecasts.

    No forecast could know what surgery will leave.
    """
    for given in range(1, len(days)):
        operated = min((day for day in operations if day >= days[given - 1]), default=np.inf)
        if later := [day for day in days[given : given + AHEAD] if day <= operated]:
            yield given, later


def terms(forecasts: Sequence[Forecast]) -> dict[str, Array]:
    """Return each forecast's part in each score that is a mean. It is NaN where a forecast has none."""

    def column(key: str) -> Array:
        return np.array([row.get(key, np.nan) for row in forecasts], float)

    true, last, steady, found, low, high = (
        np.log(np.maximum(column(key), SMALLEST))
        for key in ("true", "last", "uniform_growth", "visible", "visible_low", "visible_high")
    )
    miss = np.maximum(low - true, 0) + np.maximum(true - high, 0)
    progressed = column("progressed")
    judged = np.isfinite(progressed)
    parts = {
        "error": np.abs(found - true),
        "no_change": np.abs(last - true),
        "uniform_growth": np.abs(steady - true),
        "in_band": np.where(np.isnan(miss), np.nan, miss == 0),
        "interval_score": high - low + MISS_PENALTY * miss,
        "band_width": high - low,
        "progression_brier": (column("chance_of_progression") - progressed) ** 2,
        "progression_brier_constant": (progressed - (np.nanmean(progressed) if judged.any() else 0)) ** 2,
        "progression_chance": column("chance_of_progression"),
        "progressed": progressed,
    }
    return {
        name: part
        for name, part in (parts | {key: column(key) for key in OF_OUTLINES}).items()
        if np.isfinite(part).any()
    }


def score(forecasts: Sequence[Forecast]) -> dict[str, Any]:
    """Return the means, and the median ratio of the bands' ends."""
    parts = terms(forecasts)
    scores = {name: float(np.nanmean(part)) for name, part in parts.items() if name != "band_width"}
    if "band_width" in parts:
        scores["band_ratio"] = float(np.exp(np.nanmedian(parts["band_width"])))
    if scores.get("no_change"):
        scores["over_no_change"] = scores["error"] / scores["no_change"]
    return {"forecasts": len(forecasts)} | {name: round(value, 3) for name, value in scores.items()}


def summary(forecasts: Sequence[Forecast]) -> dict[str, Any]:
    """Return the scores with their intervals, by how far ahead, and the coverage that was promised and found."""
    years = np.array([row.get("days_ahead", np.nan) for row in forecasts]) / DAYS_A_YEAR
    spans = np.searchsorted(list(SPANS.values()), years)  # a scan with no date lies in none
    by_time = {name: [row for row, at in zip(forecasts, spans) if at == n] for n, name in enumerate(SPANS)}
    by_scans = {str(n): [row for row in forecasts if row["scans_ahead"] == n] for n in range(1, AHEAD + 1)}
    off_centre = np.array([abs(2 * row["centile"] - 1) for row in forecasts if "centile" in row])
    return score(forecasts) | {
        "patients": len({row["patient"] for row in forecasts}),
        "intervals": intervals(forecasts),
        "by_time_ahead": {name: score(rows) for name, rows in by_time.items() if rows},
        "by_scans_ahead": {name: score(rows) for name, rows in by_scans.items() if rows},
        "calibration": [
            {"promised": share, "found": round(float(np.mean(off_centre <= share)), 3)}
            for share in (PROMISED if off_centre.size else ())
        ],
    }


def reliability(classes: Sequence[Mapping[str, Sequence[float]]]) -> list[dict[str, float]]:
    """Pool the voxels in each class of chance, and return the mean chance beside the share that became tumour."""
    sums = (np.sum([each[key] for each in classes], axis=0) for key in ("voxels", "promised", "found"))
    return [
        {"voxels": int(voxels), "promised": round(promised / voxels, 4), "found": round(found / voxels, 4)}
        for voxels, promised, found in (zip(*sums) if classes else ())
        if voxels
    ]


def intervals(forecasts: Sequence[Forecast]) -> dict[str, list[float]]:
    """Return each score's 90% interval from resampling patients, since one patient's forecasts err together.

    One patient gives none.
    """
    if len({row["patient"] for row in forecasts}) < 2:
        return {}
    means = {
        name: resample_patients(part, forecasts) for name, part in terms(forecasts).items() if name != "band_width"
    }
    if "no_change" in means and np.nanmin(means["no_change"]) > 0:
        means["over_no_change"] = means["error"] / means["no_change"]
    return {name: np.nanquantile(values, [0.05, 0.95]).round(3).tolist() for name, values in means.items()}


def resample_patients(part: Array, forecasts: Sequence[Forecast]) -> Array:
    """Return the mean of the forecasts' `part` in each resample of their patients.

    The resamples are the same every time.
    """
    names, owner = np.unique([row["patient"] for row in forecasts], return_inverse=True)
    draws = np.random.default_rng(0).multinomial(names.size, np.full(names.size, 1 / names.size), RESAMPLES)
    sums, counts = (draws @ np.bincount(owner, values) for values in (np.nan_to_num(part), np.isfinite(part)))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
