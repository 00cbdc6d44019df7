"""Centres a random walk or a random effect as far as the data pin it down, one direction at a time.

Take steps μ + σz with z ~ N(0, 1), and a direction in which the likelihood is about N(pin, 1/λ). Given μ and
σ, z is then normal with variance 1/(1 + σ²λ) and mean σλ(pin − μ)/(1 + σ²λ). NUTS moves the standardised
value instead, which is free of both whether the data dominate, the prior does, or each does at some σ.

At a larger σ than warm-up saw, the effects may leave the range in which that likelihood holds, as a log rate
does once the rate is as good as 0. So the variance stops shrinking there, and `nuts.py` shortens the step.
"""

from typing import Any, NamedTuple

import numpy as np

from meldapp.melding.model.submodel import ChainTarget
from meldapp.melding.moments import picked

RANK = 48

Array = Any  # NumPy or JAX


class Centring(NamedTuple):
    basis: np.ndarray  # (coordinates, directions): orthonormal or 0, each within effects that share a scale
    lead: np.ndarray  # which of the target's scales each direction has
    loadings: np.ndarray  # (the target's origins, directions)
    information: np.ndarray  # λ
    pin: np.ndarray
    ceiling: np.ndarray  # of σ in the variance: its median in warm-up

    @classmethod
    def none(cls, target: ChainTarget) -> "Centring":
        rank, origins = min(len(target.effects.scale), RANK), 1 + target.effects.origin.max(initial=0)
        basis, loadings = np.zeros((target.size, rank)), np.zeros((origins, rank))
        return cls(basis, np.zeros(rank, dtype=int), loadings, np.zeros(rank), np.zeros(rank), np.ones(rank))

    def given(self, target: ChainTarget, vector: Array) -> tuple[Array, Array]:
        """The mean and sd of z in each direction. μ and σ must not depend on the effects."""
        if not len(self.lead):
            return self.pin, self.pin + 1
        scale, sqrt = picked(target.effect_scales(vector), self.lead), vector.__array_namespace__().sqrt
        gap = self.pin - target.effect_origins(vector) @ self.loadings
        capped = scale**2 / sqrt(1 + (scale / self.ceiling) ** 4)
        mean = scale * self.information * gap / (1 + scale**2 * self.information)
        return mean, 1 / sqrt(1 + capped * self.information)

    def standardised(self, z: Array, mean: Array, sd: Array) -> Array:
        along = z @ self.basis
        return z + ((along - mean) / sd - along) @ self.basis.T

    def restored(self, free: Array, mean: Array, sd: Array) -> Array:
        return free + (mean + (sd - 1) * (free @ self.basis)) @ self.basis.T

    def relearnt(self, target: ChainTarget, vectors: np.ndarray, gradients: np.ndarray) -> "Centring":
        """From rows of draws, and of gradients in the coordinates that this centring gives."""
        sd, effects = self.given(target, vectors)[1], target.effects
        slopes = (gradients + (1 / sd - 1) * (gradients @ self.basis) @ self.basis.T)[:, effects.coordinates]
        z = vectors[:, effects.coordinates]
        scales = target.effect_scales(vectors)[:, effects.scale]
        origins = target.effect_origins(vectors)[:, effects.origin]
        fresh, found = Centring.none(target), []
        _, group = np.unique(scales[[0, -1]], axis=1, return_inverse=True)
        for members in (np.flatnonzero(group == k) for k in np.flatnonzero(np.bincount(group) > 2)):
            scale = scales[:, members[:1]]
            pull = slopes[:, members] + z[:, members]  # the likelihood's part of the gradient
            if np.ptp(scale) == 0 or not np.isfinite(pull).all():
                continue
            axes = np.linalg.svd(pull - pull.mean(0), full_matrices=False)[2][:RANK].T
            # The gradient's variance is the curvature, 1 + σ²λ.
            excess = (slopes[:, members] @ axes).var(0) - 1
            for axis, gain in zip(axes.T[excess > 0.5], excess[excess > 0.5], strict=True):
                information = gain / (scale**2).mean()
                values = origins[:, members] + scale * z[:, members]
                pin = ((values + pull / scale / information) @ axis).mean()
                found.append((gain, members, axis, information, pin))
        for k, (_, members, axis, information, pin) in enumerate(
            sorted(found, key=lambda f: -f[0])[: len(fresh.pin)]
        ):
            fresh.basis[effects.coordinates[members], k], fresh.lead[k] = axis, effects.scale[members[0]]
            np.add.at(fresh.loadings[:, k], effects.origin[members], axis)
            fresh.ceiling[k] = np.median(scales[:, members[0]])
            fresh.information[k], fresh.pin[k] = information, pin
        return fresh
