"""A study's planned dose maps and its prescription on one grid, and the summary's `doses` and `prescription`.

    survivors = sum_i c_i S(D_i) / sum_i c_i

c_i is the last scan's concentration in voxel i, D_i the dose in Gy, and S the linear-quadratic survival.
"""

from typing import Any

import numpy as np

from feglio.arrays import Array
from feglio.cases.case.treatments import Radiotherapy
from feglio.cases.study.study import Study
from feglio.forecasts.planning.doses import Survival, describe_dose
from feglio.forecasts.planning.margins import Margins
from feglio.forecasts.planning.prescription import prescribe
from feglio.forecasts.summary import Summary
from feglio.images.imaging.resample import resample
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.volume import Grid, Volume

PRESCRIPTION = "prescription"
NOTICE = "A research map, and no treatment plan"
LEVELS = (1.0, 0.75, 0.5)  # of the standard dose, at which the nested structures lie, besides the highest


class Dosing:
    """`doses` has the Gy of each planned map by its key, and of any `PRESCRIPTION`.

    All act on the last scan's cells, of that `radiosensitivity` in 1/Gy, so their survivors can be compared.
    """

    def __init__(self, study: Study, grid: Grid, margins: Margins, brain: Array, radiosensitivity: float) -> None:
        self._study, self._grid, self._margins, self._alpha = study, grid, margins, max(radiosensitivity, 1e-9)
        case = study.case
        self._planned = [
            item for item in case.treatments if item.key in study.record.doses and item.days[-1] >= max(case.scan_days)
        ]
        self.doses = {item.key: study.record.doses[item.key] for item in self._planned}
        if case.prescription:
            law = self._survival(case.prescription.fractions)
            self.doses[PRESCRIPTION] = Volume(prescribe(case, margins, brain, law), grid)

    def summary(self) -> Summary:
        found: Summary = {}
        for key, entry, days in self._planned:
            assert isinstance(entry, Radiotherapy)
            removed = [cavity for day, cavity in self._study.record.cavities if day <= days[0]]
            left = np.all(
                [np.ones(self._grid.shape, bool), *(resample(each, self._grid) < 0.5 for each in removed)], axis=0
            )
            found.setdefault("doses", []).append({"key": key} | self._describe(self.doses[key], entry.fractions, left))
        if wanted := self._study.case.prescription:
            standard = self._survival(wanted.fractions).survivors(self._margins.cells, self._standard().values)
            found["prescription"] = self._describe(self.doses[PRESCRIPTION], wanted.fractions, np.True_)
            found["prescription"] |= {"standard_survivors": standard, "notice": NOTICE}
        return found

    def score(self, later: Scan) -> dict[str, float]:
        """Return the mean Gy in a later tumour, and the mean share of cells left there, beside the standard plan's."""
        assert self._study.case.prescription is not None
        law, found = self._survival(self._study.case.prescription.fractions), {}
        for prefix, plan in (("", self.doses[PRESCRIPTION]), ("standard_", self._standard())):
            dose = resample(plan, later.grid)
            for part, tumour in (("", later.visible), ("core_", later.core)):
                if tumour.any():
                    found[f"{prefix}{part}mean_dose"] = float(dose[tumour].mean(dtype=float))
                    found[f"{prefix}{part}survivors"] = law.survivors(tumour, dose)
        return found

    def levels(self) -> list[float]:
        """Return the doses of the prescription's nested structures, in whole Gy and falling."""
        wanted = self._study.case.prescription
        doses = [wanted.highest or 0, *(wanted.dose * share for share in LEVELS)] if wanted else []
        return sorted({float(np.floor(dose)) for dose in doses} - {0}, reverse=True)

    def _standard(self) -> Volume:
        assert self._study.case.prescription is not None
        return Volume(np.float32(self._study.case.prescription.dose) * self._margins.targets["uniform"], self._grid)

    def _survival(self, fractions: int) -> Survival:
        return Survival(self._alpha, fractions, self._study.case.alpha_beta)

    def _describe(self, dose: Volume, fractions: int, left: Array | np.bool_) -> dict[str, Any]:
        """Return a dose's figures, for the cells that surgery has `left`. With no visible tumour, its bed stands in."""
        margins, own = self._margins, resample(dose, self._grid)
        tumour = margins.seen & left
        return {
            "survivors": self._survival(fractions).survivors(margins.cells * left, own),
            "radiosensitivity": self._alpha,
            "tumour": describe_dose(own[tumour if tumour.any() else margins.centre]),
            "targets": {name: describe_dose(own[target]) for name, target in margins.targets.items()},
            "organs": {
                name: describe_dose(resample(dose, organ.grid)[organ.values])
                for name, organ in self._study.organs.items()
            },
        }
