"""The floor for latency: a Panel page that does nothing but set its plots' data."""

import numpy as np
import panel as pn
from bokeh.models import ColumnDataSource
from bokeh.plotting import figure

PLOTS = int(pn.state.session_args.get("plots", [6])[0])  # the Priors tab of h1n1 has six after a run

x = np.linspace(-4, 4, 200)
sources = [ColumnDataSource({"x": x, "y": np.exp(-(x**2))}, name="melded") for _ in range(PLOTS)]
figures = [
    figure(width=340, height=205, toolbar_location=None, x_range=(-4, 4), y_range=(0, 1)) for _ in sources
]
for plot, source in zip(figures, sources, strict=True):
    plot.line("x", "y", source=source, line_width=4)


@pn.io.hold()
def follow(event):
    for source in sources:
        source.data = {"x": x, "y": np.exp(-((x - event.new) ** 2))}


slider = pn.widgets.FloatSlider(start=0, end=1, step=0.01, value=0.5, width=250)
slider.param.watch(follow, "value")
pn.Row(slider, pn.GridBox(*figures, ncols=3)).servable()
