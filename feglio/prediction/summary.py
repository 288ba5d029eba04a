"""The numbers of result.json. docs/outputs.md describes each."""

import importlib.metadata
import math
import platform
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from feglio.model.rates import DAYS_A_YEAR, PROLIFERATION, front_speed, infiltration_length
from feglio.petsc import PETSc
from feglio.prediction.course import Course
from feglio.prediction.job import Job
from feglio.prediction.maps import Maps
from feglio.results.formats import FORMAT
from feglio.results.measures import dice
from feglio.version import __version__

if TYPE_CHECKING:
    from feglio.inverse.fitting.fitted import Fitted

NINETY = 1.6449  # standard deviations either side of a 90% interval
UNDETERMINED = 2.0  # the ratio of an interval's ends beyond which the data are said not to determine a rate
FRONT_ERROR = 1 / 6  # the relative error in a fitted rate, over (cell width / infiltration length)^2


def summarise(job: Job, maps: Maps, fitted: "Fitted | None") -> dict[str, Any]:
    course = maps.course
    study, box = job.study, course.region.medium.box
    summary: dict[str, Any] = {
        "format": FORMAT,
        "parameters": course.rates | {"white_grey_ratio": study.case.model.white_grey_ratio},
        "converged": True,
    }
    summary |= _rates(course, fitted)
    summary |= {"days": study.days, "volume_unit": "mL" if box.dimension == 3 else "mm2"}
    summary |= {"scans": _scans(job, maps), **_volumes(maps), "filled_voxels": course.region.filled}
    summary["mesh"] = {
        "shape": list(box.shape),
        "spacing": list(box.spacing),
        "steps": course.steps,
        "ranks": job.comm.size,
    }
    summary |= fitted.record if fitted else {}
    return summary | {"versions": _versions()}


def _rates(course: Course, fitted: "Fitted | None") -> dict[str, Any]:
    medium, rates = course.region.medium, course.rates
    scales = fitted.unknowns.mean_terms if fitted else medium.mean_terms(course.region.observations[-1].visible)
    parts = {name: rates[name] * scale for name, scale in scales.items()}
    diffusivity = sum(parts.values())
    speed, length = (law(rates[PROLIFERATION], diffusivity) for law in (front_speed, infiltration_length))
    front: dict[str, Any] = {"front_speed": {"value": speed * DAYS_A_YEAR}, "infiltration_length": {"value": length}}
    if fitted is None:
        return {"front": front}
    names = fitted.unknowns.estimated
    mesh_error = min(FRONT_ERROR * (max(medium.box.spacing) / max(length, 1e-3)) ** 2, 1)
    covariance = fitted.rate_covariance.reshape(len(names), len(names)) + mesh_error**2 * np.eye(len(names))
    deviations = np.sqrt(np.diag(covariance))

    def interval(value: float, deviation: float) -> list[float]:
        return [value * math.exp(side * NINETY * deviation) for side in (-1, 1)]

    for entry, sign in zip(front.values(), (1, -1)):
        slope = np.array([sign if name == PROLIFERATION else parts[name] / diffusivity for name in names]) / 2
        if names:
            entry["interval"] = interval(entry["value"], math.sqrt(slope @ covariance @ slope))
    intervals = {name: interval(rates[name], deviation) for name, deviation in zip(names, deviations)}
    correlations = covariance / np.outer(deviations, deviations)
    return {
        "intervals": intervals,
        "undetermined": [name for name, (low, high) in intervals.items() if high > UNDETERMINED * low],
        "correlations": {name: dict(zip(names, row.tolist())) for name, row in zip(names, correlations)},
        "front": front,
    }


def _scans(job: Job, maps: Maps) -> list[dict[str, Any]]:
    dates = {day: str(entry.date) for day, entry in zip(job.study.case.scan_days, job.study.case.scan) if entry.date}
    rows = []
    for scan in job.study.scans:
        known, outlines = maps.on_grid(scan.known, scan.grid), []
        expected = maps.from_mesh(maps.course.expected[scan.day]) if scan.day in maps.course.expected else None
        for level, reached in scan.levels.items():
            seen, made = maps.on_grid(reached, scan.grid), (maps.concentration(scan.day) >= level) & known
            volumes = {"observed_volume": scan.grid.size(np.count_nonzero(reached)), "model_volume": maps.volume(made)}
            outlines.append({"level": level, **volumes, "dice": dice(seen, made)})
            if expected is not None:
                outlines[-1]["dice_expected"] = dice(seen, (expected >= level) & known)
        row = {"day": scan.day, "observed_volume": outlines[0]["observed_volume"], "outlines": outlines}
        rows.append(row | ({"date": dates[scan.day]} if dates else {}))
    return rows


def _volumes(maps: Maps) -> dict[str, Any]:
    """Between the days that have maps, the coarse model gives the curve its shape."""
    course = maps.course
    days, spread = list(course.concentration), course.spread
    curve: dict[str, list[float]] = {"days": spread.days if spread else days}
    rows = [curve["days"].index(day) for day in days]
    for name, level in course.region.levels.items():
        curve[name] = [maps.volume(maps.concentration(day) >= level) for day in days]
        if spread:
            shaped = spread.volumes[name] * np.interp(spread.days, days, curve[name] / spread.volumes[name][rows])
            width = np.exp(NINETY * np.minimum(spread.log_volume(name), 3))
            curve |= {
                name: shaped.tolist(),
                f"{name}_low": (shaped / width).tolist(),
                f"{name}_high": (shaped * width).tolist(),
            }
    table = [{key.replace("days", "day"): column[row] for key, column in curve.items()} for row in rows]
    return {"volumes": table, "volume_curve": curve}


def _versions() -> dict[str, str]:
    versions = {"feglio": __version__, "python": platform.python_version()}
    versions["petsc"] = ".".join(map(str, PETSc.Sys.getVersion()))
    if dolfinx := sys.modules.get("dolfinx"):
        versions["dolfinx"] = dolfinx.__version__
    return versions | {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "nibabel")}
