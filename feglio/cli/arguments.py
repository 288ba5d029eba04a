"""The verbs and their flags, and the single-dash options that go to PETSc."""

import argparse
import re
from collections.abc import Sequence

from feglio.version import __version__

DESCRIPTION = (
    "Fit a reaction-diffusion model of glioma growth to scans, and forecast it. "
    "Research software, not a medical device."
)
EPILOG = (
    "Single-dash options go to PETSc, as in -inverse_tao_monitor -diffusion_ksp_rtol 1e-9 -log_view. "
    "Exit status: 0 done, 2 bad input, 3 the solver did not converge."
)
VERBS = {
    "demo": "make a case from the built-in atlas, fit it, and compare with the truth",
    "check": "read, register and validate a case, say what was understood, and solve nothing",
    "simulate": "grow the first scan forward with the given parameters",
    "fit": "calibrate the model to the scans, then forecast",
    "forecast": "add days or a plan of treatment to a result, without fitting again",
    "table": "gather results into a CSV file, one row each",
    "cohort": "fit every patient of a cohort file, on all cores or ranks",
    "backtest": "forecast each scan of a case or a cohort from those before it, and score that",
    "learn": "estimate a population from a cohort, and say whether it forecasts better",
}
DEMOS = ("concentrations", "outlines", "treated", "one-scan", "course", "cohort")
FLAGS = ("--out", "--overwrite", "--resume", "--days", "--after", "--dates", "--kind", "--plan", "--jobs")
PETSC_OPTION = re.compile(r"-[A-Za-z]\w+")


def parse(argv: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Return the verb's arguments, under the names of its Python function, and PETSc's words."""
    own: list[str] = []
    petsc: list[str] = []
    may_be_value = False
    for word in argv:
        if word.startswith("-") and f"-{word}".split("=")[0].lower() in FLAGS:
            _parser().error(f"{word} would go to PETSc, which has no such option; write -{word}, with two dashes")
        is_option = bool(PETSC_OPTION.fullmatch(word))
        is_ours = word.startswith("--") or word.lower().endswith(".toml") or word == "-h" or word in VERBS
        (petsc if is_option or (may_be_value and not is_ours) else own).append(word)
        may_be_value = is_option
    arguments = _parser().parse_args(own)
    if arguments.verb == "forecast" and not (arguments.days or arguments.after or arguments.dates or arguments.plan):
        _parser().error("forecast has nothing to add; give --after, --days, --dates or --plan")
    return arguments, petsc


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("feglio", description=DESCRIPTION, epilog=EPILOG)
    parser.add_argument("--version", action="version", version=f"feglio {__version__}")
    verbs = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
    for name, purpose in VERBS.items():
        verb = verbs.add_parser(name, help=purpose, description=purpose, epilog=EPILOG, allow_abbrev=False)
        if name == "table":
            verb.add_argument("results", metavar="RESULT", nargs="+", help="result folders")
            verb.add_argument("--out", metavar="FILE.csv", required=True, help="the table")
            verb.add_argument("--overwrite", action="store_true", help="replace that file")
            continue
        if name == "forecast":
            verb.add_argument("result", metavar="RESULT", help="a result folder, or a cohort's")
            for flag, kind, what in (
                ("--after", float, "so many days after the last scan"),
                ("--days", float, "days on the case's own count"),
                ("--dates", str, "dates, as in 2027-03-01"),
            ):
                verb.add_argument(flag, type=kind, nargs="+", default=(), metavar=flag[2:].upper(), help=f"add {what}")
            verb.add_argument("--plan", metavar="PLAN.toml", help="further treatment, from the last scan on")
        elif name == "demo":
            verb.add_argument("--kind", choices=DEMOS, default=DEMOS[0], help="what the patient's scans are")
        else:
            file = "COHORT" if name in ("cohort", "learn") else "CASE"
            either = ", or a cohort file" * (name in ("check", "backtest"))
            verb.add_argument("case", metavar=f"{file}.toml", help=f"the {file.lower()} file{either}")
        if name in ("cohort", "backtest", "learn", "forecast"):
            verb.add_argument("--jobs", type=int, metavar="N", help="so many workers; by default one a core or rank")
        if name == "learn":
            verb.add_argument("--out", metavar="FILE.toml", required=True, help="the population")
        elif name == "check":
            verb.add_argument("--out", metavar="DIR", help="also write the aligned inputs, and a picture of them")
        else:
            verb.add_argument(
                "--out", metavar="DIR", default="feglio-demo", required=name != "demo", help="the result folder"
            )
        verb.add_argument("--overwrite", action="store_true", help="replace what feglio wrote there before")
        if name == "fit":
            verb.add_argument("--resume", action="store_true", help="carry on from the last iterate of a fit into DIR")
        if name == "cohort":
            verb.add_argument("--resume", action="store_true", help="fit only who is missing, or whose inputs changed")
    return parser
