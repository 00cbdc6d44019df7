"""Distributions of one number, in BUGS's parameterisation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betaincinv

from meldapp.bugs.distributions import count_quantiles
from meldapp.bugs.numerics import arrays
from meldapp.bugs.numerics.arrays import (
    Array,
    absolute,
    betainc,
    exp,
    expit,
    floor,
    gammainc,
    gammaincc,
    gammaln,
    log,
    log1p,
    maximum,
    ndtr,
    sqrt,
    where,
    xlogy,
)
from meldapp.bugs.numerics.functions import pick

Formula = Callable[..., Array]
Limit = float | str  # a number, or the name of the parameter that holds it
TINY = 1e-300


@dataclass(frozen=True)
class Univariate:
    parameters: tuple[str, ...]
    formula: Formula  # the log density, wherever `valid` and the support allow
    valid: Formula = lambda *_: True
    support: tuple[Limit, Limit] = (-np.inf, np.inf)
    # (name in scipy.stats, *its arguments), for quantiles where there is no `closed_quantile`
    scipy: Callable[..., tuple[Any, ...]] | None = None
    cdf: Formula | None = None
    survival: Formula | None = None  # where 1 - cdf would lose a far upper tail
    count: bool = False
    vector_parameter: bool = False  # the last parameter is a vector
    closed_quantile: Formula | None = None

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(int(self.vector_parameter and p == self.parameters[-1]) for p in self.parameters)

    def limits(self, parameters: tuple[Any, ...]) -> list[Any]:
        return [parameters[self.parameters.index(s)] if isinstance(s, str) else s for s in self.support]

    def log_density(self, x: Array, *parameters: Array) -> Array:
        lower, upper = self.limits(parameters)
        allowed = self.valid(*parameters) & (x >= lower) & (x <= upper)
        return where(allowed, self.formula(x, *parameters), -np.inf)

    def tails(self, x: Array, *parameters: Array) -> tuple[Array, Array]:
        """P(X ≤ x) and P(X > x), for any x, infinite included."""
        assert self.cdf
        lower, upper = self.limits(parameters)
        x = floor(x) if self.count else x
        below, above = (x < lower) if self.count else (x <= lower), x >= upper
        if not arrays.is_traced(below, above) and np.all(below | above):
            return 1.0 * above, 1.0 * ~above
        x = where(below | above, 0.0 if self.count else 0.5, x)  # keeps the gradient finite
        cdf = self.cdf(x, *parameters)
        survival = self.survival(x, *parameters) if self.survival else 1 - cdf
        return where(below | above, 1.0 * above, cdf), where(below | above, 1.0 * below, survival)

    def mass(self, lower: Array, upper: Array, *parameters: Array) -> tuple[Array, Array, Array]:
        """The probability below, within and above [lower, upper]."""
        last_below = -floor(-lower) - 1 if self.count else lower  # ⌈lower⌉ − 1
        before, from_lower = self.tails(last_below, *parameters)
        to_upper, after = self.tails(upper, *parameters)
        return before, where(before < 0.5, to_upper - before, from_lower - after), after

    def quantile(self, below: np.ndarray, above: np.ndarray, *parameters: np.ndarray) -> np.ndarray:
        """Given both tail probabilities, so that either keeps its precision. NaN if invalid. NumPy only."""
        return where(self.valid(*parameters), self._quantile(below, above, *parameters), np.nan)

    def _quantile(self, below: np.ndarray, above: np.ndarray, *parameters: np.ndarray) -> np.ndarray:
        if self.closed_quantile:
            return self.closed_quantile(below, *parameters)
        from scipy import stats

        assert self.scipy
        name, *arguments = self.scipy(*parameters)
        family = getattr(stats, name)
        below, above, *arguments = np.broadcast_arrays(below, above, *arguments)
        result = np.empty(below.shape)
        for side, method, tail in ((below <= 0.5, family.ppf, below), (~(below <= 0.5), family.isf, above)):
            result[side] = method(np.maximum(tail[side], TINY), *(a[side] for a in arguments))
        return result


def _normal(x: Array, mean: Array, precision: Array) -> Array:
    return 0.5 * (log(precision / (2 * np.pi)) - precision * (x - mean) ** 2)


def _student(x: Array, mean: Array, precision: Array, df: Array) -> Array:
    scale = gammaln((df + 1) / 2) - gammaln(df / 2) + 0.5 * log(precision / (df * np.pi))
    return scale - (df + 1) / 2 * log1p(precision * (x - mean) ** 2 / df)


def _student_cdf(x: Array, mean: Array, precision: Array, df: Array) -> Array:
    z = (x - mean) * sqrt(precision)
    tail = betainc(df / 2, 0.5, df / (df + z**2)) / 2
    centre = 0.5 + z * exp(_student(0.0, 0.0, 1.0, df))  # where the other form loses its slope
    return where(abs(z) < 1e-4, centre, where(z < 0, tail, 1 - tail))


def _gamma(x: Array, shape: Array, rate: Array) -> Array:
    return shape * log(rate) + xlogy(shape - 1, x) - rate * x - gammaln(shape)


def _binomial(x: Array, p: Array, n: Array) -> Array:
    return gammaln(n + 1) - gammaln(x + 1) - gammaln(n - x + 1) + xlogy(x, p) + xlogy(n - x, 1 - p)


def _logistic(x: Array, mean: Array, rate: Array) -> Array:
    z = rate * (x - mean)
    return log(rate) + z - 2 * arrays.logaddexp(0.0, z)


def _categorical(x: Array, weights: Array) -> Array:
    inside = x <= weights.shape[-1]
    return where(inside, log(pick(where(inside, x, 1.0), weights) / weights.sum(-1)), -np.inf)


def _categorical_quantile(below: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = weights.cumsum(-1)
    return 1.0 + (total[..., :-1] < np.maximum(below, TINY)[..., None] * total[..., -1:]).sum(-1)


def interval_of(t: Array, cuts: Array) -> Array:
    return 1.0 * (t[..., None] > cuts).sum(-1)


def _symmetric(cdf: Formula) -> dict[str, Any]:
    return {"cdf": cdf, "survival": lambda x, mean, *rest: cdf(2 * mean - x, mean, *rest)}


def _probability(p: Array) -> Array:
    return (p >= 0) & (p <= 1)


POSITIVE = (0.0, np.inf)

UNIVARIATE: dict[str, Univariate] = {
    "dnorm": Univariate(
        ("mean", "precision"),
        _normal,
        valid=lambda mean, precision: precision > 0,
        scipy=lambda mean, precision: ("norm", mean, precision**-0.5),
        **_symmetric(lambda x, mean, precision: ndtr((x - mean) * sqrt(precision))),
    ),
    "dlnorm": Univariate(
        ("mean of the log", "precision of the log"),
        lambda x, mean, precision: where(x > 0, _normal(log(x), mean, precision) - log(x), -np.inf),
        valid=lambda mean, precision: precision > 0,
        support=POSITIVE,
        scipy=lambda mean, precision: ("lognorm", precision**-0.5, 0.0, np.exp(mean)),
        cdf=lambda x, mean, precision: ndtr((log(x) - mean) * sqrt(precision)),
        survival=lambda x, mean, precision: ndtr((mean - log(x)) * sqrt(precision)),
    ),
    "dt": Univariate(
        ("mean", "precision", "degrees of freedom"),
        _student,
        valid=lambda mean, precision, df: (precision > 0) & (df > 0),
        scipy=lambda mean, precision, df: ("t", df, mean, precision**-0.5),
        **_symmetric(_student_cdf),
    ),
    "ddexp": Univariate(
        ("mean", "rate"),
        lambda x, mean, rate: log(rate / 2) - rate * absolute(x - mean),
        valid=lambda mean, rate: rate > 0,
        scipy=lambda mean, rate: ("laplace", mean, 1 / rate),
        **_symmetric(
            lambda x, m, r: where(x < m, 0.0, 1.0) + where(x < m, 0.5, -0.5) * exp(-r * absolute(x - m))
        ),
    ),
    "dlogis": Univariate(
        ("mean", "rate"),
        _logistic,
        valid=lambda mean, rate: rate > 0,
        scipy=lambda mean, rate: ("logistic", mean, 1 / rate),
        **_symmetric(lambda x, mean, rate: expit(rate * (x - mean))),
    ),
    "dunif": Univariate(
        ("lower", "upper"),
        lambda x, lower, upper: -log(upper - lower),
        valid=lambda lower, upper: lower < upper,
        support=("lower", "upper"),
        closed_quantile=lambda p, lower, upper: lower + p * (upper - lower),
        cdf=lambda x, lower, upper: (x - lower) / (upper - lower),
    ),
    "dbeta": Univariate(
        ("a", "b"),
        lambda x, a, b: gammaln(a + b) - gammaln(a) - gammaln(b) + xlogy(a - 1, x) + xlogy(b - 1, 1 - x),
        valid=lambda a, b: (a > 0) & (b > 0),
        support=(0.0, 1.0),
        # scipy.stats raises on the tiny shapes that a vague hyperprior gives.
        closed_quantile=lambda below, a, b: betaincinv(a, b, below),
        cdf=lambda x, a, b: betainc(a, b, x),
        survival=lambda x, a, b: betainc(b, a, 1 - x),
    ),
    "dgamma": Univariate(
        ("shape", "rate"),
        _gamma,
        valid=lambda shape, rate: (shape > 0) & (rate > 0),
        support=POSITIVE,
        scipy=lambda shape, rate: ("gamma", shape, 0.0, 1 / rate),
        cdf=lambda x, shape, rate: gammainc(shape, rate * x),
        survival=lambda x, shape, rate: gammaincc(shape, rate * x),
    ),
    "dchisqr": Univariate(
        ("degrees of freedom",),
        lambda x, df: _gamma(x, df / 2, 0.5),
        valid=lambda df: df > 0,
        support=POSITIVE,
        scipy=lambda df: ("chi2", df),
        cdf=lambda x, df: gammainc(df / 2, x / 2),
        survival=lambda x, df: gammaincc(df / 2, x / 2),
    ),
    "dexp": Univariate(
        ("rate",),
        lambda x, rate: log(rate) - rate * x,
        valid=lambda rate: rate > 0,
        support=POSITIVE,
        scipy=lambda rate: ("expon", 0.0, 1 / rate),
        cdf=lambda x, rate: -arrays.expm1(-rate * x),
        survival=lambda x, rate: exp(-rate * x),
    ),
    "dweib": Univariate(
        ("shape", "rate"),
        lambda x, shape, rate: log(shape * rate) + xlogy(shape - 1, x) - rate * x**shape,
        valid=lambda shape, rate: (shape > 0) & (rate > 0),
        support=POSITIVE,
        scipy=lambda shape, rate: ("weibull_min", shape, 0.0, rate ** (-1 / shape)),
        cdf=lambda x, shape, rate: -arrays.expm1(-rate * x**shape),
        survival=lambda x, shape, rate: exp(-rate * x**shape),
    ),
    "dpar": Univariate(
        ("shape", "minimum"),
        lambda x, shape, least: log(shape) + shape * log(least) - (shape + 1) * log(x),
        valid=lambda shape, least: (shape > 0) & (least > 0),
        support=("minimum", np.inf),
        scipy=lambda shape, least: ("pareto", shape, 0.0, least),
        cdf=lambda x, shape, least: 1 - (least / x) ** shape,
        survival=lambda x, shape, least: (least / x) ** shape,
    ),
    "dflat": Univariate((), lambda x: 0.0 * x),
    "dbern": Univariate(
        ("probability",),
        lambda x, p: log(x * p + (1 - x) * (1 - p)),
        valid=_probability,
        support=(0.0, 1.0),
        closed_quantile=lambda below, p: 1.0 * ((below > 1 - p) | (p == 1)),
        count=True,
    ),
    "dbin": Univariate(
        ("probability", "trials"),
        _binomial,
        valid=lambda p, n: _probability(p),
        support=(0.0, "trials"),
        closed_quantile=count_quantiles.binomial,
        cdf=lambda x, p, n: betainc(maximum(n - x, TINY), x + 1, 1 - p),
        survival=lambda x, p, n: betainc(x + 1, maximum(n - x, TINY), p),
        count=True,
    ),
    "dpois": Univariate(
        ("mean",),
        lambda x, mean: xlogy(x, mean) - mean - gammaln(x + 1),
        valid=lambda mean: mean >= 0,
        support=POSITIVE,
        closed_quantile=count_quantiles.poisson,
        cdf=lambda x, mean: gammaincc(x + 1, mean),
        survival=lambda x, mean: gammainc(x + 1, mean),
        count=True,
    ),
    "dnegbin": Univariate(
        ("probability", "size"),
        lambda x, p, r: gammaln(x + r) - gammaln(r) - gammaln(x + 1) + r * log(p) + xlogy(x, 1 - p),
        valid=lambda p, r: (p > 0) & (p <= 1) & (r > 0),
        support=POSITIVE,
        closed_quantile=count_quantiles.negative_binomial,
        cdf=lambda x, p, r: betainc(r, x + 1, p),
        survival=lambda x, p, r: betainc(x + 1, r, 1 - p),
        count=True,
    ),
    "dcat": Univariate(
        ("weights",),
        _categorical,
        valid=lambda weights: (weights >= 0).all(-1) & (weights.sum(-1) > 0),
        support=(1.0, np.inf),
        closed_quantile=_categorical_quantile,
        count=True,
        vector_parameter=True,
    ),
    "dinterval": Univariate(
        ("value", "cutpoints"),
        lambda x, t, cuts: where(x == interval_of(t, cuts), 0.0, -np.inf),
        support=POSITIVE,
        count=True,
        vector_parameter=True,
    ),
}

# Log-gamma gives these a density at real values too.
EXTENDABLE = frozenset({"dbin", "dpois", "dnegbin"})
