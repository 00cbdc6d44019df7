"""Rows of cells, from text or a spreadsheet, as named columns of numbers."""

from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from meldapp.errors import MeldError
from meldapp.formats.sizes import check_elements, check_names
from meldapp.formats.tables.columns import Column, read_columns
from meldapp.formats.tables.header import Row, find_header, usual_width
from meldapp.formats.text.cells import Decimal, decimal_mark, is_value
from meldapp.formats.text.wording import counted, on_lines, quote

Shortcut = Callable[[int, int, Decimal], tuple[np.ndarray, np.ndarray] | None]
"""From the header's line, the width and the decimal mark to each row's line and values, if that is easy."""


@dataclass(frozen=True)
class Table:
    file: str
    format: str
    header_line: int
    columns: list[Column]
    lines: np.ndarray
    """The line that each row came from."""
    notes: list[str]


def first_rows(rows: Iterator[Row]) -> Iterator[Row]:
    """Enough rows to judge the layout by."""
    filled = size = 0
    for count, row in enumerate(rows):
        yield row
        filled += any(row[1])
        size += len(row[1])
        if filled >= 100 or (filled >= 8 and size > 5_000) or size > 300_000 or count > 10_000:
            return


def read_table(
    name: str,
    rows: Iterator[Row],
    format: str,
    *,
    decimal: Decimal = ".",
    quoted_row_names: bool = False,
    shortcut: Shortcut | None = None,
) -> Table:
    head = list(first_rows(rows))
    header_line, names = find_header(name, head)
    names = [cell.strip() for cell in names]
    below = [row for row in head if row[0] > header_line]
    notes = []
    if titles := [line for line, cells in head if line < header_line and any(map(str.strip, cells))]:
        notes.append(f"Skipped {on_lines(titles)} as a title, and took the names from line {header_line}.")

    one_short = usual_width(below) == len(names) + 1 and any(
        cells[-1].strip() for _, cells in below if len(cells) == len(names) + 1
    )
    if one_short:
        names = ["", *names]
    check_names(name, header_line, len(names))

    sample = [cell for _, cells in below for cell in cells]
    marked = any("," in cell and is_value(cell) for cell in sample)
    decimal = decimal_mark(sample, decimal if marked else ".")
    if decimal == ",":
        notes.append("Read commas in numbers as decimal marks: 1,250 is one and a quarter.")
    elif "semicolons" in format and decimal_mark(sample, ",") == "," and any("." in cell for cell in sample):
        notes.append("Read points in numbers as decimal marks: 1.250 is one and a quarter.")
    if plain := shortcut and shortcut(header_line, len(names), decimal):
        lines = plain[0]
        columns = [Column(title, values) for title, values in zip(names, plain[1].T, strict=True)]
    else:
        lines, columns = read_columns(name, names, _body(name, chain(below, rows), names, notes), decimal)
    if not lines.size:
        problem = "there are no rows of values below the names. Add them, or check the choice of file."
        raise MeldError.at(name, header_line, problem)
    if one_short and not (quoted_row_names or _are_row_names(columns[0])):
        raise _wrong_width(name, int(lines[0]), len(names), len(names) - 1)
    if len(names) == 1 and format == "TSV":
        format = "CSV"
    return Table(name, format, header_line, columns, lines, notes)


def _body(name: str, rows: Iterator[Row], names: list[str], notes: list[str]) -> Iterator[Row]:
    """The rows of values, each as wide as the names."""
    width = len(names)
    named = max((at + 1 for at, title in enumerate(names) if title), default=0)
    count, last, empty = 0, 0, array("q")
    footer: list[Row] = []
    for line, cells in rows:
        if not any(map(str.strip, cells)):
            empty.append(line)
            continue
        after_gap = bool(footer or (empty and empty[-1] > last))
        if width > 1 and count and _is_remark(cells, width, after_gap=after_gap):
            footer.append((line, cells))
            continue
        if footer:
            problem = f"{quote(footer[0][1][0])} stands alone among the rows. Remove it, or start it with #."
            raise MeldError.at(name, footer[0][0], problem)
        if len(cells) != width:
            if len(cells) < named or any(map(str.strip, cells[width:])):
                raise _wrong_width(name, line, len(cells), width)
            cells = cells[:width] + [""] * (width - len(cells))
        count, last = count + 1, line
        check_elements(name, line, count * width)
        yield line, cells
    if gaps := [line for line in empty if line < last]:
        notes.append(f"Skipped empty {on_lines(gaps)}. Write NA in a row that stands for missing values.")
    if footer:
        notes.append(f"Skipped {on_lines([line for line, _ in footer])} as a footnote.")


def _is_remark(cells: list[str], width: int, *, after_gap: bool) -> bool:
    alone = not any(map(str.strip, cells[1:])) and cells[0].strip()[:1] not in "0123456789-+."
    return alone and not is_value(cells[0]) and (after_gap or len(cells) < width)


def _wrong_width(name: str, line: int, found: int, expected: int) -> MeldError:
    problem = (
        f"this row has {counted(found, 'cell')}, but the table has {counted(expected, 'column')}. "
        "Give every column a name and every row a value or NA in each, "
        "and put quotation marks round any cell that holds the separator."
    )
    return MeldError.at(name, line, problem)


def _are_row_names(column: Column) -> bool:
    """R's write.table leaves out their name. Anything else is a name that someone forgot."""
    if column.problem:
        return len(set(column.values)) == len(column.values)
    return np.array_equal(column.values, np.arange(1, len(column.values) + 1))
