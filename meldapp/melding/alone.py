"""A submodel's own posterior, under its own prior. It is also the default stage one."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from meldapp.melding import cloud
from meldapp.melding.chains import Chains
from meldapp.melding.context import Context, digest
from meldapp.melding.moments import kish, normalised, resampled
from meldapp.melding.moves import CHAINS, CHUNK
from meldapp.melding.posterior import Posterior
from meldapp.melding.sample import single_stage
from meldapp.melding.submodel import Submodel, Table
from meldapp.melding.support import Support
from meldapp.melding.tilt import Tilt
from meldapp.melding.verdict import LEAST_ESS, R_HAT

IMPORTANCE = "importance sampling"
ROUNDS = 6
MOST_VALUES = 40_000_000  # in one table
MOST_DRAWS_PER_EFFECTIVE = 200
# Gradients for each effective draw that was asked for. A part may be barely identified without the others.
PATIENCE = 1_000


def draws_wanted(count: float, ess: int, width: int) -> int:
    """A whole number of chunks for each chain, within the limits on time and memory."""
    most = min(MOST_DRAWS_PER_EFFECTIVE * max(ess, 250), max(MOST_VALUES // (width + 1), 2 * ess))
    return CHAINS * CHUNK * max(2, int(np.ceil(min(count, most) / (CHAINS * CHUNK))))


def independent_draws(submodels: Sequence[Submodel]) -> int:
    """For each effective draw. They are cheap, unless each brings many parameters to keep."""
    return 20 if sum(len(submodel.parameters) for submodel in submodels) < 50 else 5


def shortfalls(posterior: Posterior, ess: int, enough: float = 500) -> tuple[np.ndarray, np.ndarray]:
    """For each watched parameter, the factor by which its ESS falls short, and each stage's share in that."""
    link = posterior.sample.link
    names = posterior.scalars or posterior.names
    precision = posterior.precision(names)
    goals = np.array(
        [ess if name in link or not link else max(ess / 4, min(ess / 2, enough)) for name in names]
    )
    return np.nan_to_num(goals / precision["ess"]), np.nan_to_num(precision["stage_shares"])


def unconverged(posterior: Posterior) -> np.ndarray:
    """For each stage, whether its chains disagree."""
    return np.array(
        [np.fmax.reduce(stage.r_hat, initial=1) > 1 + (R_HAT - 1) / 2 for stage in posterior.sample.stages]
    )


def exact_table(submodel: Submodel, link: np.ndarray, context: Context, method: str) -> Table:
    """For a submodel whose parameters all follow from the link by simulation."""
    values = np.zeros((len(link), 0))
    if submodel.parameters and (target := submodel.target(range(link.shape[1]))):
        values = target.values(context.rng(submodel.fingerprint, "values"), link)[1]
    return Table(method, link, submodel.parameters, values)


class Alone:
    def __init__(
        self, submodel: Submodel, link: Sequence[str], ess: int, context: Context, *, patient: bool = False
    ) -> None:
        """The fit gives up where the ESS would take very long to reach; later, if it is `patient`."""
        self.submodel, self.link, self.ess, self.context = submodel, tuple(link), ess, context
        self.patient = patient

    @property
    def is_slow(self) -> bool:
        """Whether the fit is yet to be made, and worth a process of its own."""
        submodel = self.submodel
        if "posterior" in vars(self) or not submodel.has_data or submodel.role == "draws":
            return False
        return submodel.costly if submodel.log_joint else not self._chains().is_stored

    def table(self, count: int, tilt: Tilt | None = None, label: str = "") -> Table:
        """About `count` draws, or all that were imported. A `tilt` is added to the log density."""
        submodel = self.submodel
        if not tilt and (direct := submodel.draws(self.context.rng(submodel.fingerprint, "direct"), count)):
            return direct
        chains = self._chains(tilt, label)
        method = "NUTS, widened" if tilt else "NUTS"
        return chains.table(chains.alone(count // CHAINS), method, submodel.parameters)

    def weighted_table(self, count: int) -> tuple[Table, np.ndarray]:
        """Independent draws, and the log of the factor between their density and the posterior.

        With only the link to infer, they beat a chain and need no compilation.
        """
        submodel = self.submodel
        assert submodel.log_joint
        points, log_density = self._proposal.draw(self.context.rng(submodel.fingerprint, "weighted"), count)
        table = exact_table(submodel, points, self.context, IMPORTANCE)
        return table, log_density - submodel.log_joint(points)

    @property
    def is_weighted(self) -> bool:
        return self.posterior.sample.stages[0].table.method == IMPORTANCE

    def of(self, table: Table) -> Posterior:
        return Posterior.unweighted(single_stage(self.submodel.name, self.link, table))

    @cached_property
    def posterior(self) -> Posterior:
        submodel = self.submodel
        if submodel.log_joint and submodel.has_data and (weighted := self._by_importance()):
            return weighted
        width = len(submodel.parameters)
        count = draws_wanted((2 if submodel.has_data else 20) * self.ess, self.ess, width)
        for attempt in range(ROUNDS):
            posterior = self.of(table := self.table(count))
            lacking = shortfalls(posterior, self.ess, 500 if self.patient else 0)[0].max()
            # Chains that still disagree after two more tries are in different modes.
            short = max(lacking, 1.5 * (attempt < 2 and unconverged(posterior)[0]))
            affordable = (5 if self.patient else 1) * PATIENCE * max(self.ess, 1_000) / max(table.steps, 1)
            more = draws_wanted(count * min(1.15 * short, 4, affordable), self.ess, width)
            hopeless = affordable * self.ess < lacking * LEAST_ESS or table.flaw
            if short <= 1 or more <= count or hopeless or submodel.role == "draws":
                break
            count = more
        return posterior

    @cached_property
    def is_sound(self) -> bool:
        """Whether the draws give at least a rough picture of the link."""
        posterior = self.posterior
        if posterior.sample.stages[0].table.flaw:
            return False
        r_hat = np.fmax.reduce([posterior.sample.r_hat(name) for name in self.link], initial=1)
        return bool(
            r_hat < 1.1 and np.fmin.reduce(posterior.precision(self.link)["ess"], initial=np.inf) > 50
        )

    @cached_property
    def link_draws(self) -> np.ndarray:
        """Equally weighted draws of the link."""
        atoms, weights = self.posterior.sample.atoms, self.posterior.weights
        if np.ptp(weights) == 0:
            return atoms
        return atoms[resampled(weights, int(kish(weights)), self.context.rng("resample"))]

    def _chains(self, tilt: Tilt | None = None, label: str = "") -> Chains:
        submodel, target = self.submodel, self.submodel.target()
        assert target
        return Chains(
            target, digest(submodel.fingerprint, "alone"), label or submodel.name, self.context, tilt
        )

    def _by_importance(self) -> Posterior | None:
        submodel = self.submodel
        each = 1.6 if submodel.costly else independent_draws([submodel])
        count = draws_wanted(each * self.ess, self.ess, len(submodel.parameters))
        table, log_factor = self.weighted_table(count)
        weights = normalised(-log_factor)
        if kish(weights) < len(weights) / 10:
            return None
        return Posterior(single_stage(submodel.name, self.link, table), weights)

    @cached_property
    def _proposal(self) -> cloud.Cloud:
        submodel, rng = self.submodel, self.context.rng(self.submodel.fingerprint, "importance")
        log_joint, target, support = submodel.log_joint, submodel.target(), Support.real(len(self.link))
        assert log_joint and target
        for part in submodel.prior():
            support.fill(part.components, part.support or support[part.components])
        start = target.start(rng, np.zeros(0))  # raises if the data are impossible
        u = support.unbounded(target.link_of(start[None]))[0]
        if submodel.costly:
            self.context.report(f"{submodel.name}: importance sampling", 0)
            return cloud.around_mode(log_joint, u, support)
        return cloud.adapt(lambda points: log_joint(points)[None], [(u, np.eye(len(u)))], support, rng)
