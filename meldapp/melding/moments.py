"""Small summaries of draws and weights."""

from typing import Any

import numpy as np
from scipy import special, stats


def picked(array: Any, columns: Any) -> Any:
    """`array[..., columns]`, with no scatter in its gradient to break a compiled loop apart."""
    if isinstance(array, np.ndarray):
        return array[..., columns]
    xp = array.__array_namespace__()
    return xp.where(columns[:, None] == np.arange(array.shape[-1]), array[..., None, :], 0).sum(-1)


def normalised(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1 on the last axis, or are all 0. NaN counts as log 0."""
    log_weights = np.where(log_weights < np.inf, log_weights, -np.inf)
    weights = np.exp(log_weights - np.maximum(log_weights.max(-1, keepdims=True), -1e300))
    return weights / np.maximum(weights.sum(-1, keepdims=True), 1e-300)


def kish(weights: np.ndarray) -> float:
    """The number of equally weighted draws that normalised weights are worth."""
    return float(weights.sum() / max(weights @ weights, 1e-300))


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling, which keeps the rows in order."""
    total = weights.cumsum()
    return np.searchsorted(total, (rng.random() + np.arange(count)) / count * total[-1])


def weighted_moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, weights = values[weights > 0], weights[weights > 0]
    mean = weights @ values
    return mean, ((values - mean).T * weights) @ (values - mean)


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Ranks on the normal scale, which no monotone change of a column affects."""
    return special.ndtri(stats.rankdata(np.nan_to_num(draws, nan=0.0), axis=0) / (len(draws) + 1))


def robust_moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a covariance from quartiles and ranks, for priors whose moments overflow."""
    values = np.clip(values, -1e100, 1e100)
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    sd = np.maximum(np.where(high > low, (high - low) / 1.349, values.std(0)), 1e-12)
    scores = normal_scores(values[:: 1 + len(values) // 5_000])
    correlation = scores.T @ scores / len(scores) + 1e-6 * np.eye(len(sd))
    unit = sd / np.sqrt(correlation.diagonal())
    return middle, correlation * np.outer(unit, unit)
