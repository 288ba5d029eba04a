"""The mass effect on each day of an evolution: the tissue's displacement, and the midline's shift with its band.

    u(day) = p u_1(day),        shift = max over the midline of |flow(u) . n|

p is the pressure in kPa, and u_1 the elastic displacement in mm under 1 kPa in that day's visible tumour. n is the
normal of the midline.
"""

import math
from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.cases.study.mass_effect import MassEffect
from feglio.cases.study.study import Study
from feglio.forecasts.prediction.evolution import Evolution
from feglio.images.imaging.resample import overlap, resample
from feglio.images.imaging.volume import Grid, Volume

LEAST_VOLUME = 1.0  # mL: a smaller tumour's push says nothing of a larger one's
MOST_FORCE = 50.0  # kPa of the median tumour: it flattens all that can be flattened


class Displacements:
    """The tumour that pushes is a scan's outline, and on any other day the visible part of that day's map."""

    def __init__(self, study: Study, effect: MassEffect, evolution: Evolution) -> None:
        self.effect, site = effect, evolution.site
        self.pushes = {scan.day: effect.push_on(scan) for scan in study.scans}
        self._outlined = set(self.pushes)
        for day in sorted(set(evolution.concentration) - self._outlined):
            visible = evolution.concentration[day] >= site.observations[-1].threshold
            share = study.frame.onto(effect.cranium.fine, study.frame.volume(site.medium.box, visible))
            self.pushes[day] = effect.cranium.push_of(share)
        effect.cranium.close()

    def shift_of(self, row: dict[str, float]) -> dict[str, float]:
        """Return the midline's shift for a row of the volumes, whose band joins the pressure's.

        The push is about in proportion to the pressure and to the volume, whose errors are independent.
        """
        push, pressure = self.pushes[row["day"]], self.effect.pressure
        forces = {"": pressure.value}
        for end, side, extreme in zip(("_low", "_high"), (-1, 1), pressure.interval):
            volume = row["visible"] if row["day"] in self._outlined else row.get(f"visible{end}", row["visible"])
            by_volume = pressure.value * (volume - row["visible"]) / max(row["visible"], LEAST_VOLUME)
            forces[end] = min(
                max(pressure.value + side * math.hypot(extreme - pressure.value, by_volume), 0), MOST_FORCE
            )
        low, middle, high = (self.effect.midline_shift(push, forces[end]) for end in ("_low", "", "_high"))
        return {"midline_shift": middle, "midline_shift_low": min(low, middle), "midline_shift_high": max(high, middle)}

    def image(self, day: float, grid: Grid, own: Grid) -> Any:
        """Return a day's displacement on a `grid` of the first scan's world, which in its own world is `own`."""
        moved = self.effect.warp(self.pushes[day]).displacement
        turned: Array = np.tensordot((own.affine @ np.linalg.inv(grid.affine))[:3, :3], moved.values, 1)
        window = overlap(grid, moved.grid)
        values = resample(Volume(turned, moved.grid), grid.part(window).transposed()).T[:, :, :, None]
        image = own.image(values, window)
        image.header.set_intent("displacement vector")  # NIfTI has its components in RAS, and ITK turns them to LPS
        return image
