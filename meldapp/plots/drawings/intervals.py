"""Plots of medians with their 50% and 95% intervals: a forest of parameters, and replicates beside data."""

from collections.abc import Mapping, Sequence

import numpy as np
from markupsafe import Markup

from meldapp.formats.text.wording import shorten
from meldapp.plots.drawings.axes import Axis, figure, spelt
from meldapp.plots.text.markup import tag
from meldapp.plots.text.numbers import number
from meldapp.study.predictive import Prediction

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
SINGLY, QUANTILES, CATEGORIES = 40, 25, 12  # the most observations, or values, that are shown one by one

Intervals = Mapping[str, np.ndarray]  # by colour: (rows, levels), with NaN for a row that it lacks


def interval_text(quantiles: np.ndarray) -> str:
    low, *_, high = quantiles
    middle, low, high = (number(q, (high - low) / 4, 2) for q in (quantiles[len(quantiles) // 2], low, high))
    return f"{middle} ({low} to {high})"


def _mark(at: np.ndarray, other: float, shade: str, hint: str, *, upright: bool = False) -> Markup:
    """`at` are the five quantiles in pixels, and `other` is the place on the other axis."""

    def line(first: int, last: int, width: float) -> Markup:
        path = f"M{other:.1f} {at[first]}V{at[last]}" if upright else f"M{at[first]} {other:.1f}H{at[last]}"
        return tag("path", d=path, stroke=shade, stroke_width=width, stroke_linecap="round")

    dot = "" if upright else tag("circle", cx=at[2], cy=f"{other:.1f}", r=3.6, fill=shade)
    return tag("g", tag("title", hint), line(0, 4, 1.6), line(1, 3, 4), dot)


def forest_svg(labels: Sequence[str], intervals: Intervals, title: str) -> Markup:
    left = 16 + 7 * min(max(map(len, labels)), 36)
    width, row = left + 520, 8 + 9 * len(intervals)
    x, bottom = Axis.over(np.array(list(intervals.values())), left + 14, width - 24), 4 + row * len(labels)
    shapes = [*x.across(0, bottom), tag("text", title + x.note, x=left + 260, y=bottom + 32, cls="faint")]
    for k, label in enumerate(labels):
        shapes.append(tag("text", shorten(label, 36), x=left, y=2 + row * (k + 0.5), cls="end"))
        shapes += [
            _mark(x(found[k]), 10.5 + row * k + 9 * j, shade, f"{label}: {interval_text(found[k])}")
            for j, (shade, found) in enumerate(intervals.items())
            if not np.isnan(found[k]).any()
        ]
    return figure(f"Forest plot of {title}", width, bottom + 42, shapes)


def strip_svg(intervals: Mapping[str, np.ndarray]) -> Markup:
    """One row of a forest on its own axis, for a table's cell."""
    x = Axis.over(np.array(list(intervals.values())), 6, 174)
    marks = [
        _mark(x(q), 6 + 10 * j, shade, interval_text(q)) for j, (shade, q) in enumerate(intervals.items())
    ]
    return tag("svg", *marks, width=180, height=22, style="display:block", aria_hidden="true")


def predictive_svg(found: Prediction, shades: Mapping[str, str], label: str) -> Markup:
    """A few observations one by one. Many by their quantiles, or by how often each value comes."""
    values = np.unique(found.observed)
    if len(found.observed) <= SINGLY:
        names, axis, statistic = list(found.elements), "Observation", lambda y: y
        ticks = [name.partition("[")[2].rstrip("]") or name for name in names]
    elif len(values) <= CATEGORIES:
        ticks, axis = list(map(spelt, values)), "How often each value comes"
        names, statistic = (
            [f"The count of {tick}" for tick in ticks],
            lambda y: (y[..., None] == values).sum(-2),
        )
    else:
        levels = (np.arange(QUANTILES) + 0.5) / QUANTILES
        ticks, axis = [f"{level:.0%}" for level in levels], "Quantile of the observations"
        names, statistic = (
            [f"The {tick} quantile" for tick in ticks],
            lambda y: np.quantile(y, levels, axis=-1).T,
        )
    observed = statistic(found.observed)
    bands = {
        k: np.quantile(statistic(y), LEVELS, axis=0, method="inverted_cdf").T
        for k, y in found.replicates.items()
    }
    y = Axis.over(np.concatenate([observed, *(band.ravel() for band in bands.values())]), 162, 10)
    slot = 388 / len(names)
    shapes = [*y.upwards(62, 452), tag("text", axis + y.note, x=256, y=200, cls="faint")]
    every = -(-len(names) * (10 + 7 * max(map(len, ticks))) // 388)
    for k, name in enumerate(names):
        x, gap = 64 + slot * (k + 0.5), min(slot / 2.4, 9)
        for j, (key, band) in enumerate(bands.items()):
            hint = f"{name}, {key}: {interval_text(band[k])}"
            shapes.append(
                _mark(y(band[k]), x + gap * (j - (len(bands) - 1) / 2), shades[key], hint, upright=True)
            )
        low, *_, high = list(bands.values())[-1][k]
        kind = "datum" if low <= observed[k] <= high else "datum outside"
        hint = tag("title", f"{name} is {spelt(observed[k])}")
        shapes.append(tag("circle", hint, cx=f"{x:.1f}", cy=y(observed[k]), r=3, cls=kind))
        shapes += [tag("text", ticks[k], x=f"{x:.1f}", y=178, cls="faint")] * (k % every == 0)
    return figure(f"Predictive check of {label}", 460, 210, shapes)
