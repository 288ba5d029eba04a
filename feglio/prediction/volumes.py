"""Volume against time: the maps' own on their days, and between them the sampled course's or the coarse mesh's."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from feglio.arrays import Array
from feglio.case.schema import Case
from feglio.course.filtering import MOMENT
from feglio.course.prognosis import Prognosis
from feglio.model.rates import LENGTH_SPREAD, NINETY
from feglio.model.size import UNIT_VOLUMES
from feglio.results.summary import Summary

if TYPE_CHECKING:
    from feglio.prediction.evolution import Evolution
    from feglio.prediction.maps import Maps

DRAWS = 2000  # a chance is then good to about 1%
CURVE_POINTS = 120  # enough for a chart's line to look smooth


def row_days(case: Case) -> list[float]:
    """Return the days of every scan and forecast."""
    return sorted({*case.scan_days, *case.map_days})


def volumes_of_course(case: Case, prognosis: Prognosis) -> Summary:
    """Return the summary's `volumes` and `volume_curve` for a case that has no maps."""
    return _tabulate(case, _curve(case, prognosis))


def volumes_of_maps(maps: "Maps", evolution: "Evolution") -> Summary:
    """Return the same for the maps' own evolution, or for an alternative to it."""
    days = list(evolution.concentration)
    exact = {name: np.zeros(len(days)) for name in evolution.site.levels}
    for n, (day, cells) in enumerate(evolution.concentration.items()):
        own = (
            maps.concentration(day) if evolution is maps.evolution else maps.from_mesh(cells, day, site=evolution.site)
        )
        for name, level in evolution.site.levels.items():
            exact[name][n] = maps.volume(own >= level)
    if evolution.prognosis:
        return _tabulate(maps.study.case, _sample_volumes(maps, evolution, exact))
    columns = _linearise_volumes(maps, evolution, exact) if evolution.spread else {"days": np.array(days)} | exact
    return _tabulate(maps.study.case, columns)


def draws_of_growth_model(evolution: "Evolution", curve: dict[str, list[float]]) -> tuple[Array, Array]:
    """Return a curve's days, and on each the visible volume in draws from the growth model's own band."""
    curves = np.array(curve["visible"])[:, None]
    if evolution.spread and (changes := evolution.spread.log_volume_changes.get("visible")) is not None:
        draws = np.random.default_rng(0).standard_normal((len(changes), DRAWS // 2))
        curves = curves * np.exp(np.clip(changes.T @ np.hstack([draws, -draws]), -30, 30))
    return np.array(curve["days"]), curves


def _curve(case: Case, prognosis: Prognosis) -> dict[str, Array]:
    """Return the visible volume and its band, on enough days to draw them."""
    rows = row_days(case)
    breaks = [each.day + offset for each in prognosis.history.removals for offset in (0, MOMENT)]
    between = np.rint(np.linspace(rows[0], rows[-1], CURVE_POINTS)).tolist()
    days = np.array(sorted({*rows, *(day for day in (*between, *breaks) if rows[0] < day < rows[-1])}), float)
    low, median, high = prognosis.volumes(days)
    return {"days": days, "visible": median, "visible_low": low, "visible_high": high}


def _tabulate(case: Case, columns: Mapping[str, Array]) -> Summary:
    """Return the columns as `volume_curve`, and their rows on the days of the scans and the forecast as `volumes`."""
    lists = {name: column.tolist() for name, column in columns.items()}
    values = {name: column for name, column in lists.items() if name != "days"}
    rows = [
        {"day": day} | {name: column[lists["days"].index(day)] for name, column in values.items()}
        for day in row_days(case)
    ]
    return {"volumes": rows, "volume_curve": lists}


def _sample_volumes(maps: "Maps", evolution: "Evolution", exact: dict[str, Array]) -> dict[str, Array]:
    """Bend the course's median through the maps' volumes, and widen its band to hold them.

    The margin lies as far outside the largest tumour so far as it does on the maps, give or take its length's prior.
    """
    assert evolution.prognosis is not None
    history, map_days = evolution.prognosis.history, list(evolution.concentration)
    columns = _curve(maps.study.case, evolution.prognosis)
    days, rows = columns["days"], np.searchsorted(columns["days"], map_days)

    def through_the_maps(radii: Array, name: str) -> Array:
        bent = history.volume(
            np.maximum(radii + np.interp(days, map_days, history.radius(exact[name]) - radii[rows]), 0)
        )
        bent[rows] = exact[name]
        return bent

    visible = through_the_maps(history.radius(columns["visible"]), "visible")
    low, high = np.minimum(columns["visible_low"], visible), np.maximum(columns["visible_high"], visible)
    found = {"days": days, "visible": visible, "visible_low": low, "visible_high": high}

    since_an_outline = evolution.prognosis.paths.on(days)
    for n in np.flatnonzero(~np.isin(days[1:], [scan.day for scan in maps.study.scans])):
        since_an_outline[n + 1] = np.maximum(since_an_outline[n + 1], since_an_outline[n])
    centiles = np.quantile(since_an_outline, [0.05, 0.5, 0.95], axis=1)
    margin = np.maximum(through_the_maps(centiles[1], "margin"), visible)
    tail = NINETY * LENGTH_SPREAD * np.min(history.radius(exact["margin"]) - history.radius(exact["visible"]))
    lowest, highest = (
        history.radius(margin) + side * np.hypot(centiles[side + 1] - centiles[1], tail) for side in (-1, 1)
    )
    found |= {"margin": margin, "margin_low": np.maximum(history.volume(lowest.clip(0)), low)}
    found["margin_high"] = np.maximum(history.volume(highest), high)
    if "core" in exact:
        share = np.interp(days, map_days, exact["core"] / np.maximum(exact["visible"], 1e-9))
        found |= {f"core{end}": share * found[f"visible{end}"] for end in ("", "_low", "_high")}
    return found


def _linearise_volumes(maps: "Maps", evolution: "Evolution", exact: dict[str, Array]) -> dict[str, Array]:
    """Return the coarse mesh's curves, scaled through the full mesh's volumes. Where those are 0 they give no scale."""
    assert evolution.spread is not None
    spread, unit = evolution.spread, 1 / UNIT_VOLUMES[maps.box.dimension]
    columns = {"days": np.array(spread.days)}
    for name, values in exact.items():
        known = {day: unit * volume for day, volume in evolution.visible.items() if name == "visible"}
        known |= dict(zip(evolution.concentration, values.tolist()))
        rows = [row for row, day in enumerate(spread.days) if day in known]
        days, wanted = columns["days"][rows], np.array([known[spread.days[row]] for row in rows])
        coarse, usable = spread.volumes[name], wanted > 0
        scale = np.interp(columns["days"], days[usable], (wanted / coarse[rows])[usable]) if usable.any() else 0
        columns[name] = curve = coarse * scale
        curve[rows] = wanted
        if spread.log_volume_changes:
            width = np.exp(NINETY * np.minimum(spread.log_volume(name), 3))
            columns |= {f"{name}_low": curve / width, f"{name}_high": curve * width}
    return columns
