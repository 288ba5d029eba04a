"""The calibration of a forecast against a size that no fit has seen, beside the naive forecasts.

    centile = P(scan < V),    in the band  if  V_5% <= V <= V_95%

V is the measured volume in mL, and P the forecast's distribution of a scan on that day.
"""

from typing import Any

from feglio.course import baselines
from feglio.course.prognosis import Prognosis
from feglio.forecasts.summary import Summary


def score_size(day: float, observed: float, summary: Summary, prognosis: Prognosis) -> dict[str, Any]:
    """Return the row of `held_out` for a scan that measured so many mL."""
    history = prognosis.history
    row = next(row for row in summary["volumes"] if row["day"] == day)
    low, high = row["visible_low"], row["visible_high"]
    return {
        "day": day,
        "interpolation": day < history.last_day,
        "observed_volume": observed,
        "model_volume": row["visible"],
        "no_change_volume": history.volume(baselines.nearest(history, day).radius),
        "uniform_growth_volume": history.volume(baselines.uniform_radius(history, day)),
        "band": [low, high],
        "in_band": low <= observed <= high,
        "centile": prognosis.centile(day, observed),
    }
