"""A table as data: each column is a vector, and columns headed Y[,1], Y[,2] are one array."""

import re
from collections import defaultdict

import numpy as np

from meldapp.errors import MeldError
from meldapp.formats.elements import split_element
from meldapp.formats.results import Data
from meldapp.formats.sizes import check_elements, check_shape
from meldapp.formats.tables.columns import Column
from meldapp.formats.tables.table import Table
from meldapp.formats.text.wording import listing, quote

Index = tuple[int | None, ...]
"""None marks the axis that runs down the rows."""

_SLICE = re.compile(r"([^\[]+)\[(\d{0,18}(?:,\d{0,18})*)\]", re.ASCII)
_SUMMARIES = {"total", "totals", "sum", "grand total", "mean", "average"}


def table_data(table: Table) -> Data:
    notes = list(table.notes)
    groups: dict[str, list[tuple[Index, Column]]] = defaultdict(list)
    for position, column in enumerate(table.columns, 1):
        if column.name:
            name, index = _split_slice(column.name, len(table.lines))
            groups[name].append((index, column))
        elif column.problem or not np.isnan(column.values).all():
            notes.append(f"Left out column {position}, which has no name.")
        if column.problem and (label := str(column.values[-1]).strip()).lower() in _SUMMARIES:
            problem = (
                f"the last row, {quote(label)}, looks like a summary. Remove it, or rename it if it is data."
            )
            raise MeldError.at(table.file, int(table.lines[-1]), problem)

    arrays, unread, size = {}, {}, 0
    for name, members in groups.items():
        if reason := _problem(table, name, members):
            unread[name] = reason
            continue
        indices = [index for index, _ in members]
        shape = [len(table.lines) if axis[0] is None else max(axis) for axis in zip(*indices, strict=True)]
        check_shape(table.file, table.header_line, shape)
        size += int(np.prod(shape))
        check_elements(table.file, table.header_line, size)
        arrays[name] = np.full(shape, np.nan)
        for index, column in members:
            place = tuple(slice(None) if at is None else at - 1 for at in index)
            arrays[name][place] = column.values if None in index else column.values[0]
        if len(table.lines) > 1 and split_element(heading := members[0][1].name)[1]:
            notes.append(f"Read {heading} as {heading.replace('[', '[,')}: the row is the first index.")
        if len(members) * len(table.lines) < arrays[name].size:
            notes.append(f"Some columns of {name} are absent, and are taken as missing.")
    if gaps := [name for name, values in arrays.items() if np.isnan(values).any()]:
        notes.append(f"There are missing values in {listing(gaps)}.")
    return Data(arrays, table.format, tuple(notes), unread)


def _split_slice(heading: str, rows: int) -> tuple[str, Index]:
    if match := _SLICE.fullmatch("".join(heading.split())):
        index = tuple(int(part) if part else None for part in match[2].split(","))
        if index.count(None) == 1:
            return match[1], index
        if None not in index:  # y[2] is an element, or with several rows a column of elements
            return match[1], index if rows == 1 else (None, *index)
    return heading, (None,)


def _problem(table: Table, name: str, members: list[tuple[Index, Column]]) -> str | None:
    indices = [index for index, _ in members]
    if len({tuple(at is None for at in index) for index in indices}) > 1:
        problem = f"the columns of {name} disagree on its dimensions. Head them {name}[,1], {name}[,2], …"
    elif len(set(indices)) < len(indices):
        problem = f"two columns of {quote(name)} have the same heading. Rename or remove one."
    elif any(0 in index for index in indices):
        problem = f"a column of {name} has the index 0. Count from 1."
    else:
        return next((column.problem for _, column in members if column.problem), None)
    return str(MeldError.at(table.file, table.header_line, problem))
