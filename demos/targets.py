"""Tumours with a known truth, the cases that a scanner would make of them, and the scoring of a result."""

import argparse
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import tomli_w

import feglio
from feglio.synthetic.phantom import Phantom, Tumour
from feglio.synthetic.scanner import noisy_scan, outline_scan, perturb_outline

RATES = ("proliferation", "white_diffusivity", "fibre_diffusivity")
DAYS = (0, 420, 840)
LEVELS = {2: 0.16, 3: 0.6}
CENTRE = (-26.0, 2.0, 30.0)
TUMOURS = {
    "monofocal": Tumour([CENTRE], age=250, width=4.5),
    "multifocal": Tumour([(-28.0, -11.0, 30.0), (-21.0, 15.0, 30.0), (-38.0, 6.0, 30.0)], age=500),
    "principal": Tumour([CENTRE], Tumour([]).rates | {"fibre_diffusivity": 0.025}, "principal", age=300, width=4),
}


@dataclass(frozen=True)
class Target:
    anatomy: dict[str, Any]
    """The images wm, gm and tensor."""
    truth: dict[float, Any]
    rates: dict[str, float]
    weighting: str

    @classmethod
    def grown(cls, phantom: Phantom, tumour: Tumour, days: Sequence[float] = DAYS, **treated: Any) -> "Target":
        return cls(phantom.images(), phantom.grow(tumour, days, **treated), tumour.rates, tumour.weighting)

    @classmethod
    def read(cls, folder: Path) -> "Target":
        facts = json.loads((folder / "truth.json").read_text())
        anatomy = {name: nib.load(folder / f"{name}.nii.gz") for name in ("wm", "gm", "tensor")}
        truth = {day: nib.load(folder / f"truth_day{day}.nii.gz") for day in facts["days"]}
        return cls(anatomy, truth, {name: facts[name] for name in RATES}, facts["weighting"])

    def write(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for name, image in (self.anatomy | {f"truth_day{day}": image for day, image in self.truth.items()}).items():
            nib.save(image, folder / f"{name}.nii.gz")
        facts = self.rates | {"weighting": self.weighting, "days": list(self.truth)}
        (folder / "truth.json").write_text(json.dumps(facts))

    def concentrations(self, threshold: float = 0.2, noise: float = 0.05, seed: int = 0) -> list[dict[str, Any]]:
        random = np.random.default_rng(seed)
        days = list(self.truth)[: max(len(self.truth) - 1, 2)]
        return [noisy_scan(self.truth[day], day, threshold, noise, random) for day in days]

    def outlines(self) -> list[dict[str, Any]]:
        return [outline_scan(self.truth[day], day, LEVELS) for day in list(self.truth)[:2]]

    def drawn(
        self, levels: dict[int, float], stray: float = 0.6, stretch: float = 4, seed: int = 0
    ) -> list[dict[str, Any]]:
        """Outlines of all days but the last, which stray as drawn ones do."""
        random = np.random.default_rng(seed)
        return [
            outline_scan(perturb_outline(self.truth[day], stray, stretch, random), day, levels)
            for day in list(self.truth)[:-1]
        ]

    def start(self) -> list[dict[str, Any]]:
        """The first day's whole map, for a simulation."""
        return [{"day": day, "concentration": self.truth[day]} for day in list(self.truth)[:1]]

    def case(self, scans: list[dict[str, Any]], estimate: Sequence[str] = (), **tables: Any) -> dict[str, Any]:
        """What is estimated is left out, so the fit starts from its own default."""
        case = {
            "anatomy": {"white_matter": self.anatomy["wm"], "grey_matter": self.anatomy["gm"]},
            "model": {name: rate for name, rate in self.rates.items() if name not in estimate},
            "fit": {"estimate": list(estimate)},
            "scan": scans,
            "forecast": {"days": list(self.truth)[len(scans) :]},
        }
        if "fibre_diffusivity" in self.rates:
            case["dti"] = {"tensor": self.anatomy["tensor"], "convention": "mrtrix", "weighting": self.weighting}
        return case | {name: case.get(name, {}) | table for name, table in tables.items()}

    def score(self, result: feglio.Result, threshold: float = 0.2) -> dict[str, Any]:
        pairs = [(result.concentration(day), image) for day, image in self.truth.items()]
        return {
            "errors": [feglio.relative_error(*pair) for pair in pairs],
            "jaccard": [feglio.margin_jaccard(*pair, threshold) for pair in pairs],
            "rates": {name: result.parameters[name] / self.rates[name] - 1 for name in result.intervals},
            "held": {name: low <= self.rates[name] <= high for name, (low, high) in result.intervals.items()},
            "converged": result.converged,
        }


def write_case(tables: dict[str, Any], folder: Path) -> Path:
    """Save a case that holds images in memory, each under its key's name."""
    folder.mkdir(parents=True, exist_ok=True)

    def stored(value: Any, name: str) -> Any:
        if isinstance(value, dict):
            return {str(key): stored(item, f"{key}{name}") for key, item in value.items()}
        if isinstance(value, list):
            return [stored(item, str(number)) for number, item in enumerate(value, start=1)]
        if hasattr(value, "affine"):
            nib.save(value, folder / f"{name}.nii.gz")
            return f"{name}.nii.gz"
        return value

    text = tomli_w.dumps({name: stored(table, "") for name, table in tables.items()})
    (folder / "case.toml").write_text(text, encoding="utf-8")
    return folder / "case.toml"


def parser(description: str | None, name: str, *, targets: bool = True) -> argparse.ArgumentParser:
    """The options that the demos share."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path("out") / name, help="default: %(default)s")
    options.add_argument("--small", action="store_true", help="a trial of seconds, whose figures mean little")
    if targets:
        options.add_argument("--targets", type=Path, help="a folder of targets, in place of those grown here")
    return options


def built_in(name: str, small: bool, **changes: Any) -> Target:
    side, voxel = (20, 2.5) if small else (64, 1.0)
    phantom = Phantom.around(CENTRE, (side, side, 1 if name == "multifocal" else side), voxel)
    return Target.grown(phantom, replace(TUMOURS[name], **changes))


def target(name: str, options: argparse.Namespace) -> Target:
    """From --targets, or else grown once and kept under --out."""
    folder = (options.targets or options.out / ("small-targets" if options.small else "targets")) / name
    if not options.targets and not (folder / "truth.json").exists():
        built_in(name, options.small).write(folder)
    return Target.read(folder)


def table(titles: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """In Markdown."""
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (titles, ["---"] * len(titles), *rows)) + "\n"


def report(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    print(text)


def percents(shares: Iterable[float]) -> str:
    return ", ".join(f"{100 * share:.1f}" for share in shares)


def indices(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.3f}".removeprefix("0") for value in values)
