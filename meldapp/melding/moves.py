"""The arrays that pass between a chain's driver, in NumPy, and its compiled inner loop."""

from typing import NamedTuple

import numpy as np

from meldapp.melding.centring import Centring
from meldapp.melding.tuning import Metric

CHUNK = 100  # iterations for each call of the inner loop, at most


class Position(NamedTuple):
    vector: np.ndarray
    row: np.ndarray  # of the earlier stage's draw that gives the link
    unbounded: np.ndarray
    log_ratio: np.ndarray


class Candidates(NamedTuple):
    """Draws of an earlier stage. `log_ratio` is all of the Metropolis ratio but the new submodel's density."""

    link: np.ndarray
    row: np.ndarray
    unbounded: np.ndarray
    log_ratio: np.ndarray


class Tuning(NamedTuple):
    metric: Metric
    centring: Centring
    drift: np.ndarray
    acceptance: np.ndarray
    adapting: np.ndarray


class Trace(NamedTuple):
    vector: np.ndarray
    row: np.ndarray
    free: np.ndarray  # the coordinates that NUTS moves; kept with their gradient during warm-up only
    gradient: np.ndarray
    divergent: np.ndarray
    steps: np.ndarray
