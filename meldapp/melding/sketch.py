"""A cheap picture of the melded posterior of the link, from each submodel's own fit.

p_meld(φ | y) ∝ p_pool(φ) ∏ L_m(φ), and L_m(φ) ∝ p_m(φ | y_m) / p_m(φ) can be estimated from draws. The sketch
chooses stage one, guides the proposals, and shows where the draws fail to reach. Results rest on it only
for submodels that enter by estimated weights, and then carry its error.
"""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meldapp.melding import cloud
from meldapp.melding.context import Context
from meldapp.melding.estimators import standard_error
from meldapp.melding.links import Links
from meldapp.melding.marginals import by_row
from meldapp.melding.moments import kish, normalised, robust_moments
from meldapp.melding.part import Part
from meldapp.melding.pooling import Pool
from meldapp.melding.reweighting import Weighing
from meldapp.melding.submodel import is_opinion

CLOUD_SIZE = 8_000
LEAST_EFFECTIVE = 30


@dataclass(frozen=True, eq=False)
class Evaluated:
    """The parts' densities at some points."""

    links: Links
    marginals: np.ndarray  # (links.rows, 1 + replicates, points)
    likelihoods: np.ndarray  # (submodels, 1 + replicates, points)
    sketched: np.ndarray  # the likelihoods' estimates, capped

    @property
    def log_marginals(self) -> np.ndarray:
        return self.marginals[:, 0]

    def weighing(self, log_density: np.ndarray | float = 0.0, drawn_from: Sequence[int] = ()) -> Weighing:
        """Gives the sketched posterior, for points from these submodels' posteriors times `log_density`."""
        with np.errstate(invalid="ignore"):
            rest = np.delete(self.sketched, list(drawn_from), axis=0).sum(0) - log_density
        return Weighing(self.links, self.log_marginals, tuple(drawn_from), rest)


class Sketch:
    def __init__(self, parts: Sequence[Part], links: Links, pools: Sequence[Pool], context: Context) -> None:
        """The first pool is the one that was asked for."""
        self.parts, self.links, self.pools = parts, links, pools
        supports = [part.marginal.support for part in parts]
        self.support = links.support(supports, [not is_opinion(part.submodel) for part in parts])

        def log_targets(points: np.ndarray) -> np.ndarray:
            weighing = self.at(points).weighing()
            return np.array([weighing.log_weights(pool) for pool in pools])

        rng = context.rng("sketch")
        self.has_shape = has_shape = all(part.has_density for part in parts)
        seeds = [(part.view, part.seed_draws) for part in parts]
        starts = cloud.starts_from(seeds, self.support)
        self.cloud = cloud.adapt(log_targets if has_shape else None, starts, self.support, rng)
        self.points, self.log_density = self.cloud.draw(rng, CLOUD_SIZE if has_shape else LEAST_EFFECTIVE)
        self.evaluated = self.at(self.points)
        self.weighing = self.evaluated.weighing(self.log_density)
        self.is_usable = has_shape and kish(self.weights(pools[0])) > LEAST_EFFECTIVE
        # A usable sketch may still leave out a submodel whose own fit failed.
        self.is_whole = self.is_usable and all(part.is_sketched for part in parts)

    def weights(self, pool: Pool) -> np.ndarray:
        return normalised(self.weighing.log_weights(pool))

    @cached_property
    def generous(self) -> Weighing:
        """With each estimated likelihood one standard error higher, so that doubt may count as a mode."""
        at, rest = self.evaluated, self.weighing.rest
        for m in (m for m, part in enumerate(self.parts) if not part.exact):
            raised = np.minimum(at.sketched[m] + standard_error(at.likelihoods[m]), self.parts[m].ceiling)
            with np.errstate(invalid="ignore"):
                rest = rest + np.nan_to_num(raised - at.sketched[m])
        return replace(self.weighing, rest=rest)

    def at(self, points: np.ndarray, *, exact: Sequence[int] = ()) -> Evaluated:
        """A costly likelihood is only approximated, unless its submodel is listed as `exact`."""
        rows = by_row(self.links, [self.parts[m].marginals[c] for m, c in self.links.rows], points)

        def evaluate(m: int) -> np.ndarray:
            part = self.parts[m]
            return part.log_likelihood(points[:, part.view], rows[m][0], exact=m in exact)

        with ThreadPoolExecutor(os.cpu_count() or 1) as threads:
            spread = threads.map if any(self.parts[m].submodel.costly for m in exact) else map
            likelihoods = np.array(list(spread(evaluate, range(len(self.parts)))))
        sketched = np.minimum(likelihoods[:, 0], np.c_[[part.ceiling for part in self.parts]])
        return Evaluated(self.links, rows, likelihoods, sketched)

    def reached_by(self, atoms: np.ndarray) -> np.ndarray:
        """Which of its points lie within the range of `atoms`, along each axis and each principal axis."""
        inside = atoms[self.support.contains(atoms)]
        if not self.is_usable or len(inside) < 2:
            return np.full(len(self.points), not self.is_usable)
        known, asked = (self.support.unbounded(points) for points in (inside, self.points))
        covariance = robust_moments(known)[1]
        sd = np.sqrt(covariance.diagonal())
        axes = np.hstack([np.eye(len(sd)), np.linalg.eigh(covariance / np.outer(sd, sd))[1]]) / sd[:, None]
        known, asked = known @ axes, asked @ axes
        return ((asked >= known.min(0) - 1e-9) & (asked <= known.max(0) + 1e-9)).all(1)
