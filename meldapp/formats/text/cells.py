"""One cell of text as a number, or the reason that it is not one."""

import math
import re
from collections.abc import Iterable
from typing import Literal

Decimal = Literal[".", ","]

_WORDS = {
    **dict.fromkeys(["", "na", "nan", "-nan", "n/a", "#n/a", "null", "."], math.nan),
    **dict.fromkeys(["1.#qnan", "-1.#qnan", "1.#ind", "-1.#ind"], math.nan),
    **dict.fromkeys(["inf", "+inf", "infinity", "+infinity", "1.#inf"], math.inf),
    **dict.fromkeys(["-inf", "-infinity", "-1.#inf"], -math.inf),
    "true": 1.0,
    "false": 0.0,
}
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_GROUPED = re.compile(r"[-+]?\d{1,3}(?:[.,'’\s]\d{3})+(?:[.,]\d+)?")


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_NUMBER.fullmatch(_plain(cell)))


def is_value(cell: str) -> bool:
    """A number, or a word such as NA that stands for one."""
    return is_number(cell) or (bool(cell.strip()) and _plain(cell) in _WORDS)


def decimal_mark(cells: Iterable[str], default: Decimal) -> Decimal:
    """The mark used by the cells that can only be read one way: 1,5 can, and 1,500 cannot."""
    clear = [cell for cell in map(_plain, cells) if _NUMBER.fullmatch(cell) and not _EITHER.fullmatch(cell)]
    commas, points = (sum(mark in cell for cell in clear) for mark in ",.")
    return default if commas == points else "," if commas > points else "."


def to_number(cell: str, decimal: Decimal = ".") -> float | None:
    cell = _plain(cell)
    if cell in _WORDS:
        return _WORDS[cell]
    if not _NUMBER.fullmatch(cell) or ("," if decimal == "." else ".") in cell:
        return None
    return float(cell.replace(",", "."))


def why_not_number(cell: str) -> str:
    """The cause and the mend, worded to follow the cell's text."""
    cell = _plain(cell)
    if _EITHER.fullmatch(cell):
        return "could have a decimal mark or a thousands separator. Write plain numbers, like 1234 or 1.234."
    if _NUMBER.fullmatch(cell):
        return "has a different decimal mark from the rest of the file. Use the same mark throughout."
    if _GROUPED.fullmatch(cell):
        return "has a thousands separator. Remove it."
    if cell.endswith("%"):
        return "is a percentage. Write it as a plain number, on the scale that the model expects."
    return "is not a number. Write a number, or NA for a missing value."


def _plain(cell: str) -> str:
    return cell.strip().lower().replace("−", "-")
