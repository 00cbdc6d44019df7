"""Chains from any reader, gathered into one array for each element."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meldapp.errors import MeldError
from meldapp.formats.results import Draws
from meldapp.formats.text.wording import listing, quote


@dataclass(frozen=True)
class Chain:
    file: str
    columns: dict[str, np.ndarray]
    """Vectors of one length."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


@dataclass(frozen=True)
class Chains:
    """What one file holds, or one set of CODA files."""

    chains: list[Chain]
    known: bool | None
    """Whether these are MCMC chains, or None for rows with no chain labels."""
    format: str
    notes: list[str]


def gather(parts: Sequence[Chains]) -> Draws:
    chains = [chain for part in parts for chain in part.chains]
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    first = chains[0]
    for chain in chains[1:]:
        if odd := sorted(first.columns.keys() ^ chain.columns.keys()):
            problem = (
                f"{quote(odd[0])} is in only one of this file and {first.file}. "
                "Give only chains from one run, with the same variables in each."
            )
            raise MeldError.at(chain.file, None, problem)
    shortest, longest = min(map(len, chains)), max(map(len, chains))
    if shortest < longest:
        notes.append(
            f"The chains have {shortest:,} to {longest:,} draws. Kept the first {shortest:,} of each."
        )
    columns = {name: np.array([chain.columns[name][:shortest] for chain in chains]) for name in first.columns}
    if unusable := [name for name, values in columns.items() if not np.isfinite(values).all()]:
        notes.append(f"There are missing or infinite draws of {listing(unusable)}.")
    if len(chains) > 1 and all((values[:1] == values[1:2]).all() for values in columns.values()):
        notes.append("The first two chains are identical, so R-hat says nothing. Check the files and seeds.")
    formats = " and ".join(dict.fromkeys(part.format for part in parts))
    return Draws(columns, all(part.known for part in parts), formats, tuple(notes))
