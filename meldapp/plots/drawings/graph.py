"""A submodel's graph as SVG, in the paper's conventions. It runs left to right, for long names."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import networkx as nx
import numpy as np
from markupsafe import Markup
from scipy.optimize import isotonic_regression

from meldapp.plots.text.markup import EMPTY, tag
from meldapp.study.description import Node

MOST_NODES = 120
CHARACTER, HEIGHT, ROW, GAP, PAD = 7.3, 28, 38, 40, 6
SWEEPS = 12
MOST_STRIPES = 8
TIE = "var(--rough, #e08a00)"


@dataclass(frozen=True)
class Marks:
    """What a split adds to a graph, by array."""

    shades: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of the parts that it lies in
    path: Sequence[tuple[str, str]] = ()  # edges to pick out, in either direction
    actions: Mapping[str, str] = field(default_factory=dict)  # what a click reports


def graph_svg(nodes: Sequence[Node], shade: str, marks: Marks | None = None) -> Markup:
    """`shade` is the link's."""
    marks = marks or Marks()
    if len(nodes) > MOST_NODES:
        return tag("p", f"The graph has {len(nodes)} arrays, too many to draw.", cls="muted")
    by_name = {node.name: node for node in nodes}
    edges = [(p, node.name) for node in nodes for p in node.parents if p != node.name and p in by_name]
    column = _columns(list(by_name), edges)
    # An edge across several columns gets a waypoint in each, so that it runs between nodes.
    routes: dict[tuple[str, str], list[Hashable]] = {}
    for a, b in edges:
        first, last = sorted((a, b), key=column.__getitem__)
        between = [(first, k) for k in range(column[first] + 1, column[last])]
        column |= {point: point[1] for point in between}
        routes[a, b] = [first, *between, last]
    y = _rows(column, [pair for route in routes.values() for pair in pairwise(route)], by_name)
    width: dict[Hashable, float] = {node.name: CHARACTER * len(_label(node)) + 22 for node in nodes}
    widest = [max(width.get(v, 0) for v in layer) for layer in _layers(column)]
    left = PAD + np.cumsum([0, *np.add(widest, GAP)])

    def side(vertex: Hashable, sign: int) -> float:
        k = column[vertex]
        return left[k] + widest[k] / 2 + sign * width.get(vertex, widest[k]) / 2

    shapes = []
    for (a, b), route in routes.items():
        forwards = route[-1] == b
        lift = 0 if forwards else 7
        path = f"M{side(route[0], 1):.0f} {y[route[0]] + lift:.0f}"
        for start, end in pairwise(route):
            x0, x1 = left[column[start] + 1] - GAP, left[column[end]]
            y0, y1 = y[start] + lift, y[end] + lift
            bend = (x0 + x1) / 2
            path += f"H{x0:.0f}C{bend:.0f} {y0:.0f} {bend:.0f} {y1:.0f} {x1 - 5:.0f} {y1:.0f}"
        path += f"H{side(route[-1], -1) - 1:.0f}"
        tip, height, back = side(b, -1 if forwards else 1), y[b] + lift, -8 if forwards else 8
        tied = (a, b) in marks.path or (b, a) in marks.path
        line, head = (f"stroke:{TIE};stroke-width:4;opacity:1", f"fill:{TIE}") if tied else (None, None)
        shapes.append(tag("path", d=path, cls=f"edge {by_name[b].kind}" + " tied" * tied, style=line))
        shapes.append(tag("path", d=f"M{tip:.0f} {height:.0f}l{back} -4v8z", cls="tip", style=head))
    for name, node in by_name.items():
        shapes.append(_node(node, side(name, -1), y[name], width[name], shade, marks))
    across, down = int(left[-1] - GAP + PAD), int(max(y.values()) + HEIGHT / 2 + PAD)
    style = f"width:calc({across} * var(--graph-unit, 1px));min-width:{0.72 * across:.0f}px"
    return tag(
        "svg",
        *shapes,
        viewBox=f"0 0 {across} {down}",
        style=style,
        cls="graph",
        role="img",
        aria_label="Graph",
    )


def _node(node: Node, x: float, y: float, width: float, shade: str, marks: Marks) -> Markup:
    style, stripes = "", EMPTY
    if node.is_link:
        style = f"stroke:{shade};stroke-width:3;fill:{shade};fill-opacity:.2;"
    elif shades := marks.shades.get(node.name, ())[:MOST_STRIPES]:
        stops = (
            tag("stop", offset=f"{(k + end) / len(shades):.3f}", stop_color=each)
            for k, each in enumerate(shades)
            for end in (0, 1)
        )
        key = f"parts-{x:.0f}-{y:.0f}"
        stripes = tag("linearGradient", *stops, id=key)
        style = f"fill:url(#{key});fill-opacity:.35;"
    if any(node.name in edge for edge in marks.path):
        style += f"stroke:{TIE};stroke-width:3"
    outline = tag(
        "rect",
        x=f"{x:.0f}",
        y=f"{y - HEIGHT / 2:.0f}",
        width=f"{width:.0f}",
        height=HEIGHT,
        rx=0 if node.kind == "observed" else HEIGHT // 2,
        cls=node.kind,
        style=style or None,
        data_action=marks.actions.get(node.name),
    )
    text = tag("text", _label(node), x=f"{x + width / 2:.0f}", y=f"{y:.0f}", pointer_events="none")
    size = ", " + " × ".join(map(str, node.shape)) if node.shape else ""
    return tag("g", tag("title", f"{node.name}: {node.kind}{size}"), stripes, outline, text)


def _label(node: Node) -> str:
    indices = f"[{',' * (len(node.shape) - 1)}]" if node.shape else ""
    return node.name[:28] + indices + (" ↻" if node.name in node.parents else "")


def _columns(names: list[str], edges: list[tuple[str, str]]) -> dict[Hashable, int]:
    """Each node stands just before its first child. Arrays may depend on each other, so cycles are cut."""
    graph = nx.DiGraph()
    graph.add_nodes_from(names)
    for a, b in edges:
        if not nx.has_path(graph, b, a):
            graph.add_edge(a, b)
    column = {name: k for k, layer in enumerate(nx.topological_generations(graph)) for name in layer}
    for name in reversed(list(nx.topological_sort(graph))):
        if graph.out_degree(name) >= max(graph.in_degree(name), 1):
            column[name] = min(column[child] for child in graph[name]) - 1
    ranks = {k: rank for rank, k in enumerate(sorted(set(column.values())))}
    return {name: ranks[column[name]] for name in names}


def _layers(column: dict[Hashable, int]) -> list[list[Hashable]]:
    return [[v for v in column if column[v] == k] for k in range(max(column.values()) + 1)]


def _rows(
    column: dict[Hashable, int], edges: list[tuple[Hashable, Hashable]], real: dict[str, Node]
) -> dict[Hashable, float]:
    """Each vertex moves to the mean of its neighbours, as far as the others in its column allow."""
    graph = nx.Graph(edges)
    graph.add_nodes_from(column)
    layers = _layers(column)
    y = {v: float(ROW * k) for layer in layers for k, v in enumerate(layer)}
    for sweep in range(SWEEPS):
        step = 1 if sweep % 2 else -1
        for layer in layers[::step]:
            wanted = {}
            for v in layer:
                near = [y[u] for u in graph[v] if sweep >= SWEEPS - 3 or column[u] == column[v] - step]
                wanted[v] = np.mean(near or [y[v]])
            layer.sort(key=wanted.__getitem__)
            room = np.array([ROW if v in real else 12 for v in layer])
            offsets = room.cumsum() - room / 2
            placed = isotonic_regression([wanted[v] for v in layer] - offsets).x + offsets
            y |= zip(layer, placed, strict=True)
    top = min(y.values()) - HEIGHT / 2 - PAD
    return {v: value - top for v, value in y.items()}
