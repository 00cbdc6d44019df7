"""The paper's multi-stage sampler.

Stage one draws the link. Each later stage proposes draws of the stage before, and accepts them on the next
submodel's density alone. The link then only ever takes stage one's values, its atoms, so every function of
it is a table. The stages target a mixture of pools wide enough for the sliders; weights lead from there to
any one pool. A submodel joins in one of three ways:

- by a chain, if it can be conditioned on the link and has parameters to sample;
- by weights, if its likelihood for the link is known, or has to be estimated;
- and where weights leave its parameters undrawn, by matching with draws that have nearly the same link.

The single-stage samplers are a stage one that leaves only opinions to join.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding.alone import PATIENCE, ROUNDS, draws_wanted, exact_table, shortfalls, unconverged
from meldapp.melding.chains import Chains
from meldapp.melding.context import Context, digest
from meldapp.melding.estimators import errors_of, standard_error
from meldapp.melding.first_stage import FirstStage
from meldapp.melding.moments import normalised
from meldapp.melding.moves import CHAINS
from meldapp.melding.neighbours import nearest_rows
from meldapp.melding.pooling import Pool
from meldapp.melding.proposals import Proposal
from meldapp.melding.reweighting import NO_COMMON_GROUND, MeldedDraws, Weighing, covering
from meldapp.melding.sample import Sample, Stage
from meldapp.melding.samplers import Sampler
from meldapp.melding.sketch import Evaluated
from meldapp.melding.submodel import Submodel, Table, can_condition
from meldapp.melding.verdict import lacks_cover

LOOK_AHEAD = 0.8  # the power on a sketched likelihood, which keeps a guided stage wider than its goal
PILOT = 400  # iterations
MATCHABLE = 3  # components of the link; with more, near neighbours are not near


class MultiStage:
    def __init__(
        self,
        first: FirstStage,
        link: tuple[str, ...],
        pool: Pool,
        context: Context,
        sampler: Sampler,
        tuned: Mapping[int, Chains],
    ) -> None:
        """`tuned` are later stages' chains from another run, which need no second warm-up."""
        self.first, self.link, self.pool, self.context = first, link, pool, context
        self.sketch, self.parts, self.is_rooted = (
            first.sketch,
            first.sketch.parts,
            sampler.factorisation == "root",
        )
        later = sampler.sorted([m for m in range(len(self.parts)) if m not in first.members])
        sampled = [m for m in later if can_condition(s := self.parts[m].submodel) and not s.log_joint]
        # Without data a submodel has no say on the link, so its marginal's error need not feed back.
        silent = [
            m for m in sampled if (p := self.parts[m]).exact and p.has_density and len(p.view) <= MATCHABLE
        ]
        self.chained = [m for m in sampled if m not in silent and m not in first.absorbed]
        self.aside = [
            m for m in sampled if m not in self.chained and (m in silent or self.sketch.links.is_common)
        ]
        self.weighted = [m for m in later if m not in self.chained]
        self.order = [-1, *self.chained, *self.weighted]
        self.chains = {m: copy(chains) for m, chains in tuned.items()}
        for part in (self.parts[m] for m in self.weighted if not self.parts[m].has_density):
            raise MeldError(
                f"{part.submodel.name} cannot be conditioned on the link, and its density for the link "
                "cannot be estimated. Put it first, or choose a shorter link, with no component that "
                "the others fix."
            )

    def run(self, ess: int) -> MeldedDraws:
        counts = [
            draws_wanted(4 * ess if k else self.first.count, ess, w) for k, w in enumerate(self._widths)
        ]
        return self._lengthened(counts, self._pass(counts), ess)

    def continued(self, pool: Pool, draws: MeldedDraws, ess: int) -> MeldedDraws:
        """From the draws that `run` gave, to that ESS under another pool. This sampler stays as it is."""
        other = copy(self)
        other.pool, other.chains = pool, {m: copy(chains) for m, chains in self.chains.items()}
        return other._lengthened(self._counts, draws, ess)

    @property
    def _submodels(self) -> list[list[Submodel]]:
        """Of each stage."""
        return [[self.parts[m].submodel for m in each] for each in (self.first.members, *zip(self.order[1:]))]

    @property
    def _widths(self) -> list[int]:
        return [sum(len(submodel.parameters) for submodel in stage) for stage in self._submodels]

    def _lengthened(self, counts: list[int], draws: MeldedDraws, ess: int) -> MeldedDraws:
        """Lengthens whichever stages hold the error up, until the link reaches `ess` or a limit."""
        widths, most_steps = self._widths, 3 * PATIENCE * max(ess, 1_000)
        fixed = [any(submodel.role == "draws" for submodel in stage) for stage in self._submodels]
        margin = 1.35 if self.chained else 1.15  # a later stage is drawn afresh, so falling short costs more
        for _ in range(ROUNDS - 1):
            if not (posterior := draws.under(self.pool)):
                raise MeldError(NO_COMMON_GROUND)
            short, shares = shortfalls(posterior, ess)
            stuck, thin = unconverged(posterior), bool(lacks_cover(posterior))
            stuck[0] |= thin
            if short.max() <= 1 and not stuck.any():
                break
            # The cheapest way to the goal gives each stage draws in proportion to √(variance / cost).
            tables = [stage.table for stage in posterior.sample.stages]
            costs = np.array(
                [max(t.steps, 10 * len(t.link)) * (w + 5) for t, w in zip(tables, widths, strict=True)]
            )
            parts = np.sqrt(short[:, None] * shares)[short > 1]
            growth = margin * parts / np.sqrt(costs) * (parts @ np.sqrt(costs))[:, None]
            growth = np.where(
                fixed, 1, np.clip(np.maximum(growth.max(0, initial=1), stuck * (1.5 + thin)), 1, 5)
            )
            growth = np.minimum(growth, [max(most_steps / max(t.steps, 1), 1) for t in tables])
            more = [
                draws_wanted(c * factor, ess, w) for c, factor, w in zip(counts, growth, widths, strict=True)
            ]
            if more == counts:
                break
            counts, draws = more, self._pass(more)
        self._counts = counts
        return draws

    def _pass(self, counts: list[int]) -> MeldedDraws:
        table, log_factor = self.first.draw(counts[0])
        self.context.report("Weighing the draws", 0)
        atoms, at = table.link, self.sketch.at(table.link, exact=self.weighted)
        stages = [Stage(self.first.name, table, np.arange(len(atoms)), len(atoms))]
        with np.errstate(invalid="ignore"):
            known = at.likelihoods[self.weighted].sum(0)
            ahead = LOOK_AHEAD * at.sketched[self.chained].sum(0)
            weighing = Weighing(at.links, at.log_marginals, self.first.members, known[0] + ahead - log_factor)
            cover = covering(weighing, self.pool, self.sketch.pools)(at.log_marginals)

            # Each stage targets the product of the submodels so far, times exp(log_factor).
            for number, m in enumerate(self.chained, start=1):
                weighing = replace(weighing, divides=(*weighing.divides, m))
                goal = cover + LOOK_AHEAD * at.sketched[self.chained[number:]].sum(0)
                if self.is_rooted:
                    goal = cover * (number + 1) / (len(self.chained) + 1)
                wanted = goal + known[0] - weighing.divisor
                guess = at.log_marginals[m] + LOOK_AHEAD * at.sketched[m]
                before = stages[0].rows
                table, picked = self._follow(
                    m, atoms[before], (wanted - log_factor)[before], guess[before], counts
                )
                stages = [replace(stage, rows=stage.rows[picked]) for stage in stages]
                table, distinct = replace(table, link=atoms[stages[0].rows]), len(np.unique(stages[0].rows))
                stages.append(Stage(self.parts[m].submodel.name, table, np.arange(len(picked)), distinct))
                log_factor = wanted
            weighing, rows = replace(weighing, rest=known[0] - log_factor), stages[0].rows
            spread = (cover + weighing.rest - weighing.divisor)[rows]
        weights = normalised(weighing.log_weights(self.pool)[rows])
        stages += [self._join(m, atoms, rows, at, spread, weights, counts) for m in self.weighted]

        # An estimated likelihood is a posterior over a marginal, and carries the error of both.
        ratios = [m for m in self.weighted if not self.parts[m].exact]
        with np.errstate(invalid="ignore"):
            rest = weighing.rest + at.log_marginals[ratios].sum(0)
        weighing = replace(weighing, divides=(*weighing.divides, *ratios), rest=rest)
        other = errors_of(known) + sum(part.scale_errors(atoms[:, part.view]) for part in self.parts)
        errors = np.array([*map(errors_of, at.marginals), other], dtype=np.float32)
        sketch = self.sketch
        # Without one of the submodels, the sketch cannot tell what is missed.
        reached = sketch.reached_by(atoms[np.unique(rows)]) | (not sketch.is_whole)
        sample, unbounded = Sample(self.link, tuple(stages)), sketch.support.unbounded(sketch.points)
        return MeldedDraws(sample, weighing, errors, sketch.generous, unbounded, reached)

    def _follow(
        self, m: int, links: np.ndarray, log_ratio: np.ndarray, guess: np.ndarray, counts: list[int]
    ) -> tuple[Table, np.ndarray]:
        """A chain over `links` and submodel m's parameters, on its density times exp(log_ratio)."""
        submodel, view = self.parts[m].submodel, self.parts[m].view
        possible, links = np.isfinite(log_ratio + guess), links[:, view]
        if not possible.any():
            raise MeldError(NO_COMMON_GROUND)
        unbounded = np.where(possible[:, None], self.parts[m].marginal.support.unbounded(links), 0)
        if m not in self.chains:
            target = submodel.target(range(len(view)))
            assert target
            self.chains[m] = Chains(target, digest(submodel.fingerprint, len(view)), "", self.context)
        chains = self.chains[m]
        chains.label, chains.context = (
            f"Stage {self.order.index(m) + 1}, {submodel.name}",
            self.context.within(m),
        )
        proposal = Proposal.guided(links, unbounded, log_ratio, guess)
        if not self.parts[m].is_sketched:  # a pilot then shows where the submodel takes the link
            pilot = chains.following(proposal, PILOT).row.ravel()
            proposal = Proposal.guided(links, unbounded, log_ratio, guess + proposal.preference(pilot))
        trace = chains.following(proposal, counts[self.order.index(m)] // CHAINS)
        return chains.table(trace, "index Metropolis and NUTS", submodel.parameters), trace.row.ravel()

    def _join(
        self,
        m: int,
        atoms: np.ndarray,
        rows: np.ndarray,
        at: Evaluated,
        spread: np.ndarray,
        weights: np.ndarray,
        counts: list[int],
    ) -> Stage:
        """The parameters of a submodel that entered by weights. `spread` weighs rows towards the cover."""
        part, links = self.parts[m], atoms[rows]
        # Those that would be left after resampling as many rows again
        distinct = int((1 - (1 - np.minimum(np.bincount(rows, weights), 1)) ** len(rows)).sum())
        how = "exact weights" if part.exact else "estimated weights"
        if part.submodel.log_joint or not part.submodel.parameters:
            table = exact_table(part.submodel, links[:, part.view], self.context, how)
            return Stage(part.submodel.name, table, np.arange(len(rows)), distinct, "weights")
        if m in self.aside:
            # Dividing by a little too much keeps the chain from sticking where the marginal is least sure.
            own = (at.log_marginals[m] + at.sketched[m])[rows]
            with np.errstate(invalid="ignore"):
                log_ratio = spread - own - 2 * standard_error(at.marginals[m])[rows]
            table, picked = self._follow(m, links, log_ratio, own, counts)
            distinct = len(np.unique(rows[picked]))
        else:
            table = replace(part.alone.table(counts[self.order.index(m)]), method=f"{how}, matched draws")
        here, there = (self.sketch.support[part.view].unbounded(p) for p in (links[:, part.view], table.link))
        matches, gaps = nearest_rows(here, weights, there, self.context.rng("match", m))
        return Stage(part.submodel.name, table, matches, distinct, "matched", gaps, is_aside=True)
