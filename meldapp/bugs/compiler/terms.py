"""Vectorised expressions: one term stands for an expression at every pass of its loops.

A term's value has shape (*batch, rows, *core). `rows` counts the passes, or is 1 where they all agree;
`core` is the shape that BUGS sees; `batch` holds draws, and is absent under JAX.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from meldapp.bugs.numerics.arrays import Array

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Const:
    value: np.ndarray
    core: Shape = ()


@dataclass(frozen=True, eq=False)
class Gather:
    """The values of elements, by their number in the model."""

    elements: np.ndarray

    @property
    def core(self) -> Shape:
        return self.elements.shape[1:]


@dataclass(frozen=True, eq=False)
class Apply:
    function: Callable[..., Array]
    arguments: "tuple[Term, ...]"
    core: Shape = ()


Term = Const | Gather | Apply


@dataclass(frozen=True)
class Rearranging:
    """A function that only moves its arguments' entries about, and computes nothing."""

    function: Callable[..., Array]

    def __call__(self, *arrays: Array) -> Array:
        return self.function(*arrays)


def constant(value: float) -> Const:
    return Const(np.array([value], dtype=float))


def evaluate(term: Term, gather: Callable[[Gather], Array]) -> Array:
    match term:
        case Const(value):
            return value
        case Gather():
            return gather(term)
    return term.function(*(evaluate(argument, gather) for argument in term.arguments))


def gathers(*terms: Term) -> Iterator[Gather]:
    for term in terms:
        if isinstance(term, Gather):
            yield term
        elif isinstance(term, Apply):
            yield from gathers(*term.arguments)


def count_rows(term: Term) -> int:
    match term:
        case Const(array) | Gather(array):
            return len(array)
    return max(map(count_rows, term.arguments))


def at_rows(term: Term, rows: np.ndarray) -> Term:
    match term:
        case Const(value, core):
            return term if len(value) == 1 else Const(value[rows], core)
        case Gather(elements):
            return term if len(elements) == 1 else Gather(elements[rows])
    return Apply(term.function, tuple(at_rows(a, rows) for a in term.arguments), term.core)


def distinct_rows(term: Term, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """One row for each value that the term can take, and for every row, which of those it repeats."""

    def leaves(term: Term) -> Iterator[np.ndarray]:
        match term:
            case Const(array) | Gather(array):
                yield np.broadcast_to(array.reshape(len(array), -1), (rows, array[0].size))
            case Apply(_, arguments):
                yield from (leaf for argument in arguments for leaf in leaves(argument))

    _, first, repeats = np.unique(np.hstack([*leaves(term)]), axis=0, return_index=True, return_inverse=True)
    return first, repeats.ravel()


def reshaped(term: Term, core: Shape) -> Term:
    if term.core == core:
        return term
    if isinstance(term, Gather):
        return Gather(term.elements.reshape(len(term.elements), *core))
    rank = len(term.core)
    return Apply(Rearranging(lambda x: x.reshape(*x.shape[: x.ndim - rank], *core)), (term,), core)


def rows_reading(terms: tuple[Term, ...], rows: int, marked: np.ndarray) -> np.ndarray:
    """Which rows read a marked element."""
    found = np.zeros(rows, dtype=bool)
    for gather in gathers(*terms):
        found |= marked[gather.elements].reshape(len(gather.elements), -1).any(axis=1)
    return found
