"""Bytes to named arrays. Nothing here touches the disk or executes what it reads."""

from meldapp.formats.archive import read_zip, write_zip
from meldapp.formats.data import read_data
from meldapp.formats.draws.netcdf import has_prior_group
from meldapp.formats.draws.reader import read_draws
from meldapp.formats.elements import element_name, split_element
from meldapp.formats.kinds import identify
from meldapp.formats.results import Data, Draws
from meldapp.formats.text.decoding import decode

__all__ = [
    "Data",
    "Draws",
    "decode",
    "element_name",
    "has_prior_group",
    "identify",
    "read_data",
    "read_draws",
    "read_zip",
    "split_element",
    "write_zip",
]
