"""Works out which kind of draws it has been given, and reads them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from meldapp.errors import MeldError
from meldapp.formats.archive import is_zip
from meldapp.formats.draws import coda
from meldapp.formats.draws.chains import Chains, gather
from meldapp.formats.draws.hdf5 import is_hdf5
from meldapp.formats.draws.netcdf import read_netcdf
from meldapp.formats.draws.stan import is_stan, read_stan
from meldapp.formats.draws.table_draws import table_chains
from meldapp.formats.json_data import is_json
from meldapp.formats.r.r_data import is_r
from meldapp.formats.results import Draws
from meldapp.formats.sizes import check_elements
from meldapp.formats.tables.delimited import read_delimited
from meldapp.formats.tables.workbook import read_workbook
from meldapp.formats.text.decoding import decode, is_model


def read_draws(
    files: Sequence[tuple[str, bytes]], *, group: Literal["posterior", "prior"] = "posterior"
) -> Draws:
    """The chains of one run, in the order of the files' names. Only netCDF files have groups."""
    if not files:
        raise MeldError("No file of draws was given. Add CODA, CmdStan, CSV or ArviZ netCDF files.")
    files = sorted(files, key=lambda file: re.sub("[0-9]+", lambda digits: digits[0].zfill(20), file[0]))
    texts = {at: decode(name, content) for at, (name, content) in enumerate(files) if not _is_binary(content)}
    for at, text in texts.items():
        if not text or text.isspace():
            raise MeldError.at(files[at][0], None, "the file is empty. Save the draws again, or remove it.")
    if any(coda.is_index(text) or coda.is_chain(text) for text in texts.values()):
        named = [(name, texts.get(at) or decode(name, content)) for at, (name, content) in enumerate(files)]
        return gather([coda.read_coda(named)])

    parts, size = [], 0
    for at, (name, content) in enumerate(files):
        part = _from_text(name, texts.pop(at)) if at in texts else _from_binary(name, content, group)
        size += sum(len(chain) * len(chain.columns) for chain in part.chains)
        check_elements(name, None, size)
        parts.append(part)
    return gather([part if part.known is not None else _unlabelled(part, len(parts)) for part in parts])


def _is_binary(content: bytes) -> bool:
    return is_hdf5(content) or is_zip(content)


def _from_binary(name: str, content: bytes, group: str) -> Chains:
    if is_hdf5(content):
        return read_netcdf(name, content, group)
    tables, notes = read_workbook(name, content)
    if len(tables) > 1:
        raise MeldError.at(name, None, "several sheets hold tables. Keep only the sheet of draws.")
    tables[0].notes.extend(notes)
    return table_chains(tables[0])


def _from_text(name: str, text: str) -> Chains:
    if is_stan(text):
        return read_stan(name, text)
    if is_model(text) or is_json(text) or is_r(text):
        problem = "this is a model, R code or JSON. Give draws as CODA, CmdStan, CSV or ArviZ netCDF files."
        raise MeldError.at(name, None, problem)
    return table_chains(read_delimited(name, text))


def _unlabelled(part: Chains, files: int) -> Chains:
    if files > 1:
        return replace(part, known=True, notes=[*part.notes, "Took each file as one chain."])
    return replace(part, notes=[*part.notes, "There is no chain column, so R-hat is unknown."])
