"""Charts on the page. HoloViews draws each once; after that only data sources and ranges are set."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
from bokeh.core.properties import validate, value
from bokeh.models import BoxZoomTool, ColumnDataSource, Glyph, GlyphRenderer, HoverTool, ResetTool
from panel.viewable import Viewer

from meldapp.plots.charts.chart import Chart, Layer
from meldapp.ui.session import on_a_phone

STACKED = """@media (max-width: 599px) {
  :host { flex-direction: column !important; flex-basis: auto !important; height: var(--stacked) !important; }
}"""

_rendering = threading.Lock()  # HoloViews keeps every session's options in one table
_glyphs: dict[tuple[Any, ...], Glyph] = {}  # by style


def _figure(chart: Chart) -> Any:
    """HoloViews takes 30 ms over each layer, so a style that it has drawn before is copied."""
    with _rendering:
        styles = {layer.style: layer for layer in chart.layers.values()}
        fresh = [layer for style, layer in styles.items() if style not in _glyphs] or [*styles.values()][:1]
        figure = hv.render(chart.overlay(fresh), backend="bokeh")
        for layer, renderer in zip(fresh, figure.renderers, strict=True):
            if layer.kind == "text":
                renderer.glyph.text_font = value("Roboto")  # a bare name would be taken for a column
            _glyphs[layer.style] = renderer.glyph
    figure.update(
        renderers=[
            GlyphRenderer(
                data_source=ColumnDataSource(layer.columns, name=name),
                glyph=_glyphs[layer.style].clone(),
                **dict.fromkeys(("selection_glyph", "nonselection_glyph", "muted_glyph")),
            )
            for name, layer in chart.layers.items()
        ],
        output_backend="canvas",  # WebGL blots dotted lines, and is slow without a graphics card
        tools=[box := BoxZoomTool(description="Drag to zoom"), ResetTool(description="Reset the axes")],
        toolbar_location="above",
        outline_line_color=None,
        sizing_mode="stretch_both",
        min_border_left=14,
        min_border_right=14,
    )
    figure.toolbar.update(logo=None, active_drag=None if on_a_phone() else box)  # there, a drag scrolls
    figure.title.update(text_font="Roboto", text_font_size="1rem", text_font_style="bold")
    for layer, renderer in zip(chart.layers.values(), figure.renderers, strict=True):
        if layer.label:
            tips = [(layer.label, "@y{%.4g}"), (chart.x_label, "@x{%.4g}")]
            formats = {"@x": "printf", "@y": "printf"}
            figure.add_tools(
                HoverTool(renderers=[renderer], tooltips=tips, formatters=formats, visible=False)
            )
    return figure


class Plot(Viewer):
    def __init__(self) -> None:
        super().__init__()
        self._pane = pn.pane.Bokeh(
            sizing_mode="stretch_both", margin=0, styles={"min-width": "0", "--bokeh-font-size": "0.875rem"}
        )
        self._structure: tuple[Any, ...] = ()
        self._sources: dict[str, Any] = {}

    def __panel__(self) -> pn.pane.Bokeh:
        return self._pane

    def show(self, chart: Chart) -> None:
        is_new = chart.structure != self._structure
        figure = _figure(chart) if is_new else self._pane.object
        for axis, (start, end) in ((figure.x_range, chart.x_range), (figure.y_range, chart.y_range)):
            if axis.bounds != (start, end):  # otherwise the visitor's zoom stays
                axis.update(start=start, end=end, reset_start=start, reset_end=end, bounds=(start, end))
        if is_new:
            self._sources = {r.data_source.name: r.data_source for r in figure.renderers}
            self._structure, self._pane.object = chart.structure, figure
        else:
            self.update(chart.layers)

    def update(self, layers: Mapping[str, Layer]) -> None:
        """Only changed columns are sent, and Bokeh does not check them number by number."""
        for name, layer in layers.items():
            source, columns = self._sources[name], layer.columns
            changed = {
                key: column
                for key, column in columns.items()
                if not np.array_equal(column, source.data[key], equal_nan=key != "text")
            }
            with validate(False):
                if len(changed) == len(columns):
                    source.data = columns
                elif changed:
                    source.data.update(changed)


class PlotRow(Viewer):
    """Charts side by side, or on a phone in a stack, each keeping its figure while it can."""

    def __init__(self, height: str) -> None:
        super().__init__()
        self.plots: list[Plot] = []
        self._height = height
        self.layout = pn.Row(sizing_mode="stretch_width", margin=0, visible=False, stylesheets=[STACKED])

    def __panel__(self) -> pn.Row:
        return self.layout

    def show(self, charts: Sequence[Chart], height: str = "") -> None:
        """`height` is CSS."""
        self.plots = [*self.plots, *(Plot() for _ in charts[len(self.plots) :])][: len(charts)]
        for plot, chart in zip(self.plots, charts, strict=True):
            plot.show(chart)
        panes = [plot.__panel__() for plot in self.plots]
        if panes != self.layout.objects:
            self.layout.objects = panes
        height = height or self._height
        styles = {"height": height, "flex": f"0 0 {height}", "--stacked": f"{17 * len(charts)}rem"}
        self.layout.param.update(visible=bool(charts), styles=styles)
