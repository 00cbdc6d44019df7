"""R dumps, R's dput and WinBUGS lists as data."""

import re
from collections.abc import Iterator

import numpy as np

from meldapp.errors import MeldError
from meldapp.formats.r.parser import Parser
from meldapp.formats.r.tokens import Tokens
from meldapp.formats.r.values import Context, Items, Order, Value
from meldapp.formats.results import Data
from meldapp.formats.sizes import check_names
from meldapp.formats.text.decoding import HEAD, line_at, uncommented
from meldapp.formats.text.wording import listing, quote

_NAME = r"""["'`“]?(?:[^\W\d]|\.)[\w.]*+["'`”]?"""
_SURELY_R = re.compile(
    rf"(?m)^[^\S\n]*+(?:(?:list|structure|data\.frame)\s*+\(|{_NAME}\s*+(?:<-|=\s*+(?:c\s*+|[\w.]++)\())"
)
_SETTING = re.compile(rf"\s*+{_NAME}\s*+=")
_TITLES = re.compile(r"(?:[^\S\n]*+(?:#.*+|[^\W\d](?:(?!<-)[^=\n])*+)?\n)*+")
_STATEMENT = re.compile(rf"(?m)^[^\S\n]*+(?:[\w.]++\(|list\s*+\(|{_NAME}\s*+(?:<-|=))")
_FILLS = {"row": "row by row (last index fastest)", "column": "column by column (first index fastest)"}


def is_r(text: str) -> bool:
    head = uncommented(text[:HEAD])
    lines = [line for line in head.split("\n") if line.strip()]
    # A title such as "N = 30" may stand above a table.
    return bool(_SURELY_R.search(head) or (lines and all(map(_SETTING.match, lines))))


def r_data(name: str, text: str, order: Order) -> Data:
    notes = []
    start = _after_titles(text)
    if uncommented(text[:start]).strip():
        notes.append(f"Skipped the text above line {line_at(text, start)} as a title.")
    context = Context(name, order)
    values: dict[str, tuple[int, Value]] = {}
    replaced, listed = [], False
    for line, target, value in Parser(Tokens(name, text, start), context).statements():
        listed = listed or target is None
        for variable, item in _named(name, line, target, value):
            if variable in values:
                if isinstance(value, Items):
                    problem = f"{quote(variable)} is given twice. Keep one, and leave out any initial values."
                    raise MeldError.at(name, line, problem)
                replaced.append(variable)
            values[variable] = (line, item)
            check_names(name, line, len(values))

    arrays, unread = {}, {}
    for variable, (line, value) in values.items():
        if isinstance(value, np.ndarray):
            arrays[variable] = np.array(value, order="C")
        else:
            problem = f"{quote(variable)} holds text, a factor or a list. Give it as numbers."
            unread[variable] = str(MeldError.at(name, line, problem))
    if replaced:
        notes.append(f"Used the last of several values given to {listing(list(dict.fromkeys(replaced)))}.")
    notes.extend(_order_notes(context, any(array.ndim > 1 for array in arrays.values())))
    from_r = "column" in context.orders and order == "auto"
    format = "R dump" if not listed else "R dput" if from_r else "WinBUGS list"
    return Data(arrays, format, tuple(notes), unread)


def _after_titles(text: str) -> int:
    """WinBUGS users head a list with a word such as "Data"."""
    titles, first = _TITLES.match(text), _STATEMENT.search(text)
    return first.start() if titles and first and first.start() <= titles.end() else 0


def _named(file: str, line: int, target: str | None, value: Value) -> Iterator[tuple[str, Value]]:
    if isinstance(value, Items) and all(label for label, _ in value.items):
        yield from ((str(label), item) for label, item in value.items)
    elif target:
        yield target, value
    else:
        raise MeldError.at(file, line, "a value has no name. Write y <- c(…), or list(y = c(…)).")


def _order_notes(context: Context, has_matrices: bool) -> Iterator[str]:
    for order in sorted(context.orders):
        if context.order == "auto":
            source, other = ("WinBUGS", "column") if order == "row" else ("R", "row")
            yield (
                f"Assumed {order}-major order, as {source} writes: arrays are filled {_FILLS[order]}. "
                f'To override this, set array_order = "{other}" in the study.'
            )
        else:
            yield f'Filled arrays {_FILLS[order]}, because the study sets array_order = "{order}".'
    if context.order == "row" and has_matrices and not context.orders:
        yield 'array_order = "row" does not apply to this file, whose R code fixes the order of its arrays.'
