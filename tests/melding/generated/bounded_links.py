"""Submodels of a positive link or a proportion. `at` and `sd` are on the log or the logit scale."""

import numpy as np
from scipy import special, stats

from tests.melding.generated import real_links as real
from tests.melding.generated.case import Submodel
from tests.melding.generated.exact import tabulated

LOG = np.log, lambda phi: -np.log(phi)
LOGIT = special.logit, lambda phi: -np.log(phi) - np.log1p(-phi)


def gamma_poisson(rng, at, sd):
    """The values of a Poisson rate's model, and the shapes and rates of its prior and its posterior."""
    shape, y = rng.uniform(1, 4), max(1, round(sd**-2))
    rate, exposure = shape / np.exp(at + 0.5 * rng.normal()), y / np.exp(at)
    values = {"shape": shape, "rate": rate, "y": y, "exposure": exposure}
    return values, (shape, rate), (shape + y, rate + exposure)


def poisson_rate(rng, at, sd):
    values, (shape, rate), _ = gamma_poisson(rng, at, sd)
    return Submodel(
        "Poisson rate",
        "phi ~ dgamma(shape, rate); y ~ dpois(phi * exposure)",
        values,
        stats.gamma(shape, scale=1 / rate).logpdf,
        lambda phi: stats.poisson.logpmf(values["y"], phi * values["exposure"]),
    )


def lognormal_parent(rng, at, sd):
    base = real.mean_parent(rng, at, sd)
    model = base.model.replace("phi ~ dnorm", "phi ~ dlnorm").replace("dnorm(phi,", "dnorm(log(phi),")
    return real.mapped(base, "lognormal parent", model, *LOG)


def exp_of_sum(rng, at, sd):
    return real.function_of_sum(real.normal_sum(rng, at, sd), "exp", *LOG)


def gamma_opinion(rng, at, sd):
    shape = 1 + (sd * rng.uniform(1, 3)) ** -2
    rate = shape / np.exp(at)
    log_prior = stats.gamma(shape, scale=1 / rate).logpdf
    return Submodel("gamma opinion", prior=f"dgamma({shape}, {rate})", log_prior=log_prior)


def square(rng, at, sd):
    """φ = θ², so θ has a mode of each sign."""
    y = np.exp(at)
    m, s = np.sqrt(y) * rng.uniform([-0.4, 0.7], [0.4, 2])

    def log_prior(phi):
        root = np.sqrt(phi)
        return np.logaddexp(real.normal(root, m, s), real.normal(-root, m, s)) - np.log(2 * root)

    def theta(phi, mass):
        root = np.sqrt(phi)
        positive = mass * special.expit(2 * root * m / s**2)
        return tabulated(np.r_[-root[::-1], root], np.r_[(mass - positive)[::-1], positive])

    model = "theta@ ~ dnorm(m, pow(s, -2)); phi <- pow(theta@, 2)"
    return real.with_normal_data(y, y * sd, "square", model, {"m": m, "s": s}, log_prior, {"theta@": theta})


def two_rates(rng, at, sd, operator, log_density):
    """φ = l1 / l2 or l1 · l2, of Poisson rates. `log_density` takes φ and both gammas' shapes and rates."""
    second = rng.normal()
    ats = at + second if operator == "/" else at - second, second
    values, priors, posteriors = zip(*(gamma_poisson(rng, x, sd / np.sqrt(2)) for x in ats), strict=True)
    return Submodel(
        "gamma ratio" if operator == "/" else "gamma product",
        f"l1@ ~ dgamma(shape[1], rate[1]); l2@ ~ dgamma(shape[2], rate[2]); phi <- l1@ {operator} l2@;"
        "y[1] ~ dpois(l1@ * exposure[1]); y[2] ~ dpois(l2@ * exposure[2])",
        {name: [each[name] for each in values] for name in values[0]},
        lambda phi: log_density(phi, *priors),
        lambda phi: log_density(phi, *posteriors) - log_density(phi, *priors),
    )


def gamma_ratio(rng, at, sd):
    def log_density(phi, first, second):
        return stats.betaprime.logpdf(phi, first[0], second[0], scale=second[1] / first[1])

    return two_rates(rng, at, sd, "/", log_density)


def gamma_product(rng, at, sd):
    def log_density(phi, first, second):
        (a, b), x = (first[0], second[0]), 2 * np.sqrt(first[1] * second[1] * phi)
        log_bessel = np.log(special.kve(a - b, x)) - x
        return (a + b) * np.log(x / 2) + log_bessel + np.log(2 / phi) - special.gammaln([a, b]).sum()

    return two_rates(rng, at, sd, "*", log_density)


def two_lognormals(rng, at, sd, operator, role):
    base = real.normal_sum(rng, at, sd, slope=-1 if operator == "/" else 1)
    model = (
        f"l1@ ~ dlnorm(m, pow(sa, -2)); l2@ ~ dlnorm(0, pow(sb, -2)); phi <- l1@ {operator} l2@;"
        "a@ <- log(l1@); ya ~ dnorm(a@, pow(na, -2)); yb ~ dnorm(log(l2@), pow(nb, -2))"
    )
    del base.values["slope"]
    return real.mapped(base, role, model, *LOG)


def lognormal_ratio(rng, at, sd):
    return two_lognormals(rng, at, sd, "/", "lognormal ratio")


def lognormal_product(rng, at, sd):
    return two_lognormals(rng, at, sd, "*", "lognormal product")


def beta_binomial(rng, at, sd):
    p = special.expit(at)
    n = int(np.ceil(1 / (sd**2 * p * (1 - p))))
    return *rng.uniform(0.5, 4, 2), round(n * p), n


def binomial(rng, at, sd):
    a, b, y, n = beta_binomial(rng, at, sd)
    model, values = "phi ~ dbeta(a, b); y ~ dbin(phi, n)", {"a": a, "b": b, "y": y, "n": n}
    return Submodel(
        "binomial", model, values, stats.beta(a, b).logpdf, lambda phi: stats.binom.logpmf(y, n, phi)
    )


def beta_draws(rng, at, sd):
    a, b, y, n = beta_binomial(rng, at, sd)
    stated = f"dbeta({a}, {b})" if rng.random() < 0.5 else ""
    return real.imported(rng, stats.beta(a, b), stats.beta(a + y, b + n - y), stated)


def ilogit_of_sum(rng, at, sd):
    return real.function_of_sum(real.normal_sum(rng, at, sd), "ilogit", *LOGIT)


def beta_opinion(rng, at, sd):
    a, b = 1 + (sd * rng.uniform(1, 3)) ** -2 * (1 + np.exp([at, -at]))
    return Submodel("beta opinion", prior=f"dbeta({a}, {b})", log_prior=stats.beta(a, b).logpdf)
