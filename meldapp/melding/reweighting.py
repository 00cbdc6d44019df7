"""Melded draws under one pool become draws under any other, since the pool enters only through the link."""

from dataclasses import dataclass, field, replace

import numpy as np

from meldapp.melding.convergence import pareto_smoothed
from meldapp.melding.moments import normalised
from meldapp.melding.pooling import Pool
from meldapp.melding.posterior import Posterior
from meldapp.melding.sample import Sample


@dataclass(frozen=True, eq=False)
class Weighing:
    """log weight = log p_pool − Σ log p_m over the submodels whose prior is in the draws + `rest`."""

    log_marginals: np.ndarray  # (submodels, points)
    divides: np.ndarray  # (submodels,)
    rest: np.ndarray

    def log_weights(self, pool: Pool) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            logs = pool.log_density(self.log_marginals) - self.log_marginals[self.divides].sum(0) + self.rest
        return np.where(logs < np.inf, logs, -np.inf)


@dataclass(frozen=True, eq=False)
class MeldedDraws:
    sample: Sample
    atoms: Weighing
    errors: np.ndarray  # of each log marginal and then of `rest`: (submodels + 1, replicates, atoms)
    # A sketch of the posterior that does not rest on stage one, and which of its points the atoms reach
    cloud: Weighing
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
        passed_on = pool.shares(self.atoms.log_marginals) - self.atoms.divides[:, None]
        errors = np.einsum("mra,ma->ra", self.errors[:-1], passed_on.astype(np.float32)) + self.errors[-1]
        missed = normalised(self.cloud.log_weights(pool))[~self.reached].sum()
        return Posterior(self.sample, weights * factor[rows], k, float(missed), errors)
