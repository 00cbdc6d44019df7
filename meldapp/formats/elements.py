"""The spelling of array elements: `mu`, `y[2,3]`, counted from 1."""

import re
from itertools import product

_INDEX = re.compile(r"\s*\d{1,18}\s*(?:,\s*\d{1,18}\s*)*\]", re.ASCII)


def element_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Of a whole array, in row-major order."""
    return [element_name(name, index) for index in product(*(range(1, size + 1) for size in shape))]


def split_element(text: str) -> tuple[str, tuple[int, ...]]:
    """The inverse of `element_name`. Text without a whole-number index, such as `r[north]`, is a name."""
    name, _, index = text.strip().partition("[")
    if not name or not _INDEX.fullmatch(index):
        return text.strip(), ()
    return name.rstrip(), tuple(int(part) for part in index[:-1].split(","))
