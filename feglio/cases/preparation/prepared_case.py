"""From a case as its user wrote it to one of NIfTI images and known transforms, which a result can store."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from feglio.cases.case.schema import Case
from feglio.cases.preparation.alignment import Alignment
from feglio.cases.preparation.conversion import Conversion
from feglio.cases.preparation.images import Readings
from feglio.cases.preparation.treatment_record import add_implied_operations
from feglio.errors import InputError
from feglio.images.imaging.log import Log
from feglio.images.imaging.volume import Volume

if TYPE_CHECKING:
    from feglio.images.clinic.structure_set_writer import Reference


@dataclass(frozen=True)
class PreparedCase:
    """The case, with what was said while converting it and how each image was registered."""

    case: Case
    log: Log
    registration: list[dict[str, Any]]
    reference: "Reference | None"
    """The last scan's series, if targets are to be written for it."""
    frames: dict[str, list[str]]
    """The hashes of each scan's frames of reference, where they are known."""
    own_image: Volume | None
    """The MRI that the case's tissue maps were found in."""
    readings: Readings | None
    """The scans, if they have been read already."""
    is_stored: bool = False
    """Whether the case is that of an earlier result."""
    mass_effect: dict[str, Any] | None = None
    """What that result found of the mass effect."""


def prepare_case(
    case: Case, earlier: Mapping[str, Any] | None = None, structure_set: bytes | None = None
) -> PreparedCase:
    """Convert the case's files, and register them as it asks.

    A forecast's original files are gone, so it gives the `earlier` result's summary, and its `structure_set`.
    """
    if case.anatomy and case.anatomy.walls is None and case.anatomy.knows_its_parts:
        # Every result now stores the key, so one that lacks it was fitted without walls.
        case = case.with_table("anatomy", {"walls": earlier is None})
    conversion = Conversion(case, log := Log(), earlier.get("frames", {}) if earlier else None)
    reference = (
        _find_reference_series(conversion, earlier is not None, structure_set, log) if case.output.rtstruct else None
    )
    alignment = Alignment(conversion, log, compare=earlier is None)
    rows = [*(earlier or {}).get("registration", ()), *alignment.rows]
    for row in rows:
        if "transform" in row:
            log.note(
                f"{row['key']}: registered onto {row.get('onto', 'the first scan')}, by {row['degrees']:.1f} degrees "
                f"and {row['shift']:.1f} mm at the tumour, with an agreement of {row['agreement']:.2f}"
            )
        if "warning" in row:
            log.warn(row["warning"])
    frames = {key: sorted(own) for key, own in conversion.frames.items() if own and "." not in key}
    case, readings = alignment.case, alignment.readings
    if earlier is None and any(scan.may_show_a_cavity for scan in case.scan):
        readings = readings or Readings.of(case)
        case = add_implied_operations(case, readings.placed(case)[0], log)
    stored, pushing = earlier is not None, (earlier or {}).get("mass_effect")
    return PreparedCase(case, log, rows, reference, frames, alignment.own_image, readings, stored, pushing)


def _find_reference_series(
    conversion: Conversion, continued: bool, structure_set: bytes | None, log: Log
) -> "Reference | None":
    from feglio.images.clinic.structure_set_writer import Reference

    case = conversion.case
    key = f"scan[{case.scan_number(max(case.outline_days))}].image"
    if (image := conversion.images.get(key)) and len(image.slices) > 1 and image.frames:
        return Reference.of_series(image.slices)
    if not continued:
        raise InputError(
            f"output.rtstruct: needs {key} to be a DICOM folder of evenly spaced slices, for the structures to "
            "refer to; give that, or remove the key"
        )
    if structure_set is None:
        log.warn("output.rtstruct: the earlier result has no targets.dcm to say whose series it is, so none is written")
        return None
    return Reference.of_structure_set(structure_set)
