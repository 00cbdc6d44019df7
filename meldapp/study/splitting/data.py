"""A part's arrays as files that the readers read back exactly."""

import json
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from meldapp.errors import MeldError
from meldapp.formats import read_data

MOST_COLUMNS = 200


def data_files(arrays: Mapping[str, np.ndarray]) -> tuple[dict[str, bytes], dict[str, Any]]:
    """Files by extension, and single numbers for the study file. The tallest arrays form a table."""
    values = {name: _listed(a) for name, a in arrays.items() if not a.ndim and np.isfinite(a)}
    narrow = {n: a for n, a in arrays.items() if a.ndim and len(a) > 1 and a[0].size <= MOST_COLUMNS}
    cells: Counter[int] = Counter()
    for array in narrow.values():
        cells[len(array)] += array.size
    table = {name: a for name, a in narrow.items() if len(a) == cells.most_common(1)[0][0]}
    files = {"csv": content} if table and (content := _table(table)) else {}
    if rest := [name for name in arrays if name not in values and not (files and name in table)]:
        lines = (f"  {json.dumps(name)}: {json.dumps(_listed(arrays[name]))}" for name in rest)
        files["json"] = ("{\n" + ",\n".join(lines) + "\n}\n").encode()
    return files, values


def _table(arrays: Mapping[str, np.ndarray]) -> bytes | None:
    """None where the table's reader, which forgives much, would not return the very same arrays."""
    columns = {}
    for name, array in arrays.items():
        for index in np.ndindex(array.shape[1:]):
            column = array[:, *index]
            heading = f"{name}[,{','.join(str(i + 1) for i in index)}]" if index else name
            columns[heading] = pd.array(column, dtype="Int64") if _is_whole(column) else column
    content = pd.DataFrame(columns).to_csv(index=False, na_rep="NA", lineterminator="\n").encode()
    try:
        read = read_data("part.csv", content).arrays
    except MeldError:
        return None
    same = all(name in read and np.array_equal(read[name], a, equal_nan=True) for name, a in arrays.items())
    return content if same else None


def _listed(array: np.ndarray) -> Any:
    cells = np.nan_to_num(array).astype(int).astype(object) if _is_whole(array) else array.astype(object)
    for special, spelt in ((np.isnan, None), (np.isposinf, "Inf"), (np.isneginf, "-Inf")):
        cells = np.where(special(array), spelt, cells) if special(array).any() else cells  # type: ignore[arg-type]
    return np.asarray(cells).tolist()


def _is_whole(array: np.ndarray) -> bool:
    return bool((np.isnan(array) | (array == np.rint(array)) & (abs(array) < 2**53)).all())
