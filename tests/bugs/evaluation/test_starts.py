import jax
import numpy as np
import pytest

from meldapp.bugs.compiler.terms import Gather
from meldapp.bugs.evaluation.density import Density
from meldapp.bugs.evaluation.starts import StartFinder
from meldapp.errors import MeldError
from tests.bugs.agreement import quick_jit
from tests.bugs.models import COUNTS, Y, build

MANY = np.random.default_rng(0).poisson(40, 60)
HARD = {
    "vague hierarchy": (
        """m ~ dnorm(0, 1.0E-6)  tau ~ dgamma(0.001, 0.001)  within ~ dgamma(0.001, 0.001)
        for (i in 1:6) { x[i] ~ dnorm(m, tau)  y[i] ~ dnorm(x[i], within)  k[i] ~ dpois(exp(x[i])) }""",
        {"y": Y, "k": COUNTS},
    ),
    "vague shapes": (
        """a ~ dgamma(0.001, 0.001)  b ~ dgamma(0.001, 0.001)
        for (i in 1:6) { p[i] ~ dbeta(a, b)  k[i] ~ dbin(p[i], 5) }""",
        {"k": COUNTS},
    ),
    "trials above successes": (
        """rate ~ dgamma(0.001, 0.001)  p ~ dunif(0, 1)
        for (i in 1:60) { n[i] ~ dpois(rate)  k[i] ~ dbin(p, n[i]) }""",
        {"k": MANY},
    ),
    "trials above successes, against the prior": (
        "for (i in 1:60) { n[i] ~ dpois(2)  k[i] ~ dbin(0.5, n[i]) }",
        {"k": MANY},
    ),
    "a large population": ("u ~ dunif(0, 1e5)  k ~ dbin(0.5, round(u))", {"k": 99_000}),
    "upper bounds above the data": (
        "for (i in 1:60) { top[i] ~ dexp(1)  y[i] ~ dunif(0, top[i]) }",
        {"y": MANY},
    ),
    "occupancy": (
        "psi ~ dunif(0, 1)  for (i in 1:60) { z[i] ~ dbern(psi / 9)  y[i] ~ dbin(0.5 * z[i], 3) }",
        {"y": MANY % 3},
    ),
    "survival states": (
        """s ~ dunif(0, 1)
        for (i in 1:60) { z[i, 1] <- 1
          for (t in 2:9) { z[i, t] ~ dbern(s * z[i, t - 1])  y[i, t] ~ dbern(0.5 * z[i, t]) } }""",
        {"y": np.arange(9) == MANY[:, None] % 9},
    ),
    "observed classes": (
        """for (i in 1:60) { z[i] ~ dcat(w[])  y[i] ~ dcat(seen[z[i], ]) }""",
        {"w": [5, 1, 1, 1], "seen": np.eye(4), "y": 1 + MANY % 4},
    ),
    "probabilities from a linear scale": (
        "for (i in 1:60) { p[i] ~ dnorm(0, 0.01)  k[i] ~ dbin(p[i], 99) }",
        {"k": MANY},
    ),
    "ordered probit": (
        """for (j in 1:2) { raw[j] ~ dnorm(0, 0.1) }  cuts[1:2] <- sort(raw[])
        for (i in 1:60) { t[i] ~ dnorm(0, 1)  k[i] ~ dinterval(t[i], cuts[]) }""",
        {"k": MANY % 3},
    ),
    "an unscaled covariate": (
        "b ~ dnorm(0, 1.0E-6)  for (i in 1:6) { k[i] ~ dpois(exp(b * 1e6 * i)) }",
        {"k": COUNTS},
    ),
    "a censored count": ("rate ~ dexp(1)  k ~ dpois(rate) C(5000, 5001)", {}),
}


def start(density, initial=None, seed=0):
    return StartFinder(density, initial or {}).find(np.random.default_rng(seed), np.zeros(0))


@pytest.mark.parametrize("name", HARD)
def test_finds_a_start_unaided(name):
    density = Density(build(HARD[name][0], **HARD[name][1]))
    assert np.isfinite(density(np.array([start(density, seed=seed) for seed in range(3)]))[0]).all()


def test_vague_priors_start_at_moderate_and_different_values():
    model = build(HARD["vague hierarchy"][0], y=Y, k=COUNTS)
    density = Density(model, np.concatenate([model.find("tau"), model.find("within")]))
    precisions = np.array([density(start(density, seed=seed))[1] for seed in range(4)])
    assert (abs(np.log10(precisions)) < 3).all()
    assert len(np.unique(precisions)) == precisions.size


def test_data_far_from_the_origin_do_not_draw_a_start_to_a_vanishing_precision():
    model = build(HARD["vague hierarchy"][0], y=5000 + np.array(Y), k=np.full(6, np.nan))
    density = Density(model, np.concatenate([model.find("tau"), model.find("within")]))
    starts = np.array([start(density, seed=seed) for seed in range(8)])
    assert density(starts)[1].min() > 1e-12
    assert np.isfinite(quick_jit(jax.vmap(jax.grad(lambda v: density(v)[0])))(starts)).all()


def test_initial_values_are_kept():
    model = build("s ~ dunif(0, 9)  x ~ dnorm(1, s)  n ~ dpois(s)  y ~ dnorm(x + n, 1)", y=0)
    elements = np.concatenate([model.find("x"), model.find("n")])
    density = Density(model, elements)
    np.testing.assert_allclose(
        density(start(density, dict(zip(elements, [-7, 12], strict=True))))[1], [-7, 12]
    )


@pytest.mark.parametrize("data", [{}, {"y": 1}], ids=["no data", "only data"])
def test_nothing_to_start(data):
    assert start(Density(build("y ~ dnorm(0, 1)", **data))).shape == (0,)


def test_impossible_data_are_named():
    model = build("p ~ dunif(0, 1)\n for (i in 1:3) { k[i] ~ dbin(p, 5) }", k=[1, 6, 2])
    with pytest.raises(
        MeldError, match=r"m.bug line 2: k\[2\] is 6 in the data, which dbin .* Check its value"
    ):
        start(Density(model))


@pytest.mark.parametrize("seed", range(5))
def test_parameters_start_where_the_initial_values_are_plausible(seed):
    text = """m ~ dnorm(0, 0.01)  tau ~ dgamma(0.001, 0.001)
    for (i in 1:60) { x[i] ~ dgamma(2000, 2000 / exp(m))  y[i] ~ dnorm(x[i], tau) }"""
    density = Density(model := build(text, y=1_000 + 30.0 * MANY))
    walk = [e for e in density.latent.tolist() if model.elements.name(e).startswith("x")]
    start = StartFinder(density, dict.fromkeys(walk, 2_000.0)).find(np.random.default_rng(seed), np.zeros(0))
    values = density.program.read(start, Gather(density.latent))
    found = dict(zip(map(model.elements.name, density.latent), values, strict=True))
    assert found["x[1]"] == pytest.approx(2_000)
    assert 1_500 < np.exp(found["m"]) < 2_700
    assert found["tau"] ** -0.5 > 30
