"""What melding needs to know of a submodel. BUGS models, imported draws and NumPyro models all fit this."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from meldapp.melding.support import Support

Role = Literal["founder", "stochastic", "deterministic", "draws"]
Function = Callable[[np.ndarray], np.ndarray]  # a row in, a row or a number out, for many rows at once

ONLY_A_PRIOR = "is only a prior"  # in each note on data that seem to be forgotten, which the page stresses


@dataclass(frozen=True, eq=False)
class Simulated:
    """Part of the link, as a function of standard normal noise."""

    components: tuple[int, ...]
    noise_size: int
    simulate: Function
    support: Support | None = None  # None: found by probing
    log_density: Function | None = None  # where it is known exactly
    # Rows of noise → (points → log p(point | the parents that each row of noise gives), shape (points, rows))
    conditional: Callable[[np.ndarray], Function] | None = None


@dataclass(frozen=True, eq=False)
class Drawn:
    """Part of the link, known only through prior draws."""

    components: tuple[int, ...]
    draws: np.ndarray  # (chains, draws, components)
    log_density: Function | None = None
    support: Support | None = None


@dataclass(frozen=True, eq=False)
class Improper:
    components: tuple[int, ...]
    support: Support
    flat: bool  # otherwise even its shape is unknown


@dataclass(frozen=True, eq=False)
class Estimated:
    """Part of the link whose density has been worked out already."""

    components: tuple[int, ...]
    support: Support
    draws: np.ndarray
    estimate: Function  # the log density, then replicates that scatter by its error
    exact: bool
    method: str


PriorPart = Simulated | Drawn | Improper | Estimated


@dataclass(frozen=True, eq=False)
class Table:
    """Draws of the link and of a submodel's own parameters, chain after chain."""

    method: str
    link: np.ndarray  # (rows, components)
    names: tuple[str, ...]
    values: np.ndarray  # (rows, names)
    chains: int = 4  # 0 where the rows are of unknown origin
    divergences: int = 0
    steps: int = 0  # gradients that the draws cost
    flaw: str = ""  # why they cannot be trusted, and what to do

    @classmethod
    def beside(cls, tables: Sequence["Table"]) -> "Table":
        """Of independent submodels, with equally many rows."""
        return cls(
            " and ".join(dict.fromkeys(table.method for table in tables)),
            np.hstack([table.link for table in tables]),
            tuple(name for table in tables for name in table.names),
            np.hstack([table.values for table in tables]),
            min(table.chains for table in tables),
            sum(table.divergences for table in tables),
            sum(table.steps for table in tables),
            max(table.flaw for table in tables),
        )


class Target(Protocol):
    """A log density over vectors [unbounded coordinates, latent counts, given components of the link]."""

    size: int
    counts: int
    count_sweeps: int  # calls of `update_counts` for each iteration
    form: str  # names the parameterisation, for `in_form`
    steps: np.ndarray  # coordinates that are standard normal steps, multiplied by an uncertain scale

    def step_scales(self, vector: Any) -> Any:
        """That scale for each of `steps`, in NumPy or JAX."""

    def link_of(self, vector: Any) -> Any:
        """In NumPy or JAX."""

    def log_density(self, vector: Any) -> tuple[Any, Any]:
        """The log density and the link, in JAX."""

    def update_counts(self, key: Any, vector: Any) -> Any:
        """New counts, by a move that leaves the density invariant, in JAX."""

    def start(self, rng: np.random.Generator, link: np.ndarray) -> np.ndarray:
        """A vector of positive density. `link` holds the components that are given."""

    def retuned(self, vectors: np.ndarray) -> "tuple[Target, np.ndarray] | None":
        """A better parameterisation for a posterior with these draws, and the draws in it."""

    def in_form(self, form: str) -> "Target": ...

    def values(self, rng: np.random.Generator, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The link and the submodel's `parameters`, a row for each vector."""

    def flaw(self, vectors: np.ndarray) -> str:
        """Why the density is a poor stand-in for the model at these draws, if it is."""


class Submodel(Protocol):
    name: str
    fingerprint: str  # changes whenever any result could
    role: Role
    has_data: bool
    parameters: tuple[str, ...]  # its own, beside the link
    notes: tuple[str, ...]
    # log p_m(φ, y_m) in NumPy, where that needs no integral over other parameters
    log_joint: Function | None
    costly: bool  # `log_joint` covers so many observations that it is called sparingly

    def prior(self) -> Sequence[PriorPart]:
        """The link's prior, in parts that are independent of each other."""

    def draws(self, rng: np.random.Generator, count: int) -> Table | None:
        """Posterior draws where they need no sampler: imported ones, or forward ones if there is no data."""

    def target(self, given: Sequence[int] = ()) -> Target | None:
        """log p_m(φ, ψ_m, y_m). None for imported draws, and where those components cannot be given."""


def is_opinion(submodel: Submodel) -> bool:
    """It is a prior and nothing else, so it speaks only through the pool."""
    return not submodel.has_data and not submodel.parameters


def can_condition(submodel: Submodel) -> bool:
    return submodel.role in ("founder", "stochastic")
