"""How a chain with a given link gets its next values of the link."""

from dataclasses import dataclass

import numpy as np

from meldapp.melding.moves import CHAINS, CHUNK, Candidates

JUMPS = 4  # candidates for the link in each iteration


@dataclass(frozen=True, eq=False)
class Proposal:
    """All draws of the earlier stage, and the probability of offering each."""

    draws: Candidates
    probability: np.ndarray
    forced = False

    def one(self, rng: np.random.Generator) -> Candidates:
        return self._at(rng.choice(len(self.probability), p=self.probability))

    def chunk(self, rng: np.random.Generator, chain: int, iteration: int) -> Candidates:
        return self._at(rng.choice(len(self.probability), (CHUNK, JUMPS), p=self.probability))

    def nearest(self, unbounded: np.ndarray) -> Candidates:
        distance = (((self.draws.unbounded - unbounded) / (self.draws.unbounded.std(0) + 1e-12)) ** 2).sum(1)
        return self._at(np.where(self.probability > 0, distance, np.inf).argmin())

    def _at(self, rows: np.ndarray | np.integer | int) -> Candidates:
        return Candidates(*(array[rows] for array in self.draws))


@dataclass(frozen=True, eq=False)
class Procession(Proposal):
    """Each draw in turn, for `stay` iterations, whatever the submodel makes of it."""

    stay: int
    forced = True

    def chunk(self, rng: np.random.Generator, chain: int, iteration: int) -> Candidates:
        count = len(self.probability)
        rows = (chain * count // CHAINS + (iteration + np.arange(CHUNK)) // self.stay) % count
        return self._at(rows[:, None].repeat(JUMPS, axis=1))
