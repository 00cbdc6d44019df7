"""The element graph in the form that tests of independence need."""

import numpy as np
from scipy import sparse

from meldapp import limits
from meldapp.bugs.compiler.graph import Graph
from meldapp.bugs.compiler.model import Model
from meldapp.errors import MeldError


class Factors(Graph):
    """The elements of a multivariate node are children of a vertex that stands for the node.

    In `Model.graph` they hang from the first of them, so that knowing it would seem to fix the others.
    Masks here cover all vertices: elements, then those nodes, then hubs.
    """

    def __init__(self, model: Model) -> None:
        self.model, count, definitions = model, model.size, []
        for relation in model.relations:
            rows = relation.targets.reshape(len(relation.targets), -1)
            if rows.shape[1] > 1:
                rows = np.column_stack([count + np.arange(len(rows)), rows])
                count += len(rows)
            definitions.append((rows, relation.terms))
        super().__init__(count, definitions)
        self.size = self.parents.shape[0]

        self.statement = np.full(self.size, -1)  # a number for each defining statement, in the text's order
        self.drawn = np.zeros(self.size, dtype=bool)  # the vertex of each stochastic node
        places = sorted({(r.line, r.name, r.family or "") for r in model.relations})
        numbers = {place: number for number, place in enumerate(places)}
        for relation, (rows, _) in zip(model.relations, definitions, strict=True):
            self.statement[rows] = numbers[relation.line, relation.name, relation.family or ""]
            self.drawn[rows[:, 0]] = relation.family is not None
        self.random, self.evidence = self.descendants(self.drawn), self.padded(model.evidence)

        self.fixed_array = np.zeros(self.size, dtype=bool)  # elements of arrays with nothing random in them
        for variable in model.elements.variables.values():
            self.fixed_array[variable.span] = not model.random[variable.span].any()

    def padded(self, elements: np.ndarray) -> np.ndarray:
        return np.pad(elements, (0, self.size - len(elements)))

    def spread(self, seeds: sparse.csr_array, through: np.ndarray, *, up: bool = False) -> sparse.csr_array:
        """For each row of seeds at once: the seeds, and what they reach by way of `through` vertices."""
        edges = self.parents if up else self.children
        degrees = np.diff(edges.indptr)
        reached = frontier = seeds
        while frontier.nnz:
            if degrees[frontier.indices].sum() + reached.nnz > 2 * limits.GRAPH_EDGES:
                problem = "too many nodes depend on each element of this link. Choose a smaller one."
                raise MeldError.at(self.model.file, None, problem)
            frontier = (frontier @ edges) > reached
            reached = reached + frontier
            frontier.data = through[frontier.indices]
            frontier.eliminate_zeros()
        return reached
