"""Fit one scan at a time: real outlines, and the last scan alone of series whose invisible margin is known.

--real names a folder with brats/, gliodil/, ucsf/ and sri24/, and --series one of series, as series.py describes.
Without either, a tumour is grown here.
"""

import json
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nibabel as nib

import feglio
import targets
from feglio.synthetic.patients import PATIENTS
from feglio.synthetic.phantom import Phantom

GLIODIL = {1: 0.8, 2: 0.16, 3: 0.16, 4: 0.8}


def real_cases(real: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    atlas = {"label_map": real / "sri24" / "tissues.nii.gz", "labels": "fast"}
    for path in sorted((real / "brats").glob("*.nii.gz")):
        yield path.name[:5], {"anatomy": atlas, "scan": [{"day": 0, "segmentation": path, "labels": "brats2021"}]}
    scan = {"day": 0, "segmentation": real / "gliodil" / "segm.nii.gz", "levels": GLIODIL}
    later = {"day": 365, "segmentation": real / "gliodil" / "segm_rec.nii.gz", "levels": GLIODIL, "held_out": True}
    for name, more in (("gliodil", {}), ("gliodil with PET", {"pet": real / "gliodil" / "FET.nii.gz"})):
        yield name, {"anatomy": atlas, "scan": [scan | more, later], "margins": {"around": "core"}}
    own = {"label_map": real / "ucsf" / "brain.nii.gz", "labels": {"white": [1]}}
    yield (
        "ucsf",
        {"anatomy": own, "scan": [{"day": 0, "segmentation": real / "ucsf" / "tumour.nii.gz", "labels": "brats2021"}]},
    )


def last_scan_alone(folder: Path) -> dict[str, Any] | None:
    """Of an untreated series."""
    case = tomllib.loads((folder / "case.toml").read_text())
    anatomy, scan = case["anatomy"], case["scan"][-1]
    if {"surgery", "radiotherapy", "chemotherapy"} & set(case):
        return None
    anatomy["label_map"], scan["segmentation"] = folder / anatomy["label_map"], folder / scan["segmentation"]
    return {"anatomy": anatomy, "scan": [scan]}


def row(name: str, result: feglio.Result, seconds: float, jaccard: float | None = None) -> list[str]:
    whole, *inner = result.summary["scans"][0]["outlines"]
    core = f"{targets.indices([inner[-1]['dice']])} ({inner[-1]['observed_volume']:.0f} mL)" if inner else ""
    length = result.summary["front"]["infiltration_length"]
    low, high = length["interval"]
    cells = [name, targets.indices([whole["dice"]]), core, f"{length['value']:.1f} ({low:.1f} to {high:.1f})"]
    cells += [
        f"{result.summary['length_from_prior']:.0%}",
        targets.indices([jaccard] if jaccard else []),
        f"{seconds:.0f}",
    ]
    print(cells, result.summary.get("held_out", ""), result.warnings, flush=True)
    return cells


def main() -> None:
    parser = targets.parser(__doc__, "one_scan", targets=False)
    parser.add_argument("--real", type=Path)
    parser.add_argument("--series", type=Path)
    options = parser.parse_args()
    cases = [(name, case, None) for name, case in real_cases(options.real)] if options.real else []
    for facts in sorted(options.series.glob("*/truth.json")) if options.series else ():
        if case := last_scan_alone(facts.parent):
            day = json.loads(facts.read_text())["scans"][-1]
            cases.append((facts.parent.name, case, nib.load(facts.with_name(f"truth_day{day}.nii.gz"))))
    rows = []
    for name, case, truth in cases:
        started = time.perf_counter()
        result = feglio.fit(case)
        jaccard = truth and feglio.margin_jaccard(result.concentration(result.days[0]), truth, 0.16)
        rows.append(row(name, result, time.perf_counter() - started, jaccard))
    if not cases:
        phantom = Phantom.around(targets.CENTRE, (80, 80, 1 if options.small else 80))
        target = targets.Target.grown(phantom, PATIENTS["one-scan"].tumour, (0, 1))
        case = target.case(target.drawn({2: 0.16, 3: 0.8}), targets.RATES[:2], forecast={"days": []})
        started = time.perf_counter()
        result = feglio.fit(case)
        jaccard = feglio.margin_jaccard(result.concentration(0), target.truth[0], 0.16)
        rows.append(row("grown here", result, time.perf_counter() - started, jaccard))
    titles = [
        "scan",
        "Dice",
        "Dice of the core",
        "infiltration length, mm",
        "prior's share",
        "margin Jaccard",
        "seconds",
    ]
    targets.report(options.out / "one_scan.md", targets.table(titles, rows))


if __name__ == "__main__":
    main()
