"""Finds points of positive density to start chains from, unaided.

Draws from a prior such as dgamma(0.001, 0.001) are useless as starts, and points near the origin break
constraints such as trials ≥ successes. So both kinds are tried, and the best is kept and mended.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from meldapp.bugs.compiler.relations import Relation
from meldapp.bugs.compiler.terms import Gather
from meldapp.bugs.distributions.univariate import EXTENDABLE
from meldapp.bugs.evaluation.counts import factors_touched
from meldapp.bugs.evaluation.density import Density
from meldapp.bugs.evaluation.program import Program
from meldapp.bugs.evaluation.recursion import flattened
from meldapp.bugs.evaluation.simulate import CHUNK_VALUES, Inputs, Simulator, draw
from meldapp.bugs.numerics.arrays import concatenate
from meldapp.errors import MeldError

CANDIDATES = 24
ROUNDS = 12
EXTREME = 1e12
SPREADS = (1e-6, 1e-3, 0.05, 0.3, 1, 1)  # the small ones suit a slope on a covariate in the thousands
FEW = 4  # elements of a node that may govern others
LEAPS = np.outer([-1, 1], 2.0 ** np.arange(-2, 5)).ravel()
FUNNEL_GAIN = 20  # in log density, for each coordinate: a leap into the neck of a funnel gains less
NUDGES = 300
PATIENCE = 50  # nudges in a row that mend nothing; coordinates get three times as many
NUDGED_COORDINATES = 2_000  # beyond this, listing what a long walk's steps touch takes too long


def _within_bounds(relation: Relation) -> Relation:
    """A censored count is drawn from where it is known to lie."""
    if relation.censoring and relation.family in EXTENDABLE:
        return replace(relation, truncation=relation.censoring)
    return relation


class StartFinder:
    def __init__(self, density: Density, initial: Mapping[int, float]) -> None:
        """`initial` holds the user's values, by element."""
        self.density, self.model = density, density.model
        self.initial = {k: initial[e] for k, e in enumerate(density.latent.tolist()) if e in initial}
        self.batch = int(np.clip(CHUNK_VALUES // self.model.size, 2, CANDIDATES))
        self._touched: dict[int, sparse.csc_array] = {}  # by the number of entries being mended

        # Coordinates as given, and counts drawn from their parents.
        self.noise = Inputs(int(max(self.model.size, density.inputs.max(initial=0) + 1)))
        drawn = [draw(self.model, _within_bounds(r), self.noise) for r in density.count_relations]
        inputs = np.concatenate(
            [density.inputs[~np.isin(density.inputs, density.counts)], self.noise.elements]
        )
        self.with_counts = Program(self.model.values, inputs, density.assignments + drawn)

        free = density.latent[~np.isin(density.latent, density.given)]
        self.free, self.known = np.isin(density.latent, free), np.concatenate([free, density.given])
        everything = np.concatenate([self.known, *(a.targets.ravel() for a in density.assignments)])
        self.complete = Simulator(self.model, everything, given=self.known, use_data=True)
        improper = any(block.relation.family == "dflat" for block in density.blocks)
        self.prior = (
            None if improper else Simulator(self.model, density.latent, given=density.given, use_data=True)
        )

    def find(self, rng: np.random.Generator, given: np.ndarray, *, dispersed: bool = False) -> np.ndarray:
        """One vector for `Density`, ending in `given`. If `dispersed`, a possible one, and not the best."""
        rows = np.tile(given, (self.batch, 1))
        for attempt in range(ROUNDS):
            candidates = np.concatenate([self._near_origin(rng, rows, attempt), self._from_prior(rng, rows)])
            if self.initial and attempt < ROUNDS // 2:
                values = self._latent_values(candidates)
                values[:, list(self.initial)] = list(self.initial.values())
                candidates = self.from_values(values, np.tile(given, (len(values), 1)))
            candidates = candidates[np.isfinite(candidates).all(axis=1)]
            if not len(candidates):
                continue
            broken = self._broken(candidates).sum(axis=1)
            ranks = -self.density(candidates)[0]
            if dispersed and not self.initial:  # any of the better half; the rest may be absurd
                ranks = (ranks > np.median(ranks)) + rng.random(len(ranks))
            best = candidates[np.lexsort((ranks, self._extreme(candidates), broken))[0]]
            # Counts are mended at once, and coordinates only if fresh candidates keep failing.
            # Given values may be what is impossible, and the caller has others to offer.
            is_due = attempt == ROUNDS - 1 if len(given) else attempt % 4 == 3
            everything = is_due and self.density.size <= NUDGED_COORDINATES
            places = np.arange(0 if everything else self.density.size, len(best) - len(given))
            if broken.min() and places.size:
                best = self._repair(rng, best, places)
            if not self._broken(best[None]).any():
                return self._matched(best) if self.initial else best
        raise self._explain(self._near_origin(rng, rows, 0))

    def forward_draws(
        self, rng: np.random.Generator, given: np.ndarray, spreads: tuple[float, ...] = (1,)
    ) -> np.ndarray:
        """Vectors from the prior, with its noise scaled by one of `spreads`. Some may overflow."""
        assert self.prior
        if not self.density.latent.size:
            return given
        noise = rng.standard_normal((len(given), self.prior.noise_size)) * rng.choice(
            spreads, (len(given), 1)
        )
        return self.from_values(self.prior(np.hstack([noise, given]))[0], given)

    def from_values(self, latent: np.ndarray, given: np.ndarray) -> np.ndarray:
        """Vectors for `Density`, from rows of the values of its `latent` and `given` elements."""
        blocks = self.density.blocks
        _, *inverses = self.complete(np.hstack([latent[:, self.free], given]), *(b.inverse for b in blocks))
        coordinates = [
            flattened(x, b.coordinates.elements.shape) for x, b in zip(inverses, blocks, strict=True)
        ]
        return np.hstack([*coordinates, latent[:, : len(self.density.counts)], given])

    def _matched(self, vector: np.ndarray) -> np.ndarray:
        """Moves the few parameters that govern initial values to where those are plausible.

        From further off, chains would move the values to suit the parameters, and could end in a false mode.
        """
        given = self.density.latent[list(self.initial)]
        few = [
            block.coordinates.elements.ravel() - self.density.inputs[0]
            for block in self.density.blocks
            if block.relation.targets.size <= FEW and not np.isin(block.relation.targets, given).any()
        ]
        places = np.concatenate([np.zeros(0, dtype=int), *few])
        if not 0 < len(places) * len(LEAPS) * self.model.size <= CHUNK_VALUES:
            return vector
        tamed = vector.copy()
        tamed[places] *= abs(vector[places]) < np.log(EXTREME)
        if self._extreme(vector[None])[0] and not self._broken(tamed[None]).any():
            vector = tamed
        moves = (LEAPS[:, None, None] * (places[:, None] == np.arange(len(vector)))).reshape(-1, len(vector))
        for _ in range(2 * len(places)):
            heights = self.density(np.vstack([vector, vector + moves]))[0]
            gains = heights[1:] - heights[0]
            large = np.flatnonzero(gains >= FUNNEL_GAIN * len(vector))
            if not large.size or not (large := large[~self._extreme(vector + moves[large])]).size:
                break
            vector = vector + moves[large[gains[large].argmax()]]
        return vector

    def _latent_values(self, vectors: np.ndarray) -> np.ndarray:
        return np.array(self.density.program.run(vectors)(Gather(self.density.latent)))

    def _extreme(self, vectors: np.ndarray) -> np.ndarray:
        """A precision of 1e-200 fits any data better than a wrong mean does, but its gradient overflows."""
        sizes = abs(concatenate([vectors[:, :0], self._latent_values(vectors)]))
        return ((sizes > EXTREME) | ((sizes > 0) & (sizes < 1 / EXTREME))).any(axis=1)

    def _near_origin(self, rng: np.random.Generator, given: np.ndarray, attempt: int) -> np.ndarray:
        count, size = len(given), self.density.size
        x = rng.uniform(-2, 2, (count, size)) * rng.choice((1,) if attempt % 2 else SPREADS, (count, 1))
        noise = 0.3 * rng.standard_normal((count, len(self.noise)))
        if attempt:  # the data may need a large population or upper bound
            x += (
                attempt
                * rng.choice([-1, 0, 1, 1], (count, 1))
                * (rng.random(x.shape) < rng.random((count, 1)) * 1.5)
            )
            noise += rng.choice([0, 2, 6], (count, 1))
        counts = np.zeros((count, 0))
        if self.density.counts.size:
            counts = self.with_counts.run(np.hstack([x, given, noise]))(Gather(self.density.counts))
        return np.hstack([x, counts, given])

    def _from_prior(self, rng: np.random.Generator, given: np.ndarray) -> np.ndarray:
        if not self.prior or not self.density.latent.size:
            return np.zeros((0, len(self.density.inputs)))
        return self.forward_draws(rng, given, (0.2, 1))

    def _broken(self, vectors: np.ndarray) -> np.ndarray:
        terms = self.density.by_factor(vectors)
        return ~np.isfinite(np.broadcast_to(terms, (len(vectors), terms.shape[-1])))

    def _repair(self, rng: np.random.Generator, vector: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Nudge the entries that touch an impossible factor, keeping each nudge that mends something."""
        if len(places) not in self._touched:
            self._touched[len(places)] = factors_touched(self.density, self.density.inputs[places]).T.astype(
                float
            )
        touched, is_count = self._touched[len(places)], places >= self.density.size
        patience = PATIENCE if is_count.all() else 3 * PATIENCE
        # A parent of many moves seldom, since it would confound the nudges of all its children.
        chance = np.clip(2 / np.maximum(touched.sum(axis=1), 1), 0.05, 0.5)
        broken, mended_at = self._broken(vector[None])[0], 0
        for nudge in range(NUDGES):
            if not (faults := touched @ broken).any() or nudge > mended_at + patience:
                break
            sizes = 2 ** rng.uniform(-5, np.where(is_count, 9, 3))
            steps = rng.choice([-1, 1, 1], len(places)) * np.where(is_count, np.ceil(sizes), sizes)
            afresh = ~is_count & (rng.random(len(places)) < 0.5)  # far from the origin, no step may get back
            steps = np.where(afresh, rng.uniform(-2, 2, len(places)) - vector[places], steps)
            trial = vector.copy()
            trial[places] += steps * (faults > 0) * (rng.random(len(places)) < chance)
            useless = places[touched @ self._broken(trial[None])[0] >= faults]
            trial[useless] = vector[useless]
            if len(useless) < len(places) and (left := self._broken(trial[None])[0]).sum() <= broken.sum():
                mended_at = nudge if left.sum() < broken.sum() else mended_at
                vector, broken = trial, left
        return vector

    def _explain(self, candidates: np.ndarray) -> MeldError:
        row = int(self._broken(candidates).mean(axis=0).argmax())
        for factor in self.density.factors:
            if row < len(factor.relation.targets):
                break
            row -= len(factor.relation.targets)
        element, family = factor.relation.heads[row], factor.relation.family
        if self.model.observed[element]:
            problem = f"is {self.model.values[element]:g} in the data, which {family} finds impossible"
        else:
            problem = f"has no valid value under {family}"
        mend = "Check its value, its bounds and the arguments, or give initial values."
        return self.model.error(element, f"{problem} at every starting point tried. {mend}")
