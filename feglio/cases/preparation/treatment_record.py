"""A case's treatment record with its images read and checked, and the `Treatment` that it makes on a box."""

import datetime
import math
from collections.abc import Sequence

import numpy as np

from feglio.arrays import Array, bounding_window
from feglio.cases.case.schema import Case, Scheduled
from feglio.cases.case.treatments import HIGHEST_DOSE, LEAST_FRACTION, Chemotherapy, Radiotherapy, Surgery
from feglio.errors import InputError
from feglio.images.imaging.frame import Frame
from feglio.images.imaging.log import Log
from feglio.images.imaging.masks import judge_inversion, read_mask, widen_mask
from feglio.images.imaging.resample import resample
from feglio.images.imaging.scans import Scan
from feglio.images.imaging.volume import Grid, Source, Volume, read
from feglio.pde.model.box import Box
from feglio.pde.model.rates import CHEMOSENSITIVITY, RADIOSENSITIVITY
from feglio.pde.model.treatment import Regimen, Resection, Treatment, fraction_exposure

LEAST_PEAK = 0.9  # of the prescribed dose, which a plan gives to nearly all of its target
USUAL_WAIT = 21  # days from an operation to the scan that radiotherapy is planned on
MOSTLY_KNOWN = 0.2  # of a cavity: one that has only shifted or collapsed overlaps its earlier self by far more
NEAR = 5.0  # mm: a cavity that lies farther from every scan's tumour misses it


class TreatmentRecord:
    """The record holds the treatment's maps.

    `cavities` pairs each surgery's day with its mask, and `doses` has each dose map in Gy, by its key.
    """

    def __init__(self, case: Case, scans: Sequence[Scan], log: Log) -> None:
        self._case, self._scans = case, scans
        self.cavities: list[tuple[float, Volume]] = []
        self.doses: dict[str, Volume] = {}
        for item in case.treatments:
            log.note(item.describe())
            if isinstance(item.entry, Surgery):
                if (cavity := _read_cavity(item, item.entry, case, scans, log)) is not None:
                    self.cavities.append((item.days[0], cavity))
            elif isinstance(item.entry, Radiotherapy) and item.entry.dose is not None:
                source = Source(f"{item.key}.dose", item.entry.dose)
                dose = read(source, log).moved(case.transform_of(item.entry))
                self.doses[item.key] = _check_dose(dose, source, item.entry, _find_scans_around(item, scans), log)
                self._warn_of_cold_spot(item, source, item.entry.total_dose or float(dose.values.max()), log)
            if item.days[0] < min(case.scan_days) and not isinstance(item.entry, Surgery):
                log.note(
                    f"{item.key}: precedes the first scan, whose share of damaged cells is taken to be what these "
                    "doses, clearance and regrowth leave of a uniform tumour"
                )

    def cavities_before(self, day: float, scan: Scan | None = None) -> list[Volume]:
        """Return the cavity of each operation before that day, and any that a `scan` labels."""
        labelled = [Volume(~scan.known, scan.grid)] if scan and not scan.known.all() else []
        return [cavity for when, cavity in self.cavities if when < day] + labelled

    def removed_before(self, day: float, frame: Frame, box: Box) -> Array:
        """Return the cells of all cavities that a scan on that day would show."""
        earlier = (frame.onto(box, cavity) >= 0.5 for cavity in self.cavities_before(day))
        return np.any([np.zeros(box.shape, bool), *earlier], axis=0)

    def received(self) -> dict[str, Array]:
        """Return by each dose map's key the Gy in each voxel of the tumour that was last seen before its first
        fraction.
        """
        return {item.key: self._in_tumour(item)[0] for item in self._case.treatments if item.key in self.doses}

    def _in_tumour(self, item: Scheduled) -> tuple[Array, Grid | None]:
        """Return a map's Gy in each voxel of the tumour that was last seen, less what surgery has taken since.

        With them comes their grid. If no tumour is left, they are those of its bed, and there is none.
        """
        shown = [scan for scan in self._scans if scan.lesion.any()]
        scan = next((scan for scan in reversed(shown) if scan.day <= item.days[0]), shown[0])
        lesion = Volume(scan.lesion, scan.grid).part(window := bounding_window(scan.lesion))
        left = scan.visible[window].copy()
        for day, cavity in self.cavities:
            left &= not scan.day <= day <= item.days[0] or resample(cavity, lesion.grid) < 0.5
        dose = resample(self.doses[item.key], lesion.grid)
        return (dose[left], lesion.grid) if left.any() else (dose[lesion.values], None)

    def _warn_of_cold_spot(self, item: Scheduled, source: Source, whole_dose: float, log: Log) -> None:
        received, grid = self._in_tumour(item)
        if grid and (cold := np.count_nonzero(received < whole_dose / 2)):
            log.warn(
                f"{source}: {grid.describe_size(cold)} of the visible tumour gets under half of the {whole_dose:.3g} "
                "Gy, and is forecast to regrow from there; check the plan and its registration"
            )

    def on(self, frame: Frame, box: Box, since: float) -> Treatment:
        """Return the treatment on a box's cells, with each fraction's dose turned into its exposure.

        Resections count from that day on.
        """
        regimens = []
        for item in self._case.treatments:
            if isinstance(item.entry, Chemotherapy):
                regimens.append(Regimen(CHEMOSENSITIVITY, item.days, item.entry.daily_dose))
            elif isinstance(item.entry, Radiotherapy):
                total = frame.onto(box, self.doses[item.key]) if item.key in self.doses else item.entry.total_dose or 0
                exposure = fraction_exposure(total / item.entry.fractions, self._case.alpha_beta)
                regimens.append(Regimen(RADIOSENSITIVITY, item.days, exposure))
        later = [(day, cavity) for day, cavity in self.cavities if day >= since]
        return Treatment(
            tuple(regimens), tuple(Resection(day, frame.onto(box, cavity) >= 0.5) for day, cavity in later)
        )


def add_implied_operations(case: Case, scans: Sequence[Scan], log: Log) -> Case:
    """Return the case with a surgery for each scan whose cavity is mostly new, unless one precedes that scan already.

    It follows the scan before, which will have prompted it.
    """
    for scan in (scan for scan in scans if not scan.known.all()):
        before = max((day for day in case.scan_days if day < scan.day), default=-math.inf)
        since = max((other.day for other in scans if other.day < scan.day), default=-math.inf)
        if any(isinstance(item.entry, Surgery) and since <= item.days[0] < scan.day for item in case.treatments):
            continue
        earlier = next((other for other in scans if other.day == since), None)
        known = TreatmentRecord(case, scans, Log()).cavities_before(scan.day, earlier)
        if sum(float(np.mean(resample(each, scan.grid)[~scan.known])) for each in known) >= MOSTLY_KNOWN:
            continue
        day = scan.day - USUAL_WAIT if before == -math.inf else before
        when = {"date": case.first_date + datetime.timedelta(day)} if case.first_date else {"day": day}
        case = case.model_copy(update={"surgery": [*(case.surgery or ()), Surgery.model_validate(when)]})
        (log.note if before == -math.inf else log.warn)(
            f"{scan.source.key}: shows a cavity, so an operation is assumed on day {day}; add a [[surgery]] with its "
            "own day, and any other treatment that the case lacks"
        )
    return case


def _read_cavity(item: Scheduled, entry: Surgery, case: Case, scans: Sequence[Scan], log: Log) -> Volume | None:
    """Read a surgery's cavity. Surgery beside a scan that is a size needs none."""
    day = item.days[0]
    before = max((at for at in case.scan_days if at <= day), default=None)
    after = min((at for at in case.scan_days if at > day), default=None)
    later = [scan for scan in scans if scan.day > day]
    if entry.cavity is not None:
        source = Source(f"{item.key}.cavity", entry.cavity)
        name = str(source)
        cavity = read_mask(source, log).moved(case.transform_of(entry))
        judge_inversion(cavity.values, source, log)
    elif later and not later[0].known.all():
        name = f"{item.key} (the cavity of {later[0].source.key})"
        cavity = Volume(~later[0].known, later[0].grid)
    elif {before, after} - {None, *case.outline_days}:
        log.note(f"{item.key}: has no cavity, so the maps keep all of the tissue")
        return None
    else:
        raise InputError(
            f"{item.key}: has no cavity, and "
            f"{f'{later[0].source.key} labels none' if later else 'no scan follows it'}; "
            'give cavity, a mask, or give the next scan a label whose level is "cavity"'
        )
    if not cavity.values.any():
        raise InputError(f"{name}: is empty; give a mask of what was removed")
    cavity = cavity.part(bounding_window(cavity.values, 1))
    near = widen_mask(cavity, NEAR)
    shown = [Volume(scan.visible, scan.grid) for scan in scans if scan.visible.any()]
    if shown and not any((resample(tumour, near.grid)[near.values] >= 0.5).any() for tumour in shown):
        if day >= scans[0].day and entry.cavity is not None:
            raise InputError(f"{name}: misses the tumour, by over {NEAR:g} mm on every scan; register it to the scans")
        log.warn(f"{name}: lies over {NEAR:g} mm from the tumour on every scan; check its registration")
    for scan in later:
        inside = (resample(Volume(scan.visible, scan.grid), cavity.grid)[cavity.values] >= 0.5).sum()
        if inside * cavity.grid.voxel_volume > 0.1 * scan.size() > 0:
            log.warn(
                f"{scan.source.key}: {cavity.grid.describe_size(inside)} of its tumour lies in the cavity of "
                f"{item.key}, where the model has none; check the day of the surgery, and the cavity's registration"
            )
    log.note(f"{item.key}: removes {cavity.grid.describe_size(cavity.values.sum())}")
    return cavity


def _find_scans_around(item: Scheduled, scans: Sequence[Scan]) -> list[Scan]:
    """Return the last scan before a treatment and the first after its start, of those that
    show a tumour or a cavity.
    """
    shown = [scan for scan in scans if scan.visible.any() or not scan.known.all()]
    before = [scan for scan in shown if scan.day <= item.days[0]]
    return [*before[-1:], *shown[len(before) : len(before) + 1]]


def _check_dose(volume: Volume, source: Source, entry: Radiotherapy, scans: Sequence[Scan], log: Log) -> Volume:
    """Check a dose map, which must reach the tumour or the cavity of one of these scans."""
    peak = float(volume.values.max())
    total = entry.total_dose
    fractions = entry.fractions
    if volume.values.min() < -0.05 * peak or peak <= 0:
        raise InputError(f"{source}: values from {volume.values.min():.3g} to {peak:.3g} are no doses; give Gy")
    # Radiosurgery is prescribed to as little as half of the peak, and a fractionated course to nearly all of it.
    if peak > min(HIGHEST_DOSE, (2.5 if fractions <= 5 else 1.5) * (total or np.inf)):
        unit = "cGy" if peak > HIGHEST_DOSE else "percent, or several courses"
        raise InputError(f"{source}: its peak of {peak:.4g} looks like {unit}; give this course's whole dose in Gy")
    if peak < max(LEAST_PEAK * (total or 0), LEAST_FRACTION * fractions):
        raise InputError(
            f"{source}: its peak of {peak:.3g} looks like the dose of one fraction, of some beams, or a relative one; "
            f"give the Gy of all {fractions} fractions{f', which is about {total:g}' if total else ''}"
        )
    targets = [Volume(scan.lesion, scan.grid) for scan in scans]
    targets = [target.part(bounding_window(target.values)) for target in targets]
    received = max((resample(volume, target.grid)[target.values] for target in targets), key=np.max)
    if received.max() < 0.2 * peak:
        raise InputError(
            f"{source}: misses the tumour, which gets at most {received.max():.2g} Gy; register it to the scans"
        )
    if (bare := (received == 0).mean()) > 0.1:
        log.warn(f"{source}: gives {bare:.0%} of the tumour no dose at all; check its extent and its registration")
    log.note(f"{source.key}: a peak of {peak:.1f} Gy, and a median of {np.median(received):.1f} Gy in the tumour")
    return Volume(volume.values.clip(0), volume.grid)
