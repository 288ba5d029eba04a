"""Dice's coefficient and the coverage of targets, against fitted and held-out outlines.

    Dice = 2 |A and B| / (|A| + |B|),        coverage = |B and target| / |B|

A is the model's outline and B the scan's. A held-out scan also scores the naive forecasts: no change, and uniform
growth.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.special

from feglio.arrays import Array
from feglio.course import baselines
from feglio.course.history import Size
from feglio.forecasts.scoring.recurrence import score_recurrence
from feglio.forecasts.summary import OutlineRow, ScanRow, Summary
from feglio.images.imaging.resample import resample, span
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.volume import Grid, Volume
from feglio.pde.model.measures import dice, uniform_growth
from feglio.pde.model.medium import is_brain
from feglio.pde.model.rates import DAYS_A_YEAR, NINETY
from feglio.pde.model.size import radius_of

if TYPE_CHECKING:
    from feglio.forecasts.prediction.maps import Maps

# Of concentration: outlines whose levels differ by less lie within a fraction of a voxel of each other.
ALIKE_LEVELS = 0.05


def score_held_out(scan: Scan, maps: "Maps", summary: Summary) -> dict[str, Any]:
    """Return a row of `held_out`. A result with no time scale gets no Dice."""
    comparison = _Comparison(scan, maps, summary)
    row: dict[str, Any] = {"day": scan.day if math.isfinite(scan.day) else None}
    row["coverage"] = comparison.coverage(scan.visible)
    if scan.core.any():
        row["core_coverage"] = comparison.coverage(scan.core)
    if scan.day > maps.study.scans[-1].day:
        scores = zip(("recurrence", "reliability"), score_recurrence(scan, maps))
        row |= {key: found for key, found in scores if found}
        row |= {"prescription": maps.dosing.score(scan)} if maps.study.case.prescription else {}
    if scan.day not in maps.study.days:
        return row
    row["interpolation"] = scan.day < max(maps.study.case.scan_days)
    row |= comparison.at(min(scan.levels))
    if scan.core.any():
        row |= {f"core_{key}": value for key, value in comparison.at(max(scan.levels)).items() if "dice" in key}
    return row


class _Comparison:
    """A held-out scan beside the maps, on a grid that holds both."""

    def __init__(self, scan: Scan, maps: "Maps", summary: Summary) -> None:
        self._scan, self._maps, self._summary, self._study = scan, maps, summary, maps.study
        self._grid = maps.grid.part(span(maps.grid, np.concatenate([maps.grid.corners(), scan.corners()])))
        self._known = scan.known_on(self._grid) >= 0.5

    def coverage(self, mask: Array) -> dict[str, float]:
        """Return the share of a mask of the scan that lies in each target."""
        tumour = self._onto(mask, self._scan.grid)
        covers = {name: self._onto(target, self._maps.grid) for name, target in self._maps.targets.items()}
        return {name: float(cover[tumour].mean()) if tumour.any() else 1.0 for name, cover in covers.items()}

    def at(self, level: float) -> dict[str, Any]:
        """Return the scores of the scan's outline of that level."""
        scan, maps, grid = self._scan, self._maps, self._grid
        seen = self._onto(scan.levels[level], scan.grid)
        forecast = self._onto(maps.concentration(scan.day) >= level, maps.grid) & self._known
        observed, modelled = (grid.size(np.count_nonzero(mask)) for mask in (seen, forecast))
        row = {"observed_volume": observed, "model_volume": modelled, "dice": dice(forecast, seen)}
        for name, mask in self._obvious(level).items():
            row[f"dice_{name}"] = dice(mask & self._known, seen)
            row[f"{name}_volume"] = grid.size(np.count_nonzero(mask & self._known))
        return row | self._band(level, observed, modelled)

    def _obvious(self, level: float) -> dict[str, Array]:
        """Return the masks of the naive forecasts, from any fitted outlines of the same level."""
        study, day, grid = self._study, self._scan.day, self._grid
        alike = {other.day: (other, mask) for other in study.scans if (mask := _outline(other, level)) is not None}
        if not alike:
            study.log.warn(f"{self._scan.source}: no fitted scan has an outline at {level:g}, so that has no baseline")
            return {}
        history = study.history
        sizes = {
            at: Size(at, radius_of(mask, other.grid.voxel_volume, grid.dimension))
            for at, (other, mask) in alike.items()
        }
        outlines = replace(history, sizes=tuple(sizes.values()))
        if abs(level - min(study.scans[-1].levels)) < ALIKE_LEVELS:  # scans that are sizes measure the outer outline
            sizes |= {scan.day: scan for scan in history.sizes if scan.day not in study.case.outline_days}
        lone_speed = self._summary["front"]["front_speed"]["value"] / DAYS_A_YEAR
        radius = baselines.uniform_radius(replace(history, sizes=tuple(sorted(sizes.values()))), day, lone_speed)
        start = baselines.nearest(outlines, day)
        unchanged = self._onto(alike[start.day][1], alike[start.day][0].grid)
        brain = is_brain(resample(study.tissue.white, grid), resample(study.tissue.grey, grid))
        brain |= self._onto(self._maps.brain, self._maps.grid)
        for cavity in study.record.cavities_before(day, alike[start.day][0]):
            brain &= ~self._onto(cavity.values, cavity.grid)
        widened = uniform_growth(unchanged, radius - start.radius, brain & self._known, grid.voxel_size)
        return {"no_change": unchanged, "uniform_growth": widened}

    def _band(self, level: float, observed: float, modelled: float) -> dict[str, Any]:
        """Return the band relative to the model's volume, so as to serve a scan of another level or field of view."""
        evolution, day = self._maps.evolution, self._scan.day
        name = "core" if abs(level - evolution.site.levels.get("core", math.inf)) < ALIKE_LEVELS else "visible"
        band = next(entry for entry in self._summary["volumes"] if entry["day"] == day)
        if f"{name}_low" not in band:
            return {}
        scale = modelled / band[name] if band[name] else 1.0
        low, high = (scale * band[f"{name}_{end}"] for end in ("low", "high"))
        if evolution.prognosis:
            centile = evolution.prognosis.centile(day, observed * (band["visible"] / modelled if modelled else 1))
        else:
            miss, width = (math.log(max(volume, 1e-9) / max(modelled, 1e-9)) for volume in (observed, high))
            centile = float(scipy.special.ndtr(NINETY * miss / max(width, 1e-9)))
        return {"band": [low, high], "in_band": bool(low <= observed <= high), "centile": centile}

    def _onto(self, mask: Array, own: Grid) -> Array:
        return resample(Volume(mask, own), self._grid) >= 0.5


def _outline(scan: Scan, level: float) -> Array | None:
    """Return a scan's mask from that level up, or None if the scan does not show the level."""
    nearest = min(scan.levels, key=lambda own: abs(own - level))
    if abs(nearest - level) < ALIKE_LEVELS:
        return scan.levels[nearest]
    if scan.values is not None and scan.measured is not None and (level > min(scan.levels) or scan.measured.all()):
        return None if scan.drawn else scan.values >= level
    return None


def score_fitted(scan: Scan, maps: "Maps") -> ScanRow:
    """Return the row of `scans` for an image."""
    known, outlines = scan.known_on(maps.grid) >= 0.5, list[OutlineRow]()
    expected = maps.evolution.expected.get(scan.day)
    expected = None if expected is None else maps.from_mesh(expected, scan.day, maps.study.comm)
    for level, reached in scan.levels.items():
        seen, made = maps.on_grid(reached, scan.grid), (maps.concentration(scan.day) >= level) & known
        observed = scan.grid.size(np.count_nonzero(reached))
        outlines.append(
            OutlineRow(level=level, observed_volume=observed, model_volume=maps.volume(made), dice=dice(seen, made))
        )
        if expected is not None:
            outlines[-1]["dice_expected"] = dice(seen, (expected >= level) & known)
    row = ScanRow(day=scan.day, observed_volume=outlines[0]["observed_volume"], outlines=outlines)
    if scan.uptake is not None:
        row["pet"] = _uptake(scan.uptake, scan.grid, Volume(maps.concentration(scan.day), maps.grid))
    return row


def _uptake(uptake: Array, grid: Grid, concentration: Volume) -> dict[str, float]:
    """Return the line through the uptake against the concentration."""
    read = np.isfinite(uptake)
    pairs = np.array([resample(concentration, grid)[read], uptake[read]], float)
    (variance, covariance), (_, other) = np.cov(pairs) + 1e-30
    scale = covariance / variance
    offset = pairs[1].mean() - scale * pairs[0].mean()
    return {
        "scale": float(scale),
        "offset": float(offset),
        "correlation": float(covariance / np.sqrt(variance * other)),
    }
