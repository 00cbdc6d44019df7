"""Works out which kind of data file it has been given, and reads it."""

from collections.abc import Iterable

import numpy as np

from meldapp.errors import MeldError
from meldapp.formats.archive import is_zip
from meldapp.formats.json_data import is_json, json_data
from meldapp.formats.r.r_data import is_r, r_data
from meldapp.formats.r.rectangular import is_rectangular, rectangular_parts
from meldapp.formats.r.values import Order
from meldapp.formats.results import Data
from meldapp.formats.sizes import check_elements, check_names
from meldapp.formats.tables.delimited import read_delimited
from meldapp.formats.tables.table_data import table_data
from meldapp.formats.tables.workbook import read_workbook
from meldapp.formats.text.decoding import decode, is_model
from meldapp.formats.text.wording import quote


def read_data(name: str, content: bytes, *, order: Order = "auto") -> Data:
    """`order` settles how `structure(…)` fills an array where WinBUGS and R would disagree."""
    if is_zip(content):
        tables, notes = read_workbook(name, content)
        return _joined(name, map(table_data, tables), notes)
    text = decode(name, content)
    if is_json(text):
        return json_data(name, text)
    if is_model(text):
        raise MeldError.at(name, None, "this is a BUGS model, not data. Put the data in a file of their own.")
    if is_rectangular(text):
        return _joined(name, rectangular_parts(name, text, order), [])
    if is_r(text):
        return r_data(name, text, order)
    return table_data(read_delimited(name, text))


def _joined(file: str, parts: Iterable[Data], notes: list[str]) -> Data:
    """The sheets of a workbook, or the tables and lists of a BUGS data file, as one."""
    arrays: dict[str, np.ndarray] = {}
    unread, formats, size = {}, [], 0
    for part in parts:
        for name in [*part.arrays, *part.unread]:
            if name in arrays or name in unread:
                problem = f"{quote(name)} is in more than one table, list or sheet. Rename or remove one."
                unread[name] = str(MeldError.at(file, None, problem))
                arrays.pop(name, None)
            elif name in part.unread:
                unread[name] = part.unread[name]
            else:
                arrays[name] = part.arrays[name]
                size += arrays[name].size
        check_elements(file, None, size)
        check_names(file, None, len(arrays) + len(unread))
        formats.append(part.format)
        notes += part.notes
    return Data(arrays, " and ".join(dict.fromkeys(formats)), tuple(notes), unread)
