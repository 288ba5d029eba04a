"""The demos' patients: for each kind, a tumour in the ICBM152 atlas, and what a scanner shows of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from feglio.cases.case.treatments import Radiotherapy
from feglio.pde.model.rates import RADIOSENSITIVITY
from feglio.pde.model.treatment import ALPHA_BETA, Regimen, Treatment, fraction_exposure
from feglio.synthetic.phantom import Phantom, Tumour
from feglio.synthetic.scanner import noisy_scan, outline_scan, perturb_outline

CENTRE = (-26.0, 2.0, 30.0)  # in the left frontal white matter
NOISE = 0.05  # of measured values
STRAY, STRETCH = 0.6, 4.0  # mm: how far drawn outlines are off, and over what length
SLOW = {"proliferation": 0.005, "white_diffusivity": 0.016}
FAST = {"proliferation": 0.025, "white_diffusivity": 0.08}
IRREGULAR: dict[str, Any] = {"radius": 11, "patchiness": 0.2, "unevenness": 0.3, "seed": 3}


@dataclass(frozen=True)
class DemoPatient:
    """A tumour to be grown and scanned."""

    tumour: Tumour
    side: int
    """The side of the cube of 1 mm voxels that it grows in."""

    def examined(self, template: dict[str, Any]) -> tuple[dict[str, Any], dict[float, Any]]:
        """Return the template's case with its images made, and the true concentration on each of its days."""
        phantom = Phantom.around(CENTRE, (self.side + 24,) * 3)
        rim = slice(12, self.side + 12)
        days = [*(scan["day"] for scan in template["scan"]), *template.get("forecast", {}).get("days", ())]
        treatment = Treatment(tuple(map(irradiation, template.get("radiotherapy", ()))))
        truth = phantom.grow(self.tumour, days, phantom.grid.part((rim,) * 3), treatment)
        random = np.random.default_rng(0)
        case: dict[str, Any] = template | {
            "scan": [_scan(truth[entry["day"]], entry, random) for entry in template["scan"]]
        }
        if "dti" in case:
            case["dti"] = case["dti"] | {"tensor": phantom.images()["tensor"]}
        return case, truth


def irradiation(table: dict[str, Any]) -> Regimen:
    """Return the uniform regimen that a case's [[radiotherapy]] table describes."""
    days = tuple(table["day"] + offset for offset in Radiotherapy(**table).offsets())
    return Regimen(RADIOSENSITIVITY, days, fraction_exposure(table["total_dose"] / table["fractions"], ALPHA_BETA))


def _scan(truth: Any, entry: dict[str, Any], random: np.random.Generator) -> dict[str, Any]:
    if "concentration" in entry:
        return noisy_scan(truth, entry["day"], entry["threshold"], NOISE, random)
    levels = {int(label): level for label, level in entry["levels"].items()}
    return outline_scan(perturb_outline(truth, STRAY, STRETCH, random), entry["day"], levels)


PATIENTS = {
    "concentrations": DemoPatient(
        Tumour([CENTRE], {"proliferation": 0.007, "white_diffusivity": 0.012, "fibre_diffusivity": 0.02}, age=520), 56
    ),
    "outlines": DemoPatient(Tumour([CENTRE], SLOW, age=300, **IRREGULAR), 72),
    "one-scan": DemoPatient(Tumour([CENTRE], FAST, age=110, **IRREGULAR), 64),
    "treated": DemoPatient(
        Tumour([CENTRE], SLOW | {"radiosensitivity": 0.045, "clearance_time": 260}, age=300, **IRREGULAR), 64
    ),
}
