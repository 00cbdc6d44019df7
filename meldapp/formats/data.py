"""Works out which kind of data file it has been given, and reads it."""

from typing import Literal

from meldapp.formats.delimited import read_delimited
from meldapp.formats.results import Data
from meldapp.formats.table_data import table_data
from meldapp.formats.text import decode


def read_data(name: str, content: bytes, *, order: Literal["auto", "row", "column"] = "auto") -> Data:
    return table_data(read_delimited(name, decode(name, content)))
