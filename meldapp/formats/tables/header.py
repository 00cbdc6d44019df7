"""Finds the row of column names among a table's first rows, below any titles."""

import re
from collections import Counter

from meldapp.errors import MeldError
from meldapp.formats.text.cells import is_number, is_value

Row = tuple[int, list[str]]
"""A line number and the cells on that line."""

_NAME = re.compile(r"[^\W\d][\w.]*(?:\[[\d,\s]*\])?|\.\w+")


def usual_width(rows: list[Row]) -> int:
    body = [cells for _, cells in rows if any(map(is_value, cells))] or [cells for _, cells in rows]
    return Counter(map(len, body)).most_common(1)[0][0] if body else 0


def find_header(name: str, rows: list[Row]) -> Row:
    rows = [row for row in rows if any(cell.strip() for cell in row[1])]
    if not rows:
        raise MeldError.at(name, None, "the file is empty. Add a row of names, and values below it.")
    body = [cells for _, cells in rows if any(map(is_value, cells))] or [rows[0][1]]
    occupied = {at for cells in body for at, cell in enumerate(cells) if cell.strip()}
    used = min(len(occupied), usual_width(rows))

    above: list[Row] = []
    for row in rows:
        filled = [cell for cell in row[1] if cell.strip()]
        has_values = any(map(is_value, filled))
        if all(map(is_value, filled)) and (2 * len(filled) > used or _has_names(above, used)):
            break
        # A line such as "Exported,2024" may come before the names, but a run of such lines is the table.
        if has_values and (_has_names(above, used) or _rows_with_values(above, used) >= 3):
            break
        above.append(row)
    if not above:
        problem = (
            "the table starts with numbers. Add a first row that names each column, with no # before it."
        )
        raise MeldError.at(name, rows[0][0], problem)
    # Of equals, the upper one: a row of units or a mistyped first row must not pass for the names.
    return max(above, key=lambda row: _fitness(row[1], used))


def _has_names(rows: list[Row], used: int) -> bool:
    return any(_fitness(cells, used)[:2] == (used, True) for _, cells in rows)


def _rows_with_values(rows: list[Row], used: int) -> int:
    return sum(_fitness(cells, used)[:2] == (used, False) for _, cells in rows)


def _fitness(cells: list[str], used: int) -> tuple[int, bool, bool]:
    filled = [cell.strip() for cell in cells if cell.strip()]
    # R leaves the column of row names unnamed.
    unnamed = not cells[0].strip() or (len(cells) == used - 1 and all(map(_NAME.fullmatch, filled)))
    return (
        min(len(filled) + unnamed, used),
        not any(map(is_number, filled)),
        all(map(_NAME.fullmatch, filled)) and (used == 1 or len(cells) > 1),
    )
