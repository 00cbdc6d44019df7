"""Finds the parts of a link that lie on a simplex.

Shares that sum to 1 have one dimension fewer than there are shares, and no density in them all. So the last
share is left out of the link that is melded, and put back into each result.
"""

from collections.abc import Sequence

import numpy as np

from meldapp.formats import split_element
from meldapp.melding.context import stream
from meldapp.melding.model.submodel import Remainder, Submodel
from meldapp.study.submodels.draws import prior_sample

PROBES, ROUNDING = 100, 1e-3  # imported draws may have only four digits


def remainders(submodels: Sequence[Submodel], link: Sequence[str]) -> list[Remainder]:
    """For each array of the link, or else all of it, that sums to 1 in every submodel's prior."""
    arrays: dict[str, list[int]] = {}
    for k, name in enumerate(link):
        arrays.setdefault(split_element(name)[0], []).append(k)
    priors = [_prior_draws(submodel, len(link)) for submodel in submodels] if len(link) > 1 else []
    for groups in (list(arrays.values()), [list(range(len(link)))]):
        found = [
            g
            for g in groups
            if len(g) > 1 and all((abs(x[:, g].sum(1) - 1) < ROUNDING).all() for x in priors)
        ]
        if found:
            return [Remainder(link[group[-1]], tuple(link[k] for k in group[:-1])) for group in found]
    return []


def _prior_draws(submodel: Submodel, size: int) -> np.ndarray:
    draws = np.full((PROBES, size), np.nan)
    for part in submodel.prior():
        if (own := prior_sample(part, stream("shares"), PROBES)) is not None:
            draws[:, part.components] = own[:PROBES]
    return draws
