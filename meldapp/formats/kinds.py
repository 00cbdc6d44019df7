"""A best guess at what an uploaded file is."""

import re
from typing import Literal

import numpy as np

from meldapp.errors import MeldError
from meldapp.formats.archive import is_zip
from meldapp.formats.draws import coda
from meldapp.formats.draws.hdf5 import is_hdf5
from meldapp.formats.draws.stan import is_stan
from meldapp.formats.draws.table_draws import CHAIN, ITERATION
from meldapp.formats.json_data import is_json
from meldapp.formats.r.r_data import is_r
from meldapp.formats.r.rectangular import is_rectangular
from meldapp.formats.tables.delimited import read_delimited
from meldapp.formats.tables.table import Table
from meldapp.formats.tables.workbook import is_workbook
from meldapp.formats.text.decoding import HEAD, decode, is_model

Kind = Literal["model", "data", "draws", "study", "zip"]

_MANY_ROWS = 200


def identify(name: str, content: bytes) -> Kind:
    """Never fails: the reader for the guess says what is wrong with a file."""
    if is_zip(content):
        return "data" if is_workbook(content) or name.lower().endswith((".xlsx", ".ods")) else "zip"
    if is_hdf5(content) or name.lower().endswith(".nc"):
        return "draws"
    if name.lower().endswith(".toml"):
        return "study"
    try:
        text = decode(name, content[:HEAD])
        whole = len(content) <= HEAD
        return _text_kind(name, text if whole else text.rpartition("\n")[0], whole)
    except MeldError:
        return "data"


def _text_kind(name: str, text: str, whole: bool) -> Kind:
    if re.search(r"(?m)^ *+\[\[?submodels?[.\]]", text):
        return "study"
    if is_model(text):
        return "model"
    if is_stan(text) or coda.is_index(text) or coda.is_chain(text):
        return "draws"
    if is_json(text) or is_r(text) or is_rectangular(text):
        return "data"
    return "draws" if _holds_draws(read_delimited(name, text), whole) else "data"


def _holds_draws(table: Table, whole: bool) -> bool:
    headings = [column.name.lower() for column in table.columns]
    if any(heading in CHAIN + ITERATION or heading.endswith("__") for heading in headings):
        return True
    named = [column for column in table.columns if column.name]
    if (whole and len(table.lines) < _MANY_ROWS) or any(column.problem for column in named):
        return False
    real = sum((column.values > np.floor(column.values)).mean() > 0.9 for column in named)
    return real > 0.7 * len(named)
