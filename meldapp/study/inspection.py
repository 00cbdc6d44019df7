"""What files were read as, element by element."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from meldapp.errors import MeldError
from meldapp.formats import Draws, element_name, identify, read_draws
from meldapp.formats.text.wording import counted
from meldapp.study.spec.given import Given
from meldapp.study.spec.study import Study


def inspect_files(files: Sequence[tuple[str, bytes]], order: str = "auto") -> tuple[pd.DataFrame, list[str]]:
    """All files of draws count as one set. `count` is the number of values that are not missing."""
    kinds = {name: identify(name, content) for name, content in files}
    for name, kind in kinds.items():
        if kind not in ("data", "draws"):
            command = "fit" if kind == "model" else "run"
            raise MeldError(f"{name} is a {kind}, not data or draws. Use 'meldapp {command}'.")
    tables, notes = [], []
    for name in (name for name, kind in kinds.items() if kind == "data"):
        given = Given.read(Study(files=dict(files)), [name], order, {})
        tables.append(data_table(given.arrays))
        notes += [f"{name}: read as {given.formats[name]}.", *given.notes, *given.unread.values()]
    if chains := [file for file in files if kinds[file[0]] == "draws"]:
        draws = read_draws(chains)
        tables.append(summary_table(draws.columns))
        notes += [f"Read as {describe_draws(draws)}.", *draws.notes]
    return pd.concat(tables, ignore_index=True), notes


def describe_draws(draws: Draws) -> str:
    chains, length = next(iter(draws.columns.values())).shape
    if draws.chains_known:
        return f"{draws.format}, {counted(chains, 'chain')} of {length:,} draws"
    return f"{draws.format}, {chains * length:,} draws"


def data_table(arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    names = [
        element_name(name, tuple(i + 1 for i in at))
        for name, a in arrays.items()
        for at in np.ndindex(a.shape)
    ]
    values = np.concatenate([np.zeros(0), *(array.ravel() for array in arrays.values())])
    return pd.DataFrame({"name": names, "count": 1 * ~np.isnan(values), "mean": values, "sd": np.nan})


def summary_table(arrays: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """A row for each whole array."""
    with warnings.catch_warnings(action="ignore"):
        rows = [
            (name, (~np.isnan(a)).sum(), np.nanmean(a), np.nanstd(a, ddof=1)) for name, a in arrays.items()
        ]
    return pd.DataFrame(rows, columns=["name", "count", "mean", "sd"])
