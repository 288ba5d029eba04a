"""Halve and double each constant of judgements.csv, and say how far that moves the patients' results.

--data names a folder with courses/, series/ and recurrence/. Without it, only made-up patients of sizes are fitted.
Each change is made in a copy of the package, which fits the patients in a process of its own.
"""

import argparse
import ast
import csv
import importlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
import scipy.ndimage

import feglio
import targets
from feglio.cases.case.reading import read_case
from feglio.cohorts.patients import read_patients
from feglio.images.imaging.log import Log

PATIENTS_A_COHORT = 3
SERIES = ("resected", "temporal", "irradiated")
CELL = 2.0  # mm, so that hundreds of fits take minutes
SCALED = {
    "": "({0}) * {1}",
    "odds": "{1} * ({0}) / (1 + ({1} - 1) * ({0}))",
    "excess": "1 + {1} * (({0}) - 1)",
}
RADIOTHERAPY = {"radiotherapy": [{"day": 30, "fractions": 30, "total_dose": 60}]}

type Case = dict[str, Any]
type Measures = dict[str, Any]


def read_judgements() -> list[dict[str, str]]:
    with Path(__file__).with_suffix(".csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def value_of(judgement: dict[str, str]) -> str:
    module = importlib.import_module(f"feglio.{judgement['file'].replace('/', '.')}")
    return f"{getattr(module, judgement['name']):.5g}"


def made_up_sizes() -> Iterator[Case]:
    """Yield what no real cohort has: a glioblastoma before surgery, two scans alone, an early dose, and a slip."""

    def scans(*pairs: tuple[float, float]) -> Case:
        return {"scan": [{"day": day, "volume": volume} for day, volume in pairs], "forecast": {"after": [180]}}

    yield scans((0, 30)) | RADIOTHERAPY | {"surgery": [{"day": 5}], "model": {"population": "high-grade"}}
    yield scans((0, 20), (365, 30))
    yield scans((0, 20), (200, 24)) | {"radiotherapy": [{"day": 198, "fractions": 30, "total_dose": 60}]}
    yield scans((0, 30), (30, 24))
    yield scans((0, 20), (200, 22), (400, 9), (600, 26), (800, 28))


def cases_of(group: str, data: Path | None) -> Iterator[Case]:
    if group == "sizes":
        yield from made_up_sizes()
        for file in sorted(data.glob("courses/*/cohort.toml")) if data else ():
            for patient in read_patients(file, Log())[:PATIENTS_A_COHORT]:
                yield patient.case().model_dump() | {"forecast": {"after": [180]}}
        return
    assert data is not None
    coarse, folder = {"mesh": {"resolution": CELL}}, data / "recurrence" / "U00285"
    series = {name: read_case(data / "series" / name / "case.toml").model_dump() | coarse for name in SERIES}
    scan = {"day": 0, "segmentation": folder / "first.nii.gz", "labels": "brats2021"}
    real = {"anatomy": {"atlas": "icbm152", "space": "sri24"}, "model": {"population": "high-grade"}} | coarse
    if group == "steered":
        yield from (series["resected"], series["temporal"])
        yield series["irradiated"] | {"scan": series["irradiated"]["scan"][:2], "forecast": {"days": [750]}}
        yield real | RADIOTHERAPY | {"scan": [scan], "forecast": {"days": [103]}}
    elif group == "given":  # a speed, a rate, and a cavity that is still to come
        yield {"scan": [{"day": 0, "volume": 20}], "model": {"front_speed": 4}, "forecast": {"after": [180]}}
        yield series["temporal"] | {"model": {"proliferation": 0.01}}
        yield series["resected"] | {"scan": series["resected"]["scan"][:2], "forecast": {"days": [520]}}
    elif group == "dosed":  # a tumour that its dose has all but cleared, and a weak plan that covers half of it
        dosed = series["irradiated"]
        outline = nibabel.load(dosed["scan"][2]["segmentation"])
        speck = 2.0 * scipy.ndimage.binary_erosion(outline.get_fdata(), iterations=14)
        last = dosed["scan"][2] | {"segmentation": nibabel.Nifti1Image(speck, outline.affine)}
        yield dosed | {"scan": [*dosed["scan"][:2], last], "forecast": {"days": [750]}}
        dose = nibabel.load(dosed["radiotherapy"][0]["dose"])
        gray = dose.get_fdata() * 3 / 28
        gray[: round(scipy.ndimage.center_of_mass(gray)[0])] = 0
        weak = {"day": 300, "fractions": 3, "dose": nibabel.Nifti1Image(gray, dose.affine)}
        yield dosed | {"scan": dosed["scan"][:2], "radiotherapy": [weak], "forecast": {"days": [750]}}
    elif group == "constant":
        yield series["temporal"] | {"model": {"population": "none"}}
    else:
        yield real | {"scan": [scan | {"image": folder / "t1.nii.gz"}], "mass_effect": {}}


def measure(case: Case) -> Measures:
    """Return the last day's figures and maps, or none if feglio refuses the case."""
    try:
        result = feglio.fit(case)
    except feglio.InputError as error:
        print(error, file=sys.stderr)
        return {}
    last, summary = result.summary["volumes"][-1], result.summary
    found = {"volume": last["visible"], "band": last["visible_high"] - last["visible_low"]}
    found |= {"chance": last["chance_of_progression"]} if "chance_of_progression" in last else {}
    if "margin" in last:
        found |= {"margin": last["margin"] - last["visible"], "margin's band": last["margin_high"] - last["margin_low"]}
        found["rates' intervals"] = np.log([high / low for low, high in result.intervals.values()])
        names = {"target": "target_same_volume", "95% target": "target_coverage", "risk": "risk"}
        names["chance map"] = f"chance_visible_day{last['day']:g}"
        found |= {key: result.image(name).get_fdata(dtype=np.float32)[::2, ::2, ::2] for key, name in names.items()}
    if effect := summary.get("mass_effect"):
        found |= {"pressure": effect["pressure"], "its interval": np.ptp(effect["interval"])}
    return found


def change_constant(package: Path, judgement: dict[str, str], factor: float) -> None:
    path = package / f"{judgement['file']}.py"
    tree, name = ast.parse(path.read_text(encoding="utf-8")), judgement["name"]
    place = next(
        n
        for n, statement in enumerate(tree.body)
        if any(getattr(each, "id", "") == name for each in ast.walk(statement))
    )
    tree.body.insert(
        place + 1, ast.parse(f"{name} = type({name})({SCALED[judgement['scale']].format(name, factor)})").body[0]
    )
    path.write_text(ast.unparse(tree), encoding="utf-8")


def fitted(groups: list[str], data: Path | None, judgement: dict[str, str] | None = None, factor: float = 1) -> Any:
    """Return the measures of each group's patients, with one constant changed or none."""
    with tempfile.TemporaryDirectory() as folder:
        package = shutil.copytree(Path(feglio.__file__).parent, Path(folder, "feglio"))
        if judgement:
            change_constant(package, judgement, factor)
        command = [sys.executable, __file__, "--measure", *groups, "--out", folder, *["--data", str(data)] * bool(data)]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": folder, "OMP_NUM_THREADS": "1"}, check=True)
        return pickle.loads(Path(folder, "measures").read_bytes())


def describe_moves(usual: list[Measures], changed: list[Measures]) -> str:
    """Return the two measures that move most, in the patient in whom each does. A map's move is in the norm L1."""
    if not all(changed):
        return "the case is refused"
    moves: dict[str, float] = {}
    for before, after in zip(usual, changed):
        for key in before:
            size = 1 if key == "chance" else np.abs(before[key]).sum() or 1
            moves[key] = max(moves.get(key, 0), 100 * float(np.abs(after[key] - before[key]).sum() / size))
    most = sorted(moves, key=moves.__getitem__, reverse=True)[:2]
    return ", ".join(f"{key} {moves[key]:.1f}" for key in most if moves[key] >= 0.05) or "none"


def main() -> None:
    parser = targets.parser(__doc__, "judgements", targets=False)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", nargs="+", help="the names of some constants")
    parser.add_argument("--measure", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        found = {group: [measure(case) for case in cases_of(group, options.data)] for group in options.measure}
        (options.out / "measures").write_bytes(pickle.dumps(found))
        return
    chosen = [each for each in read_judgements() if options.data or each["cases"] == "sizes"]
    names = options.only or (["JUMP"] if options.small else [each["name"] for each in chosen])
    chosen = [each for each in chosen if each["name"] in names]
    usual = fitted(sorted({group for each in chosen for group in each["cases"].split()}), options.data)

    def row(judgement: dict[str, str]) -> list[str]:
        groups, cells = judgement["cases"].split(), []
        for factor in (0.5, 2):
            changed = fitted(groups, options.data, judgement, factor)
            cells.append(describe_moves(*([each for key in groups for each in own[key]] for own in (usual, changed))))
        name = f"`{judgement['name']}`" + f" ({judgement['scale']})" * bool(judgement["scale"])
        print(name, *cells, sep="; ", file=sys.stderr, flush=True)
        return [name, value_of(judgement), judgement["reason"], *cells]

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        rows = list(pool.map(row, chosen))
    titles = ["constant", "value", "meaning and reason", "halved", "doubled"]
    targets.report(options.out / "judgements.md", targets.table(titles, rows))


if __name__ == "__main__":
    main()
