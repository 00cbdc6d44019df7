"""The drawings of the Submodels tab that a run can save: its chain or tree, its graphs and its opinions."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

from markupsafe import Markup

from meldapp.melding.marginals.priors import PriorView
from meldapp.plots.drawings.drawing import Drawing
from meldapp.plots.drawings.graph import MOST_NODES, graph_svg
from meldapp.plots.drawings.miniatures import quantile_fit_svg
from meldapp.plots.drawings.structure import structure_svg
from meldapp.plots.palette import colour
from meldapp.study.description import Description, Node


def diagrams(
    view: PriorView, descriptions: Sequence[Description]
) -> Iterator[tuple[str, list[str], str, Callable[[], Drawing]]]:
    """The topic, subject and title of each, and what draws it."""
    if not view.links.is_common:
        yield "links", [], "Submodels and their links", partial(_drawing, structure_svg, view, str)
    alike: dict[tuple[Node, ...], list[int]] = {}  # a hundred batches need only one graph
    for m, found in enumerate(descriptions):
        if 0 < len(found.graph) <= MOST_NODES:
            alike.setdefault(found.graph, []).append(m)
    for graph, (m, *others) in alike.items():
        title = f"Graph of {view.names[m]}" + (f" and {len(others)} alike" if others else "")
        yield "graph", [view.names[m]], title, partial(_drawing, graph_svg, graph, colour(m))
    for m, (name, found) in enumerate(zip(view.names, descriptions, strict=False)):
        if found.fit:
            draw = partial(_drawing, quantile_fit_svg, found.fit, colour(m))
            yield "quantiles", [name], f"Fit to the quantiles of {name}", draw


def _drawing(draw: Callable[..., Markup], *arguments: object) -> Drawing:
    return Drawing(draw(*arguments))
