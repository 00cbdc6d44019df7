"""What the readers return."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Data:
    """Named float64 arrays in their true shape, with NaN for a missing value."""

    arrays: dict[str, np.ndarray]
    format: str
    notes: tuple[str, ...] = ()
    unread: dict[str, str] = field(default_factory=dict)
    """An error message for each name that holds no numbers, to raise only if a model uses that name."""


@dataclass(frozen=True)
class Draws:
    """An array of shape (chains, draws) for each element, keyed like `mu` or `y[2,3]`."""

    columns: dict[str, np.ndarray]
    chains_known: bool
    """False where R-hat would mean nothing: rows of unknown origin, or draws that are not MCMC."""
    format: str
    notes: tuple[str, ...] = ()
