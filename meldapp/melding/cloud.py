"""Independent draws that cover several densities of the link at once, by adaptive importance sampling."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from meldapp.melding.moments import kish, normalised, robust_moments, weighted_moments
from meldapp.melding.support import Support

DF = 5
PILOT = 3_000
ROUNDS = 30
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
        roots = [_root(covariance) for _, covariance in self.components]
        for k, (mean, _) in enumerate(self.components):
            u[which == k] = mean + u[which == k] @ roots[k].T
        logs = np.full(count, -np.inf)
        for (mean, _), root, share in zip(self.components, roots, self.shares, strict=True):
            squares = (linalg.solve_triangular(root, (u - mean).T, lower=True) ** 2).sum(0)
            shape = -(DF + size) / 2 * np.log1p(squares / DF) - np.log(root.diagonal()).sum()
            logs = np.logaddexp(logs, np.log(share) + shape)
        logs += special.gammaln((DF + size) / 2) - special.gammaln(DF / 2) - size / 2 * np.log(DF * np.pi)
        points = np.clip(self.support.bounded(u), -1e140, 1e140)
        # Where rounding has bent the map, a point's density is unknown. It gets no weight.
        faithful = (abs(self.support.unbounded(points) - u) < 1e-2 * (1 + 1e-9 * abs(u))).all(1)
        logs = np.where(faithful, logs + self.support.log_jacobian(points).sum(1), np.inf)
        return self.support.rounded(points), logs


def adapt(
    log_targets: Callable[[np.ndarray], np.ndarray],
    seeds: Sequence[np.ndarray],
    support: Support,
    rng: np.random.Generator,
) -> Cloud:
    """`log_targets` gives a row for each density. `seeds` are sets of draws that mark where to look."""
    size = len(support.lower)
    starts = [(np.zeros(size), scale * np.eye(size)) for scale in (1, 1e4)]
    inside = [seed[support.contains(seed)] for seed in seeds]
    found = [robust_moments(support.unbounded(seed)) for seed in inside if len(seed) > 20 + size]
    if len(found) > 1:
        precisions = [np.linalg.inv(covariance) for _, covariance in found]
        covariance = np.linalg.inv(sum(precisions))
        found.append(
            (covariance @ sum(p @ mean for p, (mean, _) in zip(precisions, found, strict=True)), covariance)
        )
    starts += found
    cloud = Cloud(support, starts, np.full(len(starts), 1 / len(starts)))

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
