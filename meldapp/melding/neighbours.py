"""Draws of a submodel's parameters given the link, taken from draws that have nearly the same link."""

import numpy as np
from scipy.spatial import KDTree

from meldapp.melding.moments import weighted_moments

NEIGHBOURS = 8


def nearest_rows(
    here: np.ndarray, weights: np.ndarray, there: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of `here`, one of the nearest rows of `there` at random, and its distance in sd."""
    covariance = weighted_moments(here, weights)[1]
    whitening = np.linalg.inv(np.linalg.cholesky(covariance + 1e-12 * np.eye(len(covariance)))).T
    here, there = (np.nan_to_num(u @ whitening, posinf=1e100, neginf=-1e100) for u in (here, there))
    # Noise breaks ties, which are the rule for counts and for repeated draws.
    here, there = (u + 1e-6 * rng.standard_normal(u.shape) for u in (here, there))
    gaps, nearest = KDTree(there).query(here, k=[*range(1, min(NEIGHBOURS, len(there)) + 1)])
    chosen = np.arange(len(here)), rng.integers(gaps.shape[1], size=len(here))
    return nearest[chosen].clip(max=len(there) - 1), np.minimum(gaps[chosen], 10)
