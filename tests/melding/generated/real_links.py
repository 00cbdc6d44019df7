"""Submodels of a real link. The data of each put the link near `at`, give or take `sd`."""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from tests.melding.generated.case import Submodel
from tests.melding.generated.exact import mixture, tabulated

normal = stats.norm.logpdf
OBSERVE = "y ~ dnorm(phi, pow(sd, -2))"


def random_prior(rng, at, sd):
    """A mean and an sd, from nearly as sharp as the data to vague."""
    spread = sd * np.exp(rng.uniform(np.log(1.5), np.log(15)))
    return at + 0.7 * spread * rng.normal(), spread


def given_link(conditional):
    """An own parameter whose posterior given φ is the SciPy distribution `conditional(φ)`."""
    return lambda phi, mass: mixture(conditional(phi), mass)


def indicator(log_odds):
    """An own parameter that is 1 with the posterior `log_odds(φ)`."""

    def exact(phi, mass):
        chance = mass @ special.expit(log_odds(phi))
        return tabulated(np.arange(2.0), np.array([1 - chance, chance]), discrete=True)

    return exact


def updated(mean, sd, y, noise):
    """The mean and sd of a normal quantity after one normal observation."""
    gain = sd**2 / (sd**2 + noise**2)
    return mean + gain * (y - mean), noise * np.sqrt(gain)


def with_normal_prior(rng, at, sd, role, model, values, log_likelihood, own=None):
    m, s = random_prior(rng, at, sd)
    model, values = f"phi ~ dnorm(m, pow(s, -2)); {model}", {"m": m, "s": s, **values}
    return Submodel(role, model, values, lambda phi: normal(phi, m, s), log_likelihood, own or {})


def with_normal_data(at, sd, role, model, values, log_prior, own=None):
    model, values = f"{model}; {OBSERVE}", {**values, "y": at, "sd": sd}
    return Submodel(role, model, values, log_prior, lambda phi: normal(at, phi, sd), own or {})


def founder(rng, at, sd):
    return with_normal_prior(
        rng, at, sd, "founder", OBSERVE, {"y": at, "sd": sd}, lambda phi: normal(at, phi, sd)
    )


def latent(rng, at, sd):
    """A founder that the data see through a parameter of the submodel's own."""
    between, within = sd * np.sqrt(rng.dirichlet([3, 3]))
    model = "b@ ~ dnorm(phi, pow(between, -2)); y ~ dnorm(b@, pow(within, -2))"
    values = {"y": at, "between": between, "within": within}
    own = {"b@": given_link(lambda phi: stats.norm(*updated(phi, between, at, within)))}
    return with_normal_prior(rng, at, sd, "latent", model, values, lambda phi: normal(at, phi, sd), own)


def mean_parent(rng, at, sd):
    m, s = random_prior(rng, at, sd)
    above, below = s * np.sqrt(rng.dirichlet([2, 2]))
    model = "mu@ ~ dnorm(m, pow(above, -2)); phi ~ dnorm(mu@, pow(below, -2))"
    values = {"m": m, "above": above, "below": below}
    own = {"mu@": given_link(lambda phi: stats.norm(*updated(m, above, phi, below)))}
    return with_normal_data(at, sd, "mean parent", model, values, lambda phi: normal(phi, m, s), own)


def precision_parent(rng, at, sd):
    m, s = random_prior(rng, at, sd)
    shape = rng.uniform(1.5, 4)
    rate = shape * s**2
    model = "tau@ ~ dgamma(shape, rate); phi ~ dnorm(m, tau@)"
    values = {"m": m, "shape": shape, "rate": rate}
    own = {"tau@": given_link(lambda phi: stats.gamma(shape + 0.5, scale=1 / (rate + (phi - m) ** 2 / 2)))}
    return with_normal_data(at, sd, "precision parent", model, values, stats.t(2 * shape, m, s).logpdf, own)


def normal_sum(rng, at, sd, slope=None):
    """φ = a + slope · b, with normal priors and an observation of each term."""
    slope = slope or rng.choice([-1, 1]) * rng.uniform(0.5, 2)
    m, s = random_prior(rng, at, sd)
    sa, sb = s * np.sqrt(rng.dirichlet([3, 3])) / [1, abs(slope)]
    na, nb = sd * np.sqrt(rng.dirichlet([3, 3])) / [1, abs(slope)]
    yb = sb * rng.normal()
    ya = at - slope * yb
    (a, a_sd), (b, b_sd) = updated(m, sa, ya, na), updated(0, sb, yb, nb)
    return Submodel(
        "sum",
        "a@ ~ dnorm(m, pow(sa, -2)); b@ ~ dnorm(0, pow(sb, -2)); phi <- a@ + slope * b@;"
        "ya ~ dnorm(a@, pow(na, -2)); yb ~ dnorm(b@, pow(nb, -2))",
        {"m": m, "sa": sa, "sb": sb, "slope": slope, "ya": ya, "yb": yb, "na": na, "nb": nb},
        lambda phi: normal(phi, m, s),
        lambda phi: normal(phi, a + slope * b, np.hypot(a_sd, slope * b_sd)) - normal(phi, m, s),
        {"a@": given_link(lambda phi: stats.norm(*updated(a, a_sd, phi - slope * b, abs(slope) * b_sd)))},
    )


def mapped(base, role, model, inverse, log_slope):
    """`base` with its link passed through a rising function. `log_slope` is that of the inverse."""
    return replace(
        base,
        role=role,
        model=model,
        log_prior=lambda phi: base.log_prior(inverse(phi)) + log_slope(phi),
        log_likelihood=lambda phi: base.log_likelihood(inverse(phi)),
        own={name: lambda phi, mass, f=f: f(inverse(phi), mass) for name, f in base.own.items()},
    )


def function_of_sum(base, function, inverse, log_slope):
    model = base.model.replace("a@ + slope * b@", f"{function}(a@ + slope * b@)")
    return mapped(base, f"{function} of sum", model, inverse, log_slope)


def sinh_of_sum(rng, at, sd):
    base = normal_sum(rng, np.arcsinh(at), sd / np.hypot(1, at))
    return function_of_sum(base, "sinh", np.arcsinh, lambda phi: -np.log(np.hypot(1, phi)))


def opinion(rng, at, sd):
    s = sd * rng.uniform(1, 3)
    return Submodel("opinion", prior=f"dnorm({at}, {s**-2})", log_prior=lambda phi: normal(phi, at, s))


def t_opinion(rng, at, sd):
    df = rng.integers(3, 8)
    return Submodel("t opinion", prior=f"dt({at}, {sd**-2}, {df})", log_prior=stats.t(df, at, sd).logpdf)


def imported(rng, prior, posterior, stated=""):
    """A fit from another tool, with its prior stated, or else known only as draws."""
    draws = {"posterior_draws": posterior.rvs((4, 2500), random_state=rng)}
    if not stated:
        draws["prior_draws"] = prior.rvs((4, 2500), random_state=rng)
    return Submodel(
        "draws" if stated else "draws with prior draws",
        log_prior=prior.logpdf,
        log_likelihood=lambda phi: posterior.logpdf(phi) - prior.logpdf(phi),
        prior=stated,
        draws=draws,
    )


def normal_draws(rng, at, sd):
    m, s = random_prior(rng, at, sd)
    stated = f"dnorm({m}, {s**-2})" if rng.random() < 0.5 else ""
    return imported(rng, stats.norm(m, s), stats.norm(*updated(m, s, at, sd)), stated)


def t_prior(rng, at, sd):
    (m, s), df = random_prior(rng, at, sd), rng.integers(3, 6)
    model, values = "phi ~ dt(m, pow(s, -2), df)", {"m": m, "s": s, "df": df}
    return with_normal_data(at, sd, "t prior", model, values, stats.t(df, m, s).logpdf)


def t_data(rng, at, sd):
    df = rng.integers(3, 6)
    model, values = "y ~ dt(phi, pow(sd, -2), df)", {"y": at, "sd": sd, "df": df}
    return with_normal_prior(rng, at, sd, "t data", model, values, stats.t(df, at, sd).logpdf)


def unknown_variance(rng, at, sd):
    n, shape = rng.integers(3, 9), rng.uniform(1, 3)
    noise = rng.normal(0, sd * np.sqrt(n), n)
    y, rate = at + noise - noise.mean(), shape * n * sd**2

    def new_rate(phi):
        return rate + n * (y.var() + (phi - at) ** 2) / 2

    model = "tau@ ~ dgamma(shape, rate); for (i in 1:n) { y[i] ~ dnorm(phi, tau@) }"
    values = {"y": y, "n": n, "shape": shape, "rate": rate}
    own = {"tau@": given_link(lambda phi: stats.gamma(shape + n / 2, scale=1 / new_rate(phi)))}
    return with_normal_prior(
        rng,
        at,
        sd,
        "unknown variance",
        model,
        values,
        lambda phi: -(shape + n / 2) * np.log(new_rate(phi)),
        own,
    )


def squared_mean(rng, at, sd):
    """The data see the square of the link's distance from `at`, so there is a mode to each side."""
    distance = sd * rng.uniform(0.7, 2)
    y, noise = distance**2, distance**2 * rng.uniform(0.1, 0.4)
    model, values = "y ~ dnorm(pow(phi - at, 2), pow(noise, -2))", {"y": y, "at": at, "noise": noise}
    return with_normal_prior(
        rng, at, sd, "squared mean", model, values, lambda phi: normal(y, (phi - at) ** 2, noise)
    )


def maybe_biased(rng, at, sd):
    """An indicator switches on a bias with a vague prior, which lets the data be discounted."""
    p, slab = rng.uniform(0.1, 0.6), sd * rng.uniform(10, 50)
    model = "z@ ~ dbern(p); bias@ ~ dnorm(0, pow(slab, -2)); y ~ dnorm(phi + z@ * bias@, pow(sd, -2))"
    values = {"y": at, "sd": sd, "p": p, "slab": slab}

    def branches(phi):
        return np.log(p) + normal(at, phi, np.hypot(sd, slab)), np.log1p(-p) + normal(at, phi, sd)

    own = {"z@": indicator(lambda phi: np.subtract(*branches(phi)))}
    return with_normal_prior(
        rng, at, sd, "maybe biased", model, values, lambda phi: np.logaddexp(*branches(phi)), own
    )


def spike_and_slab(rng, at, sd):
    p, m = rng.uniform(0.2, 0.8), at + sd * rng.choice([-1, 1]) * rng.uniform(1, 3)
    spike, slab = sd * rng.uniform(0.1, 0.3), sd * rng.uniform(10, 50)
    model = "z@ ~ dbern(p); phi ~ dnorm(m, pow(s[z@ + 1], -2))"
    values = {"p": p, "m": m, "s": [spike, slab]}

    def branches(phi):
        return np.log(p) + normal(phi, m, slab), np.log1p(-p) + normal(phi, m, spike)

    own = {"z@": indicator(lambda phi: np.subtract(*branches(phi)))}
    return with_normal_data(
        at, sd, "spike and slab", model, values, lambda phi: np.logaddexp(*branches(phi)), own
    )


def sharp_prior(rng, at, sd):
    """The prior outweighs the data, so a linear pool keeps a mode for each such submodel."""
    model, values = "phi ~ dnorm(m, pow(s, -2))", {"m": at, "s": sd}
    noise = sd * rng.uniform(5, 12)
    return with_normal_data(at, noise, "sharp prior", model, values, lambda phi: normal(phi, at, sd))
