"""Independent draws that cover several densities of the link at once, by adaptive importance sampling."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from meldapp.melding.moments import kish, normalised, robust_moments, weighted_moments
from meldapp.melding.submodel import Function
from meldapp.melding.support import Support

DF = 5
PILOT = 3_000
ROUNDS = 30
MOST_STARTS = 12
DEFENSIVE = 0.1  # the share of draws that stay with the starting points

Moments = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Cloud:
    """A mixture of t distributions on the unbounded scale."""

    support: Support
    components: list[Moments]
    shares: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points, and the log density that they were drawn from."""
        size = len(self.support.lower)
        which = rng.choice(len(self.shares), count, p=self.shares)
        u = rng.standard_normal((count, size)) * np.sqrt(DF / rng.chisquare(DF, (count, 1)))
        for k, (mean, covariance) in enumerate(self.components):
            u[which == k] = mean + u[which == k] @ _root(covariance).T
        points = np.clip(self.support.bounded(u), -1e140, 1e140)
        # Where rounding has bent the map, a point's density is unknown. It gets no weight.
        faithful = (abs(self.support.unbounded(points) - u) < 1e-2 * (1 + 1e-9 * abs(u))).all(1)
        return self.support.rounded(points), np.where(faithful, self.log_density(points), np.inf)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        u, size, logs = self.support.unbounded(points), points.shape[1], np.full(len(points), -np.inf)
        for (mean, covariance), share in zip(self.components, self.shares, strict=True):
            root = _root(covariance)
            squares = (linalg.solve_triangular(root, (u - mean).T, lower=True) ** 2).sum(0)
            shape = -(DF + size) / 2 * np.log1p(squares / DF) - np.log(root.diagonal()).sum()
            logs = np.logaddexp(logs, np.log(share) + shape)
        logs += special.gammaln((DF + size) / 2) - special.gammaln(DF / 2) - size / 2 * np.log(DF * np.pi)
        return logs + self.support.log_jacobian(points).sum(1)


def starts_from(seeds: Sequence[tuple[Sequence[int], np.ndarray]], support: Support) -> list[Moments]:
    """From (components, draws) that mark where to look: their product first, and then each."""
    size, found = len(support.lower), []
    precision, pull = np.zeros((size, size)), np.zeros(size)
    for view, draws in seeds:
        proper = ~np.isnan(draws).all(0)
        columns, draws = np.array(view)[proper].tolist(), draws[:, proper]
        if columns and len(inside := draws[support[columns].contains(draws)]) > 20 + size:
            mean, covariance = robust_moments(support[columns].unbounded(inside))
            precision[np.ix_(columns, columns)] += (own := np.linalg.inv(covariance))
            pull[columns] += own @ mean
            found.append((columns, mean, covariance))
    covariance = np.linalg.inv(precision + np.diag(1.0 * (precision.diagonal() == 0)))
    starts = [product := (covariance @ pull, covariance)]
    for columns, own_mean, own_covariance in found[: MOST_STARTS * (len(found) > 1)]:
        mean, covariance = product[0].copy(), np.diag(product[1].diagonal())
        mean[columns], covariance[np.ix_(columns, columns)] = own_mean, own_covariance
        starts.append((mean, covariance))
    return starts


def around_mode(log_density: Function, start: np.ndarray, support: Support) -> Cloud:
    """Laplace's approximation, with t tails. It takes hundreds of evaluations, and `adapt` thousands."""

    def cost(u: np.ndarray) -> np.ndarray:
        points = support.bounded(u)
        return np.nan_to_num(
            support.log_jacobian(points).sum(1) - log_density(points), nan=1e100, posinf=1e100
        )

    def with_slope(u: np.ndarray, steps: np.ndarray) -> tuple[float, np.ndarray]:
        values = cost(np.vstack([u, u + steps, u - steps]))
        return values[0], np.subtract(*values[1:].reshape(2, -1)) / (2 * steps.diagonal())

    best = optimize.minimize(with_slope, start, (1e-6 * np.eye(len(start)),), "BFGS", jac=True, tol=1e-2)
    steps = np.diag(np.sqrt(abs(best.hess_inv.diagonal())).clip(1e-7, 1) / 2)
    slopes = [with_slope(best.x + step, steps)[1] - with_slope(best.x - step, steps)[1] for step in steps]
    roots, axes = np.linalg.eigh((slopes := np.array(slopes) * steps.diagonal() / 2) / 2 + slopes.T / 2)
    covariance = steps @ (axes / np.maximum(abs(roots), 1e-12)) @ axes.T @ steps
    return Cloud(support, [(best.x, covariance)], np.ones(1))


def adapt(
    log_targets: Function | None, starts: Sequence[Moments], support: Support, rng: np.random.Generator
) -> Cloud:
    """`log_targets` gives a row for each density to cover. Without any, the cloud stays at its starts."""
    size = len(support.lower)
    starts = [*starts, *((np.zeros(size), scale * np.eye(size)) for scale in (1, 1e4))]
    cloud = Cloud(support, starts, np.full(len(starts), 1 / len(starts)))
    if not log_targets:
        return cloud
    elite, settled = 30 + 10 * size, 0
    for _ in range(ROUNDS):
        points, log_density = cloud.draw(rng, PILOT)
        logs = np.nan_to_num(log_targets(points) - log_density, nan=-np.inf, neginf=-np.inf)
        logs = logs[np.isfinite(logs).sum(1) > size + 1]
        if not len(logs):
            continue
        settled += min(map(kish, normalised(logs))) > elite
        # Capping the largest weights lets the fit creep towards a density that it has barely touched.
        caps = [np.sort(row[np.isfinite(row)])[-elite:][0] for row in logs]
        u = support.unbounded(points + support.count * rng.uniform(-0.49, 0.49, points.shape))
        fitted = [weighted_moments(u, weights) for weights in normalised(np.minimum(logs, np.c_[caps]))]
        shares = [(1 - DEFENSIVE) / len(fitted)] * len(fitted) + [DEFENSIVE / len(starts)] * len(starts)
        cloud = Cloud(support, fitted + starts, np.array(shares))
        if settled == 2:
            break
    return cloud


def _root(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.cholesky(covariance + np.diag(1e-8 * covariance.diagonal() + 1e-200))
