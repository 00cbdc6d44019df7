"""A chart is named layers on fixed axes. HoloViews draws it, and an update replaces only layers' data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import holoviews as hv
import holoviews.plotting.bokeh  # registers the back end
import numpy as np
from contourpy import contour_generator

Kind = Literal["line", "fill", "points", "text"]
Range = tuple[float, float]
NOTHING = np.zeros(0)


@dataclass(frozen=True, eq=False)
class Layer:
    """NaN breaks a line. A fill is one closed outline."""

    kind: Kind
    x: Any
    y: Any
    colour: str
    width: float = 2
    alpha: float = 1
    dash: str = "solid"
    text: Sequence[str] = ()
    label: str = ""  # with one, pointing at the layer shows its values

    @property
    def columns(self) -> dict[str, Any]:
        xy = {"x": np.asarray(self.x, dtype=float), "y": np.asarray(self.y, dtype=float)}
        return xy | {"text": list(self.text)} if self.kind == "text" else xy

    @property
    def style(self) -> tuple[Any, ...]:
        return self.kind, self.colour, self.width, self.alpha, self.dash

    def element(self) -> hv.Element:
        data = self.columns
        options = {"backend": "bokeh", "alpha": self.alpha}
        if self.kind == "text":
            labels = hv.Labels(data, ["x", "y"], "text")
            return labels.opts(
                text_color=self.colour,
                text_align="center",
                text_font="Roboto",
                text_font_size="0.8rem",
                backend="bokeh",
            )
        if self.kind == "points":
            return hv.Scatter(data, "x", "y").opts(color=self.colour, size=self.width, **options)
        if self.kind == "fill":
            return hv.Area(data, "x", "y").opts(color=self.colour, line_alpha=0, **options)
        return hv.Curve(data, "x", "y").opts(
            color=self.colour, line_width=self.width, line_dash=self.dash, **options
        )


@dataclass(frozen=True, eq=False)
class Chart:
    layers: Mapping[str, Layer]
    x_range: Range
    y_range: Range
    x_label: str
    y_label: str = ""  # without one there is no y axis: the height of a density says little
    x_ticks: Sequence[tuple[float, str]] = ()
    title: str = ""
    x_log: bool = False
    y_log: bool = False

    @property
    def structure(self) -> tuple[Any, ...]:
        """Charts that agree in this differ only in their data and ranges."""
        styles = [(name, layer.style, layer.label) for name, layer in self.layers.items()]
        return styles, self.x_label, self.y_label, self.x_ticks, self.title, self.x_log, self.y_log

    def overlay(self, layers: Sequence[Layer]) -> hv.Overlay:
        """These layers, in this order, on its axes."""
        return hv.Overlay([layer.element() for layer in layers]).opts(
            backend="bokeh",
            xlim=self.x_range,
            ylim=self.y_range,
            title=self.title.replace("{", "{{").replace("}", "}}"),  # HoloViews takes it as a pattern
            logx=self.x_log,
            logy=self.y_log,
            xlabel=self.x_label,
            ylabel=self.y_label,
            yaxis="left" if self.y_label else None,
            xticks=list(self.x_ticks) or 7,
            responsive=True,
            show_frame=False,
            show_legend=False,
            shared_axes=False,
            toolbar=None,
            default_tools=[],
            active_tools=[],
        )


def under(x: np.ndarray, y: np.ndarray, floor: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The outline of the area between a curve and its floor."""
    return np.append(x, x[::-1]), np.append(y, np.broadcast_to(floor, y.shape)[::-1])


def segments(x0: Any, y0: Any, x1: Any, y1: Any) -> tuple[np.ndarray, np.ndarray]:
    x0, y0, x1, y1, gap = np.broadcast_arrays(x0, y0, x1, y1, np.nan)
    return np.stack([x0, x1, gap], -1).ravel(), np.stack([y0, y1, gap], -1).ravel()


def contours(nodes: Sequence[np.ndarray], density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lines around the densest half, and the densest 95%, of the mass in view."""
    if min(density.shape) < 2 or not density.max() > 0:
        return NOTHING, NOTHING
    order = np.argsort(-density, axis=None)
    mass = (density * np.outer(*map(np.gradient, nodes))).ravel()[order].cumsum()
    levels = density.ravel()[order][np.searchsorted(mass, np.array([0.5, 0.95]) * mass[-1])]
    generator = contour_generator(nodes[0], nodes[1], density.T, line_type="Separate")
    found: list[Any] = [line for level in levels for line in generator.lines(level)]
    lines = [np.vstack([line, [np.nan, np.nan]]) for line in found]
    x, y = np.vstack([np.zeros((0, 2)), *lines]).T
    return x, y
