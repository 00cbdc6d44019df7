"""Rows of cells turned into columns of numbers, keeping the text of any column that has some."""

import math
import sys
from array import array
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from meldapp.errors import MeldError
from meldapp.formats.tables.header import Row
from meldapp.formats.text.cells import Decimal, to_number, why_not_number
from meldapp.formats.text.wording import quote

_JOIN = "\x1f"  # decode() and XML both exclude it from cells
_SWAP_MARKS = str.maketrans(",.", ".,")


@dataclass(frozen=True)
class Column:
    name: str
    values: np.ndarray
    """Floats, or the cells' text if there is a problem."""
    problem: str | None = None


def read_columns(
    file: str, names: list[str], rows: Iterable[Row], decimal: Decimal
) -> tuple[np.ndarray, list[Column]]:
    """The line of each row, and the columns."""
    lines, values = array("q"), array("d")
    texts: dict[int, list[str]] = {}
    problems = {}
    for line, cells in rows:
        for at, text in texts.items():
            text.append(sys.intern(cells[at].strip()))
            cells[at] = "nan"
        numbers = _plain(cells, decimal)
        if numbers is None:
            numbers = []
            for at, cell in enumerate(cells):
                number = to_number(cell, decimal)
                if number is None:
                    texts[at] = [*map(str, values[at :: len(names)]), cell.strip()]
                    problem = f"in column {quote(names[at])}, {quote(cell)} {why_not_number(cell)}"
                    problems[at] = str(MeldError.at(file, line, problem))
                numbers.append(math.nan if number is None else number)
        lines.append(line)
        values.extend(numbers)
    grid = np.frombuffer(values).reshape(-1, len(names))
    columns = [Column(name, grid[:, at]) for at, name in enumerate(names)]
    for at, text in texts.items():
        columns[at] = Column(names[at], np.array(text, dtype=object), problems[at])
    return np.array(lines), columns


def _plain(cells: list[str], decimal: Decimal) -> list[float] | None:
    """Most rows need nothing but float(), which is ten times quicker than to_number()."""
    row = _JOIN.join(cells)
    if "_" in row or not row.isascii():  # float() would read 1_2 as 12
        return None
    if decimal == ",":
        cells = row.translate(_SWAP_MARKS).split(_JOIN)
    try:
        return [float(cell) if cell and cell != "NA" else math.nan for cell in cells]
    except ValueError:
        return None
