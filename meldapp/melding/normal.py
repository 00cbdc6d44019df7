"""The normal two-stage approximation: one submodel's posterior for the link, carried over as a normal.

N(μ, Σ) used as a likelihood keeps that submodel's prior, and so stands for product of experts. Taking the
prior N(μ₀, Σ₀) out first gives Σ_c = (Σ⁻¹ − Σ₀⁻¹)⁻¹ and μ_c = Σ_c(Σ⁻¹μ − Σ₀⁻¹μ₀), which stands for
dictatorial pooling in favour of the other submodel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from meldapp.errors import MeldError
from meldapp.melding import samplers
from meldapp.melding.alone import Alone
from meldapp.melding.context import Context, digest
from meldapp.melding.estimators import errors_of
from meldapp.melding.links import Links
from meldapp.melding.marginals import Estimator, Marginal
from meldapp.melding.moments import weighted_moments
from meldapp.melding.multistage import MultiStage
from meldapp.melding.part import Part
from meldapp.melding.pooling import Pool
from meldapp.melding.posterior import Posterior
from meldapp.melding.reweighting import MeldedDraws
from meldapp.melding.sketch import Sketch
from meldapp.melding.submodel import Function, Role, Simulated, Table, Target, can_condition
from meldapp.melding.support import Support
from meldapp.melding.verdict import judge_weights

ENOUGH_ESS = 500  # it is only there to be compared with
WITHIN = 0.995  # of a normal, where the draws that are reweighted to it can lie
SPARED_STEPS = 200_000  # gradients that take about as long as compiling another chain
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
    has_data = costly = False
    parameters: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __init__(self, name: str, mean: np.ndarray, covariance: np.ndarray, count: np.ndarray) -> None:
        self.name, self.mean, self.root, self.count = name, mean, np.linalg.cholesky(covariance), count
        self.fingerprint = digest(mean, covariance)
        self.log_joint: Function | None = self.log_density

    def prior(self) -> list[Simulated]:
        size = len(self.mean)
        support = Support(np.full(size, -np.inf), np.full(size, np.inf), self.count)
        return [Simulated(tuple(range(size)), size, self._simulate, support, self.log_density)]

    def draws(self, rng: np.random.Generator, count: int) -> Table:
        link = self._simulate(rng.standard_normal((count, len(self.mean))))
        return Table("independent draws", link, (), np.zeros((count, 0)))

    def target(self, given: Sequence[int] = ()) -> Target | None:
        return None

    def _simulate(self, noise: np.ndarray) -> np.ndarray:
        return self.mean + noise @ self.root.T

    def log_density(self, points: np.ndarray) -> np.ndarray:
        z = linalg.solve_triangular(self.root, (points - self.mean).T, lower=True, check_finite=False)
        return -(z**2 + np.log(2 * np.pi)).sum(0) / 2 - np.log(self.root.diagonal()).sum()


def approximate(
    stages: MultiStage, draws: MeldedDraws, ess: int, context: Context
) -> dict[str, Approximation]:
    """Both variants, beside the melded `draws` that `stages` made."""
    parts = stages.parts
    informed = [m for m, part in enumerate(parts) if part.submodel.has_data]
    index = next((m for m in informed if not can_condition(parts[m].submodel)), (*informed, 0)[0])
    part, others = parts[index], [p.submodel.name for m, p in enumerate(parts) if m != index]
    rest = " and ".join(others) if len(others) < 4 else f"all but {part.submodel.name}"
    stands_for = {
        "poe": "product of experts",
        "dictatorial": ("product of " if others[1:] else "dictatorial: ") + rest,
    }
    fitter, found = _Fitter(stages, draws, index, min(ess, ENOUGH_ESS), context), {}
    for variant in VARIANTS:
        posterior, problem = None, ""
        try:
            if not part.is_comparable:
                raise MeldError(f"{part.submodel.name} alone has no sound fit that a normal could stand for.")
            mean, covariance = weighted_moments(
                part.alone.posterior.sample.atoms, part.alone.posterior.weights
            )
            if variant == "dictatorial":
                mean, covariance = _without_prior(part, mean, covariance)
            name = f"{part.submodel.name}, as a normal"
            posterior = fitter.fit(Normal(name, mean, covariance, part.marginal.support.count))
        except np.linalg.LinAlgError:
            problem = f"In {part.submodel.name}, the link has no finite, positive definite covariance."
        except MeldError as error:
            problem = str(error)
        found[variant] = Approximation(index, stands_for[variant], posterior, problem)
    return found


class _Fitter:
    """The other submodels, with a normal in the place of one. Draws at hand are reweighted if they serve."""

    def __init__(
        self, stages: MultiStage, draws: MeldedDraws, index: int, ess: int, context: Context
    ) -> None:
        self._stages, self._index, self._ess, self._context = stages, index, ess, context
        self._pool = Pool.of("poe", None, len(stages.parts))
        # The melded draws need an estimate of the replaced density, so they serve only to spare a chain.
        spares = not all(part.exact for m, part in enumerate(stages.parts) if m != index)
        self._draws, self._part = draws if spares else None, stages.parts[index]

    def fit(self, normal: Normal) -> Posterior | None:
        posterior = self._reweighted(normal)
        if posterior and 1 < (noise := _noise(posterior)) < np.inf and self._lengthen(2 * noise):
            posterior = self._reweighted(normal)
        if posterior and _noise(posterior) <= 1:
            return posterior
        parts, context, view = list(self._stages.parts), self._context, self._stages.parts[self._index].view
        alone = Alone(normal, parts[self._index].alone.link, self._ess, context)
        parts[self._index] = Part(normal, view, {view: Marginal(normal, Estimator(), context)}, alone)
        sketch = Sketch(
            parts, Links(tuple(part.view for part in parts), log_only=True), [self._pool], context
        )
        first = samplers.plan(sketch, self._pool, samplers.AUTO, self._ess, context)
        self._stages = MultiStage(
            first, self._stages.link, self._pool, context, samplers.AUTO, self._stages.chains
        )
        self._draws, self._part = self._stages.run(self._ess), parts[self._index]
        return self._draws.under(self._pool)

    def _lengthen(self, factor: float) -> bool:
        """A longer fit of the replaced submodel gives a better estimate of its density, if that is cheap."""
        own = self._part.alone
        if not 0 < factor * own.posterior.sample.stages[0].table.steps < SPARED_STEPS:
            return False
        longer = Alone(own.submodel, own.link, int(factor * own.ess), own.context)
        self._part = replace(self._part, alone=longer)
        return True

    def _reweighted(self, normal: Normal) -> Posterior | None:
        """Under product of experts, the replaced submodel's whole say is its own posterior for the link."""
        part, draws, sketch = self._part, self._draws, self._stages.sketch
        support, reach = part.marginal.support, normal.draws(self._context.rng("reach"), 2_000).link
        if not draws or not part.is_sketched or support.contains(support.rounded(reach)).mean() < WITHIN:
            return None
        atoms, points = draws.sample.atoms[:, part.view], sketch.points[:, part.view]
        with np.errstate(invalid="ignore"):
            own = part.log_likelihood(atoms, marginal := part.marginal.log_density(atoms), exact=True)
            sketched = sketch.evaluated.sketched[self._index] + sketch.evaluated.log_marginals[self._index]
            errors = draws.errors.copy()
            errors[-1] -= errors_of(own)
            swapped = replace(
                draws,
                sample=draws.sample.without(part.submodel.parameters),
                atoms=replace(
                    draws.atoms, rest=draws.atoms.rest + normal.log_density(atoms) - own[0] - marginal
                ),
                cloud=replace(draws.cloud, rest=draws.cloud.rest + normal.log_density(points) - sketched),
                errors=errors,
            )
        return swapped.under(self._pool)


def _noise(posterior: Posterior) -> float:
    """The variance that estimated densities add, against the Monte Carlo variance of a fit of its own."""
    link = list(posterior.sample.link)
    if judge_weights(replace(posterior, errors=None), link).level != "good":
        return np.inf
    return ENOUGH_ESS * float(np.nan_to_num(posterior.precision(link)["from_marginals"]).max()) ** 2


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
