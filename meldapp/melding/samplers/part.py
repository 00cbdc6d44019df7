"""The melded model as the samplers see it: each submodel with its marginal, its own fit and its likelihood.

Integrating a submodel's own parameters out leaves the likelihood of the link, Lₘ(φ) = pₘ(φ, yₘ) / pₘ(φ), and

    p_meld(φ | y) ∝ p_pool(φ) ∏ Lₘ(φ).

Lₘ is known where a submodel has no other unknown. Elsewhere it can be estimated as pₘ(φ | yₘ) / pₘ(φ).
"""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meldapp.melding.context import Context
from meldapp.melding.marginals.estimation import estimators
from meldapp.melding.marginals.factors import Factor, from_draws
from meldapp.melding.marginals.marginal import HEADROOM, Marginal, by_row
from meldapp.melding.marginals.scales import Scale
from meldapp.melding.model.links import Columns, Links
from meldapp.melding.model.submodel import Gridded, Submodel, Table, is_opinion
from meldapp.melding.model.support import Support
from meldapp.melding.moments import weighted_moments
from meldapp.melding.samplers.own_fit import OwnFit
from meldapp.melding.samplers.plan import Profile

MOST_NOTED = 4  # errors of one marginal's parts; the verdict counts them all


class Part:
    """One submodel of a run, with its marginal pₘ(φ), its fit alone, and its likelihood Lₘ(φ)."""

    def __init__(
        self, own: OwnFit, view: Columns, marginals: Mapping[Columns, Marginal], scale: Scale | None = None
    ) -> None:
        """`marginals` are of its `view` of the link, and of any parts of that which pools need."""
        self.own, self.view, self.marginals, self.scale = own, view, marginals, scale
        self.submodel: Submodel = own.submodel
        self.marginal = marginals[view]
        self._table: Table | None = None  # more draws than its own fit has
        self._posterior: tuple[Factor, float] | None = None

    def has_likelihood(self) -> bool:
        """Whether Lₘ is known, or can be estimated. This may fit the submodel."""
        if not self.submodel.has_data or self.submodel.log_joint:
            return self.submodel.has_data or self.marginal.kind != "unknown"
        # A failed fit would mislead. It is used only if nothing else can bring the submodel in.
        usable = not self.own.profile.can_condition or self.own.is_sound()
        return usable and self._estimated()[0].kind == "estimated"

    def own_table(self) -> Table:
        """The draws of the submodel alone that an estimate of Lₘ rests on."""
        return self._table or self.own.fit().sample.stages[0].table

    def estimated_from(self, count: int) -> "Part":
        if count <= len(self.own_table().link):
            return self
        better = copy(self)
        better._table, better._posterior = self.own.draws(count)[0], None
        return better

    def log_likelihood(
        self, points: np.ndarray, log_marginal: np.ndarray, *, quick: bool = False
    ) -> np.ndarray:
        """log Lₘ up to a constant, then replicates. If `quick`, one row, with a costly one as a normal."""
        result = np.zeros((1 if quick else 1 + estimators.REPLICATES, len(points)))
        if is_opinion(self.submodel):
            return result
        inside = log_marginal > -np.inf
        result[:, ~inside] = -np.inf
        if self.submodel.has_data and inside.any():
            density, ceiling = self._density(normal=quick and self.submodel.costly)
            with np.errstate(all="ignore"):
                logs = density(points[inside])[: len(result)] - log_marginal[inside]
                result[:, inside] = logs - np.maximum(logs[0] - ceiling, 0)
        return np.where(result < np.inf, result, -np.inf)

    def scale_errors(self, points: np.ndarray) -> np.ndarray | float:
        """Replicates of the error in log Lₘ that comes from matching estimated quantiles."""
        if not (self.scale and self.scale.is_estimated and self.submodel.has_data and self.has_likelihood()):
            return 0.0
        moved = (points, *self.scale.blurred(points))
        return estimators.errors_of(
            np.array([self.log_likelihood(p, self.marginal.log_density(p))[0] for p in moved])
        )

    def measured(
        self, links: np.ndarray, rng: np.random.Generator, *, estimated: bool
    ) -> "tuple[Part, list[str]]":
        """With its densities corrected around these draws of the whole link, and a note on each error."""
        better = copy(self)
        found = {c: marginal.measured(links[:, c], rng) for c, marginal in self.marginals.items()}
        better.marginals = {columns: marginal for columns, (marginal, _) in found.items()}
        better.marginal, name = better.marginals[self.view], self.submodel.name
        errors = "; in its next independent part, it ".join(found[self.view][1][:MOST_NOTED])
        note = f"The prior marginal of {name} is {self.marginal.method}. Its error {errors}."
        notes = [note] if errors else []
        if estimated and self.submodel.has_data:
            density, ceiling = self._estimated()
            density, error = density.measured(links[:, self.view], rng)
            better._posterior = density, ceiling
            notes += [f"The posterior of {name} alone is {density.method}. Its error {error}."] * bool(error)
        return better, notes

    def _density(self, normal: bool) -> tuple[estimators.Estimate, float]:
        """Of the submodel's own posterior of the link, and the most that log Lₘ may be."""
        if self.submodel.log_joint:
            return estimators.exactly(self._normal if normal else self.submodel.log_joint), np.inf
        density, ceiling = self._estimated()
        return lambda points: density.estimate(points) - self.own.log_tilt(points), ceiling

    def _normal(self, points: np.ndarray) -> np.ndarray:
        """The log of a normal density with the moments of the submodel's own fit, on the unbounded scale."""
        support, (mean, precision) = self.marginal.support, self._moments
        u = support.unbounded(points) - mean
        return support.log_jacobian(points).sum(1) - ((u @ precision) * u).sum(1) / 2

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        own = self.own.fit()
        mean, covariance = weighted_moments(self.marginal.support.unbounded(own.sample.atoms), own.weights)
        return mean, np.linalg.pinv(covariance, hermitian=True)

    def _estimated(self) -> tuple[Factor, float]:
        if not self._posterior:
            table, rng = self.own_table(), self.own.context.rng(self.submodel.fingerprint, "density")
            chains = table.link.reshape(max(table.chains, 1), -1, len(self.view))
            density = from_draws(chains, self.marginal.support, estimators.Estimator(), rng)
            draws = table.link[:: 1 + len(table.link) // 2_000]
            with np.errstate(all="ignore"):
                logs = (
                    density.estimate(draws)[0] - self.own.log_tilt(draws) - self.marginal.log_density(draws)
                )
            self._posterior = density, float(logs[np.isfinite(logs)].max(initial=-np.inf)) + HEADROOM
        return self._posterior


@dataclass(frozen=True, eq=False)
class MeldedModel:
    parts: Sequence[Part]
    links: Links
    link: tuple[str, ...]
    ess: int
    context: Context

    @property
    def profiles(self) -> list[Profile]:
        """Particles cannot afford a marginal that averages over hundreds of nodes at every move."""
        return [
            replace(p.own.profile, size=np.inf) if p.marginal.is_slow else p.own.profile for p in self.parts
        ]

    @cached_property
    def support(self) -> Support:
        supports = [part.marginal.support for part in self.parts]
        return self.links.support(supports, [not is_opinion(part.submodel) for part in self.parts])

    def marginals(self, points: np.ndarray, *, quick: bool = False) -> np.ndarray:
        """Of shape (links.rows, 1 + replicates, points)."""
        return by_row(
            self.links, [self.parts[m].marginals[c] for m, c in self.links.rows], points, quick=quick
        )

    def beyond(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """For each submodel whose grid some of the points leave, which those are."""
        return {
            part.submodel.name: outside
            for part in self.parts
            if isinstance(part.submodel, Gridded)
            and (outside := part.submodel.beyond(points[:, part.view])).any()
        }

    def measured(self, links: np.ndarray, estimated: Sequence[int] = ()) -> "tuple[MeldedModel, list[str]]":
        rng = self.context.rng("measurement")
        found = [part.measured(links, rng, estimated=m in estimated) for m, part in enumerate(self.parts)]
        notes = [note for _, own in found for note in own]
        return replace(self, parts=[part for part, _ in found]), notes

    def estimated_from(self, counts: Mapping[int, int]) -> "MeldedModel":
        """With those submodels' likelihoods estimated from at least that many draws."""
        parts = [p.estimated_from(counts[m]) if m in counts else p for m, p in enumerate(self.parts)]
        return self if parts == list(self.parts) else replace(self, parts=parts)

    def likelihoods(
        self, which: Sequence[int], points: np.ndarray, log_marginals: np.ndarray, *, quick: bool = False
    ) -> np.ndarray:
        """Of shape (which, 1 + replicates, points)."""

        def evaluate(m: int) -> np.ndarray:
            return self.parts[m].log_likelihood(points[:, self.parts[m].view], log_marginals[m], quick=quick)

        shape = len(which), 1 if quick else 1 + estimators.REPLICATES, len(points)
        if quick or not any(self.parts[m].submodel.costly for m in which):
            return np.array([evaluate(m) for m in which]).reshape(shape)
        with ThreadPoolExecutor(os.cpu_count() or 1) as threads:
            return np.array(list(threads.map(evaluate, which)))
