"""The product of several submodels' densities as one target, for the single-stage samplers.

Each component of the link is made by one member, and given to those after it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding.links import Columns
from meldapp.melding.moments import picked
from meldapp.melding.submodel import Target
from meldapp.melding.support import Support

Array = Any  # NumPy or JAX
ATTEMPTS = 5


class PlainTarget:
    """A target that is sampled as it is written, and has no latent counts."""

    counts = count_sweeps = 0
    form = ""
    steps = np.zeros(0, dtype=int)

    def step_scales(self, vector: Array) -> Array:
        return vector[..., :0]

    def update_counts(self, key: Any, vector: Array) -> Array:
        return vector[:0]

    def retuned(self, vectors: np.ndarray) -> None:
        return None

    def in_form(self, form: str) -> Any:
        return self

    def flaw(self, vectors: np.ndarray) -> str:
        return ""


class FreeLink(PlainTarget):
    """Components with coordinates of their own, and a flat density."""

    def __init__(self, support: Support, starts: np.ndarray) -> None:
        self.support, self.starts, self.size = support, starts, len(support.lower)

    def link_of(self, vector: Array) -> Array:
        return self.support.bounded(vector)

    def log_density(self, vector: Array) -> tuple[Array, Array]:
        link = self.link_of(vector)
        return -self.support.log_jacobian(link).sum(), link

    def start(self, rng: np.random.Generator, link: np.ndarray) -> np.ndarray:
        return self.support.unbounded(rng.choice(self.starts))

    def values(self, rng: np.random.Generator, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.link_of(vectors), vectors[:, :0]


@dataclass(frozen=True)
class Member:
    target: Target
    view: Columns
    given: Columns


class Joined:
    def __init__(self, members: Sequence[Member]) -> None:
        self.members, targets = members, [member.target for member in members]
        edges = np.cumsum([0, *(t.size for t in targets), *(t.counts for t in targets)]).tolist()
        spans = [slice(*pair) for pair in pairwise(edges)]
        self._spans = list(zip(spans[: len(targets)], spans[len(targets) :], strict=True))
        self.blocks = tuple(span for span, _ in self._spans if span.stop > span.start)
        self.size, self.counts = sum(t.size for t in targets), sum(t.counts for t in targets)
        self.count_sweeps = max(t.count_sweeps for t in targets)
        self.form = "|".join(t.form for t in targets)
        # A later member's scales could follow an earlier one's steps through the link. Centring forbids that.
        self._centred = next((k for k, t in enumerate(targets) if len(t.steps)), 0)
        self.steps = targets[self._centred].steps + self._spans[self._centred][0].start

    def step_scales(self, vector: Array) -> Array:
        return self.members[self._centred].target.step_scales(self._split(vector)[0][self._centred])

    def link_of(self, vector: Array) -> Array:
        return self._split(vector)[1]

    def log_density(self, vector: Array) -> tuple[Array, Array]:
        pieces, link = self._split(vector)
        return sum(target.log_density(piece)[0] for target, piece in self._with(pieces)), link

    def update_counts(self, key: Any, vector: Array) -> Array:
        """A member's own move serves as a proposal, which the others accept."""
        import jax

        def others(k: int, vector: Array) -> Array:
            pairs = enumerate(self._with(self._split(vector)[0]))
            return sum(target.log_density(piece)[0] for j, (target, piece) in pairs if j > k)

        for k, member in enumerate(self.members):
            if member.target.counts:
                key, own, test = jax.random.split(key, 3)
                moved = vector.at[self._spans[k][1]].set(
                    member.target.update_counts(own, self._split(vector)[0][k])
                )
                if member.given != member.view:
                    accept = jax.numpy.log(jax.random.uniform(test)) < others(k, moved) - others(k, vector)
                    moved = jax.numpy.where(accept, moved, vector)
                vector = moved
        return vector[self.size :]

    def start(self, rng: np.random.Generator, link: np.ndarray) -> np.ndarray:
        for _ in range(ATTEMPTS - 1):
            try:
                return self._start(rng)
            except MeldError:
                continue
        return self._start(rng)

    def retuned(self, vectors: np.ndarray) -> "tuple[Joined, np.ndarray] | None":
        pairs = list(self._with(self._split(vectors)[0]))
        found = [target.retuned(piece) or (target, piece) for target, piece in pairs]
        other = self._of([target for target, _ in found])
        return None if other.form == self.form else (other, other._merged([piece for _, piece in found]))

    def in_form(self, form: str) -> "Joined":
        return self._of([target.in_form(part) for target, part in self._with(form.split("|"))])

    def values(self, rng: np.random.Generator, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pieces, link = self._split(vectors)
        return link, np.hstack([target.values(rng, piece)[1] for target, piece in self._with(pieces)])

    def flaw(self, vectors: np.ndarray) -> str:
        return max(target.flaw(piece) for target, piece in self._with(self._split(vectors)[0]))

    def _with(self, each: Sequence[Any]) -> Iterator[tuple[Target, Any]]:
        return zip((member.target for member in self.members), each, strict=True)

    def _of(self, targets: list[Target]) -> "Joined":
        return Joined([replace(m, target=target) for m, target in zip(self.members, targets, strict=True)])

    def _split(self, vector: Array) -> tuple[list[Array], Array]:
        """Each member's vector, and the whole link."""
        xp, pieces, link = vector.__array_namespace__(), [], vector[..., :0]
        made: list[int] = []
        for member, (coordinates, counts) in zip(self.members, self._spans, strict=True):
            given = picked(link, np.array([made.index(k) for k in member.given], dtype=int))
            pieces.append(xp.concatenate([vector[..., coordinates], vector[..., counts], given], axis=-1))
            if member.given != member.view:
                link = xp.concatenate([link, member.target.link_of(pieces[-1])], axis=-1)
                made += member.view
        return pieces, picked(link, np.array([made.index(k) for k in sorted(set(made))]))

    def _merged(self, pieces: list[np.ndarray]) -> np.ndarray:
        coordinates = [piece[..., : t.size] for t, piece in self._with(pieces)]
        counts = [piece[..., t.size : t.size + t.counts] for t, piece in self._with(pieces)]
        return np.concatenate([*coordinates, *counts], axis=-1)

    def _start(self, rng: np.random.Generator) -> np.ndarray:
        link: dict[int, float] = {}
        pieces = []
        for member in self.members:
            pieces.append(member.target.start(rng, np.array([link[k] for k in member.given])))
            link |= zip(member.view, member.target.link_of(pieces[-1][None])[0], strict=True)
        return self._merged(pieces)
