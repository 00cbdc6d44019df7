"""Quantile-matched melding: each submodel is rescaled until all have the reference's prior for the link."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding.context import Context, digest
from meldapp.melding.convergence import redundancy
from meldapp.melding.marginals import Estimator, Marginal
from meldapp.melding.moments import normal_scores
from meldapp.melding.scales import Array, Scale, quantile_table
from meldapp.melding.submodel import Drawn, Estimated, Function, Submodel, Table, Target
from meldapp.melding.support import Support

DEPENDENT = 0.03  # correlation, beyond noise


def rescaled(
    submodels: Sequence[Submodel],
    names: Sequence[tuple[str, ...]],
    reference: Submodel,
    estimator: Estimator,
    context: Context,
) -> list["Rescaled"]:
    """`names` are each submodel's for the link on its own scale."""
    found = {id(s): _components(s, len(names[0]), estimator, context) for s in (*submodels, reference)}
    tables = {key: np.stack(list(map(quantile_table, each)), axis=1) for key, each in found.items()}
    supports = {key: Support.joined([marginal.support for marginal in each]) for key, each in found.items()}
    scales = [
        Scale(own, supports[id(reference)], supports[id(s)], tables[id(reference)], tables[id(s)])
        for s, own in zip(submodels, names, strict=True)
    ]
    return [Rescaled(s, scale, found[id(s)]) for s, scale in zip(submodels, scales, strict=True)]


def _components(submodel: Submodel, size: int, estimator: Estimator, context: Context) -> list[Marginal]:
    marginals = [Marginal(submodel, estimator, context, (k,)) for k in range(size)]
    for marginal in marginals:
        if marginal.kind not in ("exact", "estimated") or marginal.support.count.any():
            flaw = "for a count" if marginal.support.count.any() else marginal.method
            raise MeldError(
                f"In {submodel.name}, the prior of the link is {flaw}, so its quantiles cannot be matched. "
                "Give it a proper, continuous prior, or turn quantile matching off."
            )
    for part in (part for part in submodel.prior() if len(part.components) > 1):
        if isinstance(part, Drawn):
            draws, worth = part.draws.reshape(-1, len(part.components)), redundancy(part.draws)
        else:
            draws, worth = Marginal(submodel, estimator, context, part.components).draws, 1.0
        scores = normal_scores(draws)
        # Components that share only a scale are uncorrelated, but their sizes are not.
        ties = [
            np.corrcoef(each.T)[np.triu_indices(len(part.components), 1)] for each in (scores, abs(scores))
        ]
        if abs(np.array(ties)).max() > DEPENDENT + 4 * np.sqrt(worth / len(draws)):
            raise MeldError(
                f"In {submodel.name}, the components of the link are dependent a priori, and quantiles match "
                "only one component at a time. Choose a link whose components are independent."
            )
    return marginals


class Rescaled:
    """A submodel whose link is on the reference scale."""

    def __init__(self, inner: Submodel, scale: Scale, marginals: Sequence[Marginal]) -> None:
        self._inner, self.scale, self._marginals = inner, scale, marginals
        self.name, self.role, self.has_data, self.costly = (
            inner.name,
            inner.role,
            inner.has_data,
            inner.costly,
        )
        self.parameters, self.notes = inner.parameters, inner.notes
        self.fingerprint = digest(inner.fingerprint, scale.own_table[0], scale.reference_table[0])
        self.log_joint: Function | None = self._log_joint if inner.log_joint else None

    def prior(self) -> list[Estimated]:
        def estimate(points: np.ndarray) -> np.ndarray:
            own = self.scale.to_own(points)
            logs = [marginal.estimates(own[:, [k]]) for k, marginal in enumerate(self._marginals)]
            return np.sum(logs, axis=0) + self.scale.log_slope(points)

        # Each component's draws come from a stream of its own, so together they are independent.
        draws = self.scale.to_reference(np.hstack([marginal.draws for marginal in self._marginals]))
        exact, components = not self.scale.is_estimated, tuple(range(draws.shape[1]))
        return [
            Estimated(components, self.scale.reference, draws, estimate, exact, "matched to the reference")
        ]

    def draws(self, rng: np.random.Generator, count: int) -> Table | None:
        table = self._inner.draws(rng, count)
        return table and replace(table, link=self.scale.to_reference(table.link))

    def target(self, given: Sequence[int] = ()) -> Target | None:
        inner = self._inner.target(given)
        return inner and RescaledTarget(inner, self.scale, bool(len(given)))

    def _log_joint(self, points: np.ndarray) -> np.ndarray:
        assert self._inner.log_joint
        return self._inner.log_joint(self.scale.to_own(points)) + self.scale.log_slope(points)


class RescaledTarget:
    def __init__(self, inner: Target, scale: Scale, is_given: bool) -> None:
        self._inner, self._scale, self._is_given = inner, scale, is_given
        self.size, self.counts, self.count_sweeps = inner.size, inner.counts, inner.count_sweeps
        self.form, self.steps, self._fixed = inner.form, inner.steps, inner.size + inner.counts

    def step_scales(self, vector: Array) -> Array:
        return self._inner.step_scales(self._own(vector))

    def link_of(self, vector: Array) -> Array:
        if self._is_given:
            return vector[..., self._fixed :]
        return self._scale.to_reference(self._inner.link_of(vector))

    def log_density(self, vector: Array) -> tuple[Array, Array]:
        value, link = self._inner.log_density(self._own(vector))[0], self.link_of(vector)
        return value + self._scale.log_slope(link) if self._is_given else value, link

    def update_counts(self, key: Any, vector: Array) -> Array:
        return self._inner.update_counts(key, self._own(vector))

    def start(self, rng: np.random.Generator, link: np.ndarray) -> np.ndarray:
        start = self._inner.start(rng, self._scale.to_own(link) if self._is_given else link)
        return np.append(start[: self._fixed], link)

    def retuned(self, vectors: np.ndarray) -> "tuple[Target, np.ndarray] | None":
        if not (found := self._inner.retuned(self._own(vectors))):
            return None
        other = RescaledTarget(found[0], self._scale, self._is_given)
        return other, np.hstack([found[1][:, : other._fixed], vectors[:, self._fixed :]])

    def in_form(self, form: str) -> "RescaledTarget":
        return RescaledTarget(self._inner.in_form(form), self._scale, self._is_given)

    def values(self, rng: np.random.Generator, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.link_of(vectors), self._inner.values(rng, self._own(vectors))[1]

    def flaw(self, vectors: np.ndarray) -> str:
        return self._inner.flaw(self._own(vectors))

    def _own(self, vector: Array) -> Array:
        if not self._is_given:
            return vector
        parts = [vector[..., : self._fixed], self._scale.to_own(vector[..., self._fixed :])]
        return vector.__array_namespace__().concatenate(parts, axis=-1)
