"""A whole run: marginals, each submodel alone, the melded draws, and what they are compared with."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from meldapp.errors import MeldError
from meldapp.melding.alone import Alone
from meldapp.melding.apart import Recipe, fit_all
from meldapp.melding.context import Context
from meldapp.melding.cut import cut_posterior
from meldapp.melding.links import Links
from meldapp.melding.marginals import LONGEST, Estimator, Marginal, by_row
from meldapp.melding.part import Part
from meldapp.melding.pilot import Pilot
from meldapp.melding.pooling import Pool
from meldapp.melding.posterior import Posterior
from meldapp.melding.priors import PriorView
from meldapp.melding.result import Run
from meldapp.melding.reweighting import MeldedDraws
from meldapp.melding.samplers import Sampler
from meldapp.melding.scales import Scale
from meldapp.melding.submodel import Submodel

Sampled = TypeVar("Sampled", Posterior, MeldedDraws)

LONGEST_IN_TREE = 6  # a longer one is a hierarchical prior, which dictates and needs no estimate
ESS_RANGE = (100, 100_000)
OTHER_ESTIMATORS = (Estimator(), *(Estimator("t-kernel", bandwidth) for bandwidth in (0.5, 1, 2)))
# The matrices are small, and BLAS threads that wait for a busy core make them fifty times slower.
single_threaded = threadpool_limits.wrap(limits=1, user_api="blas")


def check_ess(ess: int) -> None:
    if not ESS_RANGE[0] <= ess <= ESS_RANGE[1]:
        raise MeldError(f"The ESS asked for is {ess:,}. Choose one from {ESS_RANGE[0]} to {ESS_RANGE[1]:,}.")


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
    # The last of each
    _pilots: dict[tuple[int, int], Pilot] = field(default_factory=dict, init=False, repr=False)
    _reestimated: dict[MeldedDraws, MeldedDraws] = field(default_factory=dict, init=False, repr=False)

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
        draws, melded = pilot.meld(pool, sampler)
        approximations = {
            variant: replace(each, posterior=each.posterior and self._on_scales(each.posterior))
            for variant, each in (melded.approximations if compare else {}).items()
        }
        cuts = {m: cut_posterior(pilot.parts, self.links, m, self.link, ess, pilot.context) for m in cut}
        whole = self.joint and joint and Alone(self.joint(), self.link, ess, pilot.context, patient=True)
        return Run(
            pool,
            self.priors,
            (self._on_scales(draws),),
            melded.stages.first.reason,
            tuple(self._on_scales(part.alone.posterior) for part in pilot.parts),
            approximations,
            melded.conflicts if compare else (),
            tuple(dict.fromkeys(note for submodel in self.submodels for note in submodel.notes)),
            {m: self._on_scales(posterior) for m, posterior in cuts.items()},
            whole.posterior if whole else None,
        )

    @single_threaded
    def top_up(self, pool: Pool, *, ess: int = 1_000, seed: int = 0) -> MeldedDraws:
        """Draws for this pool alone."""
        self.priors.check(pool)
        return self._on_scales(self._pilot(ess, seed).top_up(pool))

    @single_threaded
    def with_other_estimators(self, draws: MeldedDraws) -> MeldedDraws:
        """Adds the log marginals that other estimators give, if any marginal is estimated."""
        if self.scales or not any(marginal.kind == "estimated" for marginal in self.marginals):
            return draws
        if draws not in self._reestimated:
            alternatives = {}
            for number, estimator in enumerate(e for e in OTHER_ESTIMATORS if e != self.estimator):
                self.context.report("Trying other estimates of the marginals", number / len(OTHER_ESTIMATORS))
                marginals = [
                    self._marginal(row, estimator) if own.kind == "estimated" else own
                    for row, own in enumerate(self.marginals)
                ]
                alternatives[str(estimator)] = by_row(self.links, marginals, draws.sample.atoms)[:, 0].copy()
            self._reestimated.clear()
            self._reestimated[draws] = replace(draws, alternatives=alternatives)
        return self._reestimated[draws]

    def _marginal(self, row: int, estimator: Estimator) -> Marginal:
        m, columns = list(self.links.rows)[row]
        own = [self.links.views[m].index(k) for k in columns]
        longest = LONGEST if self.links.is_common else LONGEST_IN_TREE
        return Marginal(self.submodels[m], estimator, self.context, own, longest)

    def _pilot(self, ess: int, seed: int) -> Pilot:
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
            self._pilots[ess, seed] = Pilot(parts, self.priors, ess, context)
        return self._pilots[ess, seed]

    def _on_scales(self, sampled: Sampled) -> Sampled:
        """Adds the link on each submodel's own scale."""
        if not self.scales:
            return sampled
        names = [name for scale in self.scales for name in scale.names]
        values = np.hstack([scale.to_own(sampled.sample.atoms) for scale in self.scales])
        return replace(sampled, sample=sampled.sample.extended(names, values))
