"""A cheap picture of the melded posterior of the link, from each submodel's own fit.

p_meld(φ | y) ∝ p_pool(φ) ∏ L_m(φ), and L_m(φ) ∝ p_m(φ | y_m) / p_m(φ) can be estimated from draws. The sketch
chooses stage one, guides the proposals, and shows where the draws fail to reach. Results rest on it only
for submodels that cannot be conditioned on and are not first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding import cloud, estimators
from meldapp.melding.alone import Alone
from meldapp.melding.context import Context
from meldapp.melding.convergence import redundancy
from meldapp.melding.marginals import Marginal, without_density
from meldapp.melding.moments import robust_moments
from meldapp.melding.pooling import Pool
from meldapp.melding.reweighting import Weighing
from meldapp.melding.submodel import Submodel, is_opinion
from meldapp.melding.support import Support

CLOUD_SIZE = 8_000


@dataclass(frozen=True, eq=False)
class Part:
    """A submodel, with its prior marginal and its own fit."""

    submodel: Submodel
    marginal: Marginal
    alone: Alone

    @property
    def exact(self) -> bool:
        """Whether its likelihood for the link is known."""
        return bool(self.submodel.log_joint) or not self.submodel.has_data

    def log_likelihood(self, points: np.ndarray, log_marginal: np.ndarray) -> np.ndarray:
        """log L_m up to a constant. The estimate, then replicates for the error of p_m(φ | y_m)."""
        result = np.zeros((1 + estimators.REPLICATES, len(points)))
        if is_opinion(self.submodel):
            return result
        inside = log_marginal > -np.inf
        result[:, ~inside] = -np.inf
        if self.submodel.has_data and inside.any():
            with np.errstate(all="ignore"):
                result[:, inside] = self._own(points[inside]) - log_marginal[inside]
        return np.where(result < np.inf, result, -np.inf)

    @cached_property
    def ceiling(self) -> float:
        """The most that a sketched log L_m may be: two extrapolated tails say little about their ratio."""
        if self.exact:
            return np.inf
        draws = self.alone.link_draws[:: 1 + len(self.alone.link_draws) // 2_000]
        return float(self.log_likelihood(draws, self.marginal.log_density(draws))[0].max()) + 2

    @cached_property
    def _own(self) -> estimators.Estimate:
        if self.submodel.log_joint:
            return estimators.exactly(self.submodel.log_joint)
        table, support = self.alone.posterior.sample.stages[0].table, self.marginal.support
        if flaw := without_density(table.link, support):
            raise MeldError(
                f"{self.submodel.name}: the posterior of the link is {flaw}. Choose another link."
            )
        worth = redundancy(table.link.reshape(max(table.chains, 1), -1, table.link.shape[1]))
        rng = self.alone.context.rng(self.submodel.fingerprint, "own density")
        return estimators.smoothed(table.link, np.ones(len(table.link)), support, rng, worth)


@dataclass(frozen=True, eq=False)
class Evaluated:
    """The parts' densities at some points. Submodels are on the first axis."""

    marginals: np.ndarray  # (submodels, 1 + replicates, points)
    likelihoods: np.ndarray
    sketched: np.ndarray  # the likelihoods' estimates, capped

    @property
    def log_marginals(self) -> np.ndarray:
        return self.marginals[:, 0]

    def weighing(self, log_density: np.ndarray | float = 0.0) -> Weighing:
        """Turns points drawn from `log_density` into the sketched posterior."""
        with np.errstate(invalid="ignore"):
            rest = self.sketched.sum(0) - log_density
        return Weighing(self.log_marginals, np.zeros(len(self.sketched), dtype=bool), rest)


class Sketch:
    def __init__(self, parts: Sequence[Part], pools: Sequence[Pool], context: Context) -> None:
        self.parts, self.pools = parts, pools
        bounding = [part.marginal.support for part in parts if not is_opinion(part.submodel)]
        self.support = (
            Support.common(bounding) if bounding else Support.spanning([p.marginal.support for p in parts])
        )

        def log_targets(points: np.ndarray) -> np.ndarray:
            weighing = self.at(points).weighing()
            return np.array([weighing.log_weights(pool) for pool in pools])

        rng = context.rng("sketch")
        self.cloud = cloud.adapt(log_targets, [part.alone.link_draws for part in parts], self.support, rng)
        self.points, log_density = self.cloud.draw(rng, CLOUD_SIZE)
        self.evaluated = self.at(self.points)
        self.weighing = self.evaluated.weighing(log_density)

    def at(self, points: np.ndarray) -> Evaluated:
        marginals = np.array([part.marginal.estimates(points) for part in self.parts])
        likelihoods = np.array(
            [p.log_likelihood(points, m[0]) for p, m in zip(self.parts, marginals, strict=True)]
        )
        return Evaluated(
            marginals, likelihoods, np.minimum(likelihoods[:, 0], np.c_[[p.ceiling for p in self.parts]])
        )

    def reached_by(self, atoms: np.ndarray) -> np.ndarray:
        """Which of its points lie within the range of `atoms`, along each axis and each principal axis."""
        inside = atoms[self.support.contains(atoms)]
        if len(inside) < 2:
            return np.zeros(len(self.points), dtype=bool)
        known, asked = (self.support.unbounded(points) for points in (inside, self.points))
        covariance = robust_moments(known)[1]
        sd = np.sqrt(covariance.diagonal())
        axes = np.hstack([np.eye(len(sd)), np.linalg.eigh(covariance / np.outer(sd, sd))[1]]) / sd[:, None]
        known, asked = known @ axes, asked @ axes
        return ((asked >= known.min(0) - 1e-9) & (asked <= known.max(0) + 1e-9)).all(1)
