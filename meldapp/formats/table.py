"""Rows of cells, from text or a spreadsheet, as named columns of numbers."""

import csv
import io
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from meldapp.errors import MeldError
from meldapp.formats.cells import MISSING, Decimal, decimal_mark, is_value, to_number, why_not_number
from meldapp.formats.header import Row, find_header, usual_width
from meldapp.formats.sizes import check_elements, check_names
from meldapp.formats.wording import on_lines, quote

_JOIN = "\x1f"  # decode() and XML both exclude it from cells


@dataclass(frozen=True)
class Column:
    name: str
    values: np.ndarray
    """Floats, or the cells' text if there is a problem."""
    problem: str | None = None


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
    name: str, rows: Iterator[Row], format: str, *, decimal: Decimal = ".", quoted_row_names: bool = False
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
    lines, body = _gather(name, chain(below, rows), names, notes)
    if not body:
        problem = (
            "there are no rows of values below the names. Add them, or check that this is the right file."
        )
        raise MeldError.at(name, header_line, problem)

    sample = [cell for _, cells in below for cell in cells]
    marked = any("," in cell and is_value(cell) for cell in sample)
    decimal = decimal_mark(sample, decimal if marked else ".")
    if decimal == ",":
        notes.append("Read commas in numbers as decimal marks: 1,250 is one and a quarter.")
    elif "semicolons" in format and decimal_mark(sample, ",") == "," and any("." in cell for cell in sample):
        notes.append("Read points in numbers as decimal marks: 1.250 is one and a quarter.")
    parsed = _parse(body, len(names), decimal)
    columns = [
        _column(name, title, cells, lines, decimal) for title, cells in zip(names, parsed, strict=True)
    ]
    if one_short and not (quoted_row_names or _are_row_names(columns[0])):
        raise _wrong_width(name, lines[0], len(names), len(names) - 1)
    if len(names) == 1 and format == "TSV":
        format = "CSV"
    return Table(name, format, header_line, columns, np.array(lines), notes)


def _gather(
    name: str, rows: Iterator[Row], names: list[str], notes: list[str]
) -> tuple[Sequence[int], list[str]]:
    """The rows of values, each checked for width and joined into one string."""
    width = len(names)
    named = max((at + 1 for at, title in enumerate(names) if title), default=0)
    check_names(name, None, width)
    lines, empty = array("q"), array("q")
    body: list[str] = []
    footer: list[Row] = []
    for line, cells in rows:
        if not any(map(str.strip, cells)):
            empty.append(line)
            continue
        if (
            width > 1
            and body
            and _is_remark(cells, width, after_gap=bool(footer or (empty and empty[-1] > lines[-1])))
        ):
            footer.append((line, cells))
            continue
        if footer:
            problem = f"{quote(footer[0][1][0])} stands alone among the rows. Remove it, or start it with #."
            raise MeldError.at(name, footer[0][0], problem)
        if len(cells) != width:
            if len(cells) < named or any(map(str.strip, cells[width:])):
                raise _wrong_width(name, line, len(cells), width)
            cells = cells[:width] + [""] * (width - len(cells))
        check_elements(name, line, (len(body) + 1) * width)
        lines.append(line)
        body.append(_JOIN.join(cells))
    if lines and (gaps := [line for line in empty if line < lines[-1]]):
        notes.append(f"Skipped empty {on_lines(gaps)}. Write NA in a row that stands for missing values.")
    if footer:
        notes.append(f"Skipped {on_lines([line for line, _ in footer])} as a footnote.")
    return lines, body


def _is_remark(cells: list[str], width: int, *, after_gap: bool) -> bool:
    alone = not any(map(str.strip, cells[1:])) and cells[0].strip()[:1] not in "0123456789-+."
    return alone and not is_value(cells[0]) and (after_gap or len(cells) < width)


def _wrong_width(name: str, line: int, found: int, expected: int) -> MeldError:
    problem = (
        f"this row has {found} cell{'s' * (found != 1)}, but the table has {expected} "
        f"column{'s' * (expected != 1)}. Give every column a name and every row a value or NA in each, "
        "and put quotation marks round any cell that holds the separator."
    )
    return MeldError.at(name, line, problem)


def _parse(body: list[str], width: int, decimal: Decimal) -> Iterator[np.ndarray]:
    import pandas as pd

    frame: Any = pd.read_csv(
        io.BytesIO("\n".join(body).encode()),
        sep=_JOIN,
        header=None,
        names=range(width),
        decimal=decimal,
        quoting=csv.QUOTE_NONE,
        na_values=MISSING,
        keep_default_na=False,
        skip_blank_lines=False,
        float_precision="round_trip",
        low_memory=False,
    )
    return (column.to_numpy() for _, column in frame.items())


def _column(file: str, name: str, cells: np.ndarray, lines: Sequence[int], decimal: Decimal) -> Column:
    if cells.dtype.kind in "biuf":
        return Column(name, cells.astype(float))
    values = np.empty(len(cells))
    for row, cell in enumerate(map(str, cells)):
        value = to_number(cell, decimal)
        if value is None:
            problem = f"in column {quote(name)}, {quote(cell)} {why_not_number(cell)}"
            return Column(name, cells, str(MeldError.at(file, lines[row], problem)))
        values[row] = value
    return Column(name, values)


def _are_row_names(column: Column) -> bool:
    """R's write.table leaves out their name. Anything else is a name that someone forgot."""
    if column.problem:
        return len(set(column.values)) == len(column.values)
    return np.array_equal(column.values, np.arange(1, len(column.values) + 1))
