"""Submodels with nothing but the link. They need no compilation, so every pool gets a run of its own."""

from itertools import permutations

import numpy as np
import pytest
from scipy import stats

from meldapp.melding.model.pooling import Pool
from tests.melding.studies import (
    GRID,
    assert_matches,
    every_rule,
    link_only,
    log_pooled,
    meld_known,
    melding_of,
    model,
    moments,
    opinion,
    pool,
    spelt,
    truth,
)

TWO = [link_only(0, 1, y=1.0), link_only(2, 2, y=0.2, noise=1.5)]
THREE = [*TWO, opinion(-1, 1.5)]


@pytest.mark.parametrize("each", [*every_rule(2), *every_rule(3)], ids=spelt)
def test_direct_runs(each):
    knowns = THREE[: len(each.weights)]
    assert_matches(meld_known(*knowns).run(each, compare=False).posterior, truth(knowns, each))


@pytest.mark.parametrize("knowns", [TWO, THREE, [opinion(0, 1), opinion(2, 0.5)]])
def test_one_run_gives_every_pool(knowns):
    run = meld_known(*knowns).run(Pool.of("log", None, len(knowns)), compare=False)
    for each in every_rule(len(knowns)):
        assert_matches(run.under(each), truth(knowns, each))


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_order_does_not_matter(order):
    weights = (0.6, 0.1, 0.3)
    run = meld_known(*(THREE[m] for m in order)).run(
        pool("linear", *(weights[m] for m in order)), compare=False
    )
    assert_matches(run.posterior, truth(THREE, pool("linear", *weights)))


@pytest.mark.parametrize("first", range(3))
def test_any_submodel_can_go_first(first):
    each = pool("log", 0.6, 0.1, 0.3)
    run = meld_known(*THREE).run(each, order=[first], compare=False)
    assert run.posterior.sample.stages[0].submodel == "ABC"[first]
    assert_matches(run.posterior, truth(THREE, each))


def test_log_pooling_is_externally_bayesian_and_linear_pooling_is_not():
    priors, likelihood = [opinion(0, 1), opinion(3, 2)], link_only(0, 1, y=2.5, noise=0.7)
    updated = [opinion(*moments(p.log_marginal + likelihood.log_likelihood)) for p in priors]
    for rule in ("log", "linear"):
        pooled_last = meld_known(*updated).run(pool(rule, 0.7, 0.3), compare=False).posterior
        pooled_first = meld_known(*priors, likelihood).run(pool(rule, 0.7, 0.3, 0), compare=False).posterior
        last, first = (p.summary(["phi"]).iloc[0] for p in (pooled_last, pooled_first))
        assert (abs(last["mean"] - first["mean"]) < 4 * np.hypot(last.mcse, first.mcse)) == (rule == "log")


def binomial(a, b, y, n):
    return model(f"phi ~ dbeta({a}, {b})\ny ~ dbin(phi, n)", y=y, n=n)


@pytest.mark.parametrize("each", every_rule(2), ids=spelt)
def test_a_proportion_is_pooled_on_its_own_scale(each):
    x = np.linspace(0, 1, 20_001)[1:-1]
    logs = log_pooled(each, [stats.beta.logpdf(x, 0.5, 0.5), stats.beta.logpdf(x, 6, 4)])
    run = melding_of(binomial(0.5, 0.5, 1, 8), binomial(6, 4, 0, 3)).run(each, compare=False)
    assert_matches(run.posterior, {"phi": moments(logs + stats.binom.logpmf(1, 11, x), x)})


@pytest.mark.parametrize("each", [pool("log", 0.5, 0.5), pool("linear", 0.5, 0.5)], ids=spelt)
def test_an_opinion_bounds_a_log_pool_but_not_a_linear_one(each):
    known = link_only(0, 1, y=0.3)
    logs = log_pooled(each, [known.log_marginal, stats.uniform.logpdf(GRID, 0.5025, 1)])
    run = melding_of(known.entry, "dunif(0.5025, 1.5025)").run(each, compare=False)
    assert_matches(run.posterior, {"phi": moments(logs + known.log_likelihood)})


@pytest.mark.parametrize(
    "each", [pool("log", 0.5, 0.5), pool("linear", 0.3, 0.7), pool("poe", 1, 1)], ids=spelt
)
@pytest.mark.parametrize("means", [(1.5, 4), (300, 340)])
def test_count_link(each, means):
    x = np.arange(1_000.0)
    logs = log_pooled(each, [stats.poisson.logpmf(x, mean) for mean in means])
    logs = logs + stats.poisson.logpmf(y := round(means[0]), x + 0.5)
    counted = model(f"phi ~ dpois({means[0]})\ny ~ dpois(phi + 0.5)", y=y)
    run = melding_of(counted, f"dpois({means[1]})").run(each)
    values = run.posterior.sample.values("phi")
    assert (values == np.rint(values)).all()
    assert_matches(run.posterior, {"phi": moments(logs, x)})


def test_binary_link():
    run = melding_of(model("phi ~ dbern(0.2)\ny ~ dnorm(phi, 1)", y=1.2), "dbern(0.6)").run(
        pool("linear", 1, 1)
    )
    x = np.arange(2.0)
    for each in every_rule(2):
        logs = log_pooled(each, [stats.bernoulli.logpmf(x, p) for p in (0.2, 0.6)])
        assert_matches(run.under(each), {"phi": moments(logs + stats.norm.logpdf(1.2, x), x)})


def test_vague_normal_prior():
    knowns = [link_only(0, 1_000, y=5.0, noise=0.1), opinion(4, 1)]
    run = meld_known(*knowns).run(pool("log", 0.5, 0.5))
    for each in every_rule(2):
        assert_matches(run.under(each), truth(knowns, each))
    assert not run.priors.conflicts()


def test_vague_gamma_prior():
    x = np.linspace(0, 40, 40_001)[1:]
    marginals = [stats.gamma.logpdf(x, 0.001, scale=1_000), stats.gamma.logpdf(x, 4)]
    vague = model("phi ~ dgamma(0.001, 0.001)\ny ~ dpois(3 * phi)", y=14)
    run = melding_of(vague, "dgamma(4, 1)").run(pool("log", 0.5, 0.5))
    for each in every_rule(2):
        logs = log_pooled(each, marginals) + stats.poisson.logpmf(14, 3 * x)
        assert_matches(run.under(each), {"phi": moments(logs, x)})
    assert_matches(run.alone[0], {"phi": (14.001 / 3.001, 14.001**0.5 / 3.001)})
