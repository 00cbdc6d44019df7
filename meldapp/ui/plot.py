"""Charts on the page. HoloViews draws each once; after that only data sources and ranges are set."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import holoviews as hv
import numpy as np
import panel as pn
from bokeh.core.properties import validate, value
from bokeh.models import Text
from panel.viewable import Viewer

from meldapp.plots.chart import Chart, Layer

_rendering = threading.Lock()  # HoloViews keeps every session's options in one table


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
        if chart.structure == self._structure:
            figure = self._pane.object
            for axis, (start, end) in ((figure.x_range, chart.x_range), (figure.y_range, chart.y_range)):
                axis.update(start=start, end=end)
            self.update(chart.layers)
            return
        with _rendering:
            figure = hv.render(chart.overlay(), backend="bokeh")
        figure.update(
            output_backend="canvas",  # WebGL blots dotted lines, and is slow without a graphics card
            tools=[],
            outline_line_color=None,
            sizing_mode="stretch_both",
            min_border_left=14,
            min_border_right=14,
        )
        for renderer in figure.renderers:
            # Nothing is ever selected, and these three would be most of what is sent.
            renderer.update(selection_glyph=None, nonselection_glyph=None, muted_glyph=None)
            if isinstance(renderer.glyph, Text):
                renderer.glyph.text_font = value("Roboto")  # a bare name would be taken for a column
        self._sources = {name: r.data_source for name, r in zip(chart.layers, figure.renderers, strict=True)}
        for name, source in self._sources.items():
            source.name, source.data = name, chart.layers[name].columns
        self._structure, self._pane.object = chart.structure, figure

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
    """Any number of charts side by side, each keeping its figure while it can."""

    def __init__(self, height: str) -> None:
        super().__init__()
        self.plots: list[Plot] = []
        self._height = height
        self.layout = pn.Row(sizing_mode="stretch_width", margin=0, visible=False)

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
        self.layout.param.update(visible=bool(charts), styles={"height": height, "flex": f"0 0 {height}"})
