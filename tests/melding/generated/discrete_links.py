"""Submodels of a binary link or a count. `at` is the data's log odds for 1, or the log of the count."""

import numpy as np
from scipy import stats

from tests.melding.generated import real_links as real
from tests.melding.generated.case import Submodel


def switch(rng, at, sd):
    """The link shifts the mean of a latent effect."""
    p, shift = rng.uniform(0.15, 0.85), rng.uniform(1, 4)
    y = shift / 2 + 2 * at / shift
    return Submodel(
        "switch",
        "phi ~ dbern(p); b@ ~ dnorm(shift * phi, 1); y ~ dnorm(b@, 1)",
        {"p": p, "shift": shift, "y": y},
        stats.bernoulli(p).logpmf,
        lambda phi: real.normal(y, shift * phi, np.sqrt(2)),
        {"b@": real.given_link(lambda phi: stats.norm(*real.updated(shift * phi, 1, y, 1)))},
    )


def beta_parent(rng, at, sd):
    a, b = rng.uniform(1, 5, 2)
    model, log_prior = "w@ ~ dbeta(a, b); phi ~ dbern(w@)", stats.bernoulli(a / (a + b)).logpmf
    own = {"w@": real.given_link(lambda phi: stats.beta(a + phi, b + 1 - phi))}
    return real.with_normal_data(0.5 + at, 1.0, "beta parent", model, {"a": a, "b": b}, log_prior, own)


def thinned(rng, at, sd):
    """Each of the count is seen with probability p, so the data bound it from below."""
    mean, p = np.exp(at + 0.2 * rng.normal()), rng.uniform(0.2, 0.7)
    y = round(p * np.exp(at))
    return Submodel(
        "thinned",
        "phi ~ dpois(m); y ~ dbin(p, phi)",
        {"m": mean, "p": p, "y": y},
        stats.poisson(mean).logpmf,
        lambda phi: stats.binom.logpmf(y, phi, p),
    )


def rate_parent(rng, at, sd):
    count, shape = np.exp(at), rng.uniform(2, 8)
    rate = shape / np.exp(at + 0.3 * rng.normal())
    model, values = "rate@ ~ dgamma(a, b); phi ~ dpois(rate@)", {"a": shape, "b": rate}
    log_prior = stats.nbinom(shape, rate / (1 + rate)).logpmf
    own = {"rate@": real.given_link(lambda phi: stats.gamma(shape + phi, scale=1 / (1 + rate)))}
    return real.with_normal_data(count, max(1.0, count * sd), "rate parent", model, values, log_prior, own)
