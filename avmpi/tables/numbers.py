"""Numbers as people write them, with a point or a comma for decimals, and the other mark for thousands.

A cell such as 1,250 may mean 1250 or 1.25. The other cells of its column decide, and if they cannot it is refused.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from avmpi.core.errors import InputError
from avmpi.tables.decoding import bare_number

DECIMAL_MARKS = ".,"
GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*([eE][-+]?\d+)?)?")
    for mark, other in (",.", ".,")
}
"""For each mark, a number in which it separates thousands."""

# In a column that may hold labels, words such as inf and codes such as 12e345 are not numbers.
_TYPED_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d{1,2})?", re.ASCII)


def plain_numbers(cells: Sequence[str]) -> NDArray[np.float64] | None:
    """Convert cells that Python reads as floats, or return None. Python would also accept 1_000, which is refused."""
    try:
        return None if "_" in "".join(cells) else np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return None


def read_with(cells: Sequence[str], decimal: str) -> NDArray[np.float64] | int:
    """Return the cells' values with this decimal mark, or the row of the first cell that rules the mark out."""
    thousands = "," if decimal == "." else "."
    rows = (row for row, cell in enumerate(cells) if thousands in cell and not GROUPED[thousands].fullmatch(cell))
    plain = [cell.replace(thousands, "").replace(decimal, ".") for cell in cells[: next(rows, len(cells))]]
    values = plain_numbers(plain)
    if values is None:
        return next(row for row, cell in enumerate(plain) if plain_numbers([cell]) is None)
    return values if len(values) == len(cells) else len(values)


def _readings(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark with which it is a number."""
    text = bare_number(cell.strip())
    if not _TYPED_NUMBER.fullmatch(text):
        return {}
    by_mark = {mark: read_with([text], mark) for mark in DECIMAL_MARKS}
    return {mark: float(values[0]) for mark, values in by_mark.items() if not isinstance(values, int)}


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number with either decimal mark."""
    return bool(_readings(cell))


def numbers_in(column: str, cells: Mapping[str, str]) -> dict[str, float]:
    """Return the value of each cell that is a number, by the cell's text.

    `cells` are those of one of the user's own columns, by record. People type these, so the marks may be mixed.
    """
    of_every_cell = {cell: _readings(cell) for cell in cells.values()}
    readings = {cell: found for cell, found in of_every_cell.items() if found}
    decimal_marks = {mark for found in readings.values() if len(found) == 1 for mark in found}
    if not decimal_marks and all("." in cell for cell in readings):
        decimal_marks = {"."}  # a column that was written with three decimals throughout
    numbers = {}
    for cell, found in readings.items():
        values = set(found.values())
        if len(values) > 1:
            values = {found[mark] for mark in decimal_marks}
        if len(values) != 1:
            record = next(name for name, own in cells.items() if own == cell)
            raise InputError(
                f"{column} is {cell!r} for {record}, where the mark may stand for decimals or thousands. Write the "
                "column without thousands separators, or give one of its numbers a fourth decimal."
            )
        numbers[cell] = values.pop()
    return numbers
