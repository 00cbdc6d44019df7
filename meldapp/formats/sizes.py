"""The limits, as checks that run before the memory is spent."""

import math
from collections.abc import Sequence

from meldapp import limits
from meldapp.errors import MeldError

AXES = 32  # the most that every NumPy function handles
NAMES = 100_000  # a column or variable costs as much as hundreds of numbers


def check_file(name: str, content: bytes) -> None:
    if len(content) > limits.FILE_BYTES:
        problem = f"the file is over the limit of {megabytes(limits.FILE_BYTES)}. Keep only what is needed."
        raise MeldError.at(name, None, problem)


def check_elements(name: str, line: int | None, count: float) -> None:
    if count > limits.ARRAY_ELEMENTS:
        problem = (
            f"this would make more values than the limit of {limits.ARRAY_ELEMENTS:,}. "
            "Check the sizes, or keep only what is needed."
        )
        raise MeldError.at(name, line, problem)


def check_names(name: str, line: int | None, count: int) -> None:
    if count > NAMES:
        problem = f"there are more columns or variables than the limit of {NAMES:,}. Keep only those needed."
        raise MeldError.at(name, line, problem)


def check_shape(name: str, line: int | None, shape: Sequence[int]) -> None:
    if len(shape) > AXES:
        raise MeldError.at(name, line, f"an array has more dimensions than the limit of {AXES}. Use fewer.")
    # An empty axis must not hide an enormous one.
    check_elements(name, line, math.prod(max(size, 1) for size in shape))


def check_depth(name: str, line: int | None, depth: int) -> None:
    if depth > limits.NESTING_DEPTH:
        problem = f"brackets are nested deeper than the limit of {limits.NESTING_DEPTH}. Flatten the data."
        raise MeldError.at(name, line, problem)


def megabytes(size: int) -> str:
    return f"{size / 2**20:.0f} MB"
