"""Read the cells of an xlsx workbook as a person sees them: with merged cells filled, and no uncalculated formula."""

import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

from feglio.cohorts.cells import Unreadable

UNCALCULATED = Unreadable("is a formula whose value is not stored; open the workbook, recalculate it and save it")


@dataclass
class SheetLayout:
    """A layout is what openpyxl does not tell of a sheet that it reads row by row. Rows and columns count from 1."""

    uncalculated: set[tuple[int, int]] = field(default_factory=set)
    hidden_rows: list[int] = field(default_factory=list)
    merged_until: dict[tuple[int, int], int] = field(default_factory=dict)
    """The last row of each merged range, by its first cell."""


def read_layout(page: Any, archive: zipfile.ZipFile) -> SheetLayout:
    """Read a sheet's layout from its XML. Some programs store 0 for each formula, and ask for a recalculation."""
    books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    zero_is_unset = any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books)
    layout, row = SheetLayout(), 0
    with page._get_source() as source:
        for _, element in ElementTree.iterparse(source):
            if element.tag.endswith("}mergeCell"):
                column, top, _, bottom = range_boundaries(element.attrib["ref"])
                layout.merged_until[top or 1, column or 1] = bottom or 1
            if not element.tag.endswith("}row"):
                continue
            row, column = int(float(element.get("r", row + 1))), 0
            if element.get("hidden") in ("1", "true"):
                layout.hidden_rows.append(row)
            for cell in element:
                column = coordinate_to_tuple(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
                stored = cell.findtext("{*}v")
                is_unset = (not stored and cell.get("t") not in ("str", "inlineStr")) or (
                    stored == "0" and zero_is_unset
                )
                if is_unset and cell.find("{*}f") is not None:
                    layout.uncalculated.add((row, column))
            element.clear()
    return layout


def read_cells(page: Any, layout: SheetLayout) -> Iterator[list[Any]]:
    """Yield each row's values. A merged cell serves every row that it spans, if that row holds anything else."""
    spanning: dict[int, tuple[Any, int]] = {}
    page.reset_dimensions()  # Some programs write wrong ones.
    for number, cells in enumerate(page.iter_rows(), start=1):
        row = [_value(cell) for cell in cells]
        if any(value is not None for value in row):
            for at, (value, last_row) in spanning.items():
                if number <= last_row:
                    row += [None] * (at + 1 - len(row))
                    row[at] = value
        for at in range(len(row)) if layout.uncalculated or layout.merged_until else ():
            if (number, at + 1) in layout.uncalculated:
                row[at] = UNCALCULATED
            if (number, at + 1) in layout.merged_until:
                spanning[at] = row[at], layout.merged_until[number, at + 1]
        yield row


def _value(cell: Any) -> Any:
    """Return a cell's value. A whole number keeps the zeros that its format puts before it."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return f"{cell.value:0{len(cell.number_format)}}"
    return cell.value
