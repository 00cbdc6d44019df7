"""Conjugate studies of a vector link.

In an exponential family, a log pool adds the priors' natural parameters by weight, and a linear pool gives a
mixture with one component for each prior, reweighted by that prior's evidence.
"""

import numpy as np
from scipy import special, stats

from tests.melding.generated.case import Case, Pool, Submodel, describe
from tests.melding.generated.exact import mixture, normalised


def conjugate(pool, priors, data, log_partition):
    """The natural parameters of the melded posterior's components, and their masses."""
    if pool.rule != "linear":
        return [np.tensordot(pool.weights, priors, 1) + data], np.ones(1)
    evidence = [log_partition(prior + data) - log_partition(prior) for prior in priors]
    return [prior + data for prior in priors], normalised(np.log(pool.weights) + evidence)


def natural(mean, covariance):
    """A normal's natural parameters as one array: the precision, then precision · mean as the last column."""
    precision = np.linalg.inv(covariance)
    return np.column_stack([precision, precision @ mean])


def normal_log_partition(parameters):
    precision, shift = parameters[:, :-1], parameters[:, -1]
    return (shift @ np.linalg.solve(precision, shift) - np.linalg.slogdet(precision)[1]) / 2


def linear_map(rng):
    """φ = A θ of independent normals, with A of full rank, against independent normal priors."""
    size = rng.integers(2, 9)
    left, right = stats.ortho_group.rvs(size, size=2, random_state=rng)
    matrix = left * rng.uniform(0.5, 2, size) @ right
    theta, m = rng.normal(size=(2, size))
    s, t, y_sd, x_sd = rng.uniform([1, 1.5, 0.4, 0.4], [3, 4, 1, 1.5])
    y, x = rng.normal(theta, y_sd), rng.normal(matrix @ theta, x_sd)
    model = (
        "for (j in 1:J) {; theta[j] ~ dnorm(0, pow(s, -2)); y[j] ~ dnorm(theta[j], pow(sd, -2));"
        "phi[j] <- inprod(A[j, ], theta[]); }"
    )
    mapped = Submodel("linear map", model, {"J": size, "A": matrix, "s": s, "y": y, "sd": y_sd})
    submodels, pool = [mapped, independent(m, t, x, x_sd)], Pool.random(rng, 2)

    gram, identity = matrix @ matrix.T, np.eye(size)
    priors = [natural(np.zeros(size), s**2 * gram), natural(m, t**2 * identity)]
    data = natural(matrix @ y, y_sd**2 * gram) + natural(x, x_sd**2 * identity)
    components, mass = conjugate(pool, priors, data, normal_log_partition)
    means = np.array([np.linalg.solve(c[:, :-1], c[:, -1]) for c in components])
    sds = np.sqrt([np.linalg.inv(c[:, :-1]).diagonal() for c in components])
    exact = {f"phi[{j + 1}]": mixture(stats.norm(means[:, j], sds[:, j]), mass) for j in range(size)}
    return Case(describe(submodels, pool, f"{size} components"), submodels, pool, exact)


def independent(m, s, y, sd):
    model = "for (j in 1:J) {; phi[j] ~ dnorm(m[j], pow(s, -2)); y[j] ~ dnorm(phi[j], pow(sd, -2)); }"
    return Submodel("independent", model, {"J": len(y), "m": m, "s": s, "y": y, "sd": sd})


def dirichlet_log_partition(exponents):
    return special.gammaln(exponents + 1).sum() - special.gammaln((exponents + 1).sum())


def simplex(rng, *, whole):
    """Shares with Dirichlet priors. Leaving the last out of the link does not change the answer."""
    size, count = rng.integers(3, 6), rng.integers(2, 4)
    alphas = rng.uniform(1, 6, (count, size))
    counts = rng.multinomial(rng.integers(8, 40, count), rng.dirichlet(np.full(size, 3)))
    model = "phi[1:K] ~ ddirch(alpha[]); y[1:K] ~ dmulti(phi[], n)"
    submodels = [
        Submodel("Dirichlet", model, {"K": size, "alpha": alpha, "y": y, "n": y.sum()})
        for alpha, y in zip(alphas, counts, strict=True)
    ]
    pool = Pool.random(rng, count)
    components, mass = conjugate(pool, alphas - 1, counts.sum(axis=0), dirichlet_log_partition)
    a = np.array(components) + 1
    listed = size if whole else size - 1
    exact = {
        f"phi[{j + 1}]": mixture(stats.beta(a[:, j], a.sum(axis=1) - a[:, j]), mass) for j in range(listed)
    }
    description = describe(submodels, pool, f"{listed} of {size} shares")
    return Case(description, submodels, pool, exact, ("phi",) if whole else tuple(exact))
