"""Links worth trying. Candidates come from the graph of arrays, and each is verified on the elements."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, islice

import networkx as nx
import numpy as np

from meldapp.bugs.splitting.factors import Factors
from meldapp.bugs.splitting.separation import NOWHERE, Separation
from meldapp.bugs.splitting.ties import Tied
from meldapp.errors import MeldError

SMALL_ARRAY = 20  # its elements are tried one by one
LARGEST_LINK = 200
LARGEST_AWKWARD = 4  # of counts or functions, which the samplers move only a few at a time
MOST_PAIRS, MOST_CANDIDATES, MOST_SUGGESTIONS = 45, 150, 20
EFFORT = 20_000_000  # vertices, over all candidates
BATCHES = 5


@dataclass(frozen=True)
class Suggestion:
    link: tuple[str, ...]
    parts: int
    batches: int = 1  # more where the rows are all alike

    @property
    def outcome(self) -> str:
        return f"{self.parts} {'batches' if self.batches > 1 else 'parts'}"


def suggest(graph: Factors, uncertain: np.ndarray) -> list[Suggestion]:
    """Best first. `uncertain` marks the elements that could be in a link."""
    model, relevant = graph.model, graph.model.graph.ancestors(graph.model.evidence)
    arrays = {}
    for name in dict.fromkeys(relation.name for relation in model.relations):
        elements = model.elements.variables[name].elements
        elements = elements[uncertain[elements]]
        if relevant[elements].any():
            arrays[name] = elements
    distinct = dict.fromkeys(
        tuple(name for name in arrays if name in names) for names in _candidates(graph, relevant, arrays)
    )
    candidates = [names for names in distinct if 0 < sum(len(arrays[n]) for n in names) <= LARGEST_LINK]
    allowed = min(MOST_CANDIDATES, max(4, EFFORT // graph.size))
    found = [
        _verified(graph, names, np.concatenate([arrays[name] for name in names]))
        for names in candidates[:allowed]
    ]
    whole = {each.link for each in found if each}
    small = (e for name, e in arrays.items() if 1 < len(e) <= SMALL_ARRAY and (name,) not in whole)
    # Late arrays lie nearest to the data, where a cut is likeliest.
    singles = islice((element for e in reversed(list(small)) for element in e), max(allowed - len(found), 0))
    found += [_verified(graph, (model.elements.name(element),), np.array([element])) for element in singles]
    kept: list[Suggestion] = []
    for each in filter(None, found):
        if not any(set(better.link) < set(each.link) for better in kept):
            kept.append(each)
    return kept[:MOST_SUGGESTIONS]


def _candidates(graph: Factors, relevant: np.ndarray, arrays: dict[str, np.ndarray]) -> Iterator[set[str]]:
    model = graph.model
    relations = model.select(relevant & model.random)
    families = [(relation, set(model.random_parents(relation))) for relation in relations]
    functions = nx.DiGraph((r.name, parent) for r, parents in families if not r.family for parent in parents)
    drawn = {relation.name for relation, _ in families if relation.family}

    def causes(parents: set[str]) -> set[str]:
        return parents.union(*(nx.descendants(functions, p) for p in parents if p in functions)) & drawn

    # A function of the link is copied into each part, so the first graph looks through functions.
    through = [{r.name} | causes(parents) for r, parents in families if r.family]
    plain = [{r.name} | parents for r, parents in families]
    observed = list(dict.fromkeys(r.name for r, _ in families if model.evidence[r.targets].any()))
    weights = {name: len(found) for name, found in arrays.items() if name not in observed}
    for cliques in (through, plain):
        pairs = islice(combinations(observed, 2), MOST_PAIRS)
        cuts = [cut for pair in pairs if (cut := _minimum_cut(cliques, weights, *pair))]
        if sum(weights[name] for name in set().union(*cuts)) <= SMALL_ARRAY:
            yield set().union(*cuts)  # all at once, for a chain
        yield from sorted(cuts, key=lambda cut: sum(weights[name] for name in cut))
    yield from ({name} for name in sorted(weights, key=weights.__getitem__))
    yield drawn & set(weights) - {relation.name for relation, parents in families if parents}


def _minimum_cut(cliques: list[set[str]], weights: dict[str, int], source: str, target: str) -> set[str]:
    """The lightest arrays that part two others in the moral graph. Each is an edge of a flow network."""
    network = nx.DiGraph()
    for number, clique in enumerate(cliques):
        for name in sorted(clique):
            network.add_edges_from([(number, (name, "in")), ((name, "out"), number)])
            capacity = {"capacity": weights[name]} if name in weights else {}  # none: it cannot be cut
            network.add_edge((name, "in"), (name, "out"), **capacity)
    try:
        near = nx.minimum_cut(network, (source, "out"), (target, "in"))[1][0]
    except nx.NetworkXUnbounded:
        return set()
    return {name for name in weights if (name, "in") in near and (name, "out") not in near}


def _verified(graph: Factors, names: tuple[str, ...], link: np.ndarray) -> Suggestion | None:
    model = graph.model
    if len(link) > (model.graph.ancestors(model.mask([link])) & model.stochastic).sum():
        return None  # more functions than unknowns, so the link has no density
    if model.mask(r.targets for r in model.relations if r.family == "ddirch")[link].any():
        return None  # nor have shares that sum to 1
    smooth = model.mask(r.targets for r in model.relations if r.family and not r.is_count)
    if (~smooth[link]).sum() > LARGEST_AWKWARD:
        return None
    try:
        separation, batches = Separation(graph, link), 1
        try:
            parts = separation.parts()
        except Tied:
            if (alike := int((separation.kinds != NOWHERE).sum())) < 2:
                return None
            batches = min(BATCHES, alike)
            parts = separation.parts(batches)
    except MeldError:
        return None
    with_data = sum(graph.evidence[part.vertices].any() for part in parts)
    return Suggestion(names, len(parts), batches) if with_data > 1 else None
