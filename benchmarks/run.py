"""Measure speed and memory, as ratios within this run. Leave the machine idle; it takes about half an hour."""

import argparse
import functools
import itertools
import re
import statistics
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import feglio
from measure import Measured, measure

HERE = Path(__file__).parent
PARTS = ("irregular", "forward", "fit", "spectral", "kernel", "ranks", "head", "scaling", "imports")
type Rows = Iterator[tuple[str, str]]


class Benchmark:
    """Each of PARTS yields rows of what was measured, and its figure."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.small = options.small
        self.written = set[str]()
        self.repeats = 1 if options.small else options.repeats

    def unit(self) -> float:
        """Taken anew beside each figure, since a shared machine's speed drifts."""
        words = [self.options.yardstick] if self.options.yardstick else [HERE / "baseline.py", *[12] * self.small]
        return float(measure(*words, cores=1).output.split()[-1])

    def write(self, family: str) -> None:
        if family not in self.written:
            words = ["--small"] * self.small + ["--targets", self.options.targets] * bool(self.options.targets)
            words += ["--series", self.options.series] * bool(self.options.series)
            measure(HERE / "cases.py", family, "--out", self.options.out, *words, cores=2)
            self.written.add(family)

    def run(self, verb: str, case: str, **limits: float) -> Measured:
        self.write({"head": "head", "cube": "cubes", "irre": "irregular"}.get(case[:4], "monofocal"))
        folder = self.options.out / case
        return measure("-m", "feglio", verb, folder / "case.toml", "--out", folder / "result", "--overwrite", **limits)

    def whole_fit(self, case: str) -> str:
        """The median of the whole process on two cores, each run over the mean of the units before and after it."""
        units, runs = [self.unit()], []
        for _ in range(self.repeats):
            runs.append(self.run("fit", case, cores=2))
            units.append(self.unit())
        ratio = statistics.median(2 * done.seconds / sum(pair) for done, pair in zip(runs, itertools.pairwise(units)))
        seconds = statistics.median(done.seconds for done in runs)
        memory = max(done.gigabytes for done in runs)
        return f"{ratio:.0f} units ({seconds:.0f} s), {memory:.1f} GB"

    @functools.cached_property
    def irregular_cases(self) -> list[str]:
        self.write("irregular")
        return (self.options.out / "irregular.txt").read_text().split()

    def irregular(self) -> Rows:
        for case in self.irregular_cases:
            figure = self.whole_fit(case)
            scans = self.result(case).summary["scans"]
            what = f"{len(scans)} scan{'s' * (len(scans) > 1)}, {scans[-1]['observed_volume']:.0f} mL"
            yield f"`{case.removeprefix('irregular-')}`: {what}", figure

    def result(self, case: str) -> feglio.Result:
        return feglio.load(self.options.out / case / "result")

    def solving(self, verb: str, case: str) -> float:
        """The median seconds of the solve phase on one core."""
        runs = (self.run(verb, case, cores=1) for _ in range(self.repeats))
        return statistics.median(self.result(case).summary["seconds"]["solve"] for _ in runs)

    def forward(self) -> Rows:
        seconds = self.solving("simulate", "forward") * 420 / self.result("forward").days[-1]
        figure = f"{self.unit() / seconds:.1f} times faster ({seconds:.2f} s)"
        yield "forward solve of 420 days at 64^3, one core, against the unit", figure

    def fit(self) -> Rows:
        yield "concentrations at 64^3, k_f unknown", self.whole_fit("fit")
        yield "concentrations at 64^3, rho and k_w unknown", self.whole_fit("fit-rates")

    def spectral(self) -> Rows:
        usual = self.run("fit", "fit", cores=2).seconds
        slow = self.run("fit", "spectral", cores=2, patience=self.options.patience * usual)
        figure = f"{'' if slow.finished else 'over '}{slow.seconds / usual:.0f} times faster"
        yield "the fit of k_f against Eq. 11 on the spectral reference", figure

    def kernel(self) -> Rows:
        runs = (measure(HERE / "kernel.py", 20 if self.small else 160, cores=1) for _ in range(self.repeats))
        pairs = sorted((tuple(map(float, done.output.split())) for done in runs), key=lambda pair: pair[0] / pair[1])
        product, best = pairs[len(pairs) // 2]
        yield "operator kernel's share of memory bandwidth", f"{product / best:.0%} of {best:.0f} GB/s"

    def ranks(self) -> Rows:
        """In alternation, so that a drift of the machine's speed cancels within each pair."""
        shared = [case for case in self.irregular_cases if case.endswith(("-insular", "-large", "-lobed"))]
        for verb, case in (("simulate", "forward"), *(("fit", case) for case in shared)):
            seconds, maps = [], {}
            for ranks in (1, 2) * self.repeats:
                self.run(verb, case, cores=ranks, ranks=ranks)
                result = self.result(case)
                seconds.append(result.summary["seconds"]["solve"])
                maps[ranks] = np.array([result.concentration(day).get_fdata() for day in result.days])
            gains = np.divide(seconds[::2], seconds[1::2])
            figure = f"{np.median(gains):.2f} times faster ({gains.min():.2f} to {gains.max():.2f})"
            figure += f", maps within {np.abs(maps[1] - maps[2]).max():.0e}"
            yield f"two ranks against one, solve phase of `{verb}`, `{case.removeprefix('irregular-')}`", figure

    def head(self) -> Rows:
        for kind in ("outlines", "concentrations"):
            figure = self.whole_fit(f"head-{kind}")
            last = self.result(f"head-{kind}").summary["scans"][-1]
            yield f"three rates from {kind} of a round {last['observed_volume']:.0f} mL, with tensors", figure

    def scaling(self) -> Rows:
        cases = ("cube", "cube-tenfold")
        times = [self.solving("simulate", case) / sum(self.result(case).summary["mesh"]["steps"]) for case in cases]
        memory = [self.run("simulate", case, cores=1).gigabytes for case in cases]
        figure = f"time a step {times[1] / times[0]:.1f} times, memory {memory[1] / memory[0]:.1f} times"
        yield "64^3 to 138^3, one core", figure

    def imports(self) -> Rows:
        for words in (["--help"], ["check", self.options.out / "fit" / "case.toml"]):
            done = measure("-X", "importtime", "-m", "feglio", *words, cores=2)
            found = ", ".join(sorted(set(re.findall(r"\| +(dolfinx|petsc4py|numba)\b", done.output))))
            yield f"solvers imported by `feglio {words[0]}`", f"{found or 'none'} ({done.seconds:.1f} s)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"), help="default: %(default)s")
    parser.add_argument("--targets", type=Path, help="a folder that holds monofocal, in place of the one grown here")
    parser.add_argument("--series", type=Path, help="a folder of series, in place of the irregular tumours grown here")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--yardstick", type=Path, help="a script that prints the unit, in place of baseline.py")
    parser.add_argument("--patience", type=float, default=15, help="default fits after which the spectral one is cut")
    parser.add_argument("--small", action="store_true", help="a trial of the script, whose figures mean nothing")
    benchmark = Benchmark(options := parser.parse_args())
    benchmark.run("simulate", "forward", cores=2)  # fills the compile caches
    print("| what | measured |\n| --- | --- |")
    for part in options.only:
        for row in getattr(benchmark, part)():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
