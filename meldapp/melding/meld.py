"""A whole run: marginals, each submodel alone, the melded draws, and what they are compared with."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from meldapp.errors import MeldError
from meldapp.melding import conflict, normal, samplers
from meldapp.melding.alone import Alone
from meldapp.melding.apart import Recipe, fit_all
from meldapp.melding.chains import Chains
from meldapp.melding.context import Context
from meldapp.melding.cut import cut_posterior
from meldapp.melding.links import Links
from meldapp.melding.marginals import LONGEST, Estimator, Marginal
from meldapp.melding.multistage import MultiStage
from meldapp.melding.part import Part
from meldapp.melding.pooling import Pool
from meldapp.melding.posterior import Posterior
from meldapp.melding.priors import PriorView
from meldapp.melding.result import Run
from meldapp.melding.reweighting import MeldedDraws
from meldapp.melding.samplers import Sampler
from meldapp.melding.scales import Scale
from meldapp.melding.sketch import Sketch
from meldapp.melding.submodel import Submodel

Sampled = TypeVar("Sampled", Posterior, MeldedDraws)

AUTO = Sampler()
LONGEST_IN_TREE = 6  # a longer one is a hierarchical prior, which dictates and needs no estimate
ESS_RANGE = (100, 100_000)
OTHER_ESTIMATORS = (Estimator(), *(Estimator("t-kernel", bandwidth) for bandwidth in (0.5, 1, 2)))
# The matrices are small, and BLAS threads that wait for a busy core make them fifty times slower.
single_threaded = threadpool_limits.wrap(limits=1, user_api="blas")


def check_ess(ess: int) -> None:
    if not ESS_RANGE[0] <= ess <= ESS_RANGE[1]:
        raise MeldError(f"The ESS asked for is {ess:,}. Choose one from {ESS_RANGE[0]} to {ESS_RANGE[1]:,}.")


@dataclass(frozen=True, eq=False)
class _Pilot:
    """What runs with one ESS and seed have in common, whatever their pool."""

    parts: list[Part]
    link: tuple[str, ...]
    ess: int
    context: Context

    @cached_property
    def approximated(self) -> tuple[dict[str, normal.Approximation], dict[int, Chains]]:
        report = self.context.report
        quiet = replace(self.context, report=lambda _, fraction: report("Normal approximation", fraction))
        return normal.approximate(self.parts, self.link, self.ess, quiet.within("normal"))


@dataclass(frozen=True, eq=False)
class Melding:
    """Submodels that share a link. It keeps their marginals and own fits from one run to the next."""

    submodels: Sequence[Submodel]
    link: tuple[str, ...]
    links: Links
    estimator: Estimator = field(default_factory=Estimator)
    context: Context = field(default_factory=Context)
    scales: Sequence[Scale] = ()  # where quantiles are matched
    recipes: Sequence[Recipe | None] = ()
    joint: Recipe | None = None  # the model that the submodels were split from
    _pilots: dict[tuple[int, int], _Pilot] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    @single_threaded
    def marginals(self) -> list[Marginal]:
        """One for each of `links.rows`."""
        return [self._marginal(row, self.estimator) for row in range(len(self.links.rows))]

    @cached_property
    @single_threaded
    def priors(self) -> PriorView:
        return PriorView.of(self.submodels, self.marginals, self.link, self.links, self.scales)

    @single_threaded
    def run(
        self,
        pool: Pool,
        *,
        ess: int = 1_000,
        seed: int = 0,
        method: str = "auto",
        order: Sequence[int] = (),
        factorisation: str = "own",
        compare: bool = True,
        cut: Sequence[int] = (),
        joint: bool = False,
    ) -> Run:
        """`compare` adds the normal approximations and conflict. Each of `cut` gives the link to a cut."""
        sampler = Sampler(method, tuple(order), factorisation)
        self.priors.check(pool)
        if joint and not self.joint:
            raise MeldError(
                "The study has no joint model to fit. Add a [joint] table, or make it with split."
            )
        pilot = self._pilot(ess, seed)
        sketch = self._sketch(pilot, pool, self.links.slider_range())
        first = samplers.plan(sketch, pool, sampler, ess, pilot.context)
        # The approximation goes first: its chains' tuning can be reused, and does not depend on the pool.
        approximations, tuned = pilot.approximated if compare else ({}, {})
        draws = MultiStage(first, self.link, pool, pilot.context, sampler, tuned).run(ess)
        return Run(
            pool,
            self.priors,
            (self._on_scales(draws),),
            first.reason,
            tuple(self._on_scales(part.alone.posterior) for part in pilot.parts),
            {
                k: replace(a, posterior=a.posterior and self._on_scales(a.posterior))
                for k, a in approximations.items()
            },
            conflict.p_values(sketch, pilot.context) if compare else (),
            tuple(dict.fromkeys(note for submodel in self.submodels for note in submodel.notes)),
            {
                m: self._on_scales(cut_posterior(pilot.parts, self.links, m, self.link, ess, pilot.context))
                for m in cut
            },
            Alone(self.joint(), self.link, ess, pilot.context, patient=True).posterior
            if joint and self.joint
            else None,
        )

    @single_threaded
    def top_up(self, pool: Pool, *, ess: int = 1_000, seed: int = 0) -> MeldedDraws:
        """Draws for this pool alone."""
        self.priors.check(pool)
        pilot = self._pilot(ess, seed)
        first = samplers.plan(self._sketch(pilot, pool, []), pool, AUTO, ess, pilot.context)
        return self._on_scales(MultiStage(first, self.link, pool, pilot.context, AUTO, {}).run(ess))

    @single_threaded
    def with_other_estimators(self, draws: MeldedDraws) -> MeldedDraws:
        """Adds the log marginals that other estimators give, if any marginal is estimated."""
        rows = {
            row: columns
            for (_, columns), row in self.links.rows.items()
            if self.marginals[row].kind == "estimated"
        }
        alternatives = {}
        for estimator in (e for e in OTHER_ESTIMATORS if rows and e != self.estimator and not self.scales):
            logs = alternatives[str(estimator)] = np.array(draws.atoms.log_marginals)
            for row, columns in rows.items():
                logs[row] = self._marginal(row, estimator).log_density(draws.sample.atoms[:, columns])
            self.context.report(
                "Trying other estimates of the marginals", len(alternatives) / len(OTHER_ESTIMATORS)
            )
        return replace(draws, alternatives=alternatives)

    def _marginal(self, row: int, estimator: Estimator) -> Marginal:
        m, columns = list(self.links.rows)[row]
        own, longest = (
            map(self.links.views[m].index, columns),
            LONGEST if self.links.is_common else LONGEST_IN_TREE,
        )
        return Marginal(self.submodels[m], estimator, self.context, list(own), longest)

    def _pilot(self, ess: int, seed: int) -> _Pilot:
        check_ess(ess)
        if (ess, seed) not in self._pilots:
            context, copies, parts = replace(self.context, seed=seed), Counter[str](), []
            for m, (submodel, view) in enumerate(zip(self.submodels, self.links.views, strict=True)):
                own = context.within(copy) if (copy := copies[submodel.fingerprint]) else context
                copies[submodel.fingerprint] += 1
                marginals = {c: self.marginals[row] for (n, c), row in self.links.rows.items() if n == m}
                alone = Alone(submodel, [self.link[k] for k in view], ess, own)
                parts.append(Part(submodel, view, marginals, alone, self.scales[m] if self.scales else None))
            fit_all([part.alone for part in parts], self.recipes, context)
            self._pilots.clear()
            self._pilots[ess, seed] = _Pilot(parts, self.link, ess, context)
        return self._pilots[ess, seed]

    def _sketch(self, pilot: _Pilot, pool: Pool, others: list[Pool]) -> Sketch:
        if pool.is_mixture:  # its modes may lie far apart, so each gets its own part of the sketch
            others = others + [Pool.dictator(int(m), len(self.submodels)) for m in np.flatnonzero(pool.heard)]
        pools = [each for each in dict.fromkeys([pool, *others]) if self.priors.allows(each)]
        return Sketch(pilot.parts, self.links, pools, pilot.context)

    def _on_scales(self, sampled: Sampled) -> Sampled:
        """Adds the link on each submodel's own scale."""
        if not self.scales:
            return sampled
        names = [name for scale in self.scales for name in scale.names]
        values = np.hstack([scale.to_own(sampled.sample.atoms) for scale in self.scales])
        return replace(sampled, sample=sampled.sample.extended(names, values))
