"""Posteriors side by side: densities above the axis, and medians with 95% intervals below it."""

from collections.abc import Sequence

import numpy as np

from meldapp.melding.marginals.lattice import smoothed_histogram
from meldapp.melding.marginals.priors import PriorView
from meldapp.melding.results.posterior import Posterior
from meldapp.plots.charts.axes import Axis
from meldapp.plots.charts.chart import Chart, Layer, contours, segments, under
from meldapp.plots.series import Series

DENSITY_HEIGHT = 4  # in rows of intervals


def views_of(names: Sequence) -> list[list]:
    """Each one alone, and then the pair if there are two."""
    return [[name] for name in names] + ([list(names)] if len(names) == 2 else [])


def posterior_chart(
    names: Sequence[str], series: Sequence[Series], labels: Sequence[str], view: PriorView
) -> Chart:
    """Of one parameter or a pair. The first series is the melded one, and all of them have these names."""
    melded, *others = (each.posterior for each in series)
    axes = [Axis.around(name, [melded], others, view) for name in names]
    outlines = [_outline(each.posterior, names, axes) for each in series]
    shades = [each.shade for each in series]
    top = 1.05 * max(y.max(initial=0) for _, y in outlines) if len(names) == 1 else 1
    layers = {}
    for k in reversed(range(len(series))):  # the melded one goes on top
        x, y = outlines[k][0], outlines[k][1] / (top or 1)
        layers[f"curve {k}"] = Layer("line", x, y, shades[k], 2 if k else 4, 1, series[k].dash)
    if len(names) == 2:
        across, up = axes
        return Chart(layers, across.window, up.window, labels[0], labels[1], x_log=across.log, y_log=up.log)
    layers["fill"] = Layer("fill", *under(x, y), shades[0], alpha=0.13)
    for row, each in enumerate(series):
        ends = each.posterior.quantiles(names[0])
        layers |= interval_layers(ends, axes[0], row, shades[row], each.caption)
    bottom = _level(len(series) - 0.6)
    return Chart(layers, axes[0].window, (bottom, 1), labels[0], x_log=axes[0].log)


def _outline(
    posterior: Posterior, names: Sequence[str], axes: Sequence[Axis]
) -> tuple[np.ndarray, np.ndarray]:
    """A curve, or contours. On a log axis, the density is that of the logarithm."""
    columns = [axis.forward(posterior.sample.values(name)) for name, axis in zip(names, axes, strict=True)]
    windows = np.array([axis.forward(np.array(axis.window)) for axis in axes])
    nodes, density = smoothed_histogram(np.column_stack(columns), posterior.weights, windows)
    if len(axes) == 1:
        return axes[0].back(nodes[0]), density
    x, y = contours(nodes, density)
    return axes[0].back(x), axes[1].back(y)


def _level(row: float) -> float:
    return -(row + 0.9) / DENSITY_HEIGHT


def interval_layers(ends: np.ndarray, axis: Axis, row: int, shade: str, label: str) -> dict[str, Layer]:
    """An end that lies off the chart becomes an arrow. The label is above the median, as far as it fits."""
    (low, median, high), (start, end) = axis.forward(ends), axis.forward(np.array(axis.window))
    level, span, width = _level(row), end - start, 3 if row else 4.5
    lines = [segments(max(low, start), level, min(high, end), level)]
    for tip, back, is_off in ((start, start + span / 50, low < start), (end, end - span / 50, high > end)):
        if is_off:
            lines.append(segments(tip, level, back, level + np.array([-0.2, 0.2]) / DENSITY_HEIGHT))
    x, y = np.hstack(lines)
    middle = np.clip([median], start + 0.36 * span, start + 0.64 * span)
    return {
        f"row {row}": Layer("line", axis.back(x), y, shade, width),
        f"median {row}": Layer("points", ends[1:2], [level], shade, 2 * width + 3),
        f"label {row}": Layer("text", axis.back(middle), [_level(row - 0.45)], shade, text=[label]),
    }
