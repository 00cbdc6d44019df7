"""Metropolis updates for latent whole numbers, which NUTS cannot move.

Counts that share no factor of the density have the same colour. All of one colour are proposed at once,
and each is accepted on the factors that it touches.
"""

from typing import Any

import numpy as np
from scipy import sparse

from meldapp.bugs.compiler.graph import Graph, incidence
from meldapp.bugs.compiler.relations import Relation
from meldapp.bugs.evaluation.density import Density
from meldapp.bugs.numerics.arrays import Array, take, where

IMPOSSIBLE = -1e100  # stands for log 0, so that differences stay defined


def factors_touched(density: Density, inputs: np.ndarray) -> sparse.csr_array:
    """Which factors (rows) change with which of the density's `inputs` (columns)."""
    first = int(max(density.model.size, density.inputs.max() + 1))
    definitions = [(a.targets, (a.term,)) for a in density.assignments]
    end = first
    for factor in density.factors:
        definitions.append((np.arange(end, end := end + len(factor.relation.targets)), (factor.term,)))
    parents = Graph(end, definitions).parents
    reach = fresh = incidence(inputs, np.arange(len(inputs)), (parents.shape[0], len(inputs)))
    while (fresh := (parents @ fresh) > reach).nnz:
        reach = reach + fresh
    return reach[first:end]


class CountSampler:
    def __init__(self, density: Density) -> None:
        self.density = density
        touched = factors_touched(density, density.counts)
        self.factor, self.count = touched.nonzero()
        self.colour = _colours(touched)
        self.colours = int(self.colour.max()) + 1
        # A category may jump to any other. An ordered count takes a step.
        self.first = np.concatenate(
            [np.full(len(r.targets), r.family == "dcat") for r in density.count_relations]
        )
        self.options = np.concatenate([np.full(len(r.targets), _options(r)) for r in density.count_relations])

    def step(self, key: Any, vector: Array) -> Array:
        """New counts, after one reversible update of a random colour. JAX only."""
        import jax

        from meldapp.bugs.numerics.gathering import summed

        start, size = self.density.size, len(self.colour)
        counts = vector[start : start + size]
        noise = jax.random.uniform(key, (4, size))
        reach = 2.0 ** jax.numpy.floor(noise[0] ** 3 * 10)  # mostly 1, now and then up to 512
        stepped = counts + where(noise[1] < 0.5, -1, 1) * jax.numpy.ceil(2 * (noise[1] % 0.5) * reach)
        jump = 1 + jax.numpy.floor(noise[1] * (self.options - 1))
        other = (counts - self.first + jump) % np.maximum(self.options, 1) + self.first
        active = self.colour == jax.numpy.floor(noise[3, 0] * self.colours)
        proposed = where(active, where(self.options > 0, other, stepped), counts)

        both = jax.numpy.stack([vector, vector.at[start : start + size].set(proposed)])
        before, after = _finite(self.density.by_factor(both))  # as one batch, so that it compiles once
        change = summed(take(after - before, self.factor), self.count, size)
        return where(jax.numpy.log(noise[2]) < change, proposed, counts)


def _finite(terms: Array) -> Array:
    return where(abs(terms) < np.inf, terms, IMPOSSIBLE)


def _options(relation: Relation) -> int:
    if relation.family == "dcat":
        return relation.arguments[0].core[0]
    return 2 if relation.family == "dbern" else 0


def _colours(touched: sparse.csr_array) -> np.ndarray:
    """Greedy colouring, without listing the pairs that share a factor."""
    by_count = touched.tocsc()
    used: dict[int, int] = {}  # factor → its counts' colours, as bits
    colours = np.zeros(touched.shape[1], dtype=int)
    for count in range(len(colours)):
        factors = by_count.indices[by_count.indptr[count] : by_count.indptr[count + 1]].tolist()
        taken = 0
        for factor in factors:
            taken |= used.get(factor, 0)
        free = ~taken & (taken + 1)
        colours[count] = free.bit_length() - 1
        for factor in factors:
            used[factor] = used.get(factor, 0) | free
    return colours
