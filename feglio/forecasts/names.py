"""The names of a result's maps and DICOM files."""

STRUCTURE_SET, DOSE = "targets.dcm", "prescription.dcm"


def map_name(kind: str, day: float) -> str:
    """Return the name of a map, as in margin_day180."""
    return f"{kind}_day{day:.10g}"
