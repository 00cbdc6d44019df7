"""Estimates of a log density. Each gives the estimate and then replicates that scatter by its error."""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from meldapp.melding.copula import Copula
from meldapp.melding.logspline import REPLICATES, LogSpline
from meldapp.melding.moments import robust_moments
from meldapp.melding.submodel import Function
from meldapp.melding.support import Support

Estimate = Callable[[np.ndarray], np.ndarray]  # (points, components) → (1 + REPLICATES, points)
PAIRS_AT_ONCE = 1_000_000
NODES = 256
KERNEL_DF = 4


def exactly(log_density: Function) -> Estimate:
    return lambda points: np.tile(log_density(points), (1 + REPLICATES, 1))


def smoothed(
    draws: np.ndarray, weights: np.ndarray, support: Support, rng: np.random.Generator, redundancy: float = 1
) -> Estimate:
    """A spline for each component and a copula between them, on the unbounded scale."""
    u, inside = _unbounded(draws, support, rng)
    splines = [LogSpline(column, weights[inside], rng, redundancy) for column in u.T]
    log_mass = np.log(weights[inside].sum() / weights.sum())

    def scores(u: np.ndarray) -> np.ndarray:
        return np.column_stack([spline.scores(column) for spline, column in zip(splines, u.T, strict=True)])

    copula = Copula(scores(u), weights[inside], rng) if len(splines) > 1 else None

    def estimate(points: np.ndarray) -> np.ndarray:
        u = support.unbounded(points)
        total = log_mass + support.log_jacobian(points).sum(1)
        for spline, column in zip(splines, u.T, strict=True):
            total = total + spline.log_density(column)
        return total + copula.log_density(scores(u)) if copula else total

    return _with_frequencies(estimate, draws, weights) if support.count.all() else estimate


def averaged(conditional: Function, weights: np.ndarray, support: Support) -> Estimate:
    """The mean of p(φ | parents) over weighted forward draws of the parents."""
    folds = np.eye(REPLICATES)[np.arange(len(weights)) % REPLICATES] * weights[:, None]

    def estimate(points: np.ndarray) -> np.ndarray:
        logs = np.fmax(conditional(points), -np.inf)
        top = np.maximum(logs.max(1), -1e300)
        return top + _jackknife(np.exp(logs - top[:, None]) @ folds, folds.sum(0))

    return _economical(estimate, len(weights), support)


def t_kernel(draws: np.ndarray, support: Support, bandwidth: float, rng: np.random.Generator) -> Estimate:
    """The paper's multivariate t kernel. `bandwidth` multiplies Scott's rule, taken from the quartiles."""
    u, _ = _unbounded(draws, support, rng)
    count, size = u.shape
    centre, covariance = robust_moments(u)
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T / (bandwidth * count ** (-1 / (size + 4)))
    z = np.clip((u - centre) @ whitening, -1e15, 1e15)
    # Draws within a third of a bandwidth of each other act as one.
    _, cell = np.unique(np.rint(3 * z), axis=0, return_inverse=True)
    folds = np.zeros((cell.max() + 1, REPLICATES))
    np.add.at(folds, (cell, np.arange(count) * REPLICATES // count), 1)
    cells = np.column_stack([np.bincount(cell, column) for column in z.T]) / folds.sum(1, keepdims=True)
    power = (KERNEL_DF + size) / 2
    constant = special.gammaln(power) - special.gammaln(KERNEL_DF / 2) - size / 2 * np.log(KERNEL_DF * np.pi)
    constant += np.linalg.slogdet(whitening)[1] + np.log(count / len(draws))

    def estimate(points: np.ndarray) -> np.ndarray:
        squares = cdist((support.unbounded(points) - centre) @ whitening, cells, "sqeuclidean")
        kernel = (KERNEL_DF / (KERNEL_DF + squares)) ** power
        return constant + support.log_jacobian(points).sum(1) + _jackknife(kernel @ folds, folds.sum(0))

    return _economical(estimate, len(cells), support)


def standard_error(estimates: np.ndarray) -> np.ndarray:
    return np.sqrt((errors_of(estimates) ** 2).mean(0))


def errors_of(estimates: np.ndarray) -> np.ndarray:
    """The replicates less the estimate: 0 where the density is 0, and capped where nothing is known."""
    with np.errstate(invalid="ignore"):
        return np.clip(np.nan_to_num(estimates[1:] - estimates[0], nan=0.0), -10, 10)


def _unbounded(
    draws: np.ndarray, support: Support, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Leaves out draws that overflowed or were rounded onto a bound. They still count as mass."""
    spread = draws + support.count * rng.uniform(-0.5, 0.5, draws.shape)
    with np.errstate(invalid="ignore"):
        clear = (spread > support.lower - support.count + 1e-290) & (spread < support.upper + support.count)
    inside = (clear & (abs(spread) < 1e140)).all(1)
    return support.unbounded(spread[inside]), inside


def _jackknife(sums: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """log(Σ sums / Σ totals) and its replicates, from sums by (point, fold)."""
    whole = sums.sum(1, keepdims=True)
    with np.errstate(all="ignore"):
        deviations = np.nan_to_num((sums / whole - totals / totals.sum()) * np.sqrt(REPLICATES))
        # When one fold carries the sum, the rest of it has probably not been found.
        deviations /= np.maximum(1 - (sums / whole).max(1, keepdims=True), 0.1)
        return (np.log(whole / totals.sum()) + np.pad(np.nan_to_num(deviations), ((0, 0), (1, 0)))).T


def _economical(estimate: Estimate, terms: int, support: Support) -> Estimate:
    """Bounds the memory of a sum over many terms, and interpolates it for a scalar link."""

    def in_chunks(points: np.ndarray) -> np.ndarray:
        chunks = np.array_split(points, min(len(points), 1 + len(points) * terms // PAIRS_AT_ONCE))
        return np.concatenate([estimate(chunk) for chunk in chunks], axis=1)

    def interpolated(points: np.ndarray) -> np.ndarray:
        nodes = np.unique(points)
        if len(nodes) > 2 * NODES:
            u = support.unbounded(nodes[:, None])[:, 0]
            even = np.searchsorted(u, np.linspace(u[0], u[-1], NODES)).clip(max=len(u) - 1)
            nodes = nodes[np.unique([even, np.linspace(0, len(u) - 1, NODES).astype(int)])]
        at, known = (support.unbounded(x)[:, 0] for x in (points, nodes[:, None]))
        return np.array([np.interp(at, known, row) for row in in_chunks(nodes[:, None])])

    return interpolated if len(support.lower) == 1 else in_chunks


def _with_frequencies(smooth: Estimate, draws: np.ndarray, weights: np.ndarray) -> Estimate:
    """Whole numbers that were drawn often need no smoothing."""
    values, which = np.unique(draws, axis=0, return_inverse=True)
    folds = np.zeros((len(values), REPLICATES))
    np.add.at(folds, (which, np.arange(len(draws)) * REPLICATES // len(draws)), weights)
    logs = _jackknife(folds, folds.sum(0))
    often = folds.sum(1) ** 2 > min(400, len(draws) / 50) * np.bincount(which, weights**2)
    table = {tuple(values[k]): logs[:, k] for k in np.flatnonzero(often)}

    def estimate(points: np.ndarray) -> np.ndarray:
        distinct, back = np.unique(points, axis=0, return_inverse=True)
        columns = zip(distinct, smooth(distinct).T, strict=True)
        return np.array([table.get(tuple(point), fallback) for point, fallback in columns]).T[:, back]

    return estimate
