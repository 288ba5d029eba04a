"""Read and validate a case as a run would, and solve nothing."""

import contextlib
import functools
import os
from dataclasses import asdict, dataclass
from pathlib import Path

from feglio.api.output import draw_failed_registration
from feglio.cases.case.archive import Archive
from feglio.cases.case.reading import CaseLike, is_cohort, read_case
from feglio.cases.preparation.prepared_case import prepare_case
from feglio.cases.study.history import choose_populations, review_history
from feglio.cases.study.limits import memory_needed
from feglio.cases.study.sizes import SizeStudy
from feglio.cases.study.study import Study
from feglio.cohorts.patients import Patient, read_patients
from feglio.cohorts.workers import Workers, read_each, run_with_workers
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.output.report import diagnostics
from feglio.output.results.folder import Destination
from feglio.output.results.ownership import write_index
from feglio.pde.model.rates import RANGES
from feglio.version import __version__


@dataclass(frozen=True)
class Findings:
    """The findings are the lines that `feglio check` prints. `check` returns them."""

    notes: list[str]
    """What was understood."""
    warnings: list[str]


def check(case: CaseLike, out: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> Findings:
    """Read and register a case or a cohort as a run would, and solve nothing.

    Parameters
    ----------
    case : path or mapping
        A TOML case file, or its tables as a mapping, in which an image may be a nibabel image. Lengths are in mm,
        times in days, volumes in mL and doses in Gy. docs/case-file.md has every key.
    out : path, optional
        A folder for the case's images on the first scan's grid, and a picture of them.
    overwrite : bool
        Whether to replace what feglio wrote in `out` before. Your own files there are kept.

    Returns
    -------
    Findings
        What was understood, and what deserves a second look.

    Raises
    ------
    InputError
        For whatever `fit` would refuse, or `simulate` for one scan with every rate given. For a cohort, the message
        has a line for each fault of each patient.

    Examples
    --------
    >>> feglio.check({"scan": [{"day": 0, "volume": 20}]}).notes[-1]
    'scan[1]: day 0, a size of 20 mL'
    """
    if is_cohort(case):
        if out is not None:
            raise InputError(f"--out {out}: shows one patient's images; remove it, or check that patient's own case")
        return run_with_workers(functools.partial(check_all, case), None, None)
    settings = read_case(case)
    if not settings.outline_days:
        if out is not None:
            raise InputError(f"--out {out}: shows the images, and a case of sizes alone has none; remove it")
        sizes = SizeStudy(settings)
        review_history(sizes.case, sizes.history, choose_populations(settings), sizes.log)
        return Findings(sizes.log.notes, sizes.log.warnings)
    if out is None:
        with draw_failed_registration(None):
            return _check_study(Study(prepare_case(settings)))
    from feglio.output.report import aligned

    with contextlib.closing(Destination(Path(out), aligned.INDEX)) as destination:
        destination.require_free(overwrite, aligned.FILES)
        with draw_failed_registration(destination.folder):
            study = Study(ready := prepare_case(settings))
        findings = _check_study(study)
        aligned.write(study, destination.staging)
        if any("transform" in row for row in ready.registration):
            Archive(ready.case).write(destination.staging / aligned.PREPARED)
            findings.notes.append(f"fit {Path(out, aligned.PREPARED, 'case.toml')} to spare registering all this again")
        destination.spare([*settings.files, *([Path(case)] if isinstance(case, str | os.PathLike) else [])])
        summary = {"versions": {"feglio": __version__}, "registration": ready.registration} | asdict(findings)
        write_index(summary, destination.staging, aligned.INDEX)
        destination.publish()
    return findings


def _check_study(study: Study) -> Findings:
    settings = study.case
    log = study.log
    rates = study.starting_rates()
    if len(study.scans) > 1 or len(settings.given_rates) < len(rates):
        settings.require_fittable()
    if settings.has_population:
        review_history(settings, study.history, choose_populations(settings), log)
    box = study.box(study.clearance(rates, study.days[-1] - study.scans[-1].day))
    diagnostics.warn_of_scans(study.site(box), log)
    if not settings.has_time_scale:
        log.note(
            "model: one scan cannot show how fast the tumour grows, so a fit gives the margin and no rate or forecast"
        )
    for name, rate in rates.items() if settings.has_time_scale else ():
        role = "estimated from" if name in settings.estimated else "fixed at"
        log.note(f"model.{name}: {role} {rate:.3g} {RANGES[name].unit}")
    memory = memory_needed(box, settings.mesh.operator, len(study.days)) / 1e9
    log.note(f"mesh: {box.describe()}, for about {max(memory, 0.1):.1f} GB")
    log.note(f"maps for days {', '.join(map(str, study.days))}")
    return Findings(log.notes, log.warnings)


def check_all(case: CaseLike, workers: Workers) -> Findings:
    """Check every patient, and raise one `InputError` with a line for each fault."""
    patients = read_patients(case, log := Log())
    faults = []
    for patient, outcome in zip(patients, read_each(patients, _check_patient, workers)):
        for warning in outcome.value or ():
            log.warn(f"patient {patient.name}: {patient.located(warning)}")
        faults += [f"patient {patient.name}: {line}" for line in patient.located(outcome.cause).splitlines()]
    if faults:
        lines = [*faults, *(f"warning: {warning}" for warning in log.warnings)]
        raise InputError("\n".join([f"the cohort has {len(faults)} fault{'s' * (len(faults) > 1)}:", *lines]))
    return Findings(log.notes, log.warnings)


def _check_patient(patient: Patient) -> list[str]:
    return check(patient.case()).warnings
