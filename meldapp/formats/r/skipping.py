"""Steps over the parts of an R file that hold no data: functions, environments, compiled code and raw bytes.

A Stan fit carries millions of them, and rdata would build an object for each, where it can read them at all.
The layout is that of ReadItem in R's serialize.c.
"""

import struct
from collections.abc import Callable

Remember = Callable[[bytes | None], None]
"""Told, in order, of all that a later item may refer to: a symbol's name, or None for anything else."""

HAS_ATTRIBUTES, HAS_TAG = 1 << 9, 1 << 10

_SYMBOL, _ENVIRONMENT, _STRING, _COMPILED = 1, 4, 9, 21
_POINTER, _WEAK_REFERENCE, _ALTREP, _REFERENCE = 22, 23, 238, 255
_PAIRS = {2, 3, 5, 6, 17}
_BYTES_EACH = {7: 1, 8: 1, 10: 4, 13: 4, 14: 8, 15: 16, 24: 1}
_VECTORS = {16, 19, 20}
_NAMED_ENVIRONMENTS = {247, 248, 249}
_EMPTY = {25, 241, 242, 250, 251, 252, 253, 254}
_SHARED_CALL, _SAME_CALL = 244, 243
_CALLS = {2: 1, 6: 1, 239: 2, 240: 2}  # with the number of items before their two halves

_ITEM, _CODE, _CONSTANTS, _CONSTANT = range(4)
_MOST_STEPS = 30_000_000
_word = struct.Struct(">i").unpack_from


class TooLong(Exception):
    """Stepping over this would take more than a minute."""


class Skipper:
    def __init__(self, content: memoryview) -> None:
        self._content, self._steps = content, 0

    def end_of_item(self, at: int, remember: Remember) -> int:
        content, pending = self._content, [_ITEM]
        while pending:
            self._steps += 1
            if self._steps + len(pending) > _MOST_STEPS:
                raise TooLong
            task = pending.pop()
            if task == _CODE:
                pending += (_CONSTANTS, _ITEM)
                continue
            (word,), at = _word(content, at), at + 4
            if task == _ITEM:
                at = self._item(word, at, pending, remember)
            elif task == _CONSTANTS:
                pending += [_CONSTANT] * self._count(word, pending)
            elif word == _SAME_CALL:
                at += 4
            elif word in _CALLS or word == _SHARED_CALL:
                if word == _SHARED_CALL:
                    (word,), at = _word(content, at + 4), at + 8
                pending += (_CONSTANT, _CONSTANT) + (_ITEM,) * _CALLS[word]
            else:
                pending.append(_CODE if word == _COMPILED else _ITEM)
        return at

    def _item(self, flags: int, at: int, pending: list[int], remember: Remember) -> int:
        content, kind = self._content, flags & 255
        if kind == _REFERENCE:
            return at if flags >> 8 else at + 4
        if flags & HAS_ATTRIBUTES:
            pending.append(_ITEM)
        if kind in _EMPTY:
            return at
        if kind in _PAIRS:
            pending += (_ITEM,) * (3 if flags & HAS_TAG else 2)
        elif kind == _STRING or kind in _BYTES_EACH:
            at += 4 + max(_word(content, at)[0], 0) * _BYTES_EACH.get(kind, 1)
        elif kind in _VECTORS:
            pending += [_ITEM] * self._count(_word(content, at)[0], pending)
            at += 4
        elif kind == _SYMBOL:
            start, end = at + 8, at + 8 + max(_word(content, at + 4)[0], 0)
            remember(bytes(content[start:end]))
            at = end
        elif kind == _COMPILED:
            pending.append(_CODE)
            at += 4
        elif kind == _ALTREP:
            pending += (_ITEM,) * 3
        elif kind in _NAMED_ENVIRONMENTS:
            remember(None)
            pending += [_ITEM] * self._count(_word(content, at + 4)[0], pending)
            at += 8
        else:
            remember(None)
            pending += (_ITEM,) * {_ENVIRONMENT: 4, _POINTER: 2, _WEAK_REFERENCE: 0}[kind]
            at += 4 * (kind == _ENVIRONMENT)
        return at

    def _count(self, length: int, pending: list[int]) -> int:
        if 4 * (length + len(pending)) > len(self._content):
            raise EOFError
        return length
