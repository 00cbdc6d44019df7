"""An axis for the small SVG plots, on a scale that suits its values."""

import math
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from meldapp.plots.text.markup import tag

WIDE = 500  # positive values that span this factor get a log scale


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    start: float  # in pixels, where `low` is
    end: float
    offset: float | None = None  # with one, the scale is log(value + offset)

    @classmethod
    def over(cls, values: np.ndarray, start: float, end: float) -> "Axis":
        finite = np.ravel(values)[np.isfinite(values).ravel()]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
        if high - low <= 1e-12 * abs(low) + 1e-300:  # too close for ticks between them
            return cls(low - max(abs(low) / 2, 0.5), high + max(abs(high) / 2, 0.5), start, end)
        offset = float(low == 0 and (finite == np.rint(finite)).all())  # counts may be 0
        skewed = np.median(finite) - low < (high - low) / 10
        is_log = skewed and low + offset > 0 and high > WIDE * (low + offset)
        return cls(low, high, start, end, offset if is_log else None)

    def __call__(self, values: np.ndarray | float) -> np.ndarray:
        ends, values = (
            np.array([self.low, self.high]),
            np.clip(np.nan_to_num(values, nan=self.low), self.low, self.high),
        )
        if self.offset is not None:
            ends, values = np.log(ends + self.offset), np.log(values + self.offset)
        return np.round(self.start + (self.end - self.start) * (values - ends[0]) / (ends[1] - ends[0]), 1)

    @property
    def note(self) -> str:
        return "" if self.offset is None else " (log scale)"

    def ticks(self, most: int = 5) -> list[float]:
        if self.offset is not None:
            powers = range(
                math.ceil(math.log10(max(self.low, self.offset))), math.floor(math.log10(self.high)) + 1
            )
            return [10.0**k for k in powers[:: -(-len(powers) // most) or 1]]
        unit = 10.0 ** math.floor(math.log10((self.high - self.low) / most))
        step = next(unit * k for k in (1, 2, 5, 10) if (self.high - self.low) / (unit * k) <= most)
        return [k * step for k in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)]

    def across(self, top: float, bottom: float) -> list[Markup]:
        """Grid lines, with their values underneath."""
        lines = [tag("path", d=f"M{self(t)} {top}V{bottom}", cls="grid") for t in self.ticks()]
        return lines + [tag("text", spelt(t), x=self(t), y=bottom + 12, cls="faint") for t in self.ticks()]

    def upwards(self, left: float, right: float) -> list[Markup]:
        lines = [tag("path", d=f"M{left} {self(t)}H{right}", cls="grid") for t in self.ticks()]
        return lines + [tag("text", spelt(t), x=left - 6, y=self(t), cls="faint end") for t in self.ticks()]


def spelt(value: float) -> str:
    return f"{value:,.8g}" if value == 0 or 1e-4 <= abs(value) < 1e6 else f"{value:.4g}"


def figure(label: str, width: float, height: float, shapes: list[Markup]) -> Markup:
    size = {"viewBox": f"0 0 {width} {height}", "style": f"max-width:{1.15 * width / 16:.1f}rem"}
    return tag("svg", *shapes, cls="graph figure", role="img", aria_label=label, **size)
