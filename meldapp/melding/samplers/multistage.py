"""The later stages of the multi-stage sampler (section 4.1.2), which bring in whoever stage one left out.

The link only ever takes stage one's values, its atoms, so every function of it is a table. A submodel enters

- "exact": by weights, where its likelihood of the link is known;
- "importance": by weights that integrate its parameters out by simulation, where it is small;
- "chain": by the paper's Metropolis step, with guided offers of earlier draws, and NUTS on its parameters;
- "estimated": by an estimate of its likelihood, with its parameters matched afterwards.

Chains target a mixture of pools, and weights lead from there to any one pool.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, get_args

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding.context import Context, digest
from meldapp.melding.engines import conditional
from meldapp.melding.engines.arrays import CHAINS
from meldapp.melding.engines.chains import Chains
from meldapp.melding.engines.proposals import Proposal
from meldapp.melding.marginals.estimation.estimators import errors_of
from meldapp.melding.model.pooling import Pool
from meldapp.melding.model.submodel import Submodel, Table
from meldapp.melding.moments import kish, normalised, resampled
from meldapp.melding.results.posterior import Posterior
from meldapp.melding.results.reweighting import NO_COMMON_GROUND, MeldedDraws, Prior, Weighing, pool_mixture
from meldapp.melding.results.sample import Sample, Stage
from meldapp.melding.samplers.budget import MOST_GROWTH, draws_wanted, lengthened, share_reached
from meldapp.melding.samplers.neighbours import matched
from meldapp.melding.samplers.own_fit import forward_table
from meldapp.melding.samplers.part import MeldedModel, Part
from meldapp.melding.samplers.plan import Entry, Step
from meldapp.melding.samplers.stage_one import StageOne

LATER_DRAWS = 4  # to begin with, for each effective draw
MEASURED, LOCATED = 2_000, 400  # draws that mark where the posterior lies; effective ones that suffice
PILOT = 200  # iterations that show where a submodel takes the link


class Weighed(NamedTuple):
    """Stage one, and all that joins it by weights."""

    stages: list[Stage]
    weighing: Weighing
    errors: np.ndarray  # as in `MeldedDraws`
    log_mixture: np.ndarray  # the mixture of pools that later chains target, at each atom


class MultiStage:
    def __init__(
        self, model: MeldedModel, step: Step, first: StageOne, pool: Pool, others: Sequence[Pool]
    ) -> None:
        model = first.adapted or model
        self.model, self.step, self.first, self.pool, self.others = model, step, first, pool, others
        self.exact, self.simulated, self.chained, self.estimated = map(step.entering, get_args(Entry))
        if unknown := [m for m in (*self.exact, *self.estimated) if not model.parts[m].has_likelihood()]:
            raise MeldError(
                f"{model.profiles[unknown[0]].name} cannot be conditioned on the link, and its "
                "density for the link cannot be estimated. Put it first, or choose a shorter link, with no "
                "component that the others fix."
            )
        self.order = [*self.exact, *self.simulated, *self.chained, *self.estimated]
        # Without data, a submodel has no say on the link, and its marginal need not be divided out.
        self.without_data = [
            m for m in self.simulated if not (p := model.parts[m]).submodel.has_data and p.has_likelihood()
        ]
        self.measured = model  # with its densities corrected around the draws
        self._measured_from: MeldedModel | None = None  # if those draws were enough to serve longer runs too
        self._notes: list[str] = []
        self._chains: dict[int, Chains] = {}
        self._guided: dict[int, tuple[np.ndarray, Proposal]] = {}  # and the earlier rows that it offers
        self._weighed: tuple[object, Weighed] | None = None

    def run(self) -> MeldedDraws:
        ess, parts = self.model.ess, self.model.parts
        later = [draws_wanted(LATER_DRAWS * ess, ess, len(parts[m].submodel.parameters)) for m in self.order]
        for m in self.estimated:
            later[self.order.index(m)] = len(parts[m].own.fit().weights)
        draws = lengthened(self._sample, [self.first.count, *later], ess)
        first, *others = draws.sample.stages
        if first.table.origin != "chains" or (reached := share_reached(draws.posterior(self.pool), ess)) == 1:
            return draws
        return replace(draws, sample=replace(draws.sample, stages=(replace(first, reached=reached), *others)))

    def longer(self) -> MeldedDraws:
        """With several times as many draws as `run` ended on."""
        return self._sample([draws_wanted(MOST_GROWTH * count, self.model.ess) for count in self._counts])[0]

    def _sample(self, counts: list[int]) -> tuple[MeldedDraws, Posterior]:
        """`counts` are of stage one's draws, and then of each later submodel's."""
        self._counts, wanted = counts, dict(zip(self.order, counts[1:], strict=True))
        own_counts = {m: wanted[m] for m in self.estimated}
        if not self._weighed or self._weighed[0] != (counts[0], own_counts):
            self.model = self.model.estimated_from(own_counts)
            self._weighed = (counts[0], own_counts), self._by_weights(counts[0])
        stages, weighing, errors, log_mixture = self._weighed[1]
        for number, m in enumerate(self.chained, start=1):
            # Equation (9): under "root" the stages so far hold this power of the pool, and else all of it.
            share = (number + 1) / (len(self.chained) + 1) if self.step.sampler == "root" else 1
            stages, weighing = self._by_chain(m, stages, weighing, share * log_mixture, wanted[m])
        atoms, rows = stages[0].table.link, stages[0].rows
        weights = normalised(weighing.log_weights(self.pool)[rows])
        if not weights.any():
            raise MeldError(NO_COMMON_GROUND)
        stages = [*stages, *(self._by_matching(m, atoms[rows], weights) for m in self.estimated)]
        sample = Sample(self.model.link, tuple(stages), self.model.beyond(atoms))
        draws = MeldedDraws(sample, weighing, errors)
        return draws, draws.posterior(self.pool)

    def _by_weights(self, count: int) -> Weighed:
        model, (table, log_factor) = self.model, self.first.draw(count)
        model.context.report("Weighing the draws", 0)
        atoms, members, each = table.link, self.first.members, np.arange(len(table.link))
        weighing, errors = self._weights(model, atoms, members, -log_factor)
        tables = {
            m: forward_table(
                model.parts[m].submodel, atoms[:, model.parts[m].view], model.context, "exact weights"
            )
            for m in self.exact
        }
        for m in self.simulated:
            part, weights = model.parts[m], normalised(weighing.log_weights(self._pool_mixture(weighing)))
            tables[m], log_joint = by_importance(
                part, atoms[:, part.view], weights, model.context.rng("given", m)
            )
            if m not in self.without_data:
                members, log_factor = (*members, m), log_factor - log_joint
                weighing = replace(weighing.divided_by(-log_joint), divides=(*weighing.divides, m))
        # Now that it is known where the posterior lies, the estimated densities are measured there.
        weights = normalised(weighing.log_weights(self._pool_mixture(weighing)))
        if self._measured_from is not model:
            near = resampled(weights, MEASURED, model.context.rng("near"))
            self.measured, self._notes = model.measured(atoms[near], self.estimated)
            self._measured_from = model if kish(weights) > LOCATED else None
        if notes := self._notes:
            weighing, errors = self._weights(self.measured, atoms, members, -log_factor)
        name = " + ".join(model.parts[m].submodel.name for m in self.first.members) or "The link"
        stages = [Stage(name, replace(table, notes=(*table.notes, *notes)), each, len(atoms))]
        stages += [
            Stage(model.parts[m].submodel.name, own, each, len(atoms), "weights") for m, own in tables.items()
        ]
        return Weighed(stages, weighing, errors, self._pool_mixture(weighing)(weighing.log_marginals))

    def _weights(
        self, model: MeldedModel, atoms: np.ndarray, members: tuple[int, ...], rest: np.ndarray
    ) -> tuple[Weighing, np.ndarray]:
        marginals = model.marginals(atoms)
        logs, ratios = marginals[:, 0].copy(), [m for m in self.estimated if model.parts[m].submodel.has_data]
        with np.errstate(invalid="ignore"):
            known = model.likelihoods([*self.exact, *self.without_data, *self.estimated], atoms, logs).sum(0)
            # An estimated likelihood is a posterior over a marginal, and carries the error of both.
            weighing = Weighing(model.links, logs, (*members, *ratios), rest + known[0] + logs[ratios].sum(0))
        other = errors_of(known) + sum(part.scale_errors(atoms[:, part.view]) for part in model.parts)
        return weighing, np.array([*map(errors_of, marginals), other], dtype=np.float32)

    def _pool_mixture(self, weighing: Weighing) -> Prior:
        return pool_mixture(weighing, self.pool, self.others)

    def _by_chain(
        self, m: int, stages: list[Stage], weighing: Weighing, log_prior: np.ndarray, count: int
    ) -> tuple[list[Stage], Weighing]:
        """Stage ℓ of section 4.1.2: a chain over the draws so far and the parameters of submodel m.

        Equation (10) is R = p_ℓ(φ*, ψ_ℓ, y_ℓ) p_pool,ℓ(φ*) / p_ℓ(φ*). `log_ratio` is log p_pool,ℓ − log p_ℓ
        at each earlier draw, with any weight that the draw still carries, and `engines/nuts.py` adds the
        first term. Afterwards, a draw's weight is p_pool / exp(`log_prior`).
        """
        part, atoms, before = self.model.parts[m], stages[0].table.link, stages[0].rows
        weighing = replace(weighing, divides=(*weighing.divides, m))
        with np.errstate(invalid="ignore"):
            log_ratio = (log_prior - weighing.divisor + weighing.rest)[before]
            guess, rest = weighing.log_marginals[m][before], weighing.divisor - log_prior
            if not (possible := np.isfinite(log_ratio + guess)).any():
                raise MeldError(NO_COMMON_GROUND)
        links = atoms[before][:, part.view]
        unbounded = np.where(possible[:, None], part.marginal.support.unbounded(links), 0)
        if m not in self._chains:
            label, given = f"Stage {self.chained.index(m) + 2}, {part.submodel.name}", range(len(part.view))
            self._chains[m] = chains_given(part.submodel, given, label, self.model.context.within(m))
        chains = self._chains[m]
        if not (m in self._guided and self._guided[m][0] is before):  # else the chains carry on
            rough = Proposal.guided(links, unbounded, log_ratio, guess)
            guess = guess + rough.preference(chains.following(rough, PILOT).row.ravel())
            self._guided[m] = before, Proposal.guided(links, unbounded, log_ratio, guess)
        trace = chains.following(self._guided[m][1], count // CHAINS)
        stages = [replace(stage, rows=stage.rows[trace.row.ravel()]) for stage in stages]
        table = chains.table(trace, "index Metropolis and NUTS", part.submodel.parameters)
        rows = stages[0].rows
        own = Stage(
            part.submodel.name, replace(table, link=atoms[rows]), np.arange(len(rows)), len(np.unique(rows))
        )
        return [*stages, own], replace(weighing, rest=rest)

    def _by_matching(self, m: int, links: np.ndarray, weights: np.ndarray) -> Stage:
        part = self.model.parts[m]
        table = replace(part.own_table(), method="estimated weights, matched draws")
        here, there = (self.model.support[part.view].unbounded(x) for x in (links[:, part.view], table.link))
        rows, matching = matched(here, weights, there, table.values, self.model.context.rng("match", m))
        if not part.submodel.has_data and not part.submodel.parameters:
            matching = replace(matching, outside=None)
        return Stage(
            part.submodel.name, table, rows, len(np.unique(rows)), "matched", matching, own_only=True
        )


def chains_given(submodel: Submodel, given: Sequence[int], label: str, context: Context) -> Chains:
    """On a submodel's own parameters, with those components of its link supplied."""
    target = submodel.target(given)
    assert target
    return Chains(target, digest(submodel.fingerprint, tuple(given)), label, context, given=len(given))


def by_importance(
    part: Part,
    links: np.ndarray,
    weights: np.ndarray,
    rng: np.random.Generator,
    given: Sequence[int] | None = None,
) -> tuple[Table, np.ndarray]:
    """A small submodel's parameters at each value of the `given` components, and log p(φ, y) there."""
    submodel, given = part.submodel, range(len(part.view)) if given is None else given
    target = (whole := submodel.target(given)) and whole.for_particles()
    assert target
    part.own.context.report(f"{submodel.name}, given the link", 0)
    found = conditional.given_link(target, links, weights, part.marginal.support[given], rng)
    link, values = target.values(rng, found.vectors)
    flaw = target.flaw(found.vectors[resampled(weights, MEASURED, rng)])
    possible = weights * (found.candidates > 0)
    if possible @ found.candidates < conditional.LEAST * possible.sum():
        flaw = (
            f"the parameters of {submodel.name} could not be drawn well given the link. Try the method joint."
        )
    method = "importance sampling given the link"
    return Table(method, link, submodel.parameters, values, flaw=flaw, notes=target.notes), found.log_joint
