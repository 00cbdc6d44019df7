"""An axis that suits its quantity: within its bounds, and logarithmic if it spans orders of magnitude."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meldapp.melding.marginals.priors import PriorView
from meldapp.melding.model.pooling import Pool
from meldapp.melding.model.support import Support, support_of_draws
from meldapp.melding.results.posterior import Posterior

Range = tuple[float, float]

LEVELS = (0.002, 0.025, 0.5, 0.975, 0.998)
VAGUE = 6  # a distribution this many times wider than the main ones would flatten them
SKEWED = 6  # the upper half of a 95% interval over the lower. An exponential's is 4.5.
MARGIN = 0.06
HUGE = 1e100


@dataclass(frozen=True)
class Axis:
    linear: Range
    logarithmic: Range | None  # None unless the quantity is positive
    log: bool  # whether that suits it better
    bounds: Range
    count: bool

    @classmethod
    def of(cls, main: Sequence[np.ndarray], others: Sequence[np.ndarray], support: Support) -> "Axis":
        """From quantiles at LEVELS. It holds all of `main`, or if there are none the narrowest other."""
        rows = [np.clip(np.reshape(each, (-1, len(LEVELS))), -HUGE, HUGE) for each in (main, others)]
        bounds, count = (float(support.lower[0]), float(support.upper[0])), bool(support.count[0])
        linear = _window(rows[0], rows[1], bounds)
        if count:
            linear = np.floor(linear[0]) - 0.5, np.ceil(linear[1]) + 0.5
        positive = [each[each[:, 0] > 0] for each in rows]
        judged = positive[0] if len(rows[0]) else positive[1]
        if bounds[0] < 0 or len(positive[0]) < len(rows[0]) or not len(judged):
            return cls(linear, None, False, bounds, count)
        with np.errstate(divide="ignore"):
            low, high = np.exp(_window(np.log(positive[0]), np.log(positive[1]), np.log(bounds)))
        if not len(rows[0]):
            judged = judged[[np.argmin(judged[:, 3] / judged[:, 1])]]
        return cls(linear, (float(low), float(high)), is_skewed(*judged.T[1:4]) and not count, bounds, count)

    @classmethod
    def around(
        cls,
        name: str,
        melded: Sequence[Posterior],
        others: Sequence[Posterior],
        view: PriorView | None = None,
        *,
        with_priors: bool = False,
    ) -> "Axis":
        """With a `view`, a component of the link has its known bounds, and can have room for its priors."""
        having = [each for each in others if name in each.sample.columns]
        rest = [each.quantiles(name, LEVELS) for each in having]
        if view and name in view.link:
            k = view.link.index(name)
            support = Support.spanning(view.supports)[[k]]
            rest += prior_quantiles(view, k) if with_priors else []
        else:
            support = Support.spanning(
                [apparent_support(each.sample.values(name)) for each in (*melded[:1], *having)]
            )
        return cls.of([each.quantiles(name, LEVELS) for each in melded], rest, support)

    @property
    def window(self) -> Range:
        return self.logarithmic if self.log and self.logarithmic else self.linear

    def forward(self, values: np.ndarray) -> np.ndarray:
        """To the scale on which it is even."""
        return np.log(np.maximum(values, 1e-300)) if self.log else values

    def back(self, places: np.ndarray) -> np.ndarray:
        return np.exp(places) if self.log else places


def is_skewed(low: np.ndarray, median: np.ndarray, high: np.ndarray) -> bool:
    """Whether these 95% intervals, taken together, call for a log scale."""
    if not len(low) or not low.min() > 0:
        return False
    least, middle, most = low.min(), np.median(median), high.max()
    return bool(most - middle > SKEWED * (middle - least) and most > 10 * least)


def apparent_support(values: np.ndarray) -> Support:
    """A run keeps no bounds for a submodel's own parameters, so they are read from the draws."""
    if not np.ptp(values := values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)):
        return Support.real(1)
    found = support_of_draws(values[:, None])
    return Support(np.maximum(found.lower, 0 if values.min() >= 0 else -np.inf), found.upper, found.count)


def prior_quantiles(view: PriorView, component: int) -> list[np.ndarray]:
    found = []
    for m, own in enumerate(view.links.views):
        if component not in own or not view.proper[m]:
            continue
        if view.draws:
            found.append(np.quantile(np.clip(view.draws[m][:, own.index(component)], -HUGE, HUGE), LEVELS))
        elif (masses := view.masses(Pool.dictator(m, len(view.names)))).any():
            values = view.lattice.points[:, component]
            found.append(np.quantile(values, LEVELS, weights=masses, method="inverted_cdf"))
    return found


def _window(main: np.ndarray, others: np.ndarray, bounds: Range | np.ndarray) -> Range:
    main, others = _bulk(main), _bulk(others)
    if not len(main):
        main = (
            others[[np.argmin(np.ptp(others, axis=1))]]
            if len(others)
            else np.clip([[-1, 1]], bounds[0], bounds[1])
        )
    shown = np.vstack([main, others[np.ptp(others, axis=1) <= VAGUE * np.ptp(main)]])
    margin = MARGIN * np.ptp(shown) or 1
    return float(max(shown.min() - margin, bounds[0])), float(min(shown.max() + margin, bounds[1]))


def _bulk(quantiles: np.ndarray) -> np.ndarray:
    """Nearly all of each, but not tails like a Cauchy's, beside which the rest is a spike."""
    inner = quantiles[:, [1, 3]]
    reach = inner + np.ptp(inner, axis=1, keepdims=True) * [-0.6, 0.6]
    return np.clip(quantiles[:, [0, 4]], reach[:, :1], reach[:, 1:])
