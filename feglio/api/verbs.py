"""Simulate and fit. Under MPI every rank makes the same call and gets the same result."""

from pathlib import Path

from feglio.api.arguments import Options, Out, Say
from feglio.api.output import Output
from feglio.api.pipeline import fit_model, predict, start_run
from feglio.api.resuming import Earlier, find_earlier_run
from feglio.case.reading import CaseLike, read_case
from feglio.results.result import Result, load
from feglio.runtime.ranks import run_on_each_rank, world


def simulate(
    case: CaseLike,
    out: Out = None,
    *,
    overwrite: bool = False,
    petsc_options: Options = None,
    progress: Say | None = None,
) -> Result:
    """Grow the first scan forward with the case's rates, and write the result into `out` if it is given."""
    settings = run_on_each_rank(world(), lambda: read_case(case))
    if settings.first_size_key:
        settings.require_rates()
    with (
        Output.opened(settings, out, overwrite, progress) as output,
        start_run(settings, output, petsc_options, case) as run,
    ):
        settings.require_rates()
        return output.publish(*predict(run, None))


def fit(
    case: CaseLike,
    out: Out = None,
    *,
    overwrite: bool = False,
    resume: bool = False,
    petsc_options: Options = None,
    progress: Say | None = None,
) -> Result:
    """Fit the model to the case's scans and forecast it. A fit that does not converge returns, and says so.

    With `resume`, an interrupted or unconverged fit into `out` carries on, and a finished one is returned as it is.
    """
    if resume:
        earlier = Earlier.RESUME_OR_REPLACE if overwrite else Earlier.RESUME
    else:
        earlier = Earlier.REPLACE if overwrite else Earlier.REFUSE
    return fit_case(case, out, earlier, petsc_options=petsc_options, progress=progress)


def fit_case(
    case: CaseLike,
    out: Out,
    earlier: Earlier,
    *,
    petsc_options: Options,
    progress: Say | None = None,
    patient: str | None = None,
) -> Result:
    """`fit`, with what is to become of an `earlier` run into the same folder."""
    settings = run_on_each_rank(world(), lambda: read_case(case))
    with (
        Output.opened(settings, out, earlier is not Earlier.REFUSE, progress, patient) as output,
        start_run(settings, output, petsc_options, case) as run,
    ):
        left = find_earlier_run(earlier, output)
        return load(left) if isinstance(left, Path) else output.publish(*predict(run, fit_model(run, left)))
