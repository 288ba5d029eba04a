"""Which forecasts a backtest makes, and how good they were. Errors are in the logarithm of the volume."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from feglio.arrays import Array
from feglio.pde.model.rates import DAYS_A_YEAR, NINETY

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
    *("enhancing_exported", "whole_exported"),
)
BASELINES = ("no_change", "uniform_growth")
OF_EVENTS = ("in_band", "progressed")  # each forecast has 0 or 1
GAINS = ("enhancing", "whole", "enhancing_exported", "whole_exported", "new_gain")  # from -1 to 1
UNBOUNDED = ("error", *BASELINES, "interval_score", "brier")  # from 0 up; any other score is from 0 to 1
CHANCE_CLASSES = (0, 0.1, 0.2, 0.35, 0.5, 0.7, 1.001)  # narrower where most chances lie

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
    scores |= {f"over_{name}": float(np.nanmean(own) / scores[name]) for name, own in _beside_baselines(parts).items()}
    return {"forecasts": len(forecasts)} | {name: round(value, 3) for name, value in scores.items()}


def _beside_baselines(parts: dict[str, Array]) -> dict[str, Array]:
    """Return, for each baseline that errs at all, feglio's errors in the forecasts that it made too."""
    erring = (name for name in BASELINES if "error" in parts and name in parts and np.nanmax(parts[name]) > 0)
    return {name: parts["error"] + 0 * parts[name] for name in erring}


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
        "progression_reliability": _reliability_of_chances([row for row in forecasts if "progressed" in row]),
        "calibration": [
            {"promised": share, "found": round(float(np.mean(off_centre <= share)), 3)}
            for share in (PROMISED if off_centre.size else ())
        ],
    }


def _reliability_of_chances(forecasts: Sequence[Forecast]) -> list[dict[str, float]]:
    chances, progressed = (np.array([row[key] for row in forecasts]) for key in ("chance_of_progression", "progressed"))
    classes = np.digitize(chances, CHANCE_CLASSES)
    return [
        {"forecasts": int(own.sum())}
        | {key: round(float(part[own].mean()), 3) for key, part in (("promised", chances), ("found", progressed))}
        for own in (classes == each for each in np.unique(classes))
    ]


def reliability(classes: Sequence[Mapping[str, Sequence[float]]]) -> list[dict[str, float]]:
    """Pool the voxels in each class of chance, and return the mean chance beside the share that became tumour."""
    sums = (np.sum([each[key] for each in classes], axis=0) for key in ("voxels", "promised", "found"))
    return [
        {"voxels": int(voxels), "promised": round(promised / voxels, 4), "found": round(found / voxels, 4)}
        for voxels, promised, found in (zip(*sums) if classes else ())
        if voxels
    ]


def intervals(forecasts: Sequence[Forecast]) -> dict[str, list[float]]:
    """Return each score's 90% interval, from the spread between patients, since one patient's forecasts err together.

    One patient gives none.
    """
    parts, found = terms(forecasts), {}
    parts.pop("band_width", None)  # its score is a median
    patients = {
        name: len({row["patient"] for row, at in zip(forecasts, part) if np.isfinite(at)})
        for name, part in parts.items()
    }
    means = {name: resample_patients(part, forecasts) for name, part in parts.items() if patients[name] > 1}
    for name in means:
        if name in OF_EVENTS:
            found[name] = _interval_of_share(parts[name], means[name], patients[name])
        else:
            ends = _widened(float(np.nanmean(parts[name])), means[name], patients[name])
            found[name] = ends.clip(-1 if name in GAINS else 0, np.inf if name in UNBOUNDED else 1)
    for name, own in _beside_baselines(parts).items():
        if name in means and min(np.nanmin(means[name]), np.nanmin(errors := resample_patients(own, forecasts))) > 0:
            ratio = np.nanmean(own) / np.nanmean(parts[name])
            found[f"over_{name}"] = np.exp(_widened(np.log(ratio), np.log(errors / means[name]), patients[name]))
    return {name: ends.round(3).tolist() for name, ends in found.items()}


def _widened(value: float, resamples: Array, patients: int) -> Array:
    """Return the resamples' centiles, as much wider as Student's t is than the normal (Hesterberg, 2015)."""
    factor = np.sqrt(patients / (patients - 1)) * scipy.special.stdtrit(patients - 1, 0.95) / NINETY
    return value + factor * (np.nanquantile(resamples, [0.05, 0.95]) - value)


def _interval_of_share(events: Array, resamples: Array, patients: int) -> Array:
    """Return Clopper and Pearson's interval, for as many independent forecasts as would vary so much.

    Those are no fewer than the patients, and no more than the forecasts (after Korn and Graubard, 1998).
    """
    share, variance = np.nanmean(events), np.nanvar(resamples) * patients / (patients - 1)
    count = np.clip(share * (1 - share) / max(variance, 1e-12), patients, np.isfinite(events).sum())
    hits, misses = share * count, (1 - share) * count
    low = scipy.special.betaincinv(hits, misses + 1, 0.05) if hits else 0
    return np.array([low, scipy.special.betaincinv(hits + 1, misses, 0.95) if misses else 1], float)


def resample_patients(part: Array, forecasts: Sequence[Forecast]) -> Array:
    """Return the mean of the forecasts' `part` in each resample of their patients.

    The resamples are the same every time.
    """
    names, owner = np.unique([row["patient"] for row in forecasts], return_inverse=True)
    draws = np.random.default_rng(0).multinomial(names.size, np.full(names.size, 1 / names.size), RESAMPLES)
    sums, counts = (draws @ np.bincount(owner, values) for values in (np.nan_to_num(part), np.isfinite(part)))
    return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)
