"""All that can be said before a run: the prior marginals, any pool of them, and whether that pool exists."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from meldapp.errors import MeldError
from meldapp.melding.estimators import standard_error
from meldapp.melding.lattice import Lattice
from meldapp.melding.marginals import Kind, Marginal
from meldapp.melding.pooling import Pool
from meldapp.melding.submodel import Submodel, is_opinion
from meldapp.melding.support import Support

PROBES = 1_000
CONFLICT = 0.1  # of either prior's mass, within the other's 99% region


@dataclass(frozen=True, eq=False)
class PriorView:
    """Plain arrays, so that a server can answer a slider without the submodels."""

    names: tuple[str, ...]
    link: tuple[str, ...]
    kinds: tuple[Kind, ...]
    methods: tuple[str, ...]
    supports: tuple[Support, ...]
    bounding: np.ndarray  # submodels whose support confines the posterior
    lattice: Lattice
    log_marginals: np.ndarray  # on the lattice
    far: np.ndarray  # log marginals far out in each tail, and further still: (2, submodels, tails)
    far_volume: np.ndarray
    within: np.ndarray  # [a, b]: the share of prior a that lies in the 99% region of prior b
    identical: bool

    @classmethod
    def of(
        cls, submodels: Sequence[Submodel], marginals: Sequence[Marginal], link: Sequence[str]
    ) -> "PriorView":
        names, supports = tuple(s.name for s in submodels), tuple(m.support for m in marginals)
        bounding = np.array([not is_opinion(submodel) for submodel in submodels])
        lattice = Lattice.covering(marginals)
        tails, volume = _tails(marginals, lattice)
        # [b, replicate, a, draw]
        probes = np.concatenate([marginal.draws[:PROBES] for marginal in marginals])
        seen = np.array([m.estimates(probes).reshape(-1, len(marginals), PROBES) for m in marginals])
        floors = [np.quantile(seen[b, 0, b], 0.01, method="lower") for b in range(len(marginals))]
        within = np.array(
            [((seen[b, 0] >= floor) & (seen[b, 0] > -np.inf)).mean(1) for b, floor in enumerate(floors)]
        )
        kinds = tuple(marginal.kind for marginal in marginals)
        return cls(
            names,
            tuple(link),
            kinds,
            tuple(marginal.method for marginal in marginals),
            supports,
            bounding,
            lattice,
            np.array([marginal.log_density(lattice.points) for marginal in marginals]),
            np.array([[marginal.log_density(points) for marginal in marginals] for points in tails]),
            volume,
            within.T,
            set(kinds) <= {"exact", "estimated"} and _identical(seen),
        )

    @property
    def proper(self) -> np.ndarray:
        return np.isin(self.kinds, ("exact", "estimated"))

    def masses(self, pool: Pool) -> np.ndarray:
        return self.lattice.masses(pool.log_density(self.log_marginals))

    def overlap(self, a: int, b: int) -> float:
        """The area that two prior marginals share: 1 if identical, 0 if disjoint."""
        return float(np.minimum(*(self.lattice.masses(self.log_marginals[m]) for m in (a, b))).sum())

    def conflicts(self) -> list[tuple[int, int]]:
        """A vague prior overlaps a sharp one little, but contains it. These pairs do neither."""
        apart = (np.maximum(self.within, self.within.T) < CONFLICT) & np.outer(self.proper, self.proper)
        return [(int(a), int(b)) for a, b in np.argwhere(np.triu(apart))]

    def can_draw(self, pool: Pool) -> bool:
        heard = pool.heard
        return (
            "unknown" not in np.array(self.kinds)[heard]
            and self.proper[heard].any()
            and self._normalisable(pool)
        )

    def check(self, pool: Pool) -> list[str]:
        """Raises if melding under this pool is undefined. Returns lesser warnings."""
        self._check_supports(pool)
        for name, kind, method, weight in zip(
            self.names, self.kinds, self.methods, pool.weights, strict=True
        ):
            if kind == "unknown" and (weight != 1 or pool.is_mixture):
                raise MeldError(
                    f"In {name}, the prior marginal of the link is {method}, so it cannot be replaced. "
                    "Use product of experts, which needs no marginal, or give the link a proper, continuous "
                    "prior there."
                )
            if kind == "flat" and weight and pool.is_mixture:
                raise MeldError(
                    f"In {name}, the prior of the link is improper, and linear pooling needs normalised "
                    "priors. Use log pooling or product of experts, or give the link a proper prior."
                )
        warnings = []
        if not self.proper[pool.heard].any():
            warnings.append(
                "The pooled prior is improper. The posterior is proper only if the data make it so."
            )
        elif not self._normalisable(pool):
            problem = "The pooled prior cannot be normalised: its mass in a tail or at a bound is infinite."
            if pool.rule != "poe":
                raise MeldError(f"{problem} Choose weights that sum to 1, or use linear pooling.")
            warnings.append(f"{problem} The posterior is proper only if the data make it so.")
        elif self.bounding.any():
            common = Support.common([self.supports[m] for m in np.flatnonzero(self.bounding)])
            if (lost := self.masses(pool)[~common.contains(self.lattice.points)].sum()) > 0.01:
                warnings.append(
                    f"{lost:.0%} of the pooled prior lies outside the range that some submodel allows for "
                    "the link. The posterior is confined to the range that all allow."
                )
        return warnings

    def _check_supports(self, pool: Pool) -> None:
        needed = np.flatnonzero(self.bounding | (pool.heard & (not pool.is_mixture)))
        for a, b in ((a, b) for a in needed for b in needed if a < b):
            for k in np.flatnonzero(Support.common([self.supports[a], self.supports[b]]).empty):
                ranges = [f"{self.supports[m].lower[k]:g} to {self.supports[m].upper[k]:g}" for m in (a, b)]
                raise MeldError(
                    f"The priors of {self.link[k]} do not overlap: {self.names[a]} allows {ranges[0]}, and "
                    f"{self.names[b]} allows {ranges[1]}. Check that both mean the same quantity in the same "
                    "units, or widen one prior."
                )

    def _normalisable(self, pool: Pool) -> bool:
        """Whether mass fades in every tail. Only exact marginals are known that far out."""
        if pool.is_mixture or set(np.array(self.kinds)[pool.heard]) != {"exact"}:
            return True
        far, further = (
            pool.log_density(logs) + volume for logs, volume in zip(self.far, self.far_volume, strict=True)
        )
        return not (np.isfinite(further) & (further > far - 1e-4)).any()


def _tails(marginals: Sequence[Marginal], lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of points that approach each bound or infinity, and the log of the room around them."""
    centre, points, volumes = lattice.windows.mean(1), [], []
    for k, width in enumerate(np.ptp(lattice.windows, axis=1)):
        edges = {(m.support.lower[k], 1) for m in marginals} | {(m.support.upper[k], -1) for m in marginals}
        for edge, inwards in sorted(edges):
            distances = (
                min(width, 1) * np.array([1e-6, 1e-10]) if np.isfinite(edge) else width * np.array([1e4, 1e8])
            )
            pair = np.tile(centre, (2, 1))
            pair[:, k] = edge + inwards * distances if np.isfinite(edge) else centre[k] - inwards * distances
            points.append(marginals[0].support.rounded(pair) if marginals[0].support.count.any() else pair)
            volumes.append(np.log(distances))
    return np.swapaxes(points, 0, 1), np.transpose(volumes)


def _identical(seen: np.ndarray) -> bool:
    """Whether the log marginals agree at the probes, within their errors."""
    estimates = seen.reshape(*seen.shape[:2], -1)
    errors = np.array([standard_error(rows) for rows in estimates])
    with np.errstate(invalid="ignore"):
        gaps = np.nan_to_num(abs(estimates[1:, 0] - estimates[0, 0]), nan=0.0)
    allowed = 1e-9 + np.minimum(4 * np.hypot(errors[1:], errors[0]), 0.15)
    return bool(((gaps > allowed).mean(1) <= 0.02 * errors.any()).all())
