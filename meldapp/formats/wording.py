"""Pieces of messages, kept short whatever the file holds."""

from collections.abc import Sequence


def shorten(text: str) -> str:
    return text if len(text) <= 40 else text[:39] + "…"


def quote(text: str) -> str:
    return f'"{shorten(text.strip())}"'


def listing(items: Sequence[object]) -> str:
    shown = ", ".join(shorten(str(item)) for item in items[:5])
    return shown if len(items) <= 5 else f"{shown} and {len(items) - 5:,} more"


def on_lines(numbers: Sequence[int]) -> str:
    return f"line {numbers[0]}" if len(numbers) == 1 else f"lines {listing(numbers)}"
