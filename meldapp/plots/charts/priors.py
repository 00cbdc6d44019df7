"""The prior marginals and their pool, for one component of the link or a pair."""

from collections.abc import Sequence

import numpy as np

from meldapp.melding.marginals.priors import PriorView
from meldapp.melding.model.pooling import Pool
from meldapp.plots.charts.chart import NOTHING, Chart, Layer, contours, under
from meldapp.plots.palette import MELDED, NEUTRAL, colour

OTHER_RULES = {"linear": "dashed", "log": "dotdash", "poe": "dotted"}


def prior_chart(
    view: PriorView, components: Sequence[int], pool: Pool | None, labels: Sequence[str]
) -> Chart:
    count = len(view.names)
    layers = pool_layers(view, components, pool)
    for m in (m for m in range(count) if view.proper[m] and set(components) <= set(view.links.views[m])):
        layers[f"submodel {m}"] = Layer(
            "line", *_outline(view, components, Pool.dictator(m, count)), colour(m), 2.5
        )
    layers["pool"] = layers.pop("pool")  # on top
    windows = [(float(low), float(high)) for low, high in view.lattice.windows[list(components)]]
    if len(components) == 2:
        return Chart(layers, windows[0], windows[1], labels[components[0]], labels[components[1]])
    # High enough for every pool that the sliders reach, but not for a spike at a bound.
    curves = [_outline(view, components, each) for each in view.links.slider_range()]
    curves += [(layer.x, layer.y) for key, layer in layers.items() if key.startswith("submodel")]
    curves = [(x, y) for x, y in curves if len(x)]
    inner = np.linspace(*windows[0], 400)[12:-12]
    top = max((min(y.max(), 1.25 * np.interp(inner, x, y).max()) for x, y in curves), default=1)
    return Chart(layers, windows[0], (0, 1.08 * top or 1), labels[components[0]])


def pool_layers(view: PriorView, components: Sequence[int], pool: Pool | None) -> dict[str, Layer]:
    """Those that follow the sliders."""
    x, y = _outline(view, components, pool)
    if len(components) == 2:
        return {"pool": Layer("line", x, y, MELDED, 3.5)}
    layers = {"pool fill": Layer("fill", *under(x, y), MELDED, alpha=0.13)}
    for rule, dash in OTHER_RULES.items():
        other = Pool.of(rule, pool.weights, len(pool.weights)) if pool and rule != pool.rule else None
        layers[rule] = Layer("line", *_outline(view, components, other), NEUTRAL, 1.3, 0.8, dash)
    return layers | {"pool": Layer("line", x, y, MELDED, 4)}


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


def _outline(view: PriorView, components: Sequence[int], pool: Pool | None) -> tuple[np.ndarray, np.ndarray]:
    if not (found := pool and view.density(pool, components)):
        return NOTHING, NOTHING
    nodes, density = found
    if len(components) == 2:
        return contours(nodes, density)
    if view.supports[0].count[components[0]] and len(density) < 60:
        return (nodes[0][:, None] + [-0.5, 0.5]).ravel(), density.repeat(2)
    # Nodes within one pixel of each other make a dashed line blot.
    apart = np.unique(np.rint(500 * (nodes[0] - nodes[0][0]) / np.ptp(nodes[0])), return_index=True)[1]
    return nodes[0][apart], density[apart]
