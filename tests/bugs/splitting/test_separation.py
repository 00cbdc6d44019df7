from collections import Counter, defaultdict
from itertools import combinations, pairwise

import networkx as nx
import numpy as np
import pytest

from meldapp.bugs.compiler.model import Model
from meldapp.bugs.splitting.factors import Factors
from meldapp.bugs.splitting.separation import Separation
from meldapp.bugs.splitting.ties import Tied
from meldapp.bugs.syntax.parser import parse
from meldapp.bugs.syntax.printer import model_text
from meldapp.bundled import EXAMPLES
from meldapp.errors import MeldError
from tests.bugs.random_graphs import random_models


def separated(text, data, link):
    model = Model.from_text("m.bug", text, {name: np.asarray(value, float) for name, value in data.items()})
    return Separation(Factors(model), np.concatenate([model.find(name) for name in link]))


def test_components_are_the_finest_sets_that_the_link_d_separates():
    sizes = Counter()
    for case in random_models(300):
        separation, groups = separated(case.text, case.data, case.link), defaultdict(set)
        for name in case.relevant:
            groups[separation.component[separation.model.find(name)[0]]].add(name)
        assert len(groups) == separation.count
        for group in groups.values():
            assert nx.is_d_separator(case.graph, group, case.relevant - group, case.known), case
            for size in range(1, len(group) // 2 + 1):
                for side in map(set, combinations(group, size)):
                    assert not nx.is_d_separator(case.graph, side, group - side, case.known), case
        sizes[min(len(groups), 2)] += 1
    assert min(sizes[1], sizes[2]) > 50


def test_the_path_that_ties_is_one_that_the_link_leaves_open():
    paths = 0
    for case in random_models(300):
        try:
            separated(case.text, case.data, case.link).parts()
        except Tied as tied:
            path, graph = tied.path, case.graph
            paths += bool(path)
            assert {*path[:1], *path[-1:]} <= set(case.data)
            assert all(graph.has_edge(a, b) or graph.has_edge(b, a) for a, b in pairwise(path))
            for before, node, after in zip(path, path[1:], path[2:], strict=False):
                if graph.has_edge(before, node) and graph.has_edge(after, node):
                    assert ({node} | nx.descendants(graph, node)) & {*case.link, *case.data}, case
                else:
                    assert node not in case.known, case
    assert paths > 20


@pytest.mark.parametrize("effect", ["phi ~ dnorm(a + b, 1)", "phi <- a + b"])
def test_head_to_head_is_refused(effect):
    text = f"model {{ a ~ dnorm(0, 1); b ~ dnorm(0, 1); y ~ dnorm(a, 1); z ~ dnorm(b, 1); {effect} }}"
    with pytest.raises(Tied, match=r"y ← a → phi ← b → z\. .*head to head.* Try a or b") as refusal:
        separated(text, {"y": 1, "z": 2}, ["phi"]).parts()
    assert refusal.value.path == ("y", "a", "phi", "b", "z")


def test_one_element_of_a_multivariate_node_does_not_stand_for_the_rest():
    text = "model { x[1:3] ~ dmnorm(m[], P[,]); y ~ dnorm(x[2], 1); z ~ dnorm(x[3], 1) }"
    model = Model.from_text("m.bug", text, {"m": np.zeros(3), "P": np.eye(3) + 1, "y": 1.0, "z": 2.0})
    with pytest.raises(Tied, match=r"y ← x\[2\] ↔ x\[3\] → z"):
        Separation(Factors(model), model.find("x", (1,))).parts()
    assert len(Separation(Factors(model), model.find("x", (2,))).parts()) == 2


def test_a_link_may_not_hold_a_function_of_itself():
    with pytest.raises(MeldError, match=r"m\.bug line 2: b is a function of the rest of the link"):
        separated("model { a ~ dnorm(0, 1)\n b <- 2 * a\n y ~ dnorm(b, 1) }", {"y": 1}, ["a", "b"])


AWKWARD = """model {
  a <- -(b - c) - (d + e) * -f^2 / (g / h) + (-i)^-j + (k^l)^m - -1e-12
  n <- !(a < b) || (c == d || e) && f
  logit(o[p + 1, ]) <- q[(r - 1):s, 2] %*% (t %*% u)
  for (i in (n - 1):2) { x[i] ~ dnorm(a - (b - c), exp(d)) T(, 2); y[i] ~ dexp(1) I(c[i], ) }
}"""


@pytest.mark.parametrize(
    "text", [AWKWARD, *(p.read_text("utf-8") for p in sorted(EXAMPLES.glob("*/*.bug")))], ids=len
)
def test_printed_models_parse_to_the_same_tree(text):
    def meaning(source):
        return [(s.target, s.value, s.stochastic, s.bounds, s.loops) for s in source.statements]

    source = parse("m.bug", text)
    assert meaning(parse("m.bug", model_text(source))) == meaning(source)
