"""Centres a random walk or a random effect as far as the data pin it down, one direction at a time.

Take steps μ + σz with z ~ N(0, 1), and a direction in which the likelihood is about N(pin, 1/λ). Given μ and
σ, z is then normal with variance 1/(1 + σ²λ) and mean σλ(pin − μ)/(1 + σ²λ). NUTS moves the standardised
value instead, which is free of both whether the data dominate, the prior does, or each does at some σ.
"""

from typing import Any, NamedTuple

import numpy as np

from meldapp.melding.model.submodel import ChainTarget
from meldapp.melding.moments import picked

RANK = 48

Array = Any  # NumPy or JAX


class Centring(NamedTuple):
    basis: np.ndarray  # (coordinates, directions): orthonormal or 0, each within steps that share a scale
    lead: np.ndarray  # a step whose scale the direction has
    information: np.ndarray  # λ
    pin: np.ndarray

    @classmethod
    def none(cls, target: ChainTarget) -> "Centring":
        rank = min(len(target.steps), RANK)
        return cls(np.zeros((target.size, rank)), np.zeros(rank, dtype=int), np.zeros(rank), np.zeros(rank))

    def given(self, target: ChainTarget, vector: Array) -> tuple[Array, Array]:
        """The mean and sd of z in each direction. μ and σ must not depend on the steps."""
        if not len(self.lead):
            return self.pin, self.pin + 1
        scale = picked(target.step_scales(vector), self.lead)
        variance = 1 / (1 + scale**2 * self.information)
        gap = self.pin - target.step_origins(vector) @ self.basis[target.steps]
        return scale * self.information * gap * variance, variance.__array_namespace__().sqrt(variance)

    def standardised(self, z: Array, mean: Array, sd: Array) -> Array:
        along = z @ self.basis
        return z + ((along - mean) / sd - along) @ self.basis.T

    def restored(self, free: Array, mean: Array, sd: Array) -> Array:
        return free + (mean + (sd - 1) * (free @ self.basis)) @ self.basis.T

    def relearnt(self, target: ChainTarget, vectors: np.ndarray, gradients: np.ndarray) -> "Centring":
        """From rows of draws, and of gradients in the coordinates that this centring gives."""
        sd = self.given(target, vectors)[1]
        slopes = (gradients + (1 / sd - 1) * (gradients @ self.basis) @ self.basis.T)[:, target.steps]
        z = vectors[:, target.steps]
        scales, origins = target.step_scales(vectors), target.step_origins(vectors)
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
            fresh.basis[target.steps[members], k], fresh.lead[k] = axis, members[0]
            fresh.information[k], fresh.pin[k] = information, pin
        return fresh
