"""The paper's multi-stage sampler.

Stage one draws the link. Each later stage proposes draws of the stage before, and accepts them on the next
submodel's density alone. The link then only ever takes stage one's values, its atoms, so every function of
it is a table. The stages target a mixture of pools wide enough for the sliders; weights lead from there to
any one pool. A submodel joins in one of three ways:

- by a chain, if it can be conditioned on the link and has parameters to sample;
- by weights, if its likelihood for the link is known, or has to be estimated;
- and where weights leave its parameters undrawn, by matching with draws that have nearly the same link.
"""

from dataclasses import replace

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from meldapp.errors import MeldError
from meldapp.melding.alone import ROUNDS, draws_wanted, exact_table, shortfalls, table_of, unconverged
from meldapp.melding.chains import CHAINS, Chains, Proposal
from meldapp.melding.context import Context, digest
from meldapp.melding.estimators import errors_of, standard_error
from meldapp.melding.first_stage import FirstStage
from meldapp.melding.moments import kish, normalised, weighted_moments
from meldapp.melding.moves import Candidates
from meldapp.melding.pooling import Pool
from meldapp.melding.reweighting import MeldedDraws, Weighing
from meldapp.melding.sample import Sample, Stage
from meldapp.melding.sketch import Evaluated
from meldapp.melding.submodel import Table, can_condition
from meldapp.melding.verdict import lacks_cover

LOOK_AHEAD = 0.8  # the power on a sketched likelihood, which keeps a guided stage wider than its goal
MATCHABLE = 3  # components of the link; with more, near neighbours are not near
NEIGHBOURS = 8


class MultiStage:
    def __init__(self, first: FirstStage, link: tuple[str, ...], pool: Pool, context: Context) -> None:
        self.first, self.link, self.pool, self.context = first, link, pool, context
        self.sketch, self.parts = first.sketch, first.sketch.parts
        later = [m for m in range(len(self.parts)) if m != first.index]
        sampled = [m for m in later if can_condition(s := self.parts[m].submodel) and not s.log_joint]
        # Without data a submodel has no say on the link, so its marginal's error need not feed back.
        self.chained = [m for m in sampled if self.parts[m].submodel.has_data or len(link) > MATCHABLE]
        self.aside = [m for m in sampled if m not in self.chained]
        self.weighted = [m for m in later if m not in self.chained]
        self.order = [first.index, *self.chained, *self.weighted]
        self.chains: dict[int, Chains] = {}

    def run(self, ess: int) -> MeldedDraws:
        """Lengthens whichever stages hold the error up, until the link reaches `ess` or a limit."""
        widths = [0 if m is None else len(self.parts[m].submodel.parameters) for m in self.order]
        own = (
            20 * ess
            if self.first.index is None
            else len(self.parts[self.first.index].alone.posterior.weights)
        )
        counts = [draws_wanted(own if k == 0 else 4 * ess, ess, width) for k, width in enumerate(widths)]
        for _ in range(ROUNDS):
            draws = self._pass(counts)
            if not (posterior := draws.under(self.pool)):
                raise self._no_common_ground()
            short, shares = shortfalls(posterior, ess)
            stuck, thin = unconverged(posterior), bool(lacks_cover(posterior))
            stuck[0] |= thin
            if short.max() <= 1 and not stuck.any():
                break
            # Each stage may keep an equal part of the variance that is allowed.
            growth = 1.15 * (short[:, None] * shares * (shares > 0.1).sum(1, keepdims=True))[short > 1]
            growth = np.clip(np.maximum(growth.max(0, initial=1), 2 * stuck), 1, 5)
            more = [
                draws_wanted(count * factor, ess, width) if self._can_grow(m) else count
                for m, count, factor, width in zip(self.order, counts, growth, widths, strict=True)
            ]
            if more == counts:
                break
            counts = more
        return draws

    def _can_grow(self, m: int | None) -> bool:
        return m is None or self.parts[m].submodel.role != "draws"

    def _pass(self, counts: list[int]) -> MeldedDraws:
        table, log_factor = self.first.draw(counts[0], self.context)
        self.context.report("Weighing the draws", 0)
        atoms, at = table.link, self.sketch.at(table.link)
        name = "The link" if self.first.index is None else self.parts[self.first.index].submodel.name
        stages = [Stage(name, table, np.arange(len(atoms)), len(atoms))]
        divides = np.arange(len(self.parts)) == self.first.index
        with np.errstate(invalid="ignore"):
            known = at.likelihoods[self.weighted].sum(0)
            ahead = LOOK_AHEAD * at.sketched[self.chained].sum(0)
            cover = self._cover(Weighing(at.log_marginals, divides, known[0] + ahead - log_factor))

            # Each stage targets the product of the submodels so far, times exp(log_factor).
            for number, m in enumerate(self.chained, start=1):
                divides = divides | (np.arange(len(self.parts)) == m)
                ahead = LOOK_AHEAD * at.sketched[self.chained[number:]].sum(0)
                wanted = cover + known[0] + ahead - at.log_marginals[divides].sum(0)
                guess = at.log_marginals[m] + LOOK_AHEAD * at.sketched[m]
                before = stages[0].rows
                table, picked = self._follow(
                    m, atoms[before], (wanted - log_factor)[before], guess[before], counts
                )
                stages = [replace(stage, rows=stage.rows[picked]) for stage in stages]
                distinct = len(np.unique(stages[0].rows))
                stages.append(Stage(self.parts[m].submodel.name, table, np.arange(len(picked)), distinct))
                log_factor = wanted
            weighing = Weighing(at.log_marginals, divides, known[0] - log_factor)
            rows = stages[0].rows
            spread = (cover + weighing.rest - at.log_marginals[divides].sum(0))[rows]
        weights = normalised(weighing.log_weights(self.pool)[rows])
        stages += [self._join(m, atoms, rows, at, spread, weights, counts) for m in self.weighted]

        # An estimated likelihood is a posterior over a marginal, and carries the error of both.
        ratios = np.isin(np.arange(len(self.parts)), [m for m in self.weighted if not self.parts[m].exact])
        with np.errstate(invalid="ignore"):
            weighing = Weighing(
                at.log_marginals, divides | ratios, weighing.rest + at.log_marginals[ratios].sum(0)
            )
        errors = np.array([*map(errors_of, at.marginals), errors_of(known)], dtype=np.float32)
        reached = self.sketch.reached_by(atoms[np.unique(rows)])
        return MeldedDraws(Sample(self.link, tuple(stages)), weighing, errors, self.sketch.weighing, reached)

    def _cover(self, weighing: Weighing) -> np.ndarray:
        """log of a mixture of pools, half of whose posterior mass goes to the one asked for."""
        logs = [(pool, weighing.log_weights(pool)) for pool in (self.pool, *self.sketch.pools)]
        if not np.isfinite(logs[0][1]).any():
            raise self._no_common_ground()
        within = [logs[0], *((pool, row) for pool, row in logs[1:] if kish(normalised(row)) > 50)]
        shares = [max(len(within) - 1, 1), *[1] * (len(within) - 1)]
        terms = [pool.log_density(weighing.log_marginals) - special.logsumexp(row) for pool, row in within]
        return special.logsumexp(terms, axis=0, b=np.c_[shares])

    def _follow(
        self, m: int, links: np.ndarray, log_ratio: np.ndarray, guess: np.ndarray, counts: list[int]
    ) -> tuple[Table, np.ndarray]:
        """A chain over `links` and submodel m's parameters, on its density times exp(log_ratio)."""
        submodel = self.parts[m].submodel
        possible = np.isfinite(log_ratio + guess)
        if not possible.any():
            raise self._no_common_ground()
        # The sketch picks most candidates. The uniform part bounds the harm that a poor sketch can do.
        probability = 0.9 * normalised(log_ratio + guess) + 0.1 * possible / possible.sum()
        with np.errstate(all="ignore"):
            log_ratio = np.where(possible, log_ratio - np.log(probability), -np.inf)
        unbounded = np.where(possible[:, None], self.sketch.support.unbounded(links), 0)
        proposal = Proposal(Candidates(links, np.arange(len(links)), unbounded, log_ratio), probability)
        if m not in self.chains:
            target = submodel.target(given_link=True)
            assert target
            label = f"Stage {self.order.index(m) + 1}, {submodel.name}"
            self.chains[m] = Chains(
                target, digest(submodel.fingerprint, "given"), label, self.context.within(m)
            )
        trace = self.chains[m].following(proposal, counts[self.order.index(m)] // CHAINS)
        return table_of(submodel, self.chains[m], trace, "index Metropolis and NUTS"), trace.row.ravel()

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
        if part.submodel.log_joint or not part.submodel.parameters:
            method = "exact weights" if part.exact else "estimated weights"
            table = exact_table(part.submodel, links, self.context, method)
            return Stage(part.submodel.name, table, np.arange(len(rows)), distinct, "weights")
        if m in self.aside:
            # Dividing by a little too much keeps the chain from sticking where the marginal is least sure.
            divisor = (at.log_marginals[m] + 2 * standard_error(at.marginals[m]))[rows]
            with np.errstate(invalid="ignore"):
                table, picked = self._follow(m, links, spread - divisor, at.log_marginals[m, rows], counts)
            distinct = len(np.unique(rows[picked]))
        else:
            table = part.alone.table(counts[self.order.index(m)])
            table = replace(table, method=f"{'exact' if part.exact else 'estimated'} weights, matched draws")
        here, there = (self.sketch.support.unbounded(points) for points in (links, table.link))
        covariance = weighted_moments(here, weights)[1]
        whitening = np.linalg.inv(np.linalg.cholesky(covariance + 1e-12 * np.eye(len(covariance)))).T
        here, there = (np.nan_to_num(u @ whitening, posinf=1e100, neginf=-1e100) for u in (here, there))
        matches, gaps = _match(here, there, self.context.rng("match", m))
        return Stage(part.submodel.name, table, matches, distinct, "matched", gaps)

    def _no_common_ground(self) -> MeldError:
        return MeldError(
            "No draw of the link is possible under every submodel, so they cannot be melded. "
            "Check that they mean the same quantity, in the same units."
        )


def _match(here: np.ndarray, there: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `here`, one of the nearest rows of `there` at random, and its distance."""
    # Noise breaks ties, which are the rule for counts and for repeated draws.
    here, there = (u + 1e-6 * rng.standard_normal(u.shape) for u in (here, there))
    gaps, nearest = KDTree(there).query(here, k=[*range(1, min(NEIGHBOURS, len(there)) + 1)])
    chosen = np.arange(len(here)), rng.integers(gaps.shape[1], size=len(here))
    return nearest[chosen].clip(max=len(there) - 1), np.minimum(gaps[chosen], 10)
