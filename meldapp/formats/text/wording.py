"""Pieces of messages, kept short whatever the file holds."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


def shorten(text: str, letters: int = 40) -> str:
    return text if len(text) <= letters else text[: letters - 1] + "…"


def quote(text: str) -> str:
    return f'"{shorten(text.strip())}"'


def listing(items: Sequence[object]) -> str:
    shown = ", ".join(shorten(str(item)) for item in items[:5])
    return shown if len(items) <= 5 else f"{shown} and {len(items) - 5:,} more"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" if number == 1 else f"{number} {noun}s"


def suggestion(name: str, known: Iterable[str], otherwise: str) -> str:
    close = get_close_matches(name, sorted(known), n=1)
    return f"Did you mean {close[0]}?" if close else otherwise


def on_lines(numbers: Sequence[int]) -> str:
    return f"line {numbers[0]}" if len(numbers) == 1 else f"lines {listing(numbers)}"
