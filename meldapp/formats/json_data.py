"""Stan-style JSON as data: one object, whose arrays are nested lists with the first index outermost."""

import json
import math
import re
from collections import Counter
from typing import Any

import numpy as np

from meldapp.errors import MeldError
from meldapp.formats.results import Data
from meldapp.formats.sizes import check_depth, check_elements, check_names, check_shape
from meldapp.formats.text.cells import is_number, is_value, to_number
from meldapp.formats.text.decoding import line_at
from meldapp.formats.text.wording import quote

_EXAMPLE = '{"N": 3, "y": [1, null, 3]}'
_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?')
_LIST_COST = 4  # in array elements


class _NotNumbers(Exception):
    """A cause and a mend, worded to follow the variable's name."""


def is_json(text: str) -> bool:
    """Even below a comment or a Markdown fence, so that the error is about JSON."""
    return bool(re.match(r'(?:\s*+(?://|/\*|#|```).*+)*+\s*+(?:\{|\[\s*+[\[{"\d\]-])', text))


def json_data(name: str, text: str) -> Data:
    arrays = {}
    unread: dict[str, str] = {}
    for key, value in _load(name, text).items():
        try:
            arrays[key] = _array(name, value)
        except _NotNumbers as error:
            # Finding the line means a search of the file, which is too slow to do thousands of times.
            line = _line_of(text, key) if len(unread) < 100 else None
            unread[key] = str(MeldError.at(name, line, f"{quote(key)} {error}"))
    return Data(arrays, "JSON", (), unread)


def _load(name: str, text: str) -> dict[str, Any]:
    check_elements(name, None, text.count(",") + _LIST_COST * (text.count("[") + text.count("{")))
    check_names(name, None, text.count('":'))
    marks = np.frombuffer(re.sub(r"[^][{}]+", "", _STRING.sub("", text)).encode(), dtype=np.uint8)
    steps = np.where(np.isin(marks, list(b"[{")), np.int8(1), np.int8(-1))
    check_depth(name, None, int(steps.cumsum(dtype=np.int32).max(initial=0)))

    def distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise MeldError.at(name, _line_of(text, key), f"{quote(key)} is given twice. Keep one.")
        return dict(pairs)

    try:
        document = json.loads(text, parse_int=float, object_pairs_hook=distinct)
    except json.JSONDecodeError as error:
        problem = (
            f"this is not valid JSON at character {error.colno} ({error.msg.removesuffix(' at').lower()}). "
            f"Write it like {_EXAMPLE}, with no comments, ``` lines or commas before closing brackets."
        )
        raise MeldError.at(name, error.lineno, problem) from None
    if not isinstance(document, dict):
        raise MeldError.at(name, None, f"the JSON is a list, with no names. Write one object: {_EXAMPLE}.")
    return document


def _line_of(text: str, key: str) -> int | None:
    position = text.find(f'"{key}"')
    return line_at(text, position) if position >= 0 else None


def _array(file: str, value: Any) -> np.ndarray:
    shape, level = [], [value]
    while any(isinstance(item, list) for item in level):
        if len({len(item) if isinstance(item, list) else None for item in level}) > 1:
            raise _NotNumbers("has rows of different lengths. Fill out the short ones with null.")
        shape.append(len(level[0]))
        level = [item for row in level for item in row]
    check_shape(file, None, shape)
    return np.fromiter(map(_number, level), float, len(level)).reshape(shape)


def _number(item: Any) -> float:
    if item is None:
        return math.nan
    if isinstance(item, dict):
        raise _NotNumbers("holds an object. Give each array a name of its own at the top level.")
    if not isinstance(item, str):
        return item
    # Stan and jsonlite write "NaN", "Inf" and "NA" as strings.
    number = to_number(item) if is_value(item) else None
    if number is None:
        mend = "with a decimal point" if is_number(item) else "or null for a missing value"
        raise _NotNumbers(f"holds the text {quote(item)}. Write a number, {mend}.")
    return number
