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
    """Raises `InputError` for whatever `fit`, or `simulate` for a case of one scan, would refuse."""
    study = Study(read_case(case))
    settings, log, rates = study.case, study.log, study.starting_rates()
    simulating = len(study.scans) == 1
    if simulating:
        settings.require_rates()
    box = study.box(study.clearance(rates, study.days[-1] - study.scans[-1].day))
    diagnostics.of_scans(study.region(box), log)
    for name, rate in rates.items():
        role = "estimated from" if name in settings.estimated and not simulating else "fixed at"
        log.note(f"model.{name}: {role} {rate:.3g} {RANGES[name].unit}")
    memory = memory_needed(box, settings.mesh.operator, len(study.days)) / 1e9
    log.note(f"mesh: {box.describe()}, for about {max(memory, 0.1):.1f} GB")
    log.note(f"maps for days {', '.join(map(str, study.days))}{'; one scan can be simulated, not fitted' * simulating}")
    return Findings(log.notes, log.warnings)
