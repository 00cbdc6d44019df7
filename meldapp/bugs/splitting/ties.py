"""Why a link leaves a model in one piece: a path between two observations that it does not block."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from meldapp.bugs.splitting.factors import Factors
from meldapp.errors import MeldError

LONGEST_SHOWN = 12  # nodes
_HEAD_TO_HEAD = "The link is a common effect of both sides (head to head), so knowing it ties them. "


class Tied(MeldError):
    """`path` names the elements along the path, and `causes` the unknowns that would block it."""

    def __init__(self, message: str, path: tuple[str, ...] = (), causes: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.path, self.causes = path, causes


def tie(graph: Factors, edges: sparse.csr_array, link: np.ndarray, seen: np.ndarray) -> Tied:
    """`edges` (child × parent) are those that the link leaves open, and they connect the `seen` elements."""
    model = graph.model
    # Without the nodes that matter only as ancestors of the link, the observations may fall apart.
    upstream = np.flatnonzero(graph.ancestors(graph.evidence, link) & ~link | graph.evidence)
    side = csgraph.connected_components(edges[upstream][:, upstream], directed=False)[1]
    side = side[np.searchsorted(upstream, seen)]
    if not (collider := _differ(side)):
        side = graph.statement[seen] if _differ(graph.statement[seen]) else seen
    if not _differ(side):
        problem = "fewer than two observations bear on this link, so there is nothing to split."
        return Tied(f"{model.file}: {problem} Check that the data are given, or choose another link.")
    near = side == side[np.argmin(graph.statement[seen])]
    path = _shortest(edges, seen[near], seen[~near])

    words, arrows = [model.elements.name(path[0])], set()
    for before, vertex in pairwise(path):
        arrows.add("←" if edges[before, vertex] else "→")
        if vertex < model.size:
            words += [arrows.pop() if len(arrows) == 1 else "↔", model.elements.name(vertex)]
            arrows = set()
    cut = len(words) > 2 * LONGEST_SHOWN
    shown = " ".join([*words[:LONGEST_SHOWN], "…", *words[-LONGEST_SHOWN:]] if cut else words)
    causes = tuple(map(model.elements.name, _causes(graph, link, path)[:4]))
    why = _HEAD_TO_HEAD if collider else ""
    mend = f"Try {' or '.join(causes)} in the link." if causes else "Choose another link."
    message = f"{model.file}: given this link the model stays in one piece, by the path {shown}. {why}{mend}"
    return Tied(message, tuple(words[::2]), causes)


def _differ(values: np.ndarray) -> bool:
    return bool((values != values[:1]).any())


def _shortest(edges: sparse.csr_array, starts: np.ndarray, ends: np.ndarray) -> list[int]:
    distance, previous, _ = csgraph.dijkstra(
        edges, directed=False, indices=ends, unweighted=True, return_predecessors=True, min_only=True
    )
    path = [int(starts[distance[starts].argmin()])]
    while previous[path[-1]] >= 0:
        path.append(int(previous[path[-1]]))
    return path


def _causes(graph: Factors, link: np.ndarray, path: list[int]) -> list[int]:
    """The unobserved stochastic nodes at the path's forks, or behind the functions that stand there."""
    forks = np.zeros(graph.size, dtype=bool)
    for before, vertex, after in zip(path, path[1:], path[2:], strict=False):
        forks[vertex] = graph.parents[before, vertex] and graph.parents[after, vertex]
    stochastic = graph.padded(graph.model.stochastic)
    behind = graph.ancestors(forks, stochastic | link)
    return np.flatnonzero(behind & stochastic & ~graph.evidence & ~link).tolist()
