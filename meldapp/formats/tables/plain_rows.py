"""The fast path for a large table: rows of nothing but numbers, parsed by NumPy a block at a time."""

import numpy as np

from meldapp.formats.text.cells import Decimal

_BLOCK = 2**21


def plain_rows(
    text: str, separator: str, comments: set[int], header_line: int, width: int, decimal: Decimal
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's line and its values, or None if anything below the header needs a closer look."""
    start, end = 0, len(text.rstrip("\n"))
    for _ in range(header_line):
        start = text.find("\n", start) + 1 or end
    first, numbers, blocks, skipped = header_line + 1, [], [], []
    while start < end:
        stop = text.find("\n", start + _BLOCK, end)
        block = text[start : end if stop < 0 else stop]
        start += len(block) + 1
        rows = block.split("\n")
        lines = np.arange(first, first + len(rows))
        first += len(rows)
        if "#" in block:
            comment = np.array([row.startswith("# ") or row == "#" for row in rows])
            skipped += lines[comment].tolist()
            rows, lines = [row for row, skip in zip(rows, comment, strict=True) if not skip], lines[~comment]
        if decimal == ",":
            if separator == "," or any("." in row for row in rows):
                return None
            rows = [row.replace(",", ".") for row in rows]
        if "NA" in block:
            rows = [row.replace("NA", "nan") for row in rows]
        if rows:
            values = _load(rows, separator)
            if values is None or values.shape != (len(rows), width):
                return None
            numbers.append(lines)
            blocks.append(values)
    if not blocks:
        return None
    comments.update(skipped)
    return np.concatenate(numbers), np.concatenate(blocks)


def _load(rows: list[str], separator: str) -> np.ndarray | None:
    if not rows[0].strip():
        return None
    delimiter = None if separator == " " else separator
    try:
        values = np.loadtxt(rows, delimiter=delimiter, quotechar='"', comments=None, ndmin=2)
    except ValueError:
        return None
    return None if rows[-1].count('"') % 2 else values
