"""Bytes to named arrays. Nothing here touches the disk or executes what it reads."""

from meldapp.formats.data import read_data
from meldapp.formats.elements import element_name, split_element
from meldapp.formats.results import Data, Draws
from meldapp.formats.text import decode

__all__ = ["Data", "Draws", "decode", "element_name", "read_data", "split_element"]
