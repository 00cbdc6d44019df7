"""The page's own SVG drawings as files. They lean on its style sheet, so Matplotlib draws them again."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.patches import BoxStyle, Circle, FancyBboxPatch, PathPatch
from matplotlib.path import Path

from meldapp.plots.charts.picture import FAINT, INK, POINTS, rendered, without_controls

MARGIN, LINE = 14, 18  # pixels, as are all lengths here
LETTER = 6.4  # of a caption
WIDEST = 4_000  # a drawing beyond this is scaled down, to bound a PNG's memory
# The .graph rules of page.css, on paper: by element, and then by class.
RULES: dict[str, dict[str, str]] = {
    "text": {"fill": INK},
    "rect": {"fill": "#fff", "stroke": INK, "stroke-width": "1.3"},
    "observed": {"fill": "#e4e5e6"},
    "deterministic": {"dashed": "yes"},
    "edge": {"fill": "none", "stroke": FAINT, "stroke-width": "1.1"},
    "tip": {"fill": "#5b6572"},
    "cursor": {"fill": "none", "stroke": INK, "stroke-width": "2.5"},
}


@dataclass(frozen=True, eq=False)
class Drawing:
    markup: Markup  # one <svg>, and any <p> as its caption
    note: str = ""

    def render(self, format: str) -> bytes:
        return rendered(self._figure, format)

    def _figure(self) -> Figure:
        root = ElementTree.fromstring(without_controls(Markup("<div>{}</div>").format(self.markup)))
        svg = next(root.iter("svg"))
        captions = [text for text in (*(p.text for p in root.iter("p")), without_controls(self.note)) if text]
        across, down = _numbers(svg.attrib["viewBox"])[2:]
        width = max([across, *(LETTER * len(text) for text in captions)]) + 2 * MARGIN
        height = down + LINE * len(captions) + 2 * MARGIN
        points = POINTS * min(1, WIDEST / max(width, height))
        figure = Figure((width * points / 72, height * points / 72))
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set(xlim=((across - width) / 2, (across + width) / 2), ylim=(height - MARGIN, -MARGIN))
        axes.set_axis_off()
        for element in svg.iter():
            _draw(axes, element, points)
        for k, text in enumerate(captions, start=1):
            axes.text(across / 2, down + LINE * k, text, ha="center", size=12 * points, color=FAINT)
        return figure


def _draw(axes: Any, element: ElementTree.Element, points: float) -> None:
    style = _style(element)

    def lengths(*names: str) -> list[float]:
        return [float(style.get(name, 0)) for name in names]

    shape: Any
    if element.tag == "text":
        x, y, dx, dy = lengths("x", "y", "dx", "dy")
        place = {"ha": "center", "va": "center_baseline"}
        axes.text(x + dx, y + dy, element.text, size=12.5 * points, color=style["fill"], **place)
        return
    if element.tag == "rect":
        x, y, width, height, radius = lengths("x", "y", "width", "height", "rx")
        shape = FancyBboxPatch((x, y), width, height, BoxStyle("round", pad=0, rounding_size=radius))
    elif element.tag == "circle":
        x, y, radius = lengths("cx", "cy", "r")
        shape = Circle((x, y), radius)
    elif element.tag == "polyline":
        shape = PathPatch(Path(np.reshape(_numbers(style["points"]), (-1, 2))))
    elif element.tag == "path":
        shape = PathPatch(_path(style["d"]))
    else:
        return
    opacity = style.get("fill-opacity")
    shape.set(
        facecolor=(style["fill"], float(opacity)) if opacity else style["fill"],
        edgecolor=style.get("stroke", "none"),
        linewidth=points * float(style.get("stroke-width", 0)),
        linestyle=(0, (3, 2)) if "dashed" in style else "-",
    )
    axes.add_artist(shape)


def _style(element: ElementTree.Element) -> Mapping[str, str]:
    """In the order of the cascade. An edge is never filled, whatever kind of node it leads to."""
    style = dict(element.attrib)
    for name in (element.tag, *sorted(element.get("class", "").split(), key="edge".__eq__)):
        style |= RULES.get(name, {})
    return style | dict(re.findall(r"([\w-]+):([^;]+)", element.get("style", "")))


def _path(text: str) -> Path:
    """Only the commands that the drawings use."""
    vertices: list[Any] = []
    codes = []
    for command, rest in re.findall(r"([MHVClvz])([^MHVClvz]*)", text):
        values, (x, y) = _numbers(rest), vertices[-1] if vertices else (0, 0)
        match command:
            case "H":
                values = [values[0], y]
            case "V":
                values = [x, values[0]]
            case "l":
                values = [x + values[0], y + values[1]]
            case "v":
                values = [x, y + values[0]]
            case "z":
                values = [x, y]
        added = np.reshape(values, (-1, 2))
        vertices += list(added)
        code = {"M": Path.MOVETO, "C": Path.CURVE4, "z": Path.CLOSEPOLY}.get(command, Path.LINETO)
        codes += [code] * len(added)
    return Path(vertices, codes)


def _numbers(text: str) -> list[float]:
    return [float(word) for word in text.replace(",", " ").split()]
