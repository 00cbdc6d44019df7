"""The marginal of a link that has parents θ: p(φ) = ∫ p(φ | θ) p(θ) dθ, by importance sampling.

A long link pins θ down, so that few draws from its prior count. The nodes are therefore adapted to the values
of the link that matter (population Monte Carlo; Cappé and others 2008). A node costs one pass over the link.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from meldapp.melding.marginals import forward
from meldapp.melding.marginals.estimation import estimators
from meldapp.melding.mixture import Mixture
from meldapp.melding.model.submodel import Function, Simulated
from meldapp.melding.model.support import Support
from meldapp.melding.moments import log_sum_exp, normalised, resampled

SCALAR_NODES, NODES, QUICK_NODES = 40_000, 2_400, 480
ROUNDS, PROBES, ELITE = 8, 24, 20  # of adaptation; links that it aims at; best nodes that count for each
DEFENSIVE = 0.1  # the share of the nodes that stay with the prior


@dataclass(frozen=True, eq=False)
class Average:
    part: Simulated
    support: Support
    noise: np.ndarray  # the nodes: rows of the forward simulator's noise
    weights: np.ndarray

    @classmethod
    def over_prior(
        cls, part: Simulated, support: Support, shifts: np.ndarray, rng: np.random.Generator
    ) -> "Average":
        count = SCALAR_NODES if len(part.components) == 1 else NODES
        count = min(count, 2 * forward.CHUNK_VALUES // part.noise_size)
        return cls(part, support, *forward.tilted_noise(shifts, rng, count))

    @cached_property
    def estimate(self) -> estimators.Estimate:
        return estimators.averaged(self._conditional(), self.weights, self.support)

    def traceable(self) -> Function:
        """From fewer nodes, for rows in NumPy or JAX."""
        conditional, weights = self._conditional(QUICK_NODES), self.weights[:QUICK_NODES]

        def log_density(points: Any) -> Any:
            logs = conditional(points) + np.log(weights / QUICK_NODES + 1e-300)
            xp = points.__array_namespace__()
            return log_sum_exp(xp.where(xp.isnan(logs), -np.inf, logs), -1)

        return log_density

    def around(self, links: np.ndarray, rng: np.random.Generator) -> "Average":
        """With nodes where p(θ | φ) lies, for these values of φ."""
        found, links = self, links[rng.integers(len(links), size=PROBES)]
        parents = np.flatnonzero(self._parents(links, rng))
        for _ in range(ROUNDS * bool(parents.size)):
            logs = np.fmax(found._conditional(NODES)(links) + np.log(found.weights[:NODES] + 1e-300), -np.inf)
            # Capping the largest weights lets the nodes creep towards a place that they have barely touched.
            if not (shares := normalised(np.minimum(logs, np.sort(logs)[:, [-ELITE]])).sum(0)).any():
                break
            proposal = Mixture.fit(found.noise[resampled(shares, NODES, rng)][:, parents], rng, 3)
            noise = rng.standard_normal((NODES, self.part.noise_size))
            adapted = np.flatnonzero(rng.random(NODES) > DEFENSIVE)
            noise[np.ix_(adapted, parents)] = proposal.draw(rng, len(adapted)).clip(-30, 30)
            z = noise[:, parents]
            ratio = proposal.log_density(z) + (z**2 + np.log(2 * np.pi)).sum(1) / 2
            weights = special.expit(-ratio - special.logit(1 - DEFENSIVE)) / DEFENSIVE  # prior / mixture
            found = Average(self.part, self.support, noise, weights)
        return found

    def _conditional(self, count: int | None = None) -> Function:
        assert self.part.conditional
        return self.part.conditional(self.noise[:count])

    def _parents(self, links: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Which noise p(φ | θ) depends on. The rest only draws the link itself."""
        assert self.part.conditional
        size = self.part.noise_size
        noise = 0.5 * rng.standard_normal(size) + np.vstack([np.zeros(size), np.eye(size)])
        logs = self.part.conditional(noise)(links)
        return (logs[:, 1:] != logs[:, :1]).any(0)
