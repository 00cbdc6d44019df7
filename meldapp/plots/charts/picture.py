"""A chart as SVG or PNG. Matplotlib draws it, since Bokeh can export only through a browser."""

import io
import re
import textwrap
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter

from meldapp.formats.text.wording import shorten
from meldapp.plots.charts.chart import Chart, Layer

POINTS = 0.75  # in one of the page's pixels
LETTERS = 90  # of a legend, across the picture
DASHES: dict[str, Any] = {"solid": "-", "dashed": "--", "dotted": ":", "dotdash": "-."}
INK, FAINT = "#1c2430", "#8b939e"
STYLE: dict[Any, Any] = {
    "font.size": 11,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "text.parse_math": False,  # a $ in a label is a dollar
    "text.usetex": False,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": FAINT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    **{f"{axis}tick.color": FAINT for axis in "xy"},
    **{f"{axis}tick.labelcolor": INK for axis in "xy"},
    "svg.fonttype": "none",  # text stays editable
    "svg.hashsalt": "meldapp",  # the same chart gives the same bytes
}
_styling = threading.Lock()  # Matplotlib's settings are global


@dataclass(frozen=True, eq=False)
class Picture:
    chart: Chart
    legend: Sequence[tuple[str, str, str]] = ()  # label, colour and dash
    note: str = ""  # travels with the picture, as a warning of simulated data must
    height: float = 4.0  # inches, without the legend

    def render(self, format: str) -> bytes:
        return rendered(self._figure, format)

    def _figure(self) -> Figure:
        chart, labels = self.chart, [_plain(label, 70) for label, *_ in self.legend]
        columns = _columns(labels)
        figure = Figure((7.2, self.height + 0.24 * -(-len(labels) // columns)), layout="constrained")
        axes = figure.add_subplot(
            xscale="log" if chart.x_log else "linear", yscale="log" if chart.y_log else "linear"
        )
        axes.set(xlim=chart.x_range, ylim=chart.y_range)
        for axis in [axes.xaxis] * chart.x_log + [axes.yaxis] * chart.y_log:  # the usual labels need maths
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(LogFormatter(labelOnlyBase=False))
        axes.set_title(_plain(chart.title, 80), loc="left", size=11, weight="bold")
        for layer in chart.layers.values():
            _draw(axes, layer)
        axes.set_xlabel(textwrap.fill(_plain(chart.x_label, 150), 75))
        axes.set_ylabel(textwrap.fill(_plain(chart.y_label, 120), 42))
        if not chart.y_label:
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
        if chart.x_ticks:
            axes.set_xticks([at for at, _ in chart.x_ticks], [text for _, text in chart.x_ticks])
        if labels:
            lines = [Line2D([], [], color=c, linestyle=DASHES[d], linewidth=2) for _, c, d in self.legend]
            figure.legend(
                lines, labels, loc="outside upper center", ncols=columns, frameon=False, fontsize=10
            )
        if self.note:
            figure.supxlabel(self.note, x=0.99, ha="right", fontsize=9, color=FAINT)
        return figure


def rendered(draw: Callable[[], Figure], format: str) -> bytes:
    with _styling, matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        buffer, dateless = io.BytesIO(), {"Date": None} if format == "svg" else {}
        draw().savefig(buffer, format=format, dpi=200, metadata=dateless)
    return buffer.getvalue()


def _draw(axes: Any, layer: Layer) -> None:
    x, y = layer.columns["x"], layer.columns["y"]
    style = {"color": layer.colour, "alpha": layer.alpha, "zorder": 2}  # so that layers keep their order
    if layer.kind == "text":
        for *at, text in zip(x, y, layer.text, strict=True):
            axes.text(*at, _plain(text, 60), ha="center", va="center", size=10, in_layout=False, **style)
    elif layer.kind == "points":
        axes.plot(x, y, "o", markersize=POINTS * layer.width, markeredgewidth=0, **style)
    elif layer.kind == "line":
        line = {"linewidth": POINTS * layer.width, "linestyle": DASHES[layer.dash], "solid_capstyle": "butt"}
        axes.plot(x, y, **line, **style)
    elif len(x):
        axes.fill(x, y, linewidth=0, **style)


def _columns(labels: Sequence[str]) -> int:
    """As many as fit the width. Matplotlib fills a legend column by column."""
    widths = [len(label) + 7 for label in labels]
    counts = range(1, len(labels) + 1)
    return max((n for n in counts if sum(map(max, np.array_split(widths, n))) <= LETTERS), default=1)


def _plain(text: str, longest: int) -> str:
    return shorten(without_controls(text), longest)


def without_controls(text: str) -> str:
    """XML has no way to write a control character."""
    return re.sub(r"[\x00-\x1f\ufffe\uffff]", " ", text)
