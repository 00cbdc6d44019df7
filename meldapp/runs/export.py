"""Weighted draws → ArviZ."""

import warnings
from typing import Any

import numpy as np

from meldapp.formats import split_element
from meldapp.melding.chains import CHAINS
from meldapp.melding.context import stream
from meldapp.melding.moments import resampled
from meldapp.melding.posterior import Posterior


def to_arviz(posterior: Posterior) -> Any:
    """InferenceData under ArviZ 0.x, and a DataTree under 1.x."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz

    sample = posterior.sample
    rows, chains = np.arange(len(sample)), max(sample.stages[0].table.chains, 1)
    if len(sample.stages) > 1 or np.ptp(posterior.weights) > 0:
        # ArviZ cannot see the earlier stages, so more draws than this would overstate the precision.
        ess = np.fmin.reduce(posterior.precision(sample.link)["ess"], initial=len(sample))
        rows, chains = (
            resampled(posterior.weights, CHAINS * max(int(ess) // CHAINS, 4), stream("export")),
            CHAINS,
        )
    arrays: dict[str, dict[tuple[int, ...], np.ndarray]] = {}
    for name in posterior.names:
        element, bracket, owner = name.partition(" (")
        base, index = split_element(element)
        arrays.setdefault(base + bracket + owner, {})[index] = sample.values(name)[rows].reshape(chains, -1)

    variables: dict[str, Any] = {}
    coords: dict[str, list[int]] = {}
    dims = {}
    for base, elements in arrays.items():
        axes = [sorted(set(axis)) for axis in zip(*elements, strict=False)]
        variables[base] = np.full((chains, len(rows) // chains, *map(len, axes)), np.nan)
        for index, draws in elements.items():
            variables[base][:, :, *(axis.index(i) for axis, i in zip(axes, index, strict=False))] = draws
        dims[base] = [f"{base}_dim_{k}" for k in range(len(axes))]
        coords |= zip(dims[base], axes, strict=True)
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=variables, coords=coords, dims=dims)
    return arviz.from_dict({"posterior": variables}, coords=coords, dims=dims)
