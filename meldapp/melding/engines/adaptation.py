"""What warm-up learns from draws and gradients: the metric, and how parameters follow the link."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

RANK = 48


class Metric(NamedTuple):
    """A step z of NUTS moves the parameters by scale · (z + axes · (stretch · axesᵀ z))."""

    scale: np.ndarray
    axes: np.ndarray
    stretch: np.ndarray

    @classmethod
    def diagonal(cls, scale: np.ndarray) -> "Metric":
        rank = min(len(scale), RANK)
        return cls(scale, np.zeros((len(scale), rank)), np.zeros(rank))

    @classmethod
    def joined(cls, blocks: Sequence["Metric"]) -> "Metric":
        """Block-diagonal, keeping the axes that stretch most."""
        scale, stretch = (np.concatenate([block[k] for block in blocks]) for k in (0, 2))
        kept = np.argsort(-abs(np.log1p(stretch)))[:RANK]
        return cls(scale, linalg.block_diag(*(block.axes for block in blocks))[:, kept], stretch[kept])


def learn_metric(draws: np.ndarray, gradients: np.ndarray, *, low_rank: bool) -> Metric:
    """From arrays of shape (chains, draws, size).

    The geometric mean of the draws' covariance and the inverse of the gradients' is exact for a normal
    posterior after very few draws. It is nutpie's estimate.
    """
    x, g = (
        (a - a.mean(1, keepdims=True)).reshape(-1, a.shape[-1]) for a in (draws, np.nan_to_num(gradients))
    )
    with np.errstate(all="ignore"):
        scale = np.sqrt(x.std(0) / g.std(0))
    metric = Metric.diagonal(np.clip(np.nan_to_num(scale, nan=1.0, posinf=1.0), 1e-10, 1e10))
    if not low_rank or len(scale) == 1:
        return metric
    x, g = x / metric.scale / np.sqrt(len(x)), g * metric.scale / np.sqrt(len(x))
    basis = np.linalg.qr(np.concatenate([x, g]).T)[0] if 2 * len(x) < len(scale) else np.eye(len(scale))
    ridge = 1e-5 * np.eye(basis.shape[1])
    of_draws, of_gradients = (a.T @ a + ridge for a in (x @ basis, g @ basis))
    root, inverse_root = _power(of_gradients, 0.5), _power(of_gradients, -0.5)
    variances, axes = np.linalg.eigh(inverse_root @ _power(root @ of_draws @ root, 0.5) @ inverse_root)
    logs = np.log(np.clip(variances, 1e-10, 1e10))
    kept = np.argsort(-abs(logs))[: len(metric.stretch)]
    metric.axes[:, : len(kept)] = basis @ axes[:, kept]
    metric.stretch[: len(kept)] = np.where(abs(logs[kept]) > np.log(1.5), np.expm1(logs[kept] / 2), 0)
    return metric


def learn_drift(draws: np.ndarray, links: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """The regression of the parameters on the unbounded link, with doubtful slopes left at 0.

    The gradient has mean 0 at every link, and in a normal posterior it explains all the rest of the scatter.
    So as a control variate it gives the slopes from very few moves of the link.
    """
    x, u, g = (a.reshape(-1, a.shape[-1]) for a in (draws, links, np.nan_to_num(gradients)))
    regressors = np.hstack([u, g]) if 3 * g.shape[1] < len(g) else u
    x, regressors = x - x.mean(0), regressors - regressors.mean(0)
    sd = regressors.std(0) + 1e-100
    inverse = np.linalg.pinv((z := regressors / sd).T @ z, rcond=1e-12, hermitian=True)
    slopes = inverse @ z.T @ x
    noise = 2 * np.outer(inverse.diagonal(), (x - z @ slopes).var(0))  # allows for autocorrelation
    return (slopes * (slopes**2 > noise) / sd[:, None])[: u.shape[1]]


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    roots, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(roots, 1e-20) ** exponent) @ axes.T
