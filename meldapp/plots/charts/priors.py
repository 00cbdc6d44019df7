"""The prior marginals and their pool, and under quantile matching the map to each submodel's own scale."""

from collections.abc import Sequence

import numpy as np

from meldapp.melding.marginals.priors import PriorView
from meldapp.melding.model.pooling import Pool
from meldapp.plots.charts.axes import Axis
from meldapp.plots.charts.chart import NOTHING, Chart, Layer, contours, under
from meldapp.plots.palette import MELDED, NEUTRAL, colour

OTHER_RULES = {"linear": "dashed", "log": "dotdash", "poe": "dotted"}


def prior_chart(view: PriorView, components: Sequence[int], pool: Pool, labels: Sequence[str]) -> Chart:
    count, first = len(view.names), components[0]
    windows = [(float(low), float(high)) for low, high in view.lattice.windows[list(components)]]
    axis = Axis.around(view.link[first], [], [], view, with_priors=True)
    log = axis.log and len(components) == 1 and bool(view.lattice.nodes)  # a histogram's bins are even

    def outline(each: Pool) -> tuple[np.ndarray, np.ndarray]:
        return _outline(view, components, each, log=log)

    layers = {
        f"submodel {m}": Layer("line", *outline(Pool.dictator(m, count)), colour(m), 2.5)
        for m in range(count)
        if view.proper[m] and set(components) <= set(view.links.views[m])
    }
    layers["pool"] = Layer("line", *outline(pool), MELDED, 4)
    if len(components) == 2:
        return Chart(layers, windows[0], windows[1], labels[first], labels[components[1]])
    behind = {"pool fill": Layer("fill", *under(*outline(pool)), MELDED, alpha=0.13)}
    for rule, dash in OTHER_RULES.items():
        if rule != pool.rule:
            behind[rule] = Layer(
                "line", *outline(Pool.of(rule, pool.weights, count)), NEUTRAL, 1.3, 0.8, dash
            )
    # High enough for every curve, but not for a spike at a bound.
    window = axis.window if log else windows[0]
    inner = (np.geomspace if log else np.linspace)(*window, 400)[12:-12]
    curves = [
        (layer.x, layer.y) for layer in (behind | layers).values() if len(layer.x) and layer.kind == "line"
    ]
    top = max((min(y.max(), 1.25 * np.interp(inner, x, y).max()) for x, y in curves), default=1)
    return Chart(behind | layers, window, (0, 1.08 * top or 1), labels[first], x_log=log)


def mapping_chart(view: PriorView, submodel: int, component: int, labels: Sequence[str]) -> Chart:
    """From the reference scale to one submodel's own. `labels` name the two axes."""
    points = np.linspace(view.lattice.windows[:, 0], view.lattice.windows[:, 1], 200)
    x, y = points[:, component], view.scales[submodel].to_own(points)[:, component]
    ranges = [(float(v[np.isfinite(v)].min()), float(v[np.isfinite(v)].max())) for v in (x, y)]
    layers = {"mapping": Layer("line", x, y, colour(submodel), 3)}
    return Chart(layers, ranges[0], ranges[1], labels[0], labels[1])


def prior_legend(view: PriorView) -> list[tuple[str, str, str]]:
    return [(_legend_label(view, m), colour(m), "solid") for m in range(len(view.names))]


def _legend_label(view: PriorView, m: int) -> str:
    if not view.proper[m]:
        return f"{view.names[m]} (no density to draw)"
    share = share_in_view(view, m)
    return view.names[m] + (
        "" if share > 0.5 else f" ({share:.0%} in view)" if share > 0.01 else " (under 1% in view)"
    )


def share_in_view(view: PriorView, submodel: int) -> float:
    lattice = view.lattice
    points = view.draws[submodel] if view.draws else lattice.points
    low, high = lattice.windows[list(view.links.views[submodel])].T
    inside = ((points >= low) & (points <= high)).all(1)
    return float(inside.mean() if view.draws else lattice.masses(view.log_marginals[submodel])[inside].sum())


def _outline(
    view: PriorView, components: Sequence[int], pool: Pool, *, log: bool
) -> tuple[np.ndarray, np.ndarray]:
    if not (found := view.density(pool, components)):
        return NOTHING, NOTHING
    nodes, density = found
    if len(components) == 2:
        return contours(nodes, density)
    if log:
        return nodes[0], nodes[0] * density
    if view.supports[0].count[components[0]] and len(density) < 60:
        return (nodes[0][:, None] + [-0.5, 0.5]).ravel(), density.repeat(2)
    # Nodes within one pixel of each other make a dashed line blot.
    apart = np.unique(np.rint(500 * (nodes[0] - nodes[0][0]) / np.ptp(nodes[0])), return_index=True)[1]
    return nodes[0][apart], density[apart]
