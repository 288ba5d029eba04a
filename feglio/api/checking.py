"""Read and validate a case as a run would, and solve nothing."""

from dataclasses import dataclass

from feglio.case.limits import memory_needed
from feglio.case.reading import CaseLike, read_case
from feglio.case.study import Study
from feglio.model.rates import RANGES
from feglio.prediction import diagnostics


@dataclass(frozen=True)
class Findings:
    notes: list[str]
    """What was understood."""
    warnings: list[str]


def check(case: CaseLike) -> Findings:
    """Raises `InputError` for whatever `fit` would refuse, or `simulate` for one scan with every rate given."""
    study = Study(read_case(case))
    settings, log, rates = study.case, study.log, study.starting_rates()
    if len(study.scans) > 1 or len(settings.given_rates) < len(rates):
        settings.require_fittable()
    box = study.box(study.clearance(rates, study.days[-1] - study.scans[-1].day))
    diagnostics.of_scans(study.region(box), log)
    if not settings.has_clock:
        log.note("model: one scan has no clock, so a fit gives the margin and no rate or forecast")
    for name, rate in rates.items() if settings.has_clock else ():
        role = "estimated from" if name in settings.estimated else "fixed at"
        log.note(f"model.{name}: {role} {rate:.3g} {RANGES[name].unit}")
    memory = memory_needed(box, settings.mesh.operator, len(study.days)) / 1e9
    log.note(f"mesh: {box.describe()}, for about {max(memory, 0.1):.1f} GB")
    log.note(f"maps for days {', '.join(map(str, study.days))}")
    return Findings(log.notes, log.warnings)
