"""A table as draws: a row for each draw, and a column for each element."""

import re

import numpy as np

from meldapp.errors import MeldError
from meldapp.formats.draws.chains import Chain, Chains
from meldapp.formats.elements import element_name, split_element
from meldapp.formats.tables.columns import Column
from meldapp.formats.tables.table import Table
from meldapp.formats.text.cells import is_number
from meldapp.formats.text.wording import listing, quote

CHAIN = (".chain", "chain", "chain__", "chain_id")
ITERATION = (".iteration", "iteration", "iter", "iter__", ".draw", "draw", "draw__")
_ROW_NAMES = re.compile(r"X|\.\.\.1|Unnamed: 0|index")
_MOST_CHAINS = 10_000
# make.names turns beta[1,2] into beta.1.2. and Stan writes beta.1.2, which in R is an ordinary name.
_R_INDEX = re.compile(r"(.*?[^.])((?:\.{1,2}[0-9]{1,9}){1,12})\.")
_STAN_INDEX = re.compile(r"([^.]+)((?:\.[0-9]{1,9})+)")


def table_chains(table: Table) -> Chains:
    notes = list(table.notes)
    label, iteration = _label(table, CHAIN), _label(table, ITERATION)
    columns = draw_columns(table, notes)
    if label is None:
        return Chains([Chain(table.file, columns)], None, table.format, notes)
    chains = [
        Chain(table.file, {name: values[rows] for name, values in columns.items()})
        for rows in _rows_by_chain(table, label, iteration)
    ]
    return Chains(chains, True, table.format, notes)


def draw_columns(table: Table, notes: list[str], *, stan: bool = False) -> dict[str, np.ndarray]:
    """Each element's draws, without labels and sampler columns."""
    stan = stan or any(column.name == "lp__" for column in table.columns)
    columns, words = {}, []
    for position, column in enumerate(table.columns):
        if column.name == ".log_weight":
            problem = "the draws are weighted (.log_weight). Resample them first, with resample_draws() in R."
            raise MeldError.at(table.file, table.header_line, problem)
        if column.name.endswith("__") or _is_label(column) or (position == 0 and _is_row_names(column)):
            continue
        if not column.name:
            if column.problem or not np.isnan(column.values).all():
                notes.append(f"Left out column {position + 1}, which has no name.")
        elif not column.problem:
            if (name := _element(column.name, stan)) in columns:
                problem = f"two columns are named {quote(name)}. Rename or remove one."
                raise MeldError.at(table.file, table.header_line, problem)
            columns[name] = column.values
        elif column.name.lower().lstrip(".") in ("parameter", "variable"):
            problem = "the draws are in long form. Give each variable a column, and each draw a row."
            raise MeldError.at(table.file, table.header_line, problem)
        elif any(is_number(str(cell).strip().rstrip("%")) for cell in column.values):
            raise MeldError(column.problem)
        else:
            words.append(column)
    if not columns:
        problem = "there are only labels and sampler columns. Add a column of draws for each variable."
        raise MeldError(words[0].problem) if words else MeldError.at(table.file, table.header_line, problem)
    if words:
        notes.append(f"Left out the text in {listing([column.name for column in words])}.")
    return _counted_from_one(columns, notes)


def _is_label(column: Column) -> bool:
    """A parameter may be called `draw`, but then its values are not whole numbers."""
    if column.name.lower() not in CHAIN + ITERATION:
        return False
    return bool(column.problem) or not (column.values > np.floor(column.values)).any()


def _label(table: Table, names: tuple[str, ...]) -> Column | None:
    labels = {column.name.lower(): column for column in table.columns if _is_label(column)}
    return next((labels[name] for name in names if name in labels), None)


def _is_row_names(column: Column) -> bool:
    if not column.name:
        return True
    counted = not column.problem and np.array_equal(column.values[1:], column.values[:-1] + 1)
    return counted and bool(_ROW_NAMES.fullmatch(column.name))


def _element(heading: str, stan: bool) -> str:
    if match := _R_INDEX.fullmatch(heading) or (stan and _STAN_INDEX.fullmatch(heading)):
        return element_name(match[1], tuple(int(part) for part in match[2].split(".") if part))
    return element_name(*split_element(heading))


def _counted_from_one(columns: dict[str, np.ndarray], notes: list[str]) -> dict[str, np.ndarray]:
    """Python writes theta[0] for what BUGS calls theta[1]."""
    elements = [split_element(name) for name in columns]
    shifted = {name for name, index in elements if 0 in index}
    if shifted:
        notes.append(f"Added 1 to the indices of {listing(sorted(shifted))}, which start at 0 in the file.")
    return {
        element_name(name, tuple(at + (name in shifted) for at in index)): values
        for (name, index), values in zip(elements, columns.values(), strict=True)
    }


def _rows_by_chain(table: Table, label: Column, iteration: Column | None) -> list[np.ndarray]:
    missing = np.isin(label.values, ["", "NA", "nan"]) if label.problem else np.isnan(label.values)
    if missing.any():
        problem = f"the {label.name} of this draw is missing. Fill it in."
        raise MeldError.at(table.file, int(table.lines[missing.argmax()]), problem)
    names, chain = np.unique(label.values, return_inverse=True)
    if len(names) > _MOST_CHAINS:
        problem = (
            f"the column {label.name} names over {_MOST_CHAINS:,} chains. Rename it if it is a variable."
        )
        raise MeldError.at(table.file, table.header_line, problem)
    if iteration and iteration.problem:
        raise MeldError(iteration.problem)
    when = iteration.values if iteration else table.lines
    rows = np.lexsort((when, chain))
    same_chain = np.diff(chain[rows]) == 0
    if (repeated := same_chain & (when[rows][1:] == when[rows][:-1])).any():
        problem = (
            "this chain and iteration appear twice. Give each draw one row, and each chain its own label."
        )
        raise MeldError.at(table.file, int(table.lines[rows[repeated.argmax() + 1]]), problem)
    return np.split(rows, np.flatnonzero(~same_chain) + 1)
