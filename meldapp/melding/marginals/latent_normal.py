"""The marginal of a link that is normal, on its unbounded scale, given at most two hyperparameters.

That covers linear maps of normals, their exponentials and inverse logits, and normal hierarchies however they
are written, such as `mu + sigma * z[j]`. The forward simulator is probed for the noise in which it is not
affine. The normal noise then integrates out exactly, and the hyperparameters s by the trapezoid rule:

    p(φ) = Σₖ wₖ N(u(φ); m(sₖ), Σ(sₖ)) |du/dφ|

All the Σ(sₖ) must share their axes, as Σ₀ + σ²Σ₁ do. A node then costs one pass over the link.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from meldapp.melding.marginals.estimation.estimators import Estimate
from meldapp.melding.marginals.estimation.logspline import REPLICATES
from meldapp.melding.model.submodel import Function, Simulated
from meldapp.melding.model.support import Support
from meldapp.melding.moments import PROBES, TOLERANCE, are_affine, in_chunks

MOST_NOISE, MOST_SLOPES = 1_000, 50_000_000
SPREADS = (1.0, 1e-2, 1e-4)  # of the probes: a vague prior saturates an inverse logit unless they are small
GLANCE = 10  # inputs that are probed first, which is enough to rule most long simulators out
REACH = 8.0  # prior sd of a hyperparameter
LEAST_VARIANCE = 1e-12  # of the variance at the central node

Array = Any  # NumPy or JAX


@dataclass(frozen=True, eq=False)
class LatentNormal:
    support: Support
    hyperparameters: int
    centre: np.ndarray
    axes: np.ndarray  # from the centred link to coordinates that are independent at every node
    means: np.ndarray  # (nodes, size), along those axes
    variances: np.ndarray
    log_weights: np.ndarray
    is_coarse: np.ndarray  # the nodes of a grid with twice the step, and a shorter reach

    def log_density(self, points: Array) -> Array:
        xp, y = points.__array_namespace__(), (self.support.unbounded(points) - self.centre) @ self.axes
        precisions = 1 / self.variances
        constants = (self.means**2 * precisions + np.log(2 * np.pi * self.variances)).sum(1)
        terms = xp.concatenate([y * y, y], axis=-1) @ np.hstack([-precisions / 2, self.means * precisions]).T
        terms = terms + (self.log_weights - constants / 2)
        top = terms.max(-1)
        total = top + xp.log(xp.exp((terms - top[..., None]).astype(np.float32)).sum(-1).astype(float))
        return total + np.linalg.slogdet(self.axes)[1] + self.support.log_jacobian(points).sum(-1)

    def coarse(self) -> "LatentNormal":
        kept = self.is_coarse
        log_weights = special.log_softmax(self.log_weights[kept])
        return replace(self, means=self.means[kept], variances=self.variances[kept], log_weights=log_weights)

    def estimate(self, rng: np.random.Generator) -> Estimate:
        """The error is taken for as large as that of the coarse grid."""
        coarse, scatter = self.coarse(), np.append(0, rng.standard_normal(REPLICATES))[:, None]

        def estimate(points: np.ndarray) -> np.ndarray:
            fine, rough = (in_chunks(each.log_density, len(self.means))(points) for each in (self, coarse))
            return fine + scatter * (rough - fine)

        return estimate


def find(part: Simulated, draws: np.ndarray, rng: np.random.Generator) -> LatentNormal | None:
    """None if the link has no such form. `draws` show which bounds it may have."""
    size = len(part.components)
    if part.noise_size > MOST_NOISE or (part.support and part.support.count.any()):
        return None
    for support, spread in product([part.support] if part.support else Support.natural(draws), SPREADS):

        def unbounded(noise: np.ndarray, support: Support = support) -> np.ndarray:
            return support.unbounded(part.simulate(noise))

        with np.errstate(all="ignore"):
            hyper = _hyperparameters(unbounded, part.noise_size, spread, min(size, 2), rng)
            if hyper is not None and _predicts(part, support, unbounded, hyper, spread, rng):
                return _integrated(unbounded, support, hyper, spread)
    return None


def _hyperparameters(
    function: Function, size: int, spread: float, most: int, rng: np.random.Generator
) -> np.ndarray | None:
    """A mask of the noise that must be held for the function to be affine in the rest."""
    each = np.eye(size, dtype=bool)
    if (~are_affine(function, each[:: 1 + size // GLANCE], spread, rng)).sum() > most:
        return None
    hyper = ~are_affine(function, each, spread, rng)
    if hyper.sum() > most or hyper.all():
        return None
    # A product of two normals is affine in either, but not in both.
    options = [hyper, *(each[~hyper] | hyper if hyper.sum() < most else ())]
    return next((option for option in options if are_affine(function, ~option[None], spread, rng)[0]), None)


def _affine_maps(function: Function, hyper: np.ndarray, nodes: np.ndarray, spread: float) -> tuple[Any, Any]:
    """At each node of the hyperparameters: the mean, and the slopes in the other noise."""
    steps = spread * np.vstack([np.zeros(len(hyper)), np.eye(len(hyper))[~hyper]])
    noise = np.repeat(steps[None], len(nodes), axis=0)
    noise[:, :, hyper] = nodes[:, None]
    values = function(noise.reshape(-1, len(hyper))).reshape(len(nodes), len(steps), -1)
    return values[:, 0], (values[:, 1:] - values[:, :1]) / spread


def _predicts(
    part: Simulated,
    support: Support,
    function: Function,
    hyper: np.ndarray,
    spread: float,
    rng: np.random.Generator,
) -> bool:
    """Whether the affine maps also hold far out, where no probe went."""
    noise = rng.standard_normal((max(PROBES, 4_000 // len(hyper)), len(hyper))) * np.where(hyper, 1, 3)
    means, slopes = _affine_maps(function, hyper, noise[:, hyper], spread)
    predicted, drawn = support.bounded(means + (noise[:, None, ~hyper] @ slopes)[:, 0]), part.simulate(noise)
    return bool(np.isclose(predicted, drawn, 1e-4, 1e-7 * np.median(abs(drawn), axis=0).clip(max=1)).all())


def _integrated(
    function: Function, support: Support, hyper: np.ndarray, spread: float
) -> LatentNormal | None:
    # Each component of the link pins a shared scale down further, so a longer link needs a finer grid.
    count, size = int(hyper.sum()), len(support.lower)
    step = min(0.04, 0.2 / np.sqrt(size)) if count < 2 else 0.15
    half = int(REACH / step)
    grid = np.array(list(product(range(-half, half + 1), repeat=count)), dtype=int)
    radius = np.sqrt(((grid * step) ** 2).sum(1))
    grid, radius = grid[radius <= REACH], radius[radius <= REACH]
    if len(grid) * len(hyper) * size > MOST_SLOPES:
        return None
    means, slopes = _affine_maps(function, hyper, grid * step, spread)
    finite = np.isfinite(means).all(1) & (abs(slopes) < 1e100).all((1, 2))
    if not finite[radius < 4].all():
        return None
    grid, radius, means, slopes = grid[finite], radius[finite], means[finite], slopes[finite]
    middle, some = int(radius.argmin()), np.flatnonzero(radius < 2)
    some = some[:: 1 + len(some) // 20]
    lengths = np.sqrt((slopes[some] ** 2).sum(1).mean(0))
    _, roots, turn = np.linalg.svd(np.concatenate(slopes[some]) / (lengths + 1e-300), full_matrices=False)
    if len(roots) < size or roots[-1] < TOLERANCE * roots[0]:
        return None  # some components fix the others
    whitening = turn.T / roots / lengths[:, None] * np.sqrt(len(some))
    whitened = slopes[some] @ whitening
    covariances = whitened.swapaxes(1, 2) @ whitened
    axes = np.linalg.eigh(np.tensordot(np.arange(len(some)), covariances, 1))[1]
    if abs((axes.T @ covariances @ axes) * (1 - np.eye(size))).max() > TOLERANCE:
        return None
    axes = whitening @ axes
    variances = ((slopes @ axes) ** 2).sum(1)
    if (variances[radius < 1] < LEAST_VARIANCE).any(1).mean() > 0.1:
        return None  # a point mass
    return LatentNormal(
        support,
        count,
        means[middle],
        axes,
        (means - means[middle]) @ axes,
        np.maximum(variances, LEAST_VARIANCE),
        special.log_softmax(-(radius**2) / 2),
        (grid % 2 == 0).all(1) & (radius < REACH - 0.5),
    )
