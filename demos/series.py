"""Forecast irregular tumours from their outlines, beside "no change" and uniform growth.

--series names a folder of series. Each holds case.toml, truth.json, its scans as scan_day{N}.nii.gz, and the true maps
of its last scan's day and its forecast day as truth_day{N}.nii.gz. Without it, one is grown here.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

import feglio
import targets
from feglio.cases.case.reading import read_case
from feglio.pde.model.measures import dice
from feglio.synthetic.patients import PATIENTS
from feglio.synthetic.phantom import Phantom
from feglio.synthetic.scanner import outline_scan

EDGE, CAVITY = 0.16, 4


@dataclass(frozen=True)
class Series:
    folder: Path
    facts: dict[str, Any]
    """The true rates, the days of the `scans`, and that of the `forecast`."""

    @classmethod
    def read(cls, folder: Path) -> "Series":
        return cls(folder, json.loads((folder / "truth.json").read_text()))

    @classmethod
    def grown(cls, folder: Path, side: int, voxel: float) -> "Series":
        tumour, days = PATIENTS["outlines"].tumour, (0, 240, 480)
        target = targets.Target.grown(Phantom.around(targets.CENTRE, (side,) * 3, voxel), tumour, days)
        scans = target.drawn({2: EDGE})
        targets.write_case(target.case(scans, targets.RATES[:2]), folder)
        for scan in scans:
            nib.save(scan["segmentation"], folder / f"scan_day{scan['day']}.nii.gz")
        for day in days[1:]:
            nib.save(target.truth[day], folder / f"truth_day{day}.nii.gz")
        (folder / "truth.json").write_text(json.dumps(tumour.rates | {"scans": days[:2], "forecast": days[2]}))
        return cls.read(folder)

    def image(self, name: str) -> Any:
        return nib.load(self.folder / f"{name}.nii.gz")

    def fitted_and_scored(self, **model: Any) -> dict[str, Any]:
        """The true outline of the forecast day is a held-out scan. `model` has further keys of that table."""
        last, ahead = self.facts["scans"][-1], self.facts["forecast"]
        case = read_case(self.folder / "case.toml").model_dump()
        case["scan"].append(outline_scan(self.image(f"truth_day{ahead}"), ahead, {1: EDGE}) | {"held_out": True})
        result = feglio.fit(case | {"model": case["model"] | model})
        (row,) = result.summary["held_out"]
        drawn = {day: ~np.isin(self.image(f"scan_day{day}").dataobj, (0, CAVITY)) for day in self.facts["scans"]}
        true, forecast = self.image(f"truth_day{ahead}").get_fdata() >= EDGE, result.concentration(ahead).get_fdata()
        return {
            "converged": result.converged,
            "fitted": [dice(result.concentration(day).get_fdata() >= EDGE, seen) for day, seen in drawn.items()],
            "forecast": row["dice"],
            "no_change": row["dice_no_change"],
            "uniform_growth": row["dice_uniform_growth"],
            "change": dice((forecast >= EDGE) ^ drawn[last], true ^ drawn[last]),
            "margin_jaccard": feglio.margin_jaccard(result.concentration(last), self.image(f"truth_day{last}"), EDGE),
            "error": feglio.relative_error(result.concentration(last), self.image(f"truth_day{last}")),
            "in_band": row["in_band"],
            "band_ratio": row["band"][1] / row["band"][0],
            "over_truth": {name: result.parameters[name] / self.facts[name] for name in result.intervals},
        }


def main() -> None:
    parser = targets.parser(__doc__, "series", targets=False)
    parser.add_argument("--series", type=Path)
    parser.add_argument("--only", nargs="+", help="the names of some of them")
    parser.add_argument("--population", help='as the case key: "none" is the model of constant rates')
    options = parser.parse_args()
    if options.series:
        names = options.only or sorted(path.parent.name for path in options.series.glob("*/case.toml"))
        chosen = [Series.read(options.series / name) for name in names]
    else:
        chosen = [Series.grown(options.out / "lobed", *((24, 3.0) if options.small else (72, 1.0)))]
    rows = []
    for series in chosen:
        score = series.fitted_and_scored(population=options.population)
        print(series.folder.name, score, flush=True)
        figures = (
            targets.indices([score[key]])
            for key in ("forecast", "uniform_growth", "no_change", "change", "margin_jaccard", "error")
        )
        band = f"x{score['band_ratio']:.2f}, {'held' if score['in_band'] else 'missed'}"
        rows.append([series.folder.name, targets.indices([min(score["fitted"])]), *figures, band])
    titles = ["series", "least fitted Dice", "forecast Dice", "uniform growth", "no change", "Dice of the change"]
    targets.report(options.out / "series.md", targets.table([*titles, "margin Jaccard", "error", "band"], rows))


if __name__ == "__main__":
    main()
