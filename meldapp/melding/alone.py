"""A submodel's own posterior, under its own prior. It is also the default stage one."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from meldapp.melding import cloud
from meldapp.melding.chains import CHAINS, Chains
from meldapp.melding.context import Context, digest
from meldapp.melding.moments import kish, normalised, resampled
from meldapp.melding.moves import CHUNK, Trace
from meldapp.melding.posterior import Posterior
from meldapp.melding.sample import single_stage
from meldapp.melding.submodel import Submodel, Table
from meldapp.melding.support import Support
from meldapp.melding.verdict import R_HAT

ROUNDS = 6
MOST_VALUES = 40_000_000  # in one table
MOST_DRAWS_PER_EFFECTIVE = 200


def draws_wanted(count: float, ess: int, width: int) -> int:
    """A whole number of chunks for each chain, within the limits on time and memory."""
    most = min(MOST_DRAWS_PER_EFFECTIVE * max(ess, 250), max(MOST_VALUES // (width + 1), 2 * ess))
    return CHAINS * CHUNK * max(2, int(np.ceil(min(count, most) / (CHAINS * CHUNK))))


def shortfalls(posterior: Posterior, ess: int) -> tuple[np.ndarray, np.ndarray]:
    """For each watched parameter, the factor by which its ESS falls short, and each stage's share in that."""
    link = posterior.sample.link
    names = posterior.scalars or posterior.names
    precision = posterior.precision(names)
    goals = np.array([ess if name in link or not link else min(ess, max(ess / 4, 500)) for name in names])
    return np.nan_to_num(goals / precision["ess"]), np.nan_to_num(precision["stage_shares"])


def unconverged(posterior: Posterior) -> np.ndarray:
    """For each stage, whether its chains disagree."""
    return np.array(
        [np.fmax.reduce(stage.r_hat, initial=1) > 1 + (R_HAT - 1) / 2 for stage in posterior.sample.stages]
    )


def table_of(submodel: Submodel, chains: Chains, trace: Trace, method: str) -> Table:
    vectors = trace.vector.reshape(trace.row.size, trace.vector.shape[-1])
    link, values = chains.target.values(chains.context.rng(chains.key, "values"), vectors)
    return Table(method, link, submodel.parameters, values, CHAINS, int(trace.divergent.sum()))


def exact_table(submodel: Submodel, link: np.ndarray, context: Context, method: str) -> Table:
    """For a submodel whose parameters all follow from the link by simulation."""
    values = np.zeros((len(link), 0))
    if submodel.parameters and (target := submodel.target(given_link=True)):
        values = target.values(context.rng(submodel.fingerprint, "values"), link)[1]
    return Table(method, link, submodel.parameters, values)


class Alone:
    def __init__(self, submodel: Submodel, link: Sequence[str], ess: int, context: Context) -> None:
        self.submodel, self.link, self.ess, self.context = submodel, tuple(link), ess, context

    def table(self, count: int, tilt: Callable[[Any], Any] | None = None, label: str = "") -> Table:
        """About `count` draws, or all that were imported. A `tilt` is added to the log density."""
        submodel = self.submodel
        if not tilt and (direct := submodel.draws(self.context.rng(submodel.fingerprint, "direct"), count)):
            return direct
        target = submodel.target(given_link=False)
        assert target
        key = digest(submodel.fingerprint, "alone", tilt and repr(tilt))
        chains = Chains(target, key, label or submodel.name, self.context, tilt)
        return table_of(submodel, chains, chains.alone(count // CHAINS), "NUTS, widened" if tilt else "NUTS")

    @cached_property
    def posterior(self) -> Posterior:
        submodel = self.submodel
        if submodel.log_joint and submodel.has_data and (weighted := self._by_importance()):
            return weighted
        width = len(submodel.parameters)
        count = draws_wanted((2 if submodel.has_data else 20) * self.ess, self.ess, width)
        for _ in range(ROUNDS):
            posterior = Posterior.unweighted(single_stage(submodel.name, self.link, self.table(count)))
            short = max(shortfalls(posterior, self.ess)[0].max(), 2 * unconverged(posterior)[0])
            more = draws_wanted(count * min(1.15 * short, 4), self.ess, width)
            if short <= 1 or more == count or submodel.role == "draws":
                break
            count = more
        return posterior

    @cached_property
    def link_draws(self) -> np.ndarray:
        """Equally weighted draws of the link."""
        atoms, weights = self.posterior.sample.atoms, self.posterior.weights
        if np.ptp(weights) == 0:
            return atoms
        return atoms[resampled(weights, int(kish(weights)), self.context.rng("resample"))]

    def _by_importance(self) -> Posterior | None:
        """With only the link to infer, independent draws beat a chain and need no compilation."""
        log_joint, rng = self.submodel.log_joint, self.context.rng(self.submodel.fingerprint, "importance")
        assert log_joint
        support = Support.real(len(self.link))
        for part in self.submodel.prior():
            for field, bounds in vars(part.support or support[part.components]).items():
                getattr(support, field)[list(part.components)] = bounds
        target = self.submodel.target(given_link=False)
        assert target
        starts = np.array([target.start(rng, np.zeros(0))])  # raises if the data are impossible
        around = support.unbounded(target.values(rng, starts)[0]) + rng.standard_normal((200, len(self.link)))
        proposal = cloud.adapt(
            lambda points: log_joint(points)[None], [support.bounded(around)], support, rng
        )
        points, log_density = proposal.draw(
            rng, draws_wanted(20 * self.ess, self.ess, len(self.submodel.parameters))
        )
        weights = normalised(log_joint(points) - log_density)
        if kish(weights) < len(weights) / 10:
            return None
        table = exact_table(self.submodel, points, self.context, "importance sampling")
        return Posterior(single_stage(self.submodel.name, self.link, table), weights)
