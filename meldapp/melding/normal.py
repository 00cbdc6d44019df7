"""The normal two-stage approximation: one submodel's posterior for the link, carried over as a normal.

N(μ, Σ) used as a likelihood keeps that submodel's prior, and so stands for product of experts. Taking the
prior N(μ₀, Σ₀) out first gives Σ_c = (Σ⁻¹ − Σ₀⁻¹)⁻¹ and μ_c = Σ_c(Σ⁻¹μ − Σ₀⁻¹μ₀), which stands for
dictatorial pooling in favour of the other submodel.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from meldapp.errors import MeldError
from meldapp.melding import first_stage
from meldapp.melding.alone import Alone
from meldapp.melding.context import Context, digest
from meldapp.melding.marginals import Estimator, Marginal
from meldapp.melding.moments import weighted_moments
from meldapp.melding.multistage import MultiStage
from meldapp.melding.pooling import Pool
from meldapp.melding.posterior import Posterior
from meldapp.melding.sketch import Part, Sketch
from meldapp.melding.submodel import Function, Role, Simulated, Table, Target, can_condition
from meldapp.melding.support import Support

VARIANTS = ("poe", "dictatorial")


@dataclass(frozen=True, eq=False)
class Approximation:
    replaced: int  # the submodel that became a normal
    stands_for: str
    posterior: Posterior | None
    problem: str = ""


class Normal:
    """A submodel that is only a normal density of the link."""

    role: Role = "founder"
    has_data = False
    parameters: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __init__(self, name: str, mean: np.ndarray, covariance: np.ndarray, count: np.ndarray) -> None:
        self.name, self.mean, self.root, self.count = name, mean, np.linalg.cholesky(covariance), count
        self.fingerprint = digest(mean, covariance)
        self.log_joint: Function | None = self._log_density

    def prior(self) -> list[Simulated]:
        size = len(self.mean)
        support = Support(np.full(size, -np.inf), np.full(size, np.inf), self.count)
        return [Simulated(tuple(range(size)), size, self._simulate, support, self._log_density)]

    def draws(self, rng: np.random.Generator, count: int) -> Table:
        link = self._simulate(rng.standard_normal((count, len(self.mean))))
        return Table("independent draws", link, (), np.zeros((count, 0)))

    def target(self, *, given_link: bool) -> Target | None:
        return None

    def _simulate(self, noise: np.ndarray) -> np.ndarray:
        return self.mean + noise @ self.root.T

    def _log_density(self, points: np.ndarray) -> np.ndarray:
        z = linalg.solve_triangular(self.root, (points - self.mean).T, lower=True, check_finite=False)
        return -(z**2 + np.log(2 * np.pi)).sum(0) / 2 - np.log(self.root.diagonal()).sum()


def approximate(parts: Sequence[Part], variant: str, ess: int, context: Context) -> Approximation:
    informed = [m for m, part in enumerate(parts) if part.submodel.has_data]
    index = next((m for m in informed if not can_condition(parts[m].submodel)), (*informed, 0)[0])
    part, others = parts[index], [p for m, p in enumerate(parts) if m != index]
    stands_for = "product of experts"
    if variant == "dictatorial":
        names = " and ".join(p.submodel.name for p in others)
        stands_for = f"dictatorial: {names}" if len(others) == 1 else f"product of {names}"
    own = part.alone.posterior
    try:
        mean, covariance = weighted_moments(own.sample.atoms, own.weights)
        if variant == "dictatorial":
            mean, covariance = _without_prior(part, mean, covariance)
        normal = Normal(f"{part.submodel.name}, as a normal", mean, covariance, part.marginal.support.count)
        stand_in = Part(
            normal, Marginal(normal, Estimator(), context), Alone(normal, own.sample.link, ess, context)
        )
        pool = Pool.of("poe", None, len(parts))
        first = first_stage.choose(Sketch([stand_in, *others], [pool], context), pool, context)
        return Approximation(
            index, stands_for, MultiStage(first, own.sample.link, pool, context).run(ess).under(pool)
        )
    except np.linalg.LinAlgError:
        problem = (
            f"The posterior of the link in {part.submodel.name} has no finite, positive definite covariance."
        )
    except MeldError as error:
        problem = str(error)
    return Approximation(index, stands_for, None, problem)


def _without_prior(part: Part, mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    name, draws = part.submodel.name, np.clip(part.marginal.draws, -1e100, 1e100)
    if part.marginal.kind == "unknown":
        raise MeldError(
            f"The prior of the link in {name} is {part.marginal.method}, so it cannot be taken out."
        )
    proper = ~np.isnan(draws).any(0)
    prior_mean, prior_precision = np.where(proper, draws.mean(0), 0), np.zeros_like(covariance)
    if proper.any():
        sd = np.outer(*[draws[:, proper].std(0)] * 2)
        correlation = np.atleast_2d(np.corrcoef(draws[:, proper].T))
        prior_precision[np.ix_(proper, proper)] = np.linalg.pinv(correlation, hermitian=True) / sd
    precision = np.linalg.inv(covariance)
    # A gain in precision of a few percent is within the noise of the two covariances.
    if not part.submodel.has_data or linalg.eigvalsh(precision - prior_precision, precision)[0] < 0.03:
        raise MeldError(
            f"The posterior of {name} is no narrower than its prior in some direction, so Σ⁻¹ − Σ₀⁻¹ is not "
            "positive definite and the prior cannot be taken out. Use the melded result."
        )
    corrected = np.linalg.inv(precision - prior_precision)
    return corrected @ (precision @ mean - prior_precision @ prior_mean), corrected
