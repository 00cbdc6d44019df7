"""Sizes such as N, which a model's loops need and a table of data does not state, but implies."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from meldapp.bugs.syntax.tree import Call, Name, Number, Source, Span, Statement, names_in


def implied_sizes(syntax: Source, data: Mapping[str, np.ndarray]) -> dict[str, tuple[int, str]]:
    """For each name that ends a range, its value and the reason, where all the data agree on it."""
    defined = {statement.target.name for statement in syntax.statements}
    lengths: dict[str, dict[int, str]] = defaultdict(dict)
    axes: dict[tuple[str, int], set[str]] = defaultdict(set)  # the sizes that span each unknown array's axis
    indices: list[tuple[tuple[str, int], str]] = []  # and the data that pick from it
    shifted = set[str]()  # sizes that end only part of an array, as K does in 1:K and (K + 1):N
    for statement in syntax.statements:
        shifted |= _starting_later(statement)
        for array, axis, rank, index, size in _indices(statement):
            if size and array in data and data[array].ndim == rank:
                side = (
                    "length" if rank == 1 else ("number of rows", "number of columns", "extent")[min(axis, 2)]
                )
                lengths[size].setdefault(data[array].shape[axis], f"the {side} of {array}")
            elif size:
                axes[array, axis].add(size)
            elif isinstance(index, Name) and index.indices and index.name in data:
                indices.append(((array, axis), index.name))
    groups: dict[str, dict[int, str]] = defaultdict(dict)
    for place, name in indices:
        if (values := data[name][np.isfinite(data[name])]).size:
            for size in axes[place]:
                groups[size][int(values.max())] = f"the largest value of {name}"
    found = {size: max(options.items()) for size, options in groups.items() if size not in lengths}
    found |= {size: next(iter(options.items())) for size, options in lengths.items() if len(options) == 1}
    return {size: pair for size, pair in found.items() if size not in defined | shifted}


def arrays_without_data(syntax: Source, data: Mapping[str, np.ndarray]) -> list[str]:
    """Those that no statement defines, and then those that look like observations, as nothing reads them."""
    defined = {statement.target.name for statement in syntax.statements}
    read = dict.fromkeys(
        node.name
        for statement in syntax.statements
        for node in statement.parts()
        if isinstance(node, Name) and node.indices
    )
    drawn = dict.fromkeys(s.target.name for s in syntax.statements if s.stochastic and s.target.indices)
    names = [*(name for name in read if name not in defined), *(name for name in drawn if name not in read)]
    return [name for name in names if name not in data]


def _starting_later(statement: Statement) -> set[str]:
    """Names that a range starts from, or that are added to an index."""
    found = set[str]().union(*(names_in(loop.span.first) for loop in statement.loops))
    for index in statement.target.indices or ():
        found |= names_in(index) if isinstance(index, Call) else set()
    return found


def _indices(statement: Statement) -> Iterator[tuple[str, int, int, object, str]]:
    """Each index of each array, with the name of the size that it runs to, if it does."""
    ends = {loop.counter: _end(loop.span) for loop in statement.loops}
    for node in (statement.target, *statement.parts()):
        if isinstance(node, Name) and node.indices:
            for axis, index in enumerate(node.indices):
                plain = isinstance(index, Name) and index.indices is None
                size = ends.get(index.name, "") if plain else _end(index)  # type: ignore[union-attr]
                yield node.name, axis, len(node.indices), index, size


def _end(span: object) -> str:
    """A range that starts at another name may be one of several that share an array."""
    match span:
        case Span(Number(), Name(name, None)):
            return name
    return ""
