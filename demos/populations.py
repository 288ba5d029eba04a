"""Learn the built-in populations, and score them on patients whom they were not learnt from.

--courses names a folder with the cohorts pcv, grade2, grade4 and chemoradiation, each with its cohort.toml. Without it,
one cohort is made up. The populations are written into --out, and are copied from there into
feglio/course/populations.
"""

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import feglio
import targets
from feglio.cases.case.schema import Case
from feglio.cases.study.history import build_history
from feglio.cohorts import scores
from feglio.cohorts.patients import read_patients
from feglio.cohorts.workers import Task, Workers, run_with_workers
from feglio.course.learning import learn_population
from feglio.course.population import Population, Trait
from feglio.images.imaging.log import Log
from feglio.pde.model.rates import RANGES
from feglio.synthetic.course import write_cohort

# Where the learning starts, as medians and spreads. A trait that the scans hardly show stays near its start.
LOW_GRADE = {
    # Mean diameters grow 4.1 mm a year (Mandonnet et al., 2003), and 5.8 +- 6.3 in 407 patients (Pallud et al., 2013).
    "radial_speed": (2.0, 0.7),
    "wander": (0.6, 0.6),  # less in a year than a scan's error, since those diameters grow in straight lines
    "jump_rate": (0.05, 2.5),  # most low-grade tumours never jump, and a few do every few months
    "scan_error": (0.7, 0.4),  # about a voxel of a clinical FLAIR
    "swelling": (4.0, 0.7),  # a rim of oedema of a few millimetres
    "radiosensitivity": (RANGES["radiosensitivity"].typical, RANGES["radiosensitivity"].spread),
    "clearance_time": (500, 0.7),  # these tumours go on shrinking for a year or more after treatment
    "recovery_time": (700, 0.7),  # and regrow within a few
    "resistant_speed": (1.8, 0.4),  # a tumour that escapes a drug grows faster than it did before
    # An untreated glioblastoma doubles its volume in a median of 50 days (Stensjoen et al., 2015) or 21 (Ellingson et
    # al., 2016). With a treated tumour's speed beside it, this gives their geometric mean of 32 days at 15 mL.
    "fast_speed": (40, 0.7),
    "fast_share": (0.001, 0),  # a tumour that was graded low has hardly ever that speed at first
    "transformation_rate": (0.01, 0),  # a judgement: one tumour in ten does within ten years
    "dormant_share": (0.05, 0),  # a judgement: some incidental lesions stand still for a decade
    "relapse": (1e-9, 0),
    # After 12 cycles, the product of two diameters had fallen by a half in 3 of 29 patients, and by a quarter in 14
    # more (Brada et al., 2003). This sensitivity gives about those shares.
    "temozolomide.sensitivity": (0.05, 0.8),
    # Resistance is acquired under the drug (Delobel et al., 2023). At this rate most survivors of 12 cycles have it.
    "temozolomide.resistance": (0.003, 1.0),
    "pcv.sensitivity": (0.5, 0.8),  # a cycle lasts as long as two of temozolomide, which have ten doses
    "pcv.resistance": (0.02, 1.0),
    "other.sensitivity": (0.02, 1.8),  # from nothing to a cure, be it taken daily or once a month
    "other.resistance": (0.002, 1.5),
}
HIGH_GRADE = LOW_GRADE | {
    "radial_speed": (15, 0.8),  # the whole outline of a treated glioblastoma grows several times as slowly as that
    "fast_share": (0.8, 0),  # the others have had an operation that the record leaves out, or are of grade 3
    "dormant_share": (0.001, 0),
    # After a complete resection and radiotherapy, this gives a median of 6.5 months to progression. Published medians,
    # for any resection, are 4 months, or 7 with temozolomide (van Genugten et al., 2010), and 5.0 or 9.5 by MGMT
    # status (PMC7596890).
    "relapse": (30, 0),
    "wander": (4.0, 0.8),  # its oedema comes and goes with steroids
    "jump_rate": (1.0, 1.0),
    "scan_error": (1.0, 0.4),
    "clearance_time": (RANGES["clearance_time"].typical, RANGES["clearance_time"].spread),
    "recovery_time": (100, 0.9),  # its cells divide several times as fast
    "temozolomide.sensitivity": (0.02, 0.8),  # and many are resistant from the start
    "pcv.sensitivity": (0.2, 1.0),
}
COHORTS = {"low-grade": (LOW_GRADE, ("pcv", "grade2")), "high-grade": (HIGH_GRADE, ("grade4", "chemoradiation"))}
CREDITS = {
    "low-grade": "14 PCV patients of Ribba et al. (2012), and 15 grade 2 patients of MU-Glioma-Post (Yaseen et al.)",
    "high-grade": "39 grade 4 patients of MU-Glioma-Post (Yaseen et al.), and 71 of CFB-GBM (Moreau et al.)",
}
FOLDS, FEW = 10, 30  # of so few patients, each is left out alone
LOMUSTINE_SPREAD = 1.2
SIZE_TITLES = ("cohort", "patients", "forecasts", "no change", "feglio", "ratio", "in band", "band", "interval score")
CHANCE_TITLES = (
    "cohort",
    "forecasts",
    "mean chance",
    "share that progressed",
    "Brier score",
    "with one chance for all",
)


def with_lomustine(population: Population) -> Population:
    """No patient had it alone. It is the backbone of PCV, and takes that regimen's traits with a wider spread."""
    traits = {key: population.traits[f"pcv.{key}"].median for key in ("sensitivity", "resistance")}
    return population.with_traits({f"lomustine.{key}": Trait(value, LOMUSTINE_SPREAD) for key, value in traits.items()})


def is_counted(given: int, scans: int) -> bool:
    """A long course is forecast from every second scan, so that it does not outweigh the others."""
    return given >= 3 and given % 2 == 1 if scans > 6 else given >= 2


def forecasts_of_unseen(start: Population, cases: dict[str, Case], unseen: list[str]) -> list[dict[str, Any]]:
    """Return the backtests of the `unseen` patients, with a population that is learnt from the others."""
    histories = [build_history(case) for name, case in cases.items() if name not in unseen]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "learnt.toml").write_text(
            learn_population(start, histories, keep_fast_share=True).to_toml("")
        )
        for name in (name for name in unseen if len(cases[name].scan) > 1):
            tables = cases[name].model_dump(exclude_none=True) | {"model": {"population": file}}
            rows += [row | {"patient": name} for row in feglio.backtest(tables, jobs=1).rows]
    return rows


def study(name: str, cases: dict[str, Case], out: Path, workers: Workers) -> list[dict[str, Any]]:
    """Write one population, and return its patients' forecasts. Each fold is left out in turn."""
    start = Population(name, {key: Trait(*pair) for key, pair in COHORTS[name][0].items()})
    tasks = [Task(name, partial(learn_population, start, [*map(build_history, cases.values())], keep_fast_share=True))]
    count = len(cases) if len(cases) <= FEW else FOLDS
    unseen = [list(cases)[first::count] for first in range(count)]
    tasks += [Task(f"without {names[0]}", partial(forecasts_of_unseen, start, cases, names)) for names in unseen]
    population, *folds = (outcome.required() for outcome in workers.outcomes(tasks))
    heading = f"Learnt by demos/populations.py from\n{CREDITS[name]}."
    (out / f"{name}.toml").write_text(with_lomustine(population).to_toml(heading))
    return [row for rows in folds for row in rows]


def size_scores(title: str, cases: dict[str, Case], forecasts: list[dict[str, Any]]) -> list[object]:
    forecasts = [row for row in forecasts if is_counted(row["given"], len(cases[row["patient"]].scan))]
    found, (low, high) = scores.score(forecasts), scores.intervals(forecasts)["over_no_change"]
    figures = [f"{found['no_change']:.3f}", f"{found['error']:.3f}"]
    figures += [f"{found['over_no_change']:.2f} ({low:.2f} to {high:.2f})", f"{found['in_band']:.1%}"]
    return [
        title,
        len(cases),
        len(forecasts),
        *figures,
        f"x{found['band_ratio']:.1f}",
        f"{found['interval_score']:.2f}",
    ]


def chance_scores(title: str, forecasts: list[dict[str, Any]]) -> list[object]:
    found = scores.score([row for row in forecasts if "progressed" in row])
    shares = (f"{found[key]:.0%}" for key in ("progression_chance", "progressed"))
    return [
        title,
        found["forecasts"],
        *shares,
        *(f"{found[f'progression_brier{key}']:.3f}" for key in ("", "_constant")),
    ]


def main() -> None:
    parser = targets.parser(__doc__, "populations", targets=False)
    parser.add_argument("--courses", type=Path)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    if options.courses:
        chosen = {
            name: {each: options.courses / each / "cohort.toml" for each in own} for name, (_, own) in COHORTS.items()
        }
    else:
        chosen = {
            "low-grade": {"made up": write_cohort(options.out / "made-up", *((3, 4) if options.small else (14, 9)))}
        }
    cohorts = {
        title: {patient.name: patient.case() for patient in read_patients(file, Log())}
        for own in chosen.values()
        for title, file in own.items()
    }

    def work(workers: Workers) -> list[dict[str, Any]]:
        cases = {
            name: {key: case for title in own for key, case in cohorts[title].items()} for name, own in chosen.items()
        }
        return [row for name in chosen for row in study(name, cases[name], options.out, workers)]

    rows = run_with_workers(work, None, None)
    forecasts = {title: [row for row in rows if row["patient"] in cases] for title, cases in cohorts.items()}
    sizes = targets.table(SIZE_TITLES, [size_scores(title, cohorts[title], own) for title, own in forecasts.items()])
    chances = targets.table(CHANCE_TITLES, [chance_scores(*each) for each in (forecasts | {"all": rows}).items()])
    targets.report(options.out / "populations.md", f"{sizes}\n{chances}")


if __name__ == "__main__":
    main()
