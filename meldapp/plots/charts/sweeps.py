"""The posterior against the weight, and the chance of a conclusion against the weight."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from meldapp.melding.results.posterior import Posterior
from meldapp.plots.charts.axes import is_skewed
from meldapp.plots.charts.chart import NOTHING, Chart, Layer, Range, segments, under
from meldapp.plots.palette import LINEAR, MELDED, NEUTRAL

# path → (label, colour, dash)
PATHS = {
    "linear": ("Linear", LINEAR, "solid"),
    "log": ("Logarithmic", MELDED, "solid"),
    "unlocked": ("Logarithmic, other weights at 1", MELDED, "dashed"),
}
POE_AT, GAP = 1.16, 0.17
QUANTILES = {"low": "2.5%", "median": "median", "high": "97.5%"}


def sweep_chart(paths: Mapping[str, pd.DataFrame], marks: pd.DataFrame, submodel: str, label: str) -> Chart:
    """Tables are `sensitivity.tabulate`'s, plus `weight`. `marks` are single results, some with a `tick`."""
    layers = {}
    for key, table in paths.items():
        rule, shade, dash = PATHS[key]
        w, sure = table["weight"].to_numpy(), table[table["trusted"]]
        if key != "unlocked":
            band = under(*(sure[column].to_numpy() for column in ("weight", "high", "low")))
            layers[f"{key} band"] = Layer("fill", *band, shade, alpha=0.08)
        for quantile in QUANTILES:
            y, width = table[quantile].to_numpy(), 3.5 if quantile == "median" else 1.8
            layers[f"{key} {quantile} doubted"] = Layer("line", w, y, NEUTRAL, 1, 0.7, "dotted")
            trusted = np.where(table["trusted"], y, np.nan)
            layers[f"{key} {quantile}"] = Layer(
                "line", w, trusted, shade, width, 1, dash, label=f"{rule}, {QUANTILES[quantile]}"
            )
        layers[f"{key} errors"] = _error_bars(sure, tuple(QUANTILES), shade)
    sure = marks[marks["trusted"]]
    intervals = segments(sure["weight"], sure["low"], sure["weight"], sure["high"])
    layers["marks"] = Layer("line", *intervals, NEUTRAL, 3)
    layers["mark medians"] = Layer("points", sure["weight"], sure["median"], NEUTRAL, 11)
    everything = pd.concat([*paths.values(), marks])
    shown = everything[everything["trusted"]] if everything["trusted"].any() else everything
    low, high = shown["low"].min(), shown["high"].max()
    reach = 2 * shown[["low_error", "high_error"]].fillna(0).clip(upper=(high - low) / 8)  # of the whiskers
    low, high = (shown["low"] - reach["low_error"]).min(), (shown["high"] + reach["high_error"]).max()
    margin = 0.04 * (high - low) or 1
    layers |= cursor_layers(None, 0, "")
    y_range = (low - margin, high + margin) if len(shown) else (0, 1)
    if log := is_skewed(*(shown[quantile].to_numpy() for quantile in QUANTILES)):
        y_range = shown["low"].min() / 1.3, shown["high"].max() * 1.3
    elif len(shown) and shown["low"].min() >= 0:  # a positive quantity, or a proportion
        y_range = max(y_range[0], 0), min(y_range[1], 1 if shown["high"].max() < 1 else np.inf)
    if all(len(table) < 2 for table in paths.values()):
        text = "The pool is undefined at other weights"
        layers["undefined"] = Layer("text", [0.47], [np.mean(y_range)], NEUTRAL, text=[text])
    chart = _against_weight(layers, marks, submodel, y_range, label)
    return replace(chart, title="Median and 95% interval", y_log=log)


def legend_of(paths: Mapping[str, pd.DataFrame]) -> list[tuple[str, str, str]]:
    return [*(PATHS[key] for key in paths), ("Dictatorial, or as labelled", NEUTRAL, "solid")]


def cursor_layers(posterior: Posterior | None, weight: float, name: str) -> dict[str, Layer]:
    """Where the sliders stand."""
    y = posterior.quantiles(name) if posterior else NOTHING
    x = np.full(len(y), weight)
    return {
        "cursor": Layer("line", x, y, MELDED, 7, 0.35),
        "cursor points": Layer("points", x, y, MELDED, 10),
    }


def tipping_chart(
    paths: Mapping[str, pd.DataFrame], marks: pd.DataFrame, submodel: str, level: float, event: str
) -> Chart:
    layers = {"level": Layer("line", _x_range(marks), (level, level), NEUTRAL, 1.5, 1, "dashed")}
    for key, table in paths.items():
        rule, shade, dash = PATHS[key]
        chance = np.where(table["trusted"], table["chance"], np.nan)
        layers[key] = Layer("line", table["weight"], chance, shade, 3, 1, dash, label=rule)
        layers[f"{key} errors"] = _error_bars(table[table["trusted"]], ("chance",), shade)
    sure = marks[marks["trusted"]]
    layers["marks"] = Layer("points", sure["weight"], sure["chance"], NEUTRAL, 11)
    shown = pd.concat([*paths.values(), marks]).query("trusted")
    values = np.append(np.ravel([shown["chance"] + k * shown["chance_error"] for k in (-2, 2)]), level)
    margin = 0.05 * np.ptp(values) + 0.005
    y_range = max(values.min() - margin, -0.002), min(values.max() + margin, 1.002)
    chart = _against_weight(layers, marks, submodel, y_range, "Posterior probability")
    return replace(chart, title=f"Chance that {event}")


def _x_range(marks: pd.DataFrame) -> tuple[float, float]:
    return -0.07, max([1, *marks["weight"]]) + 0.07


def _against_weight(
    layers: dict[str, Layer], marks: pd.DataFrame, submodel: str, y_range: Range, label: str
) -> Chart:
    ticks = [(w, f"{w:g}") for w in (0, 0.25, 0.5, 0.75, 1)]
    ticks += [(at, tick) for at, tick in zip(marks["weight"], marks["tick"], strict=True) if tick]
    return Chart(layers, _x_range(marks), y_range, f"Weight of {submodel}", label, ticks)


def _error_bars(table: pd.DataFrame, columns: tuple[str, ...], shade: str) -> Layer:
    """Two Monte Carlo standard errors to each side."""
    w = np.tile(table["weight"], len(columns))
    y, error = (np.concatenate([table[column + suffix] for column in columns]) for suffix in ("", "_error"))
    return Layer("line", *segments(w, y - 2 * error, w, y + 2 * error), shade, 1.3, 0.7)
