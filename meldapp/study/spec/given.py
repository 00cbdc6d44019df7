"""The data that a submodel is given: its files, its values and the study's controls."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from meldapp.errors import MeldError
from meldapp.formats import read_data
from meldapp.study.spec.study import Entry, Study


@dataclass
class Given:
    """The data of one entry, from all its files."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    origin: dict[str, str] = field(default_factory=dict)
    unread: dict[str, str] = field(default_factory=dict)
    formats: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, study: Study, paths: Sequence[str], order: Any, values: Mapping[str, Any]) -> "Given":
        if order not in ("auto", "row", "column"):
            raise MeldError(f"The array order is '{order}'. Choose auto, row or column.")
        given = cls()
        given._add("study.toml", {name: np.asarray(value, dtype=float) for name, value in values.items()})
        for path in paths:
            data = read_data(*study.file(path), order=order)
            given._add(path, data.arrays)
            given.unread |= data.unread
            given.notes += data.notes
            given.formats[path] = data.format
        return given

    def used_by(self, names: Collection[str]) -> dict[str, np.ndarray]:
        if unreadable := set(names) & set(self.unread) - set(self.arrays):
            raise MeldError(self.unread[min(unreadable)])
        return {name: self.arrays[name] for name in sorted(set(names) & set(self.arrays))}

    def unused(self, study: Study, used: Collection[str]) -> list[str]:
        """Controls go to every submodel, so they do not count."""
        return sorted(set(self.arrays) - set(used) - {control.name for control in study.controls})

    def _add(self, place: str, arrays: Mapping[str, np.ndarray]) -> None:
        for name, array in arrays.items():
            if name in self.arrays and not np.array_equal(array, self.arrays[name], equal_nan=True):
                raise MeldError(
                    f"{place}: {name} is also in {self.origin[name]}, with other values. Remove one."
                )
            self.arrays[name], self.origin[name] = array, place


def given_to(study: Study, entry: Entry) -> Given:
    controls = {control.name: control.value for control in study.controls}
    return Given.read(study, entry.data, entry.array_order, {**entry.values, **controls})
