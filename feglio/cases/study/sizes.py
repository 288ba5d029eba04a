"""A case of sizes alone, read and checked."""

from feglio.cases.case.schema import Case
from feglio.cases.study.history import build_history
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.pde.model.rates import GROWTH_RATES
from feglio.pde.model.size import UNIT_VOLUMES

FOR_MAPS_ALONE = ("anatomy", "dti", "registration")


class SizeStudy:
    """The study of a case of sizes alone.

    `case` is without the tables that only a map needs, and `held_out_sizes` has each such scan's mL by its day.
    """

    def __init__(self, case: Case) -> None:
        self.log = log = Log()
        for name in case.given(*FOR_MAPS_ALONE):
            log.note(f"{name}: is not read, as sizes alone give no map")
        for name in case.model.given(*GROWTH_RATES):
            log.warn(f"model.{name}: has no effect on sizes alone; remove it, or add a scan with an outline")
        self.case = case = case.model_copy(update=dict.fromkeys(FOR_MAPS_ALONE))
        self.held_out_sizes = {case.day_of_entry(scan): scan.size or 0.0 for scan in case.scan if scan.held_out}
        if case.outlines or case.attached:
            self._read_images()
        for item in self.case.treatments:
            log.note(item.describe())
        self.history = build_history(self.case)

    def _read_images(self) -> None:
        """Measure the held-out outlines. Only a case that names an image loads the code that reads one."""
        from feglio.cases.preparation.conversion import Conversion
        from feglio.cases.preparation.images import Readings

        self.case = Conversion(self.case, self.log).case
        self.log.add((readings := Readings.of(self.case)).log)
        for scan in readings.held_out.values():
            if scan.grid.dimension < 3:
                raise InputError(
                    f"{scan.source}: is a single slice, and the other scans are volumes; give a whole outline"
                )
            self.held_out_sizes[scan.day] = scan.size() / UNIT_VOLUMES[3]
