"""The arrays that pass between a chain's driver, in NumPy, and its compiled inner loop."""

from typing import Any, NamedTuple

import numpy as np

from meldapp.melding.engines.adaptation import Metric
from meldapp.melding.engines.centring import Centring

Array = Any  # NumPy or JAX

CHAINS = 4
CHUNK = 100  # iterations for each call of the inner loop, at most
JUMPS = 4  # candidates for the link in each iteration of a later stage


class Position(NamedTuple):
    vector: Array
    row: Array  # of the earlier stage's draw that gives the link
    unbounded: Array
    log_ratio: Array


class Candidates(NamedTuple):
    """Draws of an earlier stage. `log_ratio` is the Metropolis ratio without the new submodel's density."""

    link: Array
    row: Array
    unbounded: Array
    log_ratio: Array


class Tuning(NamedTuple):
    metric: Metric
    centring: Centring
    drift: Array
    factor: tuple[Any, ...]  # the terms of a `LinkFactor`
    acceptance: Array
    typical: Array  # of each of the target's `effect_scales`; infinite until warm-up has seen them
    adapting: Array = np.False_
    forced: Array = np.False_  # every candidate is accepted, as the cut needs


class Trace(NamedTuple):
    vector: Array
    row: Array
    free: Array  # the coordinates that NUTS moves; kept with their gradient during warm-up only
    gradient: Array
    divergent: Array
    steps: Array
    height: Array  # the log density
    energy: Array
    saturated: Array  # the tree reached its greatest depth
