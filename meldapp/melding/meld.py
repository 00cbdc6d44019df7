"""A whole run: marginals, each submodel alone, the melded draws, and what they are compared with."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from threadpoolctl import threadpool_limits

from meldapp.errors import MeldError
from meldapp.melding import conflict, first_stage, normal
from meldapp.melding.alone import Alone
from meldapp.melding.context import Context
from meldapp.melding.marginals import Estimator, Marginal
from meldapp.melding.multistage import MultiStage
from meldapp.melding.pooling import Pool, slider_range
from meldapp.melding.priors import PriorView
from meldapp.melding.result import Run
from meldapp.melding.reweighting import MeldedDraws
from meldapp.melding.sketch import Part, Sketch
from meldapp.melding.submodel import Submodel

ESS_RANGE = (100, 100_000)
OTHER_ESTIMATORS = (Estimator(), *(Estimator("t-kernel", bandwidth) for bandwidth in (0.5, 1, 2)))
# The matrices are small, and BLAS threads that wait for a busy core make them fifty times slower.
single_threaded = threadpool_limits.wrap(limits=1, user_api="blas")


def check_ess(ess: int) -> None:
    if not ESS_RANGE[0] <= ess <= ESS_RANGE[1]:
        raise MeldError(f"The ESS asked for is {ess:,}. Choose one from {ESS_RANGE[0]} to {ESS_RANGE[1]:,}.")


@dataclass(frozen=True, eq=False)
class Melding:
    """Submodels that share a link. It keeps their marginals from one run to the next."""

    submodels: Sequence[Submodel]
    link: tuple[str, ...]
    estimator: Estimator = field(default_factory=Estimator)
    context: Context = field(default_factory=Context)

    @cached_property
    @single_threaded
    def marginals(self) -> list[Marginal]:
        return [Marginal(submodel, self.estimator, self.context) for submodel in self.submodels]

    @cached_property
    @single_threaded
    def priors(self) -> PriorView:
        return PriorView.of(self.submodels, self.marginals, self.link)

    @single_threaded
    def run(
        self, pool: Pool, *, ess: int = 1_000, seed: int = 0, first: int | None = None, compare: bool = True
    ) -> Run:
        """`compare` adds the normal approximations and the conflict p-values."""
        context = replace(self.context, seed=seed)
        parts = self._parts(pool, ess, context)
        draws, reason = self._sample(
            parts, pool, [pool, *self._usable(slider_range(len(parts)))], ess, context, first
        )
        approximations = {}
        conflicts: tuple[float, ...] = ()
        if compare:
            outer = context.report
            quiet = replace(context, report=lambda _, fraction: outer("Normal approximation", fraction))
            approximations = {
                variant: normal.approximate(parts, variant, ess, quiet) for variant in normal.VARIANTS
            }
            conflicts = conflict.p_values(parts, context)
        notes = tuple(dict.fromkeys(note for submodel in self.submodels for note in submodel.notes))
        alone = tuple(part.alone.posterior for part in parts)
        return Run(pool, self.priors, (draws,), reason, alone, approximations, conflicts, notes)

    @single_threaded
    def top_up(self, pool: Pool, *, ess: int = 1_000, seed: int = 0) -> MeldedDraws:
        """Draws for this pool alone."""
        context = replace(self.context, seed=seed)
        return self._sample(self._parts(pool, ess, context), pool, [pool], ess, context)[0]

    @single_threaded
    def with_other_estimators(self, draws: MeldedDraws) -> MeldedDraws:
        """Adds the log marginals that other estimators give, if any marginal is estimated."""
        estimated = [m for m, marginal in enumerate(self.marginals) if marginal.kind == "estimated"]
        alternatives = {}
        for estimator in (e for e in OTHER_ESTIMATORS if estimated and e != self.estimator):
            logs = alternatives[str(estimator)] = np.array(draws.atoms.log_marginals)
            for m in estimated:
                logs[m] = Marginal(self.submodels[m], estimator, self.context).log_density(draws.sample.atoms)
            self.context.report(
                "Trying other estimates of the marginals", len(alternatives) / len(OTHER_ESTIMATORS)
            )
        return replace(draws, alternatives=alternatives)

    def _parts(self, pool: Pool, ess: int, context: Context) -> list[Part]:
        check_ess(ess)
        self.priors.check(pool)
        pairs = zip(self.submodels, self.marginals, strict=True)
        return [
            Part(submodel, marginal, Alone(submodel, self.link, ess, context)) for submodel, marginal in pairs
        ]

    def _usable(self, pools: list[Pool]) -> list[Pool]:
        usable = []
        for pool in pools:
            try:
                self.priors.check(pool)
                usable.append(pool)
            except MeldError:
                continue
        return usable

    def _sample(
        self,
        parts: list[Part],
        pool: Pool,
        cover: list[Pool],
        ess: int,
        context: Context,
        first: int | None = None,
    ) -> tuple[MeldedDraws, str]:
        if pool.is_mixture:  # its modes may lie far apart, so each gets its own part of the sketch
            cover = cover + self._usable(
                [Pool.dictator(int(m), len(parts)) for m in np.flatnonzero(pool.heard)]
            )
        start = first_stage.choose(Sketch(parts, list(dict.fromkeys(cover)), context), pool, context, first)
        return MultiStage(start, self.link, pool, context).run(ess), start.reason
