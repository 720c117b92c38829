"""Excel and OpenDocument workbooks. Their cells are read as a CSV file's would be."""

import datetime
import io
from collections.abc import Collection
from typing import Any

import pandas as pd

from nlmebayes.data.formats.grid import Grid, table_in
from nlmebayes.data.formats.libraries import optional, reading
from nlmebayes.data.labels import label_text
from nlmebayes.errors import DataError, listing


def read_workbook(content: bytes, labels: Collection[str]) -> pd.DataFrame:
    calamine = optional("python_calamine", extra="excel")
    with reading("a workbook"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        grids = {
            sheet.name: _grid(book.get_sheet_by_name(sheet.name))
            for sheet in book.sheets_metadata
            if sheet.visible == calamine.SheetVisibleEnum.Visible and sheet.typ == calamine.SheetTypeEnum.WorkSheet
        }
    return table_in(_sheet_of_data({name: grid for name, grid in grids.items() if len(grid)}, labels), labels)


def _sheet_of_data(grids: dict[str, Grid], labels: Collection[str]) -> Grid:
    """The only sheet in use, or the only one that has the grouping columns."""
    if not grids:
        raise DataError("Its sheets are all empty or hidden. Check the export that made it.")
    likely = [
        name
        for name, grid in grids.items()
        if any(cell in labels for row in grid.top() for cell in row) or len(grids) == 1
    ]
    if len(likely) == 1:
        return grids[likely[0]]
    names = likely or list(grids)
    raise DataError(
        f"The data could be on any of its sheets {listing(map(repr, names))}. Save the right one as a file "
        f"of its own, or pass pd.read_excel(path, sheet_name={names[0]!r}) as the data."
    )


def _grid(sheet: Any) -> Grid:
    rows = sheet.to_python(skip_empty_area=False)
    # A label merged over its group's rows is stored in the first alone.
    for (top, left), (bottom, right) in sheet.merged_cell_ranges or ():
        if left == right:
            for row in rows[top + 1 : bottom + 1]:
                row[left : left + 1] = rows[top][left : left + 1]
    return Grid.of([_text(cell) for row in rows for cell in row], list(map(len, rows)), separator=None)


def _text(cell: object) -> str:
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return label_text(cell)
