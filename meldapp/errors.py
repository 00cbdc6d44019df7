"""The one exception that users see."""


class MeldError(Exception):
    """Bad input. The message names the place, the cause and the mend."""

    @classmethod
    def at(cls, file: str, line: int | None, problem: str) -> "MeldError":
        return cls(f"{file} line {line}: {problem}" if line else f"{file}: {problem}")
