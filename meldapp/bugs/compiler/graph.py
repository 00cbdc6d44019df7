"""The directed graph of a model's elements."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from meldapp.bugs.compiler.problems import check_size
from meldapp.bugs.compiler.terms import Term, gathers


def incidence(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape)


class Graph:
    """Built from (targets, terms) pairs: each row's targets depend on all that its terms read.

    Extra vertices past `size` stand for an array that many rows read whole, which keeps the edges linear.
    """

    def __init__(self, size: int, definitions: Iterable[tuple[np.ndarray, tuple[Term, ...]]]) -> None:
        self.size, vertices = size, size
        edges: list[tuple[np.ndarray, np.ndarray]] = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int))]
        for targets, terms in definitions:
            rows = targets.reshape(len(targets), -1)
            heads = rows[:, :1]
            edges.append((rows[:, 1:], heads))
            for gather in gathers(*terms):
                read = gather.elements.reshape(len(gather.elements), -1)
                if len(read) < len(rows) and read.size > 1:
                    edges.append((np.array(vertices), read))
                    read, vertices = np.array(vertices), vertices + 1
                edges.append((heads, read))
        pairs = [np.broadcast_arrays(child, parent) for child, parent in edges]
        check_size(sum(child.size for child, _ in pairs))
        child, parent = (np.concatenate([pair[k].ravel() for pair in pairs]) for k in (0, 1))
        self.parents = incidence(child, parent, (vertices, vertices))

    @cached_property
    def children(self) -> sparse.csr_array:
        return self.parents.T.tocsr()

    @cached_property
    def on_cycles(self) -> np.ndarray:
        _, labels = csgraph.connected_components(self.parents, connection="strong")
        return ((np.bincount(labels)[labels] > 1) | self.parents.diagonal())[: self.size]

    def ancestors(self, seeds: np.ndarray, stop: np.ndarray | None = None) -> np.ndarray:
        """The seeds and all that they depend on, as a mask. The search ends at `stop`, inclusive."""
        return self._reach(self.parents, seeds, stop)

    def descendants(self, seeds: np.ndarray, stop: np.ndarray | None = None) -> np.ndarray:
        return self._reach(self.children, seeds, stop)

    def cycle(self) -> list[int]:
        """The elements of one cycle, each depending on the next. Empty if there is none."""
        if not (tangled := np.flatnonzero(self.on_cycles)).size:
            return []
        start = int(tangled[0])
        order, previous = csgraph.breadth_first_order(self.parents, start)
        path = [int(order[np.isin(order, self.children[[start]].indices)][0])]
        while path[-1] != start:
            path.append(int(previous[path[-1]]))
        return [vertex for vertex in reversed(path) if vertex < self.size]

    def _reach(self, edges: sparse.csr_array, seeds: np.ndarray, stop: np.ndarray | None) -> np.ndarray:
        count = edges.shape[0]
        indices, degrees = edges.indices, np.diff(edges.indptr)
        if stop is not None:
            passable = ~np.pad(stop, (0, count - self.size))
            indices, degrees = indices[np.repeat(passable, degrees)], degrees * passable
        first = np.flatnonzero(seeds)  # one more vertex points to every seed
        pointers = np.concatenate([[0], degrees, [len(first)]]).cumsum()
        indices = np.concatenate([indices, first])
        rooted = sparse.csr_array((np.ones(len(indices)), indices, pointers), (count + 1, count + 1))
        reached = np.zeros(count + 1, dtype=bool)
        reached[csgraph.breadth_first_order(rooted, count, return_predecessors=False)] = True
        return reached[: self.size]
