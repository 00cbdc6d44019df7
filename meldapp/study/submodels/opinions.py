"""A stated prior as a small BUGS model, and a distribution fitted to a few quantiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special, stats

from meldapp.bugs.distributions.multivariate import MULTIVARIATE
from meldapp.bugs.distributions.univariate import UNIVARIATE
from meldapp.bugs.syntax.parser import parse_distribution
from meldapp.bugs.syntax.tree import Name, Number, Source, Span, Statement
from meldapp.errors import MeldError

NODE = "link"
POOR_FIT = 0.05  # in probability

# family → (lowest value, highest value, its parameters from a mean and an sd)
FAMILIES: dict[str, tuple[float, float, Callable[[float, float], tuple[float, ...]]]] = {
    "dnorm": (-np.inf, np.inf, lambda m, s: (m, s**-2)),
    "dlnorm": (0, np.inf, lambda m, s: (np.log(m) - np.log1p((s / m) ** 2) / 2, 1 / np.log1p((s / m) ** 2))),
    "dgamma": (0, np.inf, lambda m, s: ((m / s) ** 2, m / s**2)),
    "dbeta": (0, 1, lambda m, s: (m * (m * (1 - m) / s**2 - 1), (1 - m) * (m * (1 - m) / s**2 - 1))),
    "dt": (-np.inf, np.inf, lambda m, s: (m, s**-2, 4.0)),
}


def as_model(place: str, priors: Sequence[str], size: int) -> Source:
    """One distribution serves every component, independently unless it is multivariate."""
    parsed = [parse_distribution(place, text) for text in priors]
    if len(parsed) == 1 and parsed[0][0].function in MULTIVARIATE:
        targets = [Name(NODE, (Span(Number(1), Number(size)),))]
    elif len(parsed) in (1, size):
        targets = [Name(NODE, (Number(k + 1),)) for k in range(size)]
        parsed *= size // len(parsed)
    else:
        raise MeldError(
            f"{place}: the link has {size} components, but there are {len(parsed)} priors. Give 1 or {size}."
        )
    pairs = zip(targets, parsed, strict=True)
    statements = (Statement(target, value, True, 0, bounds) for target, (value, bounds) in pairs)
    return Source(place, tuple(statements))


@dataclass(frozen=True)
class QuantileFit:
    family: str
    parameters: tuple[float, ...]
    levels: tuple[float, ...]
    stated: tuple[float, ...]

    @property
    def text(self) -> str:
        # A narrow opinion far from zero needs more digits to stay in its place.
        digits = 6 + int(np.log10(np.abs(self.stated).max() / np.ptp(self.stated)))
        return f"{self.family}({', '.join(f'{p:.{digits}g}' for p in self.parameters)})"

    @property
    def distribution(self) -> stats.rv_continuous:
        to_scipy = UNIVARIATE[self.family].scipy
        name, *arguments = to_scipy(*self.parameters) if to_scipy else ("beta", *self.parameters)
        return getattr(stats, str(name))(*arguments)

    @property
    def misfit(self) -> float:
        """The largest gap between a stated probability and the fitted one."""
        return float(np.nan_to_num(abs(self.distribution.cdf(self.stated) - self.levels).max(), nan=1.0))


def fit_quantiles(place: str, quantiles: Sequence[tuple[float, float]], family: str = "") -> QuantileFit:
    """Least squares on the probabilities' normal scores. With no `family`, the best; a normal on a tie."""
    levels, values = np.array(sorted(quantiles)).reshape(-1, 2).T
    if len(levels) < 2 or levels[0] <= 0 or levels[-1] >= 1:
        raise MeldError(f"{place}: give two or more quantiles, each with a probability between 0 and 1.")
    if (np.diff(levels) <= 0).any() or (np.diff(values) <= 0).any():
        raise MeldError(f"{place}: the quantiles must rise with their probabilities. Check their order.")
    if not 1e-50 < np.ptp(values) < 1e50:
        raise MeldError(f"{place}: the quantiles are {np.ptp(values):.0e} apart. Rescale the link.")
    if family and family not in FAMILIES:
        raise MeldError(
            f"{place}: quantiles cannot be fitted to {family}. Choose one of {', '.join(FAMILIES)}."
        )
    allowed = [name for name, (low, high, _) in FAMILIES.items() if low < values[0] and values[-1] < high]
    if family and family not in allowed:
        raise MeldError(
            f"{place}: {family} cannot reach all of these values. Choose one of {', '.join(allowed)}."
        )
    fits = [_fit(name, levels, values) for name in ([family] if family else allowed)]
    return min(fits, key=lambda fit: round(fit.misfit, 3))


def _fit(family: str, levels: np.ndarray, values: np.ndarray) -> QuantileFit:
    z = special.ndtri(levels)
    sd, mean = np.polyfit(z, values, 1)
    if family in ("dlnorm", "dgamma", "dbeta"):
        mean = float(np.clip(mean, values[0], values[-1]))
        sd = min(sd, 0.9 * np.sqrt(mean * (1 - mean)) if family == "dbeta" else 3 * mean)
    start = np.array(FAMILIES[family][2](mean, sd))

    def candidate(x: np.ndarray) -> QuantileFit:
        moves_by_sd = family in ("dnorm", "dt", "dlnorm")
        first = start[0] + x[0] * start[1] ** -0.5 if moves_by_sd else start[0] * np.exp(x[0])
        parameters = (first, start[1] * np.exp(x[1]), *start[2:])
        return QuantileFit(family, tuple(map(float, parameters)), tuple(levels), tuple(values))

    def residuals(x: np.ndarray) -> np.ndarray:
        fitted = np.nan_to_num(candidate(x).distribution.cdf(values))
        return special.ndtri(np.clip(fitted, 1e-15, 1 - 1e-15)) - z

    with np.errstate(all="ignore"):
        return candidate(optimize.least_squares(residuals, np.zeros(2), bounds=(-40, 40)).x)
