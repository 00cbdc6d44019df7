"""How far the submodels' priors agree, on the components that each pair shares."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import permutations

import numpy as np

from meldapp.melding.marginals.estimation.estimators import standard_error
from meldapp.melding.marginals.factors import PROPER
from meldapp.melding.marginals.lattice import Lattice
from meldapp.melding.marginals.marginal import Marginal
from meldapp.melding.model.links import Links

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
        columns = [own for _, own in links.rows]
        known = [marginal.kind in PROPER for marginal in marginals]

        @cache
        def judged_by(row: int) -> dict[int, np.ndarray]:
            """Its estimates at the draws of each row with the same components, in one call."""
            alike = [i for i, own in enumerate(columns) if own == columns[row] and known[i]]
            draws = [marginals[i].draws[:probes] for i in alike]
            estimates = marginals[row].estimates(np.concatenate(draws))
            return dict(
                zip(alike, np.split(estimates, np.cumsum(list(map(len, draws)))[:-1], 1), strict=True)
            )

        floor = cache(lambda row: np.quantile(judged_by(row)[row][0], 0.01, method="lower"))
        masses = cache(lambda row: lattice.masses(logs[row]))
        for a, b in permutations(range(count), 2):
            shared = tuple(k for k in links.views[a] if k in links.views[b])
            i, j = links.rows.get((a, shared)), links.rows.get((b, shared))
            if i is None or j is None or not (known[i] and known[j]):
                identical = False
                continue
            own, other = judged_by(i)[i], judged_by(j)[i]
            within[a, b] = ((other[0] >= floor(j)) & (other[0] > -np.inf)).mean()
            with np.errstate(invalid="ignore"):
                gaps = np.nan_to_num(other[0] - own[0], nan=0.0)
            area[a, b] = (
                np.minimum(masses(i), masses(j)).sum()
                if links.is_common and lattice.nodes
                else np.exp(gaps.clip(max=0)).mean()
            )
            errors = np.hypot(standard_error(own), standard_error(other))
            identical &= (abs(gaps) > 1e-9 + np.minimum(4 * errors, 0.15)).mean() <= 0.02 * errors.any()
        return cls((area + area.T) / 2, within, bool(identical))
