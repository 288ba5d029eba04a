"""What the command prints: a live line on a terminal, and plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import feglio
from feglio.output.figures.verdicts import judge_backtest, list_scores
from feglio.output.figures.words import (
    describe_held_out,
    describe_milestone,
    describe_progression,
    judge_population,
    kind_of_day,
)
from feglio.pde.model.rates import RANGES, UNITS

if TYPE_CHECKING:
    from feglio import Backtest, Cohort, Findings, Learnt, Result


class Console:
    """A console prints what the command has to say.

    Warnings go to the error stream. Every rank but the first is `silent`.
    """

    def __init__(self, silent: bool) -> None:
        self.silent = silent

    @contextlib.contextmanager
    def progress(self) -> Iterator[Callable[[str], None]]:
        """Yield the function that shows each line of progress, with the seconds so far."""
        started = time.perf_counter()

        def stamped(text: str) -> str:
            return f"[{time.perf_counter() - started:5.1f} s] {text}"

        if self.silent or not sys.stdout.isatty():
            yield lambda text: self._print(stamped(text))
            return
        from rich.console import Console as Terminal
        from rich.text import Text

        with Terminal().status("reading the case") as status:
            yield lambda text: status.update(Text(stamped(text)))

    def findings(self, findings: "Findings", out: str | None) -> None:
        for note in findings.notes:
            self._print(note)
        self.warn(findings.warnings)
        self._print("the case is valid" + (f"; look at {out}/alignment.png" if out else ""))

    def of_many_patients(self, found: "Cohort | Backtest | Learnt", out: str) -> int:
        """Print what a cohort, a backtest or a learnt population shows. Gives the exit status."""
        from feglio.cohorts.workers import DONE, exit_status

        summary = getattr(found, "summary", None) or vars(found) | {"faults": getattr(found, "rows", ())}
        faults = [row for row in summary["faults"] if row["status"] != DONE]
        self._print("\n".join(["", *summary["notes"]]))
        if isinstance(found, feglio.Learnt):
            self._print("\n".join([*judge_population(summary), f"wrote {out}"]))
        elif isinstance(found, feglio.Backtest):
            for title, value, interval in list_scores(summary):
                self._print(f"{value:>7}  {interval:16}{title}")
            self._print("\n".join(judge_backtest(summary)))
        else:
            self._print(f"{len(found.rows) - len(faults)} of {len(found.rows)} patients are done")
        self.warn([*summary["warnings"], *("patient {patient} {status}: {cause}".format(**row) for row in faults)])
        if not isinstance(found, feglio.Learnt):
            self._print(f"\nOpen {out}/report.html. Research software, not a medical device.")
        return exit_status([row["status"] for row in faults])

    def table(self, cohort: "Cohort", out: str) -> None:
        self.warn([f"left out of the table: {cause}" for cause in cohort.unread.values()])
        self._print(f"wrote {out}, with {len(cohort.rows)} of {len(cohort.rows) + len(cohort.unread)} results")

    def result(self, result: "Result", out: str) -> None:
        """Print the rates, the volumes, any scores, and the warnings."""
        summary = result.summary
        truth = summary.get("truth", {})
        rows = [(name, value, result.intervals.get(name)) for name, value in result.parameters.items() if name in UNITS]
        front = summary.get("speeds") or summary["front"]  # a result of an earlier release lacks the first
        front = front | {name: entry for name, entry in summary["front"].items() if name != "front_speed"}
        rows += [(name, entry["value"], entry.get("interval")) for name, entry in front.items()]
        titles = f"{'fitted' if result.intervals else 'value':>10}{'true' if truth else '':>10}"
        self._print(f"\n{'':22}{titles}{'':11}{'90% interval' if 'intervals' in summary else ''}".rstrip())
        for name, value, interval in rows:
            true = f"{truth['parameters'][name]:.4g}" if name in truth.get("parameters", ()) else ""
            source = "implied by the given speed" if name in summary.get("implied", ()) else "given" * (name in RANGES)
            span = f"{interval[0]:.3g} to {interval[1]:.3g}" if interval else source
            self._print(f"{name:22}{value:10.4g}{true:>10}  {UNITS[name]:9}{span}")
        self._print("")
        for n, entry in enumerate(summary["volumes"]):
            unit = summary["volume_unit"]
            line = f"day {entry['day']}: {entry['visible']:.1f} {unit} visible"
            if kind_of_day(summary, entry["day"]) == "interpolation":
                line += " (an interpolation between scans)"
            if "visible_low" in entry and entry["day"] > summary["scans"][-1]["day"]:
                line += f" (90%: {entry['visible_low']:.1f} to {entry['visible_high']:.1f})"
            if "margin" in entry:
                line += f", {entry['margin']:.1f} {unit} down to 1%"
            if "volumes" in truth:
                line += f"; in truth {truth['volumes'][n]:.1f}"
            elif truth:
                line += f"; against the truth, error {truth['errors'][n]:.1%}, Dice {truth['dice'][n]:.2f}"
                line += f" and margin Jaccard {truth['margin_jaccard'][n]:.2f}"
            self._print(line)
        if "no_further_treatment" in summary:
            last = summary["no_further_treatment"]["volumes"][-1]
            self._print(f"with no further treatment, day {last['day']}: {last['visible']:.1f} {unit} visible")
        if effect := summary.get("mass_effect"):
            shifts = (
                f"{row['midline_shift']:.1f} mm on day {row['day']}"
                for row in summary["volumes"]
                if "midline_shift" in row
            )
            whose = ", the typical one" * effect["from_prior"]
            self._print(f"midline shift: {', '.join(shifts)}, at a pressure of {effect['pressure']:.1f} kPa{whose}")
        for dose in summary.get("doses", ()):
            self._print(f"{dose['key']} leaves {100 * dose['survivors']:.3g}% of the cells")
        if prescription := summary.get("prescription"):
            own, standard = (f"{100 * prescription[key]:.3g}%" for key in ("survivors", "standard_survivors"))
            self._print(f"the prescription leaves {own}, and the standard plan {standard}. {prescription['notice']}")
        if response := summary.get("response"):
            if "treatments" in summary:
                until = response.get("followed_until", summary["days"][-1])
                self._print(f"least volume: {describe_milestone(response['day_of_least_volume'], until)}")
            self._print("\n".join(describe_progression(summary)))
        for row in summary.get("held_out", ()):
            self._print(
                f"held out, {'no date' if row['day'] is None else f'day {row["day"]}'}: {describe_held_out(row)}"
            )
        self.warn(result.warnings)
        self._print(f"\nOpen {out}/report.html. Research software, not a medical device.")

    def warn(self, warnings: list[str]) -> None:
        for warning in () if self.silent else warnings:
            print(f"warning: {warning}", file=sys.stderr, flush=True)

    def _print(self, text: str) -> None:
        if not self.silent:
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
