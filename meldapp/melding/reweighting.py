"""Melded draws under one pool become draws under any other, since the pool enters only through the link."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from meldapp.errors import MeldError
from meldapp.melding.convergence import pareto_smoothed
from meldapp.melding.links import Links
from meldapp.melding.moments import kish, normalised
from meldapp.melding.pooling import Pool
from meldapp.melding.posterior import Posterior
from meldapp.melding.sample import Sample

NO_COMMON_GROUND = (
    "No draw of the link is possible under every submodel, so they cannot be melded. "
    "Check that they mean the same quantity, in the same units."
)


@dataclass(frozen=True, eq=False)
class Weighing:
    """log weight = log p_pool − Σ log p_m over the submodels whose prior is in the draws + `rest`."""

    links: Links
    log_marginals: np.ndarray  # (links.rows, points)
    divides: tuple[int, ...]
    rest: np.ndarray

    @property
    def divisor(self) -> np.ndarray:
        return self.log_marginals[list(self.divides)].sum(0)

    def log_weights(self, pool: Pool) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            logs = self.links.log_pooled(pool, self.log_marginals) - self.divisor + self.rest
        return np.where(logs < np.inf, logs, -np.inf)


def covering(weighing: Weighing, pool: Pool, others: Sequence[Pool]) -> Callable[[np.ndarray], np.ndarray]:
    """Log marginals → log of a mixture of pools, half of whose posterior mass goes to `pool`."""
    logs = [(each, weighing.log_weights(each)) for each in (pool, *others)]
    if not np.isfinite(logs[0][1]).any():
        raise MeldError(NO_COMMON_GROUND)
    within = [logs[0], *((each, row) for each, row in logs[1:] if kish(normalised(row)) > 50)]
    shares = np.c_[[max(len(within) - 1, 1), *[1] * (len(within) - 1)]]
    totals = [(each, special.logsumexp(row)) for each, row in within]

    def cover(log_marginals: np.ndarray) -> np.ndarray:
        terms = [weighing.links.log_pooled(each, log_marginals) - total for each, total in totals]
        return special.logsumexp(terms, axis=0, b=shares)

    return cover


@dataclass(frozen=True, eq=False)
class MeldedDraws:
    sample: Sample
    atoms: Weighing
    errors: np.ndarray  # of each log marginal and then of `rest`: (links.rows + 1, replicates, atoms)
    # A sketch of the posterior that does not rest on stage one: its points, and which the atoms reach
    cloud: Weighing
    unbounded: np.ndarray
    reached: np.ndarray
    alternatives: dict[str, np.ndarray] = field(default_factory=dict)  # log marginals by other estimators

    def with_estimator(self, name: str) -> "MeldedDraws":
        return replace(self, atoms=replace(self.atoms, log_marginals=self.alternatives[name]))

    def under(self, pool: Pool) -> Posterior | None:
        """None if no draw has any weight."""
        rows = self.sample.stages[0].rows
        weights = normalised(self.atoms.log_weights(pool)[rows])
        raw = np.bincount(rows, weights, len(self.sample.atoms))
        if not (used := raw > 0).any():
            return None
        smoothed, k = pareto_smoothed(raw[used])
        factor = np.zeros(len(raw))
        factor[used] = smoothed / raw[used]
        passed_on = self.atoms.links.shares(pool, self.atoms.log_marginals).astype(np.float32)
        passed_on[list(self.atoms.divides)] -= 1
        errors = np.einsum("mra,ma->ra", self.errors[:-1], passed_on) + self.errors[-1]
        return Posterior(self.sample, weights * factor[rows], k, *self._missed(pool), errors)

    def _missed(self, pool: Pool) -> tuple[float, float]:
        """The share of the sketch that no atom reaches, and its share in the link's variance."""
        if self.reached.all():
            return 0.0, 0.0
        weights = normalised(self.cloud.log_weights(pool))
        squares = (self.unbounded - weights @ self.unbounded) ** 2
        outside = weights * ~self.reached
        return float(outside.sum()), float((outside @ squares / np.maximum(weights @ squares, 1e-300)).max())
