"""Posteriors side by side: densities above the axis, and medians with 95% intervals below it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meldapp.melding.marginals.lattice import smoothed_histogram, window_of
from meldapp.melding.results.posterior import Posterior
from meldapp.plots.charts.chart import NOTHING, Chart, Layer, Range, contours, segments, under
from meldapp.plots.palette import MELDED, NEUTRAL
from meldapp.plots.series import Series

LIVE = "Melded, at the sliders"
DENSITY_HEIGHT = 4  # in rows of intervals


def views_of(names: Sequence) -> list[list]:
    """Each one alone, and then the pair if there are two."""
    return [[name] for name in names] + ([list(names)] if len(names) == 2 else [])


@dataclass(frozen=True, eq=False)
class Frame:
    """Axes that hold every posterior that the sliders reach, so that they can stay still."""

    names: tuple[str, ...]
    windows: np.ndarray
    top: float

    @classmethod
    def around(cls, names: Sequence[str], melded: Sequence[Posterior], others: Sequence[Series]) -> "Frame":
        windows = []
        for name in names:
            ranges = [p.quantiles(name, (0.002, 0.998)) for p in melded]
            core = np.clip([np.min(ranges), np.max(ranges)], -1e100, 1e100)
            rest = [s.posterior.quantiles(name, (0.02, 0.98)) for s in others if s.has(name)]
            near = [r for r in rest if np.ptp(r) < 4 * np.ptp(core)]  # a vague one would flatten the others
            windows.append(window_of(np.array([[np.min([core, *near]), np.max([core, *near])]])))
        frame = cls(tuple(names), np.array(windows), 1.0)
        if len(names) > 1:
            return frame
        everything = [*melded, *(s.posterior for s in others if s.has_curve)]
        top = max(frame.outline(posterior)[1].max(initial=0) for posterior in everything)
        return cls(frame.names, frame.windows, 1.05 * top or 1.0)

    def range(self, axis: int) -> Range:
        return float(self.windows[axis, 0]), float(self.windows[axis, 1])

    def outline(self, posterior: Posterior | None) -> tuple[np.ndarray, np.ndarray]:
        """A curve scaled to the frame, or contours."""
        if posterior is None or not set(self.names) <= posterior.sample.columns.keys():
            return NOTHING, NOTHING
        values = np.column_stack([posterior.sample.values(name) for name in self.names])
        nodes, density = smoothed_histogram(values, posterior.weights, self.windows)
        return contours(nodes, density) if len(self.names) == 2 else (nodes[0], density / self.top)


def posterior_chart(
    frame: Frame,
    series: Sequence[Series],
    live: dict[str, Layer],
    labels: Sequence[str],
    *,
    intervals: bool,
    melded: Series | None = None,
    caption: str = LIVE,
) -> Chart:
    """`live` are the layers of the posterior at the sliders, or of `melded`. Its interval comes first."""
    layers = {}
    for k, each in enumerate(series):
        if each.has_curve:
            layers[f"curve {k}"] = Layer("line", *frame.outline(each.posterior), each.colour, 2, 1, each.dash)
    if len(frame.names) == 2:
        return Chart(layers | live, frame.range(0), frame.range(1), labels[0], labels[1])
    rows = [each for each in series if each.has(frame.names[0])] if intervals else []
    for row, each in enumerate(rows, start=1):
        shade = each.colour if each.trusted else NEUTRAL
        layers |= _interval(f"row {row}", each.posterior, frame, row, shade, 3)
        layers[f"label {row}"] = _label(frame, each.posterior, each.caption, row, shade)
    if intervals and melded:
        layers["label"] = _label(
            frame, melded.posterior, melded.caption, 0, MELDED if melded.trusted else NEUTRAL
        )
    elif intervals:
        layers["label"] = _label(frame, rows[0].posterior if rows else None, caption, 0, MELDED)
    bottom = _level(len(rows) + 0.4) if intervals else _level(0.4)
    return Chart(layers | live, frame.range(0), (float(bottom), 1), labels[0])


def live_layers(frame: Frame, posterior: Posterior | None, *, trusted: bool) -> dict[str, Layer]:
    """There is a grey twin of each layer, so that doubt too is only a change of data."""
    layers = {}
    for key, shade, shown in (("doubted", NEUTRAL, not trusted), ("melded", MELDED, trusted)):
        x, y = frame.outline(posterior if shown else None)
        if len(frame.names) == 1:
            layers[f"{key} fill"] = Layer("fill", *under(x, y), shade, alpha=0.13)
            layers |= _interval(f"{key} interval", posterior if shown else None, frame, 0, shade, 4.5)
        layers[key] = Layer("line", x, y, shade, 4 if len(frame.names) == 1 else 3.5)
    return layers


def _label(frame: Frame, posterior: Posterior | None, text: str, row: int, shade: str) -> Layer:
    """Above its median, unless it would then run off the chart."""
    start, width = frame.windows[0, 0], np.ptp(frame.windows)
    middle = posterior.quantiles(frame.names[0], [0.5]) if posterior else np.array([start + width / 2])
    return Layer(
        "text",
        np.clip(middle, start + 0.36 * width, start + 0.64 * width),
        [_level(row - 0.45)],
        shade,
        text=[text],
    )


def _level(row: np.ndarray | float) -> np.ndarray:
    return -(np.asarray(row) + 0.9) / DENSITY_HEIGHT


def _interval(
    key: str, posterior: Posterior | None, frame: Frame, row: int, shade: str, width: float
) -> dict[str, Layer]:
    """An end that lies off the chart becomes an arrow."""
    low, median, high = posterior.quantiles(frame.names[0])[:, None] if posterior else (NOTHING,) * 3
    level, (start, end) = np.full(len(median), _level(row)), frame.range(0)
    lines, barb = [segments(low, level, high, level)], 0.02 * (end - start)
    for tip, back, is_off in ((start, start + barb, low < start), (end, end - barb, high > end)):
        if is_off.any():
            lines.append(segments(tip, level, back, level + np.array([-0.2, 0.2]) / DENSITY_HEIGHT))
    x, y = np.hstack(lines)
    return {
        key: Layer("line", x, y, shade, width),
        f"{key} median": Layer("points", median, level, shade, 2 * width + 3),
    }
