"""The intrinsic conditional autoregression of Besag, York and Mollié, as independent normal nodes.

Its precision matrix is τQ, with Q = diag(Σⱼ wᵢⱼ) − W. If Q has eigenvectors vₖ and eigenvalues λₖ, then
u = Σ vₖ zₖ / √λₖ with zₖ ~ dnorm(0, τ) for each λₖ > 0. Directions with λₖ = 0 are flat, unless a constraint
removes them. The zₖ are named `u.basis`.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.sparse import csgraph

from meldapp.bugs.compiler.elements import Elements
from meldapp.bugs.compiler.expressions.lowering import Lowering
from meldapp.bugs.compiler.problems import Problem
from meldapp.bugs.compiler.relations import Relation
from meldapp.bugs.compiler.terms import Apply, Gather, Term, at_rows, constant

MOST_AREAS = 4_000  # the eigenvectors are dense
FLAT = 1e-13  # of the largest eigenvalue


def in_basis(relation: Relation, elements: Elements) -> tuple[list[Relation], list[str]]:
    """The relations that stand for a `car.normal` or `dcar_normal`, and notes. Adds the new nodes."""
    family, (rows, areas) = relation.family, relation.targets.shape
    if not np.isnan(elements.values[relation.targets]).all():
        raise Problem(f"{family} is a prior, and {relation.name} is in the data. Add a level with noise.")
    if areas > MOST_AREAS:
        raise Problem(f"{family} has {areas:,} areas; the limit is {MOST_AREAS:,}. Merge or split the map.")
    adjacent, weights, counts, precision, *options = relation.arguments
    adjacency = _adjacency(*(_fixed(term, elements, relation) for term in (adjacent, weights, counts)))
    lacking, centred = (_fixed(term, elements, relation) for term in options) if options else (0, 1)
    # WinBUGS fixes an area with no neighbours at 0. NIMBLE leaves it flat.
    kept = np.flatnonzero(adjacency.any(axis=1) | bool(options))
    adjacency = adjacency[np.ix_(kept, kept)]
    values, vectors = linalg.eigh(np.diag(adjacency.sum(axis=1)) - adjacency)
    if values[0] < -1e-8 * values[-1] or values[-1] <= 0:
        raise Problem(f"the weights of {family} give no valid precision matrix. Check their signs.")
    proper = values > FLAT * values[-1]
    if lacking and lacking != (~proper).sum():
        raise Problem(
            f"c is {lacking:g}, but these weights leave {(~proper).sum()} directions flat. Leave c out."
        )
    flat = vectors[:, ~proper]
    flat = flat @ linalg.null_space(flat.sum(axis=0)[None]) if centred else flat
    basis = np.zeros((proper.sum() + flat.shape[1], areas))
    basis[:, kept] = np.hstack([vectors[:, proper] / np.sqrt(values[proper]), flat]).T

    name = f"{relation.name}.basis"
    while name in elements.variables:
        name += "_"
    elements.add(name, np.full((rows, len(basis)) if rows > 1 else len(basis), np.nan))
    nodes, rank = elements.variables[name].elements.reshape(rows, -1), int(proper.sum())
    each = at_rows(precision, np.repeat(np.arange(rows), rank))
    found = [
        replace(relation, family=None, arguments=(Apply(lambda z: z @ basis, (Gather(nodes),), (areas,)),)),
        Relation(name, relation.line, nodes[:, :rank].ravel(), "dnorm", (constant(0), each)),
    ]
    if flat.size:
        found.append(Relation(name, relation.line, nodes[:, rank:].ravel(), "dflat", ()))
    notes = []
    if len(kept) < areas:
        notes.append(
            f"{relation.name} is fixed at 0 in the {areas - len(kept)} areas that have no neighbours."
        )
    if (parts := csgraph.connected_components(adjacency != 0)[0]) > 1:
        notes.append(
            f"the map of {relation.name} has {parts} separate parts, whose levels have a flat prior."
        )
    return found, notes


def _fixed(term: Term, elements: Elements, relation: Relation) -> np.ndarray:
    value = Lowering(elements).fixed(term, f"the map of {relation.family}")
    if (value != value[0]).any():
        raise Problem(f"the map of {relation.family} changes within a loop. Write a statement for each map.")
    return value[0]


def _adjacency(adjacent: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
    areas = len(counts)
    if counts.min() < 0 or (counts % 1).any() or not counts.sum() == len(adjacent) == len(weights):
        sizes = (
            f"num adds up to {counts.sum():g}, adj has {len(adjacent)} values and weights has {len(weights)}"
        )
        raise Problem(f"{sizes}. Give one of each for every neighbour of every area.")
    area = np.repeat(np.arange(areas), counts.astype(int))
    if (odd := np.flatnonzero(~np.isin(adjacent, 1 + np.arange(areas)) | (adjacent == area + 1))).size:
        named = f"area {area[odd[0]] + 1} has the neighbour {adjacent[odd[0]]:g}"
        raise Problem(f"{named}. Number its neighbours from 1 to {areas}, leaving out the area itself.")
    matrix = np.zeros((areas, areas))
    np.add.at(matrix, (area, adjacent.astype(int) - 1), weights)
    if (uneven := np.argwhere(~np.isclose(matrix, matrix.T))).size:
        i, j = uneven[0] + 1
        raise Problem(
            f"areas {i} and {j} give each other different weights. List each as the other's neighbour."
        )
    return matrix
