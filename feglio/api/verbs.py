"""Simulate and fit. Under MPI every rank makes the same call and gets the same result."""

from pathlib import Path

from feglio.api.arguments import Options, Out, Say
from feglio.api.output import Output
from feglio.api.pipeline import fit_model, predict, start_run
from feglio.api.resuming import Earlier, find_earlier_run
from feglio.cases.case.reading import CaseLike, read_case
from feglio.cases.case.schema import Case
from feglio.output.results.folder import finish_move
from feglio.output.results.result import Result, load
from feglio.runtime.ranks import run_on_each_rank, run_on_root, world


def simulate(
    case: CaseLike,
    out: Out = None,
    *,
    overwrite: bool = False,
    petsc_options: Options = None,
    progress: Say | None = None,
) -> Result:
    """Grow the first scan forward with the rates that the case gives, and fit nothing.

    Parameters
    ----------
    case : path or mapping
        A TOML case file, or its tables as a mapping, in which an image may be a nibabel image. Lengths are in mm,
        times in days, volumes in mL and doses in Gy. docs/case-file.md has every key.
    out : path, optional
        The folder to write. Without it, nothing is written.
    overwrite : bool
        Whether to replace what feglio wrote in `out` before. Your own files there are kept.
    petsc_options : mapping, optional
        Options for PETSc during this call, such as {"inverse_tao_max_it": 20}.
    progress : callable, optional
        A function that gets each line of progress, such as `print`.

    Returns
    -------
    Result
        The maps and the volumes on each day of the scans and of [forecast], with no uncertainty.

    Raises
    ------
    InputError
        If a key or a file cannot be used, or `out` holds a result already. The message names the cause and the mend.
    SolverError
        If a diffusion solve fails.

    Examples
    --------
    >>> rates = {"proliferation": 0.01, "white_diffusivity": 0.05}  # in 1/day and mm2/day
    >>> result = feglio.simulate(case | {"model": rates, "forecast": {"days": [100]}})
    >>> first, last = result.summary["volumes"]
    >>> last["visible"] > first["visible"]
    True
    """
    settings = _read_case(case, out)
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
    """Fit the model to a patient's scans, and forecast the tumour.

    Each scan is a size, an outline or a map of concentrations. Sizes give a forecast of the volume with its 90% band.
    An image and an [anatomy] also give maps: the invisible margin, the chance of tumour, the risk and the targets.
    This is research software, and not a medical device.

    Parameters
    ----------
    case : path or mapping
        A TOML case file, or its tables as a mapping, in which an image may be a nibabel image. Lengths are in mm,
        times in days, volumes in mL and doses in Gy. docs/case-file.md has every key.
    out : path, optional
        The folder to write. Without it, nothing is written.
    overwrite : bool
        Whether to replace what feglio wrote in `out` before. Your own files there are kept.
    resume : bool
        Whether to carry on an interrupted or unconverged fit in `out`. A finished one is returned as it is.
    petsc_options : mapping, optional
        Options for PETSc during this call, such as {"inverse_tao_max_it": 20}.
    progress : callable, optional
        A function that gets each line of progress, such as `print`.

    Returns
    -------
    Result
        The rates, the volumes and the maps. A fit that did not converge returns too, so look at `converged`.

    Raises
    ------
    InputError
        If a key or a file cannot be used, or `out` holds a result already. The message names the cause and the mend.
    SolverError
        If a diffusion solve fails.

    Examples
    --------
    Two sizes, a year apart, are forecast half a year past the last:

    >>> scans = [{"day": 0, "volume": 20}, {"day": 365, "volume": 25}]
    >>> result = feglio.fit({"scan": scans, "forecast": {"after": [180]}})
    >>> result.days
    [0, 365, 545]
    >>> last = result.summary["volumes"][-1]
    >>> last["visible_low"] < 25 < last["visible"] < last["visible_high"]
    True

    One outline in the built-in atlas's space gives maps. Its edge stands for a concentration of 0.16:

    >>> scan = {"day": 0, "segmentation": outline, "threshold": 0.16}
    >>> result = feglio.fit({"anatomy": {"atlas": "icbm152"}, "scan": [scan]})
    >>> "risk" in result.maps, result.concentration(0).shape == outline.shape
    (True, True)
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
    """Do what `fit` does, and treat any run in the same folder as `earlier` says."""
    settings = _read_case(case, out)
    with (
        Output.opened(settings, out, earlier is not Earlier.REFUSE, progress, patient) as output,
        start_run(settings, output, petsc_options, case) as run,
    ):
        left = find_earlier_run(earlier, output)
        return load(left) if isinstance(left, Path) else output.publish(*predict(run, fit_model(run, left)))


def _read_case(case: CaseLike, out: Out) -> Case:
    """Read a case, which may lie in the very result that an earlier run was killed while replacing."""
    if out is not None:
        run_on_root(world(), lambda: finish_move(Path(out).expanduser()))
    return run_on_each_rank(world(), lambda: read_case(case))
