"""A submodel within a run: its prior marginal, its own fit, and the link's likelihood that they imply."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from meldapp.melding import estimators
from meldapp.melding.alone import Alone
from meldapp.melding.convergence import redundancy
from meldapp.melding.links import Columns
from meldapp.melding.marginals import LONGEST, Marginal, without_density
from meldapp.melding.moments import weighted_moments
from meldapp.melding.scales import Scale
from meldapp.melding.submodel import Submodel, can_condition, is_opinion


@dataclass(frozen=True, eq=False)
class Part:
    submodel: Submodel
    view: Columns  # its components of the whole link
    marginals: Mapping[Columns, Marginal]  # of its view, and of any parts of it that pools need
    alone: Alone
    scale: Scale | None = None

    @property
    def marginal(self) -> Marginal:
        return self.marginals[self.view]

    @property
    def exact(self) -> bool:
        """Whether its likelihood for the link is known."""
        return bool(self.submodel.log_joint) or not self.submodel.has_data

    @cached_property
    def has_density(self) -> bool:
        """Whether its say on the link can be written as a function of the link."""
        if self.submodel.has_data and not self.submodel.log_joint:
            return len(self.view) <= LONGEST and not without_density(
                self.alone.link_draws, self.marginal.support
            )
        return self.submodel.has_data or self.marginal.kind != "unknown"

    @cached_property
    def is_sketched(self) -> bool:
        """A failed fit would mislead the sketch. It is left out, if a chain can bring the submodel in."""
        if self.exact or not self.has_density:
            return self.has_density
        return self.alone.is_sound or not can_condition(self.submodel)

    @property
    def is_comparable(self) -> bool:
        """Whether its own fit can be set against others."""
        return self.exact or (self.has_density and self.alone.is_sound)

    @property
    def seed_draws(self) -> np.ndarray:
        """Of the link, to mark where to look."""
        return self.alone.link_draws if self.exact or self.alone.is_sound else self.marginal.draws

    def log_likelihood(
        self, points: np.ndarray, log_marginal: np.ndarray, *, exact: bool = False
    ) -> np.ndarray:
        """log L_m up to a constant. The estimate, then replicates for the error of p_m(φ | y_m)."""
        result = np.zeros((1 + estimators.REPLICATES, len(points)))
        if is_opinion(self.submodel):
            return result
        inside = log_marginal > -np.inf
        result[:, ~inside] = -np.inf
        if self.submodel.has_data and self.is_sketched and inside.any():
            own = self._own if exact or not self.submodel.costly else self._as_normal
            with np.errstate(all="ignore"):
                result[:, inside] = own(points[inside]) - log_marginal[inside]
        return np.where(result < np.inf, result, -np.inf)

    def sketched(self, points: np.ndarray) -> np.ndarray:
        return np.minimum(self.log_likelihood(points, self.marginal.log_density(points))[0], self.ceiling)

    def scale_errors(self, points: np.ndarray) -> np.ndarray | float:
        """Replicates of the error in log L_m that comes from matching estimated quantiles."""
        if not (self.scale and self.scale.is_estimated and self.submodel.has_data):
            return 0.0
        return estimators.errors_of(
            np.array([self.sketched(p) for p in (points, *self.scale.blurred(points))])
        )

    @cached_property
    def ceiling(self) -> float:
        """The most that a sketched log L_m may be: two extrapolated tails say little about their ratio."""
        if self.exact or not self.is_sketched:
            return np.inf
        draws = self.alone.link_draws[:: 1 + len(self.alone.link_draws) // 2_000]
        return float(self.log_likelihood(draws, self.marginal.log_density(draws))[0].max()) + 2

    @cached_property
    def _own(self) -> estimators.Estimate:
        if self.submodel.log_joint:
            return estimators.exactly(self.submodel.log_joint)
        table, support = self.alone.posterior.sample.stages[0].table, self.marginal.support
        worth = redundancy(table.link.reshape(max(table.chains, 1), -1, table.link.shape[1]))
        rng = self.alone.context.rng(self.submodel.fingerprint, "own density")
        return estimators.smoothed(table.link, np.ones(len(table.link)), support, rng, worth)

    @cached_property
    def _as_normal(self) -> estimators.Estimate:
        own, support = self.alone.posterior, self.marginal.support
        normal = stats.multivariate_normal(
            *weighted_moments(support.unbounded(own.sample.atoms), own.weights), allow_singular=True
        )
        return estimators.exactly(
            lambda points: normal.logpdf(support.unbounded(points)) + support.log_jacobian(points).sum(1)
        )
