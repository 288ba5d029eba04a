"""Volume against time: the maps' own on their days, and in between the sampled course's or the coarse mesh's.

    r(t) = r_guide(t) + interpolate(r_map - r_guide),        band at constant rates = V exp(+-1.645 s)

r is the equivalent radius in mm, and the guide is the course's median. V is a volume in mL, and s the standard
deviation of ln V.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from feglio.arrays import Array
from feglio.cases.case.schema import Case
from feglio.course.filtering import MOMENT
from feglio.course.prognosis import Prognosis
from feglio.course.progression import Courses
from feglio.course.sampling import FIRST_STEP
from feglio.forecasts.summary import Summary
from feglio.pde.model.rates import LENGTH_SPREAD, NINETY

if TYPE_CHECKING:
    from feglio.forecasts.prediction.evolution import Evolution
    from feglio.forecasts.prediction.linearised_bands import LinearisedBands
    from feglio.forecasts.prediction.maps import Maps

DRAWS = 2000  # a chance is then good to about 1%
CURVE_POINTS = 120  # enough for a chart's line to look smooth


def row_days(case: Case) -> list[float]:
    """Return the days of every scan and forecast."""
    return sorted({*case.scan_days, *case.map_days})


def volumes_of_course(case: Case, prognosis: Prognosis) -> Summary:
    """Return the summary's `volumes` and `volume_curve` for a case that has no maps."""
    return _tabulate(case, _curve(case, prognosis))


def volumes_of_maps(maps: "Maps", evolution: "Evolution") -> Summary:
    """Return the summary's `volumes` and `volume_curve` for the maps' own evolution, or for an alternative."""
    levels, rows = evolution.site.levels, dict(evolution.followed)
    for day, cells in evolution.concentration.items():
        if evolution is maps.evolution:
            own = maps.concentration(day)
        else:
            own = maps.from_mesh(cells, day, maps.study.comm, site=evolution.site)
        rows[day] = {name: maps.volume(own >= level) for name, level in levels.items()}
    days = sorted(rows)
    known = {"days": np.array(days)} | {name: np.array([rows[day][name] for day in days]) for name in levels}
    if evolution.prognosis:
        known = _with_bands_of_course(maps.study.case, evolution.prognosis, known)
    elif evolution.spread:
        known = _with_linearised_bands(evolution.spread, known, _days_with_a_core(evolution))
    return _tabulate(maps.study.case, known)


def draws_of_growth_model(evolution: "Evolution", curve: dict[str, list[float]]) -> Courses:
    """Return the visible volume on a curve's days, in draws from the growth model's own band."""
    curves = np.array(curve["visible"])[:, None]
    if evolution.spread:
        changes = evolution.spread.log_volume_changes["visible"]
        draws = np.random.default_rng(0).standard_normal((len(changes), DRAWS // 2))
        curves = curves * np.exp(np.clip(changes.T @ np.hstack([draws, -draws]), -30, 30))
    return Courses.without_noise(np.array(curve["days"]), curves)


def _curve(case: Case, prognosis: Prognosis) -> dict[str, Array]:
    """Return the visible volume and its band, on enough days for a chart."""
    rows = row_days(case)
    breaks = [each.day + offset for each in prognosis.history.removals for offset in (0, MOMENT)]
    breaks.append(prognosis.history.last_day + FIRST_STEP)  # a new scan's error lifts the chance of progression at once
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


def _with_bands_of_course(case: Case, prognosis: Prognosis, known: dict[str, Array]) -> dict[str, Array]:
    """Return the carried tumour's `known` volumes, joined as the course's median runs, and with the course's band.

    The margin's band is that of the largest tumour since the last outline, widened by the prior of its length.
    """
    history, found = prognosis.history, _curve(case, prognosis)
    days = found["days"]

    def joined(name: str, guide: Array, guide_where_known: Array) -> Array:
        beyond = np.interp(days, known["days"], history.radius(known[name]) - guide_where_known)
        volumes = history.volume(np.maximum(history.radius(guide) + beyond, 0))
        volumes[np.isin(days, known["days"])] = known[name][np.isin(known["days"], days)]
        return volumes

    visible = joined("visible", found["visible"], prognosis.paths.measured(known["days"])[1])
    margin = joined("margin", visible, history.radius(known["visible"]))
    low, high = np.minimum(found["visible_low"], visible), np.maximum(found["visible_high"], visible)
    found |= {"visible": visible, "visible_low": low, "visible_high": high, "margin": margin}

    since_an_outline = prognosis.paths.on(days)
    for n in np.flatnonzero(~np.isin(days[1:], case.outline_days)):
        since_an_outline[n + 1] = np.maximum(since_an_outline[n + 1], since_an_outline[n])
    centiles = np.quantile(since_an_outline, [0.05, 0.5, 0.95], axis=1)
    tail = NINETY * LENGTH_SPREAD * np.min(history.radius(known["margin"]) - history.radius(known["visible"]))
    lowest, highest = (
        history.radius(margin) + side * np.hypot(centiles[side + 1] - centiles[1], tail) for side in (-1, 1)
    )
    found["margin_low"] = np.maximum(history.volume(lowest.clip(0)), low)
    found["margin_high"] = np.maximum(history.volume(highest), high)
    if "core" in known:
        share = np.interp(days, known["days"], known["core"] / np.maximum(known["visible"], 1e-9))
        found |= {f"core{end}": share * found[f"visible{end}"] for end in ("", "_low", "_high")}
    return found


def _days_with_a_core(evolution: "Evolution") -> list[float]:
    """Return the days on which a scan that outlines the core has corrected the map."""
    return [scan.day for scan in evolution.site.observations if len(scan.levels) > 1 and scan.day in evolution.expected]


def _with_linearised_bands(spread: "LinearisedBands", known: dict[str, Array], cored: list[float]) -> dict[str, Array]:
    """Return the coarse mesh's curves, scaled through each `known` volume that is not 0.

    The fit hardly fixes a core. So from each of the `cored` days on, only the core's change since that scan is in
    doubt, and the core's radius is as sure as the outline's.
    """
    columns, rows = {"days": np.array(spread.days)}, np.searchsorted(spread.days, known["days"])
    for name, coarse in spread.volumes.items():
        usable = known[name] > 0
        scales = (known[name] / coarse[rows])[usable]
        columns[name] = curve = coarse * (np.interp(spread.days, known["days"][usable], scales) if usable.any() else 0)
        curve[rows] = known[name]
        deviation = spread.log_volume(name)
        for at in np.searchsorted(spread.days, cored) if name == "core" else ():
            changes, share = spread.log_volume_changes[name], max(curve[at] / (columns["visible"][at] or 1), 1e-3)
            since = np.linalg.norm(changes[:, at:] - changes[:, at, None], axis=0)
            deviation[at:] = np.hypot(since, spread.log_volume("visible")[at] / np.cbrt(share))
        width = np.exp(NINETY * np.minimum(deviation, 3))
        columns |= {f"{name}_low": curve / width, f"{name}_high": curve * width}
    if "core" in columns:
        columns["core_high"] = np.minimum(columns["core_high"], columns["visible_high"])
    return columns
