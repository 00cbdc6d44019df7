"""Small random models of scalar nodes, each with the same graph in NetworkX."""

from dataclasses import dataclass

import networkx as nx
import numpy as np


@dataclass
class RandomModel:
    text: str
    data: dict
    graph: nx.DiGraph
    functions: set
    link: list

    @property
    def known(self):
        """The link, and the functions of it alone."""
        known = set(self.link)
        for node in nx.topological_sort(self.graph):
            if node in self.functions and set(self.graph.pred[node]) <= known:
                known.add(node)
        return known

    @property
    def relevant(self):
        """The stochastic nodes outside the link that bear on it or on the data."""
        seeds = {*self.link, *self.data}
        return seeds.union(*(nx.ancestors(self.graph, n) for n in seeds)) - self.functions - set(self.link)


def random_models(count):
    rng = np.random.default_rng(0)
    while count:
        graph, lines, data, functions, unknown = nx.DiGraph(), [], {}, set(), []
        for k in range(rng.integers(4, 11)):
            parents = [f"x{p}" for p in rng.permutation(k)[: rng.choice(4, p=[0.2, 0.5, 0.25, 0.05])]]
            graph.add_node(name := f"x{k}")
            graph.add_edges_from((parent, name) for parent in parents)
            mean = " + ".join(f"{rng.uniform(0.5, 1.5):.2f} * {parent}" for parent in parents) or "0.5"
            if parents and rng.random() < 0.25:
                functions.add(name)
                lines.append(f"{name} <- {mean} - 1")
            else:
                lines.append(f"{name} ~ dnorm({mean}, {rng.uniform(0.5, 2):.2f})")
                if parents and rng.random() < 0.5:
                    data[name] = np.array(round(rng.normal(), 2))
            if name not in data and (name not in functions or set(parents) & set(unknown)):
                unknown.append(name)
        link = rng.permutation(unknown)[: rng.integers(1, 4)].tolist()
        found = RandomModel(
            "\n".join(["model {", *rng.permutation(lines), "}"]), data, graph, functions, link
        )
        if not any(node in functions and set(graph.pred[node]) <= found.known for node in link):
            count -= 1
            yield found
