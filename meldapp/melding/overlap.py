"""How far the submodels' priors agree, on the components that each pair shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import permutations

import numpy as np

from meldapp.melding.estimators import standard_error
from meldapp.melding.lattice import Lattice
from meldapp.melding.links import Links
from meldapp.melding.marginals import Marginal

PROBES = 1_000


@dataclass(frozen=True, eq=False)
class Overlaps:
    """Entries are NaN for a pair that shares nothing, or lacks a density."""

    area: np.ndarray  # under both densities: 1 if they are identical, and 0 if disjoint
    within: np.ndarray  # [a, b]: the share of prior a that lies in the 99% region of prior b
    identical: bool

    @classmethod
    def of(
        cls, links: Links, marginals: Sequence[Marginal], lattice: Lattice, logs: np.ndarray
    ) -> "Overlaps":
        """`logs` are the marginals on the lattice."""
        count = len(links.views)
        area, within = np.full((2, count, count), np.nan)
        probes, identical = min(PROBES, 10 * PROBES // count), links.is_common

        @cache
        def seen(drawn: int, judged: int) -> np.ndarray:
            return marginals[judged].estimates(marginals[drawn].draws[:probes])

        masses = cache(lambda row: lattice.masses(logs[row]))
        for a, b in permutations(range(count), 2):
            shared = tuple(k for k in links.views[a] if k in links.views[b])
            i, j = links.rows.get((a, shared)), links.rows.get((b, shared))
            if i is None or j is None or not {marginals[i].kind, marginals[j].kind} <= {"exact", "estimated"}:
                identical = False
                continue
            own, other = seen(i, i), seen(i, j)
            floor = np.quantile(seen(j, j)[0], 0.01, method="lower")
            within[a, b] = ((other[0] >= floor) & (other[0] > -np.inf)).mean()
            with np.errstate(invalid="ignore"):
                gaps = np.nan_to_num(other[0] - own[0], nan=0.0)
            area[a, b] = (
                np.minimum(masses(i), masses(j)).sum() if links.is_common else np.exp(gaps.clip(max=0)).mean()
            )
            errors = np.hypot(standard_error(own), standard_error(other))
            identical &= (abs(gaps) > 1e-9 + np.minimum(4 * errors, 0.15)).mean() <= 0.02 * errors.any()
        return cls((area + area.T) / 2, within, bool(identical))
