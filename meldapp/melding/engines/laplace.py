"""Laplace's approximation with t tails, as a proposal for a density that is costly to evaluate.

Many observations make a likelihood slow, and also nearly normal. This takes hundreds of evaluations, where
tempering takes hundreds of thousands.
"""

import numpy as np
from scipy import optimize

from meldapp.melding.mixture import Mixture
from meldapp.melding.model.submodel import Function


def around_mode(log_density: Function, start: np.ndarray) -> Mixture:
    def with_slope(u: np.ndarray, steps: np.ndarray) -> tuple[float, np.ndarray]:
        costs = np.nan_to_num(-log_density(np.vstack([u, u + steps, u - steps])), nan=1e100, posinf=1e100)
        return costs[0], np.subtract(*costs[1:].reshape(2, -1)) / (2 * steps.diagonal())

    best = optimize.minimize(with_slope, start, (1e-6 * np.eye(len(start)),), "BFGS", jac=True, tol=1e-2)
    steps = np.diag(np.sqrt(abs(best.hess_inv.diagonal())).clip(1e-7, 1) / 2)
    slopes = [with_slope(best.x + step, steps)[1] - with_slope(best.x - step, steps)[1] for step in steps]
    roots, axes = np.linalg.eigh((slopes := np.array(slopes) * steps.diagonal() / 2) / 2 + slopes.T / 2)
    return Mixture.around(best.x, steps @ (axes / np.maximum(abs(roots), 1e-12)) @ axes.T @ steps)
