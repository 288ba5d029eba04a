"""The dose of a whole course in Gy, from one RTDOSE or from those of all its plans and beams."""

import functools
import math
from typing import Any

import numpy as np

from feglio.errors import InputError
from feglio.images.clinic import dicom
from feglio.images.clinic.dicom_folder import Export
from feglio.images.clinic.kinds import as_image, list_names
from feglio.images.clinic.planes import SAME_PLACE
from feglio.images.clinic.series import interpolate_slices
from feglio.images.imaging.log import Log
from feglio.images.imaging.resample import resample, span
from feglio.images.imaging.volume import LARGEST_IMAGE, Grid, Source, Volume

WHOLE = ("PLAN", "MULTI_PLAN", "PLAN_OVERVIEW", "BRACHY")
PARTS = {
    "FRACTION": "one group of fractions",
    "FRACTION_SESSION": "one fraction",
    "BEAM_SESSION": "one beam in one fraction",
    "BRACHY_SESSION": "one fraction",
    "CONTROL_POINT": "a part of one beam",
    "RECORD": "the fractions that were recorded",
}
MEND = "export the whole course's dose in Gy"


def read(export: Export, log: Log, *, fractions: int, total_is_given: bool) -> tuple[Any, set[str]]:
    """Return the image, and its frame of reference.

    A given total is held against it later, and vouches for a doubtful one.
    """
    source, headers = export.source, _choose_doses(export, log, total_is_given)
    _require_fractions(export, headers, fractions)
    if len({frame for header in headers for frame in dicom.frames_of(header)}) > 1:
        raise InputError(f"{source}: its beams lie in several frames of reference; {MEND}")
    if any(_tag(header, "DoseType") == "EFFECTIVE" for header in headers):
        log.warn(f"{source.key}: is an effective dose, and is read as a physical one; give that if the two differ")
    parts = [_read_dose_grid(source, header) for header in headers]
    grid = parts[0].grid.part(span(parts[0].grid, np.concatenate([part.grid.corners() for part in parts])))
    total = functools.reduce(np.add, (resample(part, grid) for part in parts))
    return as_image(total, grid.affine, "an RTDOSE"), dicom.frames_of(headers[0])


def _choose_doses(export: Export, log: Log, total_is_given: bool) -> list[Any]:
    source, found = export.source, export.of_kind("RTDOSE")
    if not (found := [header for header in found if header.get("Rows")]):
        raise InputError(f"{source}: holds histograms, and no grid of doses; export the dose's grid too")
    if not (found := [header for header in found if _tag(header, "DoseType") != "ERROR"]):
        raise InputError(f"{source}: is the difference between two doses; {MEND}")
    if not (absolute := [header for header in found if _tag(header, "DoseUnits", "GY") == "GY"]):
        raise InputError(f"{source}: its dose is {_tag(found[0], 'DoseUnits').lower()}; {MEND}")
    by_plan: dict[frozenset[str], list[Any]] = {}
    for header in absolute:
        by_plan.setdefault(_plans_of(header), []).append(header)
    # A dose of several plans already holds each of theirs, and one that names no plan may be anybody's.
    groups = [own for plans, own in by_plan.items() if not any(plans and plans < other for other in by_plan)]
    if len(groups) == 1 or not all(by_plan):
        return _choose_plan_dose(export, groups[0] if len(groups) == 1 else absolute, log, total_is_given)
    chosen = [_choose_plan_dose(export, own, log, total_is_given) for own in groups]
    if all(_tag(own[0], "DoseSummationType") != "BEAM" for own in chosen):  # They may be drafts of one plan.
        raise _several_doses_error(export, [own[0] for own in chosen])
    log.warn(
        f"{source.key}: holds the doses of {len(groups)} plans, which are added and spread over all its fractions; "
        "give a boost a [[radiotherapy]] table of its own, and take a draft out of the folder"
    )
    return [header for own in chosen for header in own]


def _plans_of(header: Any) -> frozenset[str]:
    return frozenset(str(item.get("ReferencedSOPInstanceUID")) for item in header.get("ReferencedRTPlanSequence", ()))


def _groups_of(header: Any) -> dict[tuple[str, int], Any]:
    """Return the groups of fractions that a dose refers to, by their plans and numbers. A whole plan's names none."""
    return {
        (str(plan.get("ReferencedSOPInstanceUID")), int(group.get("ReferencedFractionGroupNumber") or 1)): group
        for plan in header.get("ReferencedRTPlanSequence", ())
        for group in plan.get("ReferencedFractionGroupSequence", ())
        if _tag(header, "DoseSummationType", "PLAN") not in WHOLE
    }


def _planned_groups(export: Export, doses: list[Any]) -> dict[tuple[str, int], Any]:
    """Return the plans' own groups whose dose these are, or none if the export lacks any of them."""
    groups = {
        (str(plan.get("SOPInstanceUID")), int(group.get("FractionGroupNumber") or number)): group
        for plan in export.of_kind("RTPLAN")
        for number, group in enumerate(plan.get("FractionGroupSequence", ()), start=1)
    }
    wanted: set[tuple[str, int]] = set()
    for dose in doses:
        wanted |= set(_groups_of(dose)) or {key for key in groups if key[0] in _plans_of(dose)}
    is_whole = wanted <= set(groups) and all(_plans_of(dose) <= {plan for plan, _ in groups} for dose in doses)
    return {key: groups[key] for key in sorted(wanted)} if is_whole else {}


def _require_fractions(export: Export, doses: list[Any], fractions: int) -> None:
    """Refuse a number of fractions that contradicts the doses' own groups, if the export holds their plans.

    Several groups of fractions may follow each other, or be given together.
    """
    groups = _planned_groups(export, doses)
    planned = [int(group.get("NumberOfFractionsPlanned") or 0) for group in groups.values()]
    if planned and all(planned) and fractions not in (sum(planned), max(planned)):
        is_part = len(groups) == 1 and any(map(_groups_of, doses))
        whose = f"its plan's group {min(groups)[1]}, whose dose it is," if is_part else "its plan"
        raise InputError(
            f"{export.source}: {whose} has {sum(planned)} fractions, and the case gives {fractions}; correct "
            "fractions, or export the dose of those that were given"
        )


def _several_doses_error(export: Export, doses: list[Any]) -> InputError:
    return InputError(
        f"{export.source}: holds {len(doses)} doses ({list_names(map(export.name_of, doses))}); name one's file, "
        "and give a boost a [[radiotherapy]] table of its own"
    )


def _choose_plan_dose(export: Export, absolute: list[Any], log: Log, total_is_given: bool) -> list[Any]:
    """Return the plan's whole dose, or else those of all its beams."""
    source = export.source
    kinds = [_tag(header, "DoseSummationType", "PLAN") for header in absolute]
    whole = [header for header, kind in zip(absolute, kinds) if kind in WHOLE]
    if not whole and "BEAM" in kinds:
        return _require_all_beams(
            export, [header for header, kind in zip(absolute, kinds) if kind == "BEAM"], log, total_is_given
        )
    groups = [header for header, kind in zip(absolute, kinds) if kind == "FRACTION"]
    if not whole and groups and (total_is_given or _planned_groups(export, groups)):
        numbers = [key for header in groups for key in _groups_of(header)]
        if len(set(numbers)) == len(numbers) == len(groups):  # each is another group's, so they add up
            return groups
        whole = groups
    if not whole:
        vouch = ", or give total_dose if this is all of it" * (kinds[0] == "FRACTION")
        raise InputError(f"{source}: is the dose of {PARTS.get(kinds[0], kinds[0])}; {MEND}{vouch}")
    if len(whole) > 1:
        raise _several_doses_error(export, whole)
    return whole


def _require_all_beams(export: Export, beams: list[Any], log: Log, total_is_given: bool) -> list[Any]:
    """Return the beams, once their plan, if the export holds it, has confirmed that none is missing."""
    source, references = export.source, [item for beam in beams for item in beam.get("ReferencedRTPlanSequence", ())]
    plans = {str(item.get("ReferencedSOPInstanceUID")) for item in references}
    numbers = [(key[1], number) for beam in beams for key, own in _groups_of(beam).items() for number in _beams_of(own)]
    if len(plans) > 1 or len(set(numbers)) < len(numbers):
        cause = f"beams of {len(plans)} plans" if len(plans) > 1 else "a beam twice"
        raise InputError(f"{source}: holds {cause}; give a folder with each beam of one plan once")
    groups = _planned_groups(export, beams)
    planned = {(key[1], number) for key, own in groups.items() for number in _beams_of(own, dosing=True)}
    if missing := planned - set(numbers):
        raise InputError(f"{source}: lacks the dose of beam {min(missing)[1]} of its plan; {MEND}, or all its beams'")
    if not planned and len(beams) == 1:
        raise InputError(f"{source}: is the dose of one beam; {MEND}, or name the folder of all its beams")
    if not planned and not total_is_given:
        log.warn(f"{source.key}: no plan says that its {len(beams)} beams are all; give total_dose, to check their sum")
    log.note(f"{source.key}: the sum of {len(beams)} beam{'s' * (len(beams) > 1)}")
    return beams


def _beams_of(group: Any, *, dosing: bool = False) -> list[int]:
    """Return the numbers of the beams in a group of fractions.

    With `dosing`, the beams that only set the patient up are left out.
    """
    beams = list(group.get("ReferencedBeamSequence", ()))
    if dosing:
        beams = [beam for beam in beams if beam.get("BeamMeterset") or beam.get("BeamDose")] or beams
    return [int(beam.ReferencedBeamNumber) for beam in beams]


def _read_dose_grid(source: Source, header: Any) -> Volume:
    """Return one object's doses in Gy.

    The planes' offsets start at 0, or are their own z. Uneven ones are interpolated.
    """
    frames, normal = int(header.get("NumberOfFrames") or 1), dicom.normal_of(header.ImageOrientationPatient)
    offsets = np.atleast_1d(np.array(header.get("GridFrameOffsetVector") or 0, float))
    position = np.array(header.ImagePositionPatient, float)
    gaps = np.diff(offsets[:frames])
    absolute = abs(offsets[0] - position[2]) < 0.1 and abs(normal[2]) > 0.999
    if (
        len(offsets) < frames
        or not (abs(offsets[0]) < SAME_PLACE or absolute)
        or not ((gaps > 0).all() or (gaps < 0).all())
    ):
        raise InputError(f"{source}: the offsets of its planes contradict its position or each other; export it again")
    offsets = (offsets[:frames] - offsets[0]) * (np.sign(normal[2]) if abs(offsets[0]) >= SAME_PLACE else 1)
    step = offsets[-1] / (frames - 1) if frames > 1 else 1.0
    even = np.abs(offsets - step * np.arange(frames)).max() <= 2 * SAME_PLACE
    count = frames if even else round(abs(offsets[-1]) / max(np.abs(gaps).min(), 0.5)) + 1
    if math.prod((header.Rows, header.Columns, count)) > LARGEST_IMAGE:
        raise InputError(f"{source}: is past the limit of 512^3 voxels; export it on a coarser grid")
    values = (dicom.read_pixels(source, header).T * float(header.get("DoseGridScaling") or 1)).astype(np.float32)
    if not even:
        step = offsets[-1] / (count - 1)
        values = interpolate_slices(values, np.abs(offsets), abs(step) * np.arange(count))
    return Volume(
        values,
        Grid(
            dicom.affine_of(header.ImageOrientationPatient, header.PixelSpacing, position, step * normal), values.shape
        ),
    )


def _tag(header: Any, key: str, default: str = "") -> str:
    return str(header.get(key) or default).strip().upper()
