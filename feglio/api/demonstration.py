"""Grow a tumour in the built-in atlas, show a fit only what a scanner would see of it, and compare."""

import functools
import tomllib
from pathlib import Path
from typing import Any

from feglio.api.arguments import Options, Out, Say
from feglio.api.cohorts import fit_all
from feglio.api.output import Output
from feglio.api.pipeline import fit_model, predict, start_run
from feglio.api.resuming import new_checkpoint
from feglio.cases.case.reading import validate_case
from feglio.cohorts.workers import run_with_workers
from feglio.errors import InputError
from feglio.images.imaging.resample import resample
from feglio.images.imaging.volume import Grid, Volume
from feglio.output.results.result import Result
from feglio.pde.model.measures import dice, margin_jaccard, relative_error
from feglio.runtime.ranks import run_on_root
from feglio.synthetic.course import MadeUpCourse

KINDS = ("concentrations", "outlines", "treated", "one-scan", "course", "cohort")
TEMPLATES = Path(__file__).with_name("templates")


def demo(
    out: Out = None,
    *,
    kind: str = "concentrations",
    overwrite: bool = False,
    petsc_options: Options = None,
    progress: Say | None = None,
) -> Any:
    """Make up a patient with a known truth, and fit that patient.

    Parameters
    ----------
    out : path, optional
        The folder to write, which also gets the case file as a template.
    kind : str
        One of "concentrations", "outlines", "treated", "one-scan", "course" and "cohort".
    overwrite : bool
        Whether to replace what feglio wrote in `out` before. Your own files there are kept.
    petsc_options : mapping, optional
        Options for PETSc during this call, such as {"inverse_tao_max_it": 20}.
    progress : callable, optional
        A function that gets each line of progress, such as `print`.

    Returns
    -------
    Result or Cohort
        The result, whose summary also has the `truth`, or a `Cohort` for that kind.

    Raises
    ------
    InputError
        If there is no such kind, or `out` holds a result already.

    Examples
    --------
    >>> "truth" in feglio.demo(kind="course").summary
    True
    """
    if kind not in KINDS:
        raise InputError(f'kind: there is no demo "{kind}"; give one of {", ".join(KINDS)}')
    if kind == "cohort":
        files = {name: (TEMPLATES / name).read_text("utf-8") for name in ("cohort.toml", "scans.csv", "treatments.csv")}
        work = functools.partial(fit_all, TEMPLATES / "cohort.toml", out, overwrite=overwrite, templates=files)
        return run_with_workers(work, None, progress)
    template = (TEMPLATES / f"{kind}.toml").read_text("utf-8")
    tables = tomllib.loads(template)
    sizes = validate_case(tables, Path.cwd(), "the demo") if kind == "course" else None
    with Output.opened(sizes, out, overwrite, progress) as output:
        if sizes is None:
            from feglio.synthetic.patients import PATIENTS

            output.say("growing a tumour in the ICBM152 atlas, on cells of 0.5 mm")
            tables, truth = run_on_root(output.comm, lambda: PATIENTS[kind].examined(tables))
        with start_run(validate_case(tables, Path.cwd(), "the demo"), output, petsc_options) as run:
            log = run.study.log
            log.note(
                f"demo: {'the sizes are made up' if sizes else 'the tumour is synthetic, as are any fibre tensors'}"
            )
            result, maps = predict(run, fit_model(run, new_checkpoint(output.archive)))
            if sizes:
                result.summary["truth"] = {"parameters": {}, "volumes": [*map(MadeUpCourse().volume, result.days)]}
            else:
                result.summary["truth"] = {"parameters": PATIENTS[kind].tumour.rates} | _compare_with_truth(
                    result, truth
                )
            if not output.offer("case.toml", template):
                log.warn("case.toml is yours, so it was kept, and the demo's template was not written")
            return output.publish(result, maps)


def _compare_with_truth(result: Result, truth: dict[float, Any]) -> dict[str, list[float]]:
    threshold, pairs = result.summary["scans"][0]["outlines"][0]["level"], []
    for day, true in truth.items():
        found = result.concentration(day)
        on_truth = resample(Volume(found.get_fdata(), Grid(found.affine, found.shape)), Grid(true.affine, true.shape))
        pairs.append((on_truth, true.get_fdata()))
    return {
        "errors": [relative_error(*pair) for pair in pairs],
        "dice": [dice(found >= threshold, true >= threshold) for found, true in pairs],
        "margin_jaccard": [margin_jaccard(*pair, threshold) for pair in pairs],
    }
