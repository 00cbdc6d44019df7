"""Results as JSON and named arrays, with no pickle.

The walk follows the fields of dataclasses and named tuples. Only classes that the annotations under `Run`
lead to can be built again, so a file never chooses what code runs.
"""

import dataclasses
import math
from collections.abc import Mapping
from functools import cache
from typing import Any, get_args, get_type_hints

import numpy as np

from meldapp.melding.result import Run


def encode(result: object) -> tuple[Any, dict[str, np.ndarray]]:
    """An object that occurs twice is written once, and named by its path the second time."""
    arrays: dict[str, np.ndarray] = {}
    seen: dict[int, str] = {}

    def walk(value: Any, path: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        if value is None or isinstance(value, str | int | float):
            return value
        if id(value) in seen:
            return {"same as": seen[id(value)]}
        if isinstance(value, np.ndarray):
            seen[id(value)], arrays[path] = path, value
            return {"array": path, "dtype": value.dtype.name, "shape": list(value.shape)}
        if (kind := type(value)) in _classes().values():
            seen[id(value)] = path
            fields = {name: walk(getattr(value, name), f"{path}.{name}") for name in _fields(kind)}
            return {"class": kind.__name__, "fields": fields}
        if isinstance(value, Mapping):
            pairs = enumerate(value.items())
            return {
                "dict": [[walk(key, f"{path}.key{k}"), walk(item, f"{path}.{k}")] for k, (key, item) in pairs]
            }
        if kind not in (tuple, list):
            raise TypeError(f"{path} is a {kind.__name__}, which cannot be saved")
        items = [walk(item, f"{path}.{k}") for k, item in enumerate(value)]
        return items if kind is tuple else {"list": items}

    return walk(result, "run"), arrays


def decode(document: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Fields that the file lacks take their defaults. Raises KeyError, TypeError or ValueError on damage."""
    seen: dict[str, Any] = {}

    def walk(node: Any, path: str) -> Any:
        match node:
            case list():
                return tuple(walk(item, f"{path}.{k}") for k, item in enumerate(node))
            case {"list": items}:
                return list(walk(items, path))
            case {"dict": pairs}:
                return {
                    walk(key, f"{path}.key{k}"): walk(item, f"{path}.{k}")
                    for k, (key, item) in enumerate(pairs)
                }
            case {"float": text}:
                return float(text)
            case {"same as": other}:
                return seen[other]
            case {"array": name, "dtype": dtype, "shape": shape}:
                seen[path] = np.asarray(arrays[name] if all(shape) else (), dtype).reshape(shape)
            case {"class": name, "fields": fields}:
                kind = _classes()[name]
                found = {f: walk(item, f"{path}.{f}") for f, item in fields.items()}
                seen[path] = kind(**{f: found[f] for f in _fields(kind) if f in found})
            case dict():
                raise ValueError(f"{path} is of no known kind")
            case _:
                return node
        return seen[path]

    return walk(document, "run")


def _fields(kind: Any) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind) if field.init]
    return list(getattr(kind, "_fields", ()))


@cache
def _classes() -> dict[str, Any]:
    found: dict[str, Any] = {}
    hints: list[Any] = [Run]
    while hints:
        hint = hints.pop()
        hints += get_args(hint)
        ours = isinstance(hint, type) and hint.__module__.startswith("meldapp.melding.")
        if ours and _fields(hint) and hint.__name__ not in found:
            found[hint.__name__] = hint
            hints += get_type_hints(hint).values()
    return found
