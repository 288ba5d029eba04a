"""Measure speed and memory, as ratios within this run. Leave the machine idle; it takes about half an hour."""

import argparse
import functools
import io
import json
import re
import secrets
import shutil
import statistics
import subprocess
import tarfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import feglio
from measure import Failed, Measured, measure

HERE = Path(__file__).parent
PARTS = (
    "irregular",
    "forward",
    "elements",
    "inversion",
    "fit",
    "courses",
    "cohort",
    "spectral",
    "kernel",
    "ranks",
    "head",
    "mechanics",
    "scaling",
    "imports",
    "large",
)
FAMILIES = {
    "place": "places",
    "head": "head",
    "mechanics": "mechanics",
    "cube": "cubes",
    "irregular": "irregular",
    "course": "courses",
    "cohort": "cohorts",
    "tenfold": "tenfold",
    "large": "large",
}
type Rows = Iterator[tuple[str, str]]


def spread(values: list[float], decimals: int) -> str:
    """Return the median of some runs, with their least and their greatest."""
    median, low, high = (f"{value:.{decimals}f}" for value in (statistics.median(values), min(values), max(values)))
    return f"{median} ({low} to {high})" if len(values) > 1 else median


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
            words = ["--seed", self.options.seed] + ["--small"] * self.small
            words += ["--targets", self.options.targets] * bool(self.options.targets)
            words += ["--series", self.options.series] * bool(self.options.series)
            measure(HERE / "cases.py", family, "--out", self.options.out, *words, cores=2)
            self.written.add(family)

    def run(self, verb: str, case: str, *flags: object, **how: Any) -> Measured:
        self.write(FAMILIES.get(case.split("-")[0], "monofocal"))
        folder = self.options.out / case
        shutil.rmtree(folder / "result", ignore_errors=True)
        file = folder / ("cohort.toml" if verb == "cohort" else "case.toml")
        return measure("-m", "feglio", verb, file, "--out", folder / "result", *flags, **how)

    @functools.cached_property
    def earlier(self) -> Path | None:
        """The package of the commit to run beside, with its compile caches filled."""
        if not self.options.beside:
            return None
        archive = subprocess.run(
            ["git", "archive", self.options.beside, "feglio"], cwd=HERE.parent, check=True, capture_output=True
        )
        shutil.rmtree(code := self.options.out.absolute() / "earlier", ignore_errors=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(code, filter="data")
        self.run("simulate", "forward", cores=2, code=code)
        return code

    def in_turns(self, seconds: Callable[[Path | None], float]) -> tuple[float, str]:
        """The median `seconds` of the working tree, and words for their ratio to those of the earlier commit."""
        own, ratios, code = [], [], self.earlier
        for _ in range(self.repeats):
            try:
                before = seconds(code) if code else None
            except Failed:  # it refuses what it did not yet know
                code = before = None
            own.append(seconds(None))
            ratios += [own[-1] / before] if before else []
        if ratios:
            return statistics.median(own), f"; {spread(ratios, 2)} of the time at {self.options.beside}"
        return statistics.median(own), f"; {self.options.beside} cannot run it" * bool(self.earlier)

    def whole(self, verb: str, case: str, *flags: object) -> tuple[float, str]:
        """The seconds of the whole process on two cores, and its figure in the units before and after each run."""
        units, memory = [], []

        def seconds(code: Path | None) -> float:
            before = None if code else self.unit()
            done = self.run(verb, case, *flags, cores=2, code=code)
            if before:
                units.append(2 * done.seconds / (before + self.unit()))
                memory.append(done.gigabytes)
            return done.seconds

        median, beside = self.in_turns(seconds)
        return median, f"{spread(units, 1)} units ({median:.1f} s), {max(memory):.1f} GB{beside}"

    def whole_fit(self, case: str) -> str:
        return self.whole("fit", case)[1]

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

    def solving(self, verb: str, case: str) -> tuple[float, str]:
        """The median seconds of the solve phase on one core, and their ratio to the earlier commit's."""

        def seconds(code: Path | None) -> float:
            self.run(verb, case, cores=1, code=code)
            return self.result(case).summary["seconds"]["solve"]

        return self.in_turns(seconds)

    def forward(self) -> Rows:
        seconds, beside = self.solving("simulate", "forward")
        seconds *= 420 / self.result("forward").days[-1]
        figure = f"{self.unit() / seconds:.1f} times faster ({seconds:.2f} s){beside}"
        yield "forward solve of 420 days at 64^3, one core, against the unit", figure

    def elements(self) -> Rows:
        ratios = [
            float(measure(HERE / "baseline.py", 12 if self.small else 64, "--elements", cores=1).output.split()[-1])
            / self.unit()
            for _ in range(self.repeats)
        ]
        yield "`FiniteElementModel` on the unit's own problem, one core", f"{spread(ratios, 2)} units"

    def inversion(self) -> Rows:
        """Each runs once, since it takes minutes."""
        cells = 4 if self.small else 36
        alone = measure(HERE / "inversion.py", cells, "--lbfgs", cores=1)
        shared = measure(HERE / "inversion.py", cells, cores=2, ranks=2)
        one, two = (json.loads(done.output.splitlines()[-1]) for done in (alone, shared))
        figure = f"{one['solve'] / self.unit():.0f} units ({one['solve']:.0f} s), {alone.gigabytes:.1f} GB"
        yield f"`InverseProblem.solve` for {one['unknowns']:,} unknowns, one core", figure
        yield "its Gauss-Newton product, against its gradient", f"{one['product']:.2f} of the time"
        figure = f"{'under ' * (one['lbfgs_excess'] > 0)}{one['solve'] / one['lbfgs']:.2f} of the time"
        yield "that solve, against TAO's L-BFGS to the same cost", figure
        yield "two ranks against one, for that solve", f"{one['solve'] / two['solve']:.2f} times faster"

    def courses(self) -> Rows:
        yield "20 sizes over ten years, with a drug", self.whole_fit("course-sizes")
        yield "the same course as 12 outlines of 1 mm", self.whole_fit("course-outlines")
        yield "one scan of 200 mL", self.whole_fit("course-one-scan")

    def cohort(self) -> Rows:
        (few, _), (many, figure) = (self.whole("cohort", f"cohort-{name}") for name in ("few", "many"))
        yield "a cohort of 500 patients of sizes", f"{figure}; {many / few:.1f} times as long as 50"
        pair, ten = (self.run("cohort", f"cohort-{name}", cores=2).seconds for name in ("two", "ten"))
        yield "each further patient of one scan", f"{(ten - pair) / (1 if self.small else 8) / self.unit():.1f} units"
        one, two = (self.run("cohort", "cohort-outlines", "--jobs", jobs, cores=2).seconds for jobs in (1, 2))
        yield "two workers against one, 8 patients of two outlines", f"{one / two:.2f} times faster"

    def fit(self) -> Rows:
        self.write("places")
        runs = sorted(self.whole("fit", folder.name) for folder in sorted(self.options.out.glob("place-*")))
        yield f"concentrations at 64^3, k_f unknown: the median of {len(runs)} tumours", runs[len(runs) // 2][1]
        yield "the slowest of them", runs[-1][1]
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

    def mechanics(self) -> Rows:
        """In alternation, as for the ranks."""
        pairs = [
            [self.run("fit", f"mechanics-{kind}", cores=2) for kind in ("still", "pushed")] for _ in range(self.repeats)
        ]
        units = [(pushed.seconds - still.seconds) / self.unit() for still, pushed in pairs]
        memory = max(pushed.gigabytes - still.gigabytes for still, pushed in pairs)
        yield (
            "what `[mass_effect]` adds to a fit of one scan with its MRI",
            f"{spread(units, 1)} units, {memory:.1f} GB",
        )

    def scaling(self) -> Rows:
        cases = ("cube", "cube-tenfold")
        times = [self.solving("simulate", case)[0] / sum(self.result(case).summary["mesh"]["steps"]) for case in cases]
        memory = [self.run("simulate", case, cores=1).gigabytes for case in cases]
        figure = f"time a step {times[1] / times[0]:.1f} times, memory {memory[1] / memory[0]:.1f} times"
        yield "a simulation from 64^3 to 138^3 cells, one core", figure
        usual = self.run("fit", "tenfold-none", cores=2)
        for kind in ("voxels", "scans"):
            more = self.run("fit", f"tenfold-{kind}", cores=2)
            figure = (
                f"time {more.seconds / usual.seconds:.1f} times, memory {more.gigabytes / usual.gigabytes:.1f} times"
            )
            yield f"a fit of three outlines, with ten times the {kind}", f"{figure} ({more.gigabytes:.1f} GB)"

    def large(self) -> Rows:
        """The memory is that of the rank that needs most.

        Two ranks take (1 + s) / 2 of one rank's time, if they do not share s of it (Karp and Flatt, 1990). That one
        rank runs beside a twin, so that it too has only half of the memory's bandwidth.
        """
        for verb, case in (("simulate", "large-forward"), ("fit", "large-fit")):
            gains, memory, unshared = [], [], []
            for _ in range(self.repeats):
                one, two = (self.run(verb, case, cores=ranks, ranks=ranks) for ranks in (1, 2))
                gains.append(one.seconds / two.seconds)
                memory.append(two.gigabytes / one.gigabytes)
                unshared.append(2 * two.seconds / self.beside_a_twin(verb, case) - 1)
            figures = (f"{done.seconds:.0f} s, {done.gigabytes:.1f} GB" for done in (one, two))
            yield f"`{verb}` at 256^3, on one rank; on each of two", "; ".join(figures)
            yield "two ranks against one", f"{spread(gains, 2)} times faster, {spread(memory, 2)} of the memory"
            yield "the share of the run that ranks do not share", spread(unshared, 2)

    def beside_a_twin(self, verb: str, case: str) -> float:
        """The mean seconds of two runs at once, on a core each."""
        folder = self.options.out / case

        def seconds(core: int) -> float:
            shutil.rmtree(out := folder / f"twin{core}", ignore_errors=True)
            return measure("-m", "feglio", verb, folder / "case.toml", "--out", out, cores=1, first_core=core).seconds

        with ThreadPoolExecutor(2) as pool:
            return statistics.mean(pool.map(seconds, range(2)))

    def imports(self) -> Rows:
        for words in (["--help"], ["check", self.options.out / "fit" / "case.toml"]):
            done = measure("-X", "importtime", "-m", "feglio", *words, cores=2)
            found = ", ".join(sorted(set(re.findall(r"\| +(dolfinx|petsc4py|numba)\b", done.output))))
            yield f"solvers imported by `feglio {words[0]}`", f"{found or 'none'} ({done.seconds:.1f} s)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=PARTS, default=PARTS[:-1], help="large needs 20 GB, and runs only if named"
    )
    parser.add_argument(
        "--seed", type=int, default=secrets.randbelow(10**4), help="of the tumours; by default a new one"
    )
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"), help="default: %(default)s")
    parser.add_argument("--targets", type=Path, help="a folder that holds monofocal, in place of the one grown here")
    parser.add_argument("--series", type=Path, help="a folder of series, in place of the irregular tumours grown here")
    parser.add_argument("--beside", metavar="COMMIT", help="run that commit too, in turns, and give the ratio of times")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--yardstick", type=Path, help="a script that prints the unit, in place of baseline.py")
    parser.add_argument("--patience", type=float, default=15, help="default fits after which the spectral one is cut")
    parser.add_argument("--small", action="store_true", help="a trial of the script, whose figures mean nothing")
    benchmark = Benchmark(options := parser.parse_args())
    benchmark.run("simulate", "forward", cores=2)  # fills the compile caches
    print(f"The tumours are grown from seed {options.seed}.\n")
    print("| what | measured |\n| --- | --- |")
    for part in options.only:
        for row in getattr(benchmark, part)():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
