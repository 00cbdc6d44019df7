"""What runs with one ESS and seed have in common: each submodel's own fit, and draws under the even pool.

Most pools give much the same posterior. Those all start from the even pool's draws, whichever is asked for
first, so a second one costs little and no result depends on what was run before.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meldapp.melding import conflict, normal, samplers
from meldapp.melding.alone import shortfalls, unconverged
from meldapp.melding.context import Context
from meldapp.melding.multistage import MultiStage
from meldapp.melding.part import Part
from meldapp.melding.pooling import Pool
from meldapp.melding.priors import PriorView
from meldapp.melding.reweighting import MeldedDraws
from meldapp.melding.samplers import AUTO, Sampler
from meldapp.melding.sketch import Sketch
from meldapp.melding.verdict import lacks_cover

ALIKE = 0.4  # effective draws under a pool, for each draw under the even one


@dataclass(frozen=True, eq=False)
class Melded:
    """One pool's draws, and the comparisons that are made from them."""

    stages: MultiStage
    draws: MeldedDraws
    ess: int

    @cached_property
    def approximations(self) -> dict[str, normal.Approximation]:
        report = self.stages.context.report
        quiet = replace(self.stages.context, report=lambda _, share: report("Normal approximation", share))
        return normal.approximate(self.stages, self.draws, self.ess, quiet.within("normal"))

    @cached_property
    def conflicts(self) -> tuple[float, ...]:
        return conflict.p_values(self.stages.sketch, self.stages.context)

    def towards(self, pool: Pool) -> MeldedDraws | None:
        """These draws, lengthened if that pool needs it. None if they are no good start for it."""
        if pool == self.stages.pool:
            return self.draws
        if not (posterior := self.draws.under(pool)) or lacks_cover(posterior):
            return None
        short = shortfalls(posterior, self.ess)[0].max()
        if short <= 1 and not unconverged(posterior).any():
            return self.draws
        return self.stages.continued(pool, self.draws, self.ess) if short < 1 / ALIKE else None


@dataclass(frozen=True, eq=False)
class Pilot:
    parts: Sequence[Part]
    priors: PriorView
    ess: int
    context: Context

    def meld(self, pool: Pool, sampler: Sampler) -> tuple[MeldedDraws, Melded]:
        """Draws for this pool that also span the sliders, and the sampling that they came from."""
        if sampler == AUTO and self._is_like_even(pool) and (draws := self._even.towards(pool)):
            return draws, self._even
        melded = self._sample(self._sketch(pool, self.priors.links.slider_range()), sampler)
        return melded.draws, melded

    def top_up(self, pool: Pool) -> MeldedDraws:
        """Draws for this pool alone."""
        return self._sample(self._sketch(pool, []), AUTO).draws

    @cached_property
    def _even_sketch(self) -> Sketch | None:
        links = self.priors.links
        return self._sketch(links.even(), links.slider_range()) if self.priors.allows(links.even()) else None

    @cached_property
    def _even(self) -> Melded:
        assert self._even_sketch
        return self._sample(self._even_sketch, AUTO)

    def _is_like_even(self, pool: Pool) -> bool:
        if not (sketch := self._even_sketch) or pool == sketch.pools[0]:
            return bool(sketch)
        if not sketch.is_usable or not set(self._modes(pool)) <= set(sketch.pools):
            return False
        wanted, even = sketch.weights(pool), sketch.weights(sketch.pools[0])
        return bool(0 < (wanted**2 / np.maximum(even, 1e-300)).sum() < 1 / ALIKE)

    def _modes(self, pool: Pool) -> list[Pool]:
        """Those of a mixture may lie far apart, so each gets its own part of a sketch."""
        heard = np.flatnonzero(pool.heard).tolist() if pool.is_mixture else []
        return [Pool.dictator(m, len(self.parts)) for m in heard]

    def _sketch(self, pool: Pool, others: list[Pool]) -> Sketch:
        pools = filter(self.priors.allows, dict.fromkeys([pool, *others, *self._modes(pool)]))
        return Sketch(self.parts, self.priors.links, list(pools), self.context)

    def _sample(self, sketch: Sketch, sampler: Sampler) -> Melded:
        first = samplers.plan(sketch, sketch.pools[0], sampler, self.ess, self.context)
        stages = MultiStage(first, self.priors.link, sketch.pools[0], self.context, sampler, {})
        return Melded(stages, stages.run(self.ess), self.ess)
