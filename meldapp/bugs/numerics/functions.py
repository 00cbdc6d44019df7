"""The functions and operators of BUGS."""

import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from meldapp.bugs.numerics import arrays
from meldapp.bugs.numerics.arrays import Array, either, exp, floor, is_traced, log, namespace, sqrt, where

Function = Callable[..., Array]
# Up to this many entries are picked and sorted by comparisons, which XLA can keep in a compiled loop.
FEW = 32


def _truth(test: Function) -> Function:
    return lambda *operands: where(test(*operands), 1.0, 0.0)


def _power(base: Array, exponent: Array) -> Array:
    if not is_traced(exponent) and exponent.size == 1 and (value := exponent.item()) in range(-64, 65):
        return base ** int(value)  # faster, and defined for a negative base's gradient
    return namespace(base, exponent).power(base, exponent)


def _rounded(x: Array) -> Array:
    """Its slope is taken for 1, which guides NUTS across the steps and leaves it exact."""
    if not is_traced(x):
        return floor(x + 0.5)
    from jax.lax import stop_gradient

    return stop_gradient(floor(x + 0.5)) + (x - stop_gradient(x))


_RENAMED = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "ceiling": "ceil"}
_AS_IN_NUMPY = (
    "abs exp log sqrt trunc floor sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh"
)

# name → (number of arguments, function), applied to each element
ELEMENTWISE: dict[str, tuple[int, Function]] = {
    "+": (2, operator.add),
    "-": (1, operator.neg),
    "*": (2, operator.mul),
    "/": (2, operator.truediv),
    "%%": (2, operator.mod),
    "%/%": (2, operator.floordiv),
    "^": (2, _power),
    "pow": (2, _power),
    "<": (2, _truth(operator.lt)),
    "<=": (2, _truth(operator.le)),
    ">": (2, _truth(operator.gt)),
    ">=": (2, _truth(operator.ge)),
    "==": (2, _truth(operator.eq)),
    "!=": (2, _truth(operator.ne)),
    "&&": (2, _truth(lambda a, b: (a != 0) & (b != 0))),
    "||": (2, _truth(lambda a, b: (a != 0) | (b != 0))),
    "!": (1, _truth(lambda a: a == 0)),
    "equals": (2, _truth(operator.eq)),
    "step": (1, _truth(lambda a: a >= 0)),
    "ifelse": (3, lambda test, yes, no: where(test != 0, yes, no)),
    "round": (1, _rounded),
    "logit": (1, arrays.logit),
    "ilogit": (1, arrays.expit),
    "expit": (1, arrays.expit),
    "phi": (1, arrays.ndtr),
    "probit": (1, arrays.ndtri),
    "cloglog": (1, lambda p: log(-arrays.log1p(-p))),
    "icloglog": (1, lambda x: -arrays.expm1(-exp(x))),
    "loggam": (1, arrays.special("gammaln")),
    "logfact": (1, lambda x: arrays.gammaln(x + 1)),
    **{name: (1, either(name)) for name in _AS_IN_NUMPY.split()},
    **{name: (1, either(numpy_name)) for name, numpy_name in _RENAMED.items()},
}
NEED_WHOLE_NUMBERS = {ELEMENTWISE[name][1] for name in ("==", "!=", "equals", "%%", "%/%")}


def _only(x: Array, real: Array, padding: float) -> Array:
    return x if not is_traced(real) and real.all() else where(real, x, padding)


def _mean(x: Array, real: Array) -> Array:
    return _only(x, real, 0.0).sum(-1) / real.sum(-1)


def _sd(x: Array, real: Array) -> Array:
    return sqrt(_only((x - _mean(x, real)[..., None]) ** 2, real, 0.0).sum(-1) / (real.sum(-1) - 1))


# A vector and a mask of its real entries → a number. Ranges whose length varies by pass are padded.
REDUCTIONS: dict[str, Function] = {
    "sum": lambda x, real: _only(x, real, 0.0).sum(-1),
    "prod": lambda x, real: _only(x, real, 1.0).prod(-1),
    "max": lambda x, real: _only(x, real, -np.inf).max(-1),
    "min": lambda x, real: _only(x, real, np.inf).min(-1),
    "mean": _mean,
    "sd": _sd,
}


def _order(x: Array) -> Array:
    return namespace(x).argsort(x, axis=-1, stable=True)


def pick(index: Array, options: Array) -> Array:
    """Entry `index`, counted from 1, of the last axis. NaN if there is no such entry."""
    whole = floor(index + 0.5)
    valid = (whole >= 1) & (whole <= options.shape[-1]) & (abs(index - whole) < 1e-8)
    chosen = where(valid, whole - 1, 0).astype(int)[..., None]
    xp = namespace(index, options)
    rank = max(chosen.ndim, options.ndim)
    options, chosen = (a.reshape((1,) * (rank - a.ndim) + a.shape) for a in (options, chosen))
    if xp is np or options.shape[-1] > FEW:
        return where(valid, xp.take_along_axis(options, chosen, axis=-1)[..., 0], np.nan)
    return where(valid, where(chosen == np.arange(options.shape[-1]), options, 0.0).sum(-1), np.nan)


def _sort(x: Array) -> Array:
    if not is_traced(x) or x.shape[-1] > FEW:
        return namespace(x).sort(x, axis=-1)
    places, row, column = np.arange(x.shape[-1]), x[..., :, None], x[..., None, :]
    ranks = ((column < row) | ((column == row) & (places < places[:, None]))).sum(-1)
    return where(ranks[..., None, :] == places[:, None], column, 0.0).sum(-1)


def _rank_of(x: Array, which: Array) -> Array:
    return 1.0 * (x <= pick(which, x)[..., None]).sum(-1)


# name → the ranks of the arguments → function
WHOLE_ARRAY: dict[str, dict[tuple[int, ...], Function]] = {
    "inverse": {(2,): arrays.inverse},
    "logdet": {(2,): arrays.log_determinant},
    "t": {(2,): lambda a: a.swapaxes(-1, -2)},
    "sort": {(1,): _sort},
    "order": {(1,): lambda x: _order(x) + 1.0},
    "rank": {(1,): lambda x: _order(_order(x)) + 1.0, (1, 0): _rank_of},
    "ranked": {(1, 0): lambda x, which: pick(which, _sort(x))},
    "%*%": {
        (2, 2): lambda a, b: namespace(a, b).matmul(a, b),
        (2, 1): lambda a, b: namespace(a, b).matmul(a, b[..., None])[..., 0],
        (1, 2): lambda a, b: namespace(a, b).matmul(a[..., None, :], b)[..., 0, :],
        (1, 1): lambda a, b: namespace(a, b).matmul(a[..., None, :], b[..., None])[..., 0, 0],
    },
}

NAMES = frozenset({*ELEMENTWISE, *REDUCTIONS, *WHOLE_ARRAY, "inprod", "length", "dim", "c"})


@dataclass(frozen=True)
class Lookup:
    """Indexes one axis by a random number."""

    axis: int

    def __call__(self, chosen: Array, options: Array) -> Array:
        return pick(chosen, namespace(options).moveaxis(options, self.axis, -1))
