import io
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
from markupsafe import Markup
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from meldapp.plots.drawings.diagrams import diagrams
from meldapp.plots.drawings.drawing import MARGIN, Drawing
from meldapp.study.description import Description, Node
from meldapp.study.spec.study import Entry, Study
from meldapp.ui.tabs.takeaway import TakeawayTab

ODD = "<b>$a_$ & \x07"


def texts(svg):
    return set(ElementTree.fromstring(svg).itertext())


def test_shapes_lie_where_the_page_has_them():
    shapes = Markup(
        '<svg viewBox="0 0 100 60"><rect x="0" y="0" width="40" height="20" style="fill:#ff0000"></rect>'
        '<circle cx="80" cy="10" r="8" fill="#0000ff" fill-opacity="0.5"></circle>'
        '<path d="M40 45l-30 -15v30z" fill="#00ff00"></path>'
        '<path d="M50 30H90V60" class="edge observed"></path></svg>'
    )
    image = imread(io.BytesIO(Drawing(shapes).render("png")))
    scale = image.shape[1] / (100 + 2 * MARGIN)
    wanted = {(20, 10): "#f00", (80, 10): "#8080ff", (15, 45): "#0f0", (35, 35): "#fff", (85, 35): "#fff"}
    for (x, y), shade in wanted.items():
        pixel = image[int((y + MARGIN) * scale), int((x + MARGIN) * scale), :3]
        np.testing.assert_allclose(pixel, to_rgb(shade), atol=0.01, err_msg=f"at {x}, {y}")


def test_alike_submodels_share_a_graph_whose_names_stay_text(state):
    graph = Node(ODD, (), "stochastic", (), True), Node("y", (3,), "observed", (ODD,), False)
    [(topic, names, title, draw)] = diagrams(state.preview.priors, [Description(graph=graph)] * 2)
    assert (topic, names, title) == ("graph", ["First"], "Graph of First and 1 alike")
    assert {ODD.replace("\x07", " "), "y[]"} <= texts(draw().render("svg"))


def test_three_submodels_can_take_away_their_triangle(state, workers):
    quantiles = (0.1, -1.0), (0.5, 0.0), (0.9, 1.0)
    entries = Entry("A", prior=("dnorm(0, 1)",)), Entry("B", prior=("dnorm(1, 1)",))
    state.open("three", Study(link=("t",), entries=(*entries, Entry("C", quantiles=quantiles))))
    workers.work()
    state.ess = 100
    state.start()
    workers.work()
    tab = TakeawayTab(state)
    tab.set_on_show(True)
    assert "save plots/triangle-t.png" in tab._lists.content
    files = tab._takeaway.files
    assert {"A", "B", "C", "t · log pooling"} <= texts(files["plots/triangle-t.svg"]())
    assert "90%" in texts(files["plots/quantiles-c.svg"]())
    assert files["plots/triangle-t.png"]().startswith(b"\x89PNG")
    state.edit(replace(state.study, entries=entries))
    workers.work()
    state.start()
    workers.work()
    assert "triangle" not in tab._lists.content and "posterior-t.png" in tab._lists.content
