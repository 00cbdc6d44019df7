"""A submodel's prior marginal p_m(φ): exact where it can be, and otherwise estimated with its error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding import estimators, forward
from meldapp.melding.context import Context, digest, stream
from meldapp.melding.convergence import redundancy
from meldapp.melding.estimators import Estimate
from meldapp.melding.links import Links
from meldapp.melding.moments import normal_scores
from meldapp.melding.submodel import Drawn, Estimated, Improper, PriorPart, Simulated, Submodel
from meldapp.melding.support import Support, support_of_draws

Kind = Literal["exact", "estimated", "flat", "unknown"]
KINDS: tuple[Kind, ...] = ("exact", "estimated", "flat", "unknown")
ESTIMATORS = {"auto": "Default estimate", "t-kernel": "t kernel"}
KEPT_DRAWS = 20_000
LONGEST = 24  # dependent components whose joint density can be estimated
CONSTANT = estimators.exactly(lambda points: np.zeros(len(points)))


@dataclass(frozen=True)
class Estimator:
    """How to estimate marginals that have no closed form. `bandwidth` scales the t kernel's."""

    name: str = "auto"
    bandwidth: float = 1.0

    def __post_init__(self) -> None:
        if self.name not in ESTIMATORS:
            raise MeldError(f"There is no estimator '{self.name}'. Choose {' or '.join(ESTIMATORS)}.")
        if not 0.01 <= self.bandwidth <= 100:
            raise MeldError(f"The bandwidth is {self.bandwidth:g}. Give a factor between 0.01 and 100.")

    def __str__(self) -> str:
        return ESTIMATORS[self.name] + (f", bandwidth × {self.bandwidth:g}" if self.name != "auto" else "")


@dataclass(frozen=True, eq=False)
class _Factor:
    kind: Kind
    method: str
    support: Support
    draws: np.ndarray
    estimate: Estimate = CONSTANT


class Marginal:
    """An improper or unknown marginal counts as constant. `PriorView.check` refuses pools that need more."""

    def __init__(
        self,
        submodel: Submodel,
        estimator: Estimator,
        context: Context,
        columns: Sequence[int] = (),
        longest: int = LONGEST,
    ) -> None:
        """Of the submodel's whole link, or only of `columns`."""
        parts = list(submodel.prior())
        columns = sorted(columns or (k for part in parts for k in part.components))
        parts = [_restricted(part, columns) for part in parts if not set(columns).isdisjoint(part.components)]
        factors = [_factor(submodel, part, estimator, context, longest) for part in parts]
        places = [[columns.index(k) for k in part.components] for part in parts]
        self._factors, order = list(zip(places, factors, strict=True)), np.argsort(np.concatenate(places))
        self.support = Support.joined([factor.support for factor in factors])[order.tolist()]
        worst = max(factors, key=lambda factor: KINDS.index(factor.kind))
        self.kind, self.method = worst.kind, worst.method
        # Independent prior draws; NaN where the prior is improper.
        self.draws = np.hstack([np.resize(f.draws, (KEPT_DRAWS, f.draws.shape[1])) for f in factors])[
            :, order
        ]

    def estimates(self, points: np.ndarray) -> np.ndarray:
        """log p_m at each point, then its replicates."""
        inside = self.support.contains(points) & np.isfinite(points).all(1)
        result = np.full((1 + estimators.REPLICATES, len(points)), -np.inf)
        if inside.any():
            with np.errstate(all="ignore"):
                total = sum(factor.estimate(points[inside][:, columns]) for columns, factor in self._factors)
            result[:, inside] = np.where(total < np.inf, total, -np.inf)
        return result

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return self.estimates(points)[0]


def by_row(links: Links, marginals: Sequence[Marginal], points: np.ndarray) -> np.ndarray:
    """The estimates of each of `links.rows`, at points of the whole link."""
    pairs = zip(links.rows, marginals, strict=True)
    found = np.array([marginal.estimates(points[:, columns]) for (_, columns), marginal in pairs])
    for (m, columns), row in links.rows.items():
        if row != m and marginals[row].kind == "estimated" and marginals[m].kind in ("exact", "estimated"):
            # A dictatorial pool divides one by the other, and an extrapolated tail must not inflate that.
            most = _largest_ratio(marginals[m], marginals[row], tuple(map(links.views[m].index, columns)))
            found[row] = np.maximum(found[row], found[m] - most)
    return found


@lru_cache(64)
def _largest_ratio(whole: Marginal, partial: Marginal, columns: tuple[int, ...]) -> float:
    draws = whole.draws[:2_000]
    with np.errstate(invalid="ignore"):
        ratios = whole.log_density(draws) - partial.log_density(draws[:, columns])
    return float(ratios[np.isfinite(ratios)].max(initial=0)) + 2


def _restricted(part: PriorPart, columns: Sequence[int]) -> PriorPart:
    kept = [place for place, k in enumerate(part.components) if k in columns]
    if len(kept) == len(part.components):
        return part
    components, support = tuple(part.components[k] for k in kept), part.support and part.support[kept]
    if isinstance(part, Simulated):
        return Simulated(components, part.noise_size, lambda noise: part.simulate(noise)[:, kept], support)
    if isinstance(part, Drawn):
        return Drawn(components, part.draws[..., kept], None, support)
    assert isinstance(part, Improper)
    return replace(part, components=components, support=part.support[kept])


def _factor(
    submodel: Submodel, part: PriorPart, estimator: Estimator, context: Context, longest: int
) -> _Factor:
    # Not the run's seed: marginals are shared by all runs. Equal priors even get equal estimates.
    rng = stream("marginal", part.components)
    if isinstance(part, Improper):
        nothing = np.full((1, len(part.components)), np.nan)
        return _Factor("flat" if part.flat else "unknown", "improper", part.support, nothing)
    if isinstance(part, Estimated):
        return _Factor(
            "exact" if part.exact else "estimated", part.method, part.support, part.draws, part.estimate
        )
    too_long = (
        len(part.components) > longest and f"too long to estimate, at {len(part.components)} components"
    )
    if isinstance(part, Drawn):
        draws = part.draws.reshape(-1, part.draws.shape[-1])
        weights, plain, support = np.ones(len(draws)), draws, part.support or support_of_draws(draws)
    elif too_long or (part.log_density and part.support):
        plain = forward.plain_draws(part, rng, KEPT_DRAWS)
        support = part.support or support_of_draws(plain)
    else:
        context.report(f"Prior marginal of {submodel.name}", 0)
        key = digest("forward", submodel.fingerprint, part.components)
        if (sample := context.store.get(key)) is None:
            context.store[key] = sample = forward.forward_sample(part, stream("forward", part.components))
        valid = rng.permutation(np.flatnonzero(~np.isnan(sample["draws"]).any(1)))
        draws, weights = sample["draws"][valid], sample["weights"][valid]
        plain = draws[valid < forward.PLAIN]
        support = Support(sample["lower"], sample["upper"], sample["count"])

    plain = plain[~np.isnan(plain).any(1)]
    if len(plain) < 100:
        raise MeldError(
            f"{submodel.name}: fewer than 100 prior draws of the link are valid numbers. "
            "Check the priors and arguments that it depends on, or supply more draws."
        )
    if part.log_density:
        return _Factor("exact", "exact", support, plain, estimators.exactly(part.log_density))
    if flaw := too_long or without_density(plain, support):
        return _Factor("unknown", flaw, support, plain)
    if estimator.name == "t-kernel":
        estimate = estimators.t_kernel(plain, support, estimator.bandwidth, rng)
        return _Factor("estimated", f"t kernel over {len(plain):,} draws", support, plain, estimate)

    worth = redundancy(part.draws) if isinstance(part, Drawn) else 1.0
    estimate, method = (
        estimators.smoothed(draws, weights, support, rng, worth),
        f"smoothed from {len(draws):,} draws",
    )
    if isinstance(part, Simulated) and part.conditional:
        assert sample
        mean = _averaged(part, sample["shifts"], support, rng)
        probes = np.concatenate([plain[:150], draws[:50]])
        probes = probes[np.isfinite(probes).all(1)]
        errors = [np.quantile(estimators.standard_error(e(probes)), 0.85) for e in (mean, estimate)]
        if errors[0] <= max(errors[1], 0.03) or support.count.all():
            estimate, method = mean, "averaged over forward draws of its parents"
    return _Factor("estimated", method, support, plain, estimate)


def _averaged(part: Simulated, shifts: np.ndarray, support: Support, rng: np.random.Generator) -> Estimate:
    assert part.conditional
    count = 40_000 if len(part.components) == 1 else 4_000
    noise, weights = forward.tilted_noise(
        shifts, rng, min(count, 2 * forward.CHUNK_VALUES // part.noise_size)
    )
    valid = ~np.isnan(part.simulate(noise)).any(1)
    return estimators.averaged(part.conditional(noise[valid]), weights[valid], support)


def without_density(draws: np.ndarray, support: Support) -> str:
    """Why these draws have no density, if they have none."""
    ordinary = draws[((abs(draws) < 1e140) & ((abs(draws) > 1e-290) | (draws == 0))).all(1)]
    for column, count in zip(ordinary.T, support.count, strict=True):
        repeats = np.unique(column, return_counts=True)[1].max(initial=0)
        if repeats == len(column) or (not count and repeats > max(0.1 * len(column), 20)):
            return "a point mass, which has no density"
    if draws.shape[1] > 1:
        # One huge draw would make any two columns look collinear.
        central = ordinary[(abs(scores := normal_scores(ordinary)) < 1.5).all(1)]
        for columns in (central, scores):
            if len(columns) > 10 * draws.shape[1] and np.linalg.eigvalsh(np.corrcoef(columns.T))[0] < 1e-9:
                return "degenerate: one component is a function of the others"
    return ""
