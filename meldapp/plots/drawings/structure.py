"""The drawing of a chain or a tree: which submodels share which links."""

from collections.abc import Callable
from statistics import fmean

import networkx as nx
from markupsafe import Markup

from meldapp.formats.text.wording import shorten
from meldapp.melding.marginals.priors import PriorView
from meldapp.plots.palette import MELDED, colour
from meldapp.plots.text.markup import tag

ROW, GAP, LETTER = 38, 44, 7.4  # pixels
LONGEST = 34  # letters


def structure_svg(view: PriorView, label: Callable[[str], str]) -> Markup:
    """Submodels are boxes, and each link joins those that share it. A chain reads left to right."""
    graph = nx.Graph((m, columns) for columns, holders in view.links.groups.items() for m in holders)
    hub = max(range(len(view.names)), key=graph.degree)
    root = hub if graph.degree(hub) > 2 else min(range(len(view.names)), key=graph.degree)
    tree = nx.bfs_tree(graph, root)
    words = {
        node: view.names[node] if isinstance(node, int) else ", ".join(view.link[k] for k in node)
        for node in graph
    }
    short = {node: shorten(text, LONGEST) for node, text in words.items()}
    widths = {node: LETTER * len(text) + 26 for node, text in short.items()}
    x: dict[object, float] = {}
    y: dict[object, float] = {}
    left, leaves = 4.0, 0
    for layer in nx.bfs_layers(graph, root):
        widest = max(widths[node] for node in layer)
        x |= dict.fromkeys(layer, left + widest / 2)
        left += widest + GAP
    for node in nx.dfs_postorder_nodes(tree, root):
        leaves += not tree[node]
        y[node] = fmean(y[child] for child in tree[node]) if tree[node] else ROW * (leaves - 0.5)

    shapes = []
    for a, b in (sorted(edge, key=x.__getitem__) for edge in graph.edges):
        start, end = x[a] + widths[a] / 2, x[b] - widths[b] / 2
        bend = (start + end) / 2
        shapes.append(tag("path", d=f"M{start} {y[a]}C{bend} {y[a]} {bend} {y[b]} {end} {y[b]}", cls="edge"))
    for node in graph:
        shade, radius = (colour(node), 4) if isinstance(node, int) else (MELDED, 14)
        hint = words[node] if isinstance(node, int) else "; ".join(label(view.link[k]) for k in node)
        box = {"x": x[node] - widths[node] / 2, "y": y[node] - 14, "width": widths[node], "height": 28}
        outline = tag("rect", rx=radius, style=f"stroke:{shade};stroke-width:2;fill:{shade}22", **box)
        shapes.append(tag("g", tag("title", hint), outline, tag("text", short[node], x=x[node], y=y[node])))
    width, name = left - GAP + 4, "Which submodels share which links"
    size = {"viewBox": f"0 0 {width} {ROW * leaves}", "style": f"width:{width / 16}rem"}
    return tag("svg", *shapes, cls="graph", role="img", aria_label=name, **size)
