"""The compiled loop: its random numbers, its coordinates, and what keeps it quick to build."""

import jax
import numpy as np
import pytest
from scipy import stats

from meldapp.melding.context import Context
from meldapp.melding.engines import nuts, splitmix, xla
from meldapp.melding.engines.centring import Centring
from meldapp.melding.engines.chains import Chains
from meldapp.melding.engines.proposals import Proposal
from meldapp.melding.model.links import Links
from meldapp.melding.model.pooling import Pool
from tests.melding.studies import melding_of, model


def test_the_generator_is_splitmix64():
    """The reference implementation's first outputs from the seed 1234567."""
    with xla.float64():
        found = splitmix.outputs(np.array([1234567, 0], np.uint32), np.arange(3))
    assert found.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_keys_that_are_split_or_folded_give_independent_normals():
    def draws(number):
        key = jax.random.fold_in(jax.random.key(0, impl=splitmix.SPLITMIX), number)
        return jax.vmap(lambda own: jax.random.normal(own, (3,)))(jax.random.split(key, 3)).ravel()

    with xla.float64():
        z = np.asarray(jax.jit(jax.vmap(draws))(np.arange(20_001)))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    correlations = np.corrcoef(np.hstack([z[1:], z[:-1]]).T) - np.eye(18)
    assert abs(correlations).max() < 4.5 / np.sqrt(20_000)


def test_a_transition_starts_from_the_true_density_and_traces_it_once():
    traces = []

    def log_density(z):
        traces.append(z)
        return -((z - 3) ** 2).sum() / 2

    with xla.float64():
        state, info = nuts._from_origin(jax.random.key(0), log_density, 2, 1e-3, 3)
    assert len(traces) == 1 and not info.is_divergent
    assert float(info.acceptance_rate) == pytest.approx(1, abs=1e-4)
    assert float(state.logdensity) == pytest.approx(-((np.asarray(state.position) - 3) ** 2).sum() / 2)


@pytest.mark.parametrize("given", [0, 1])
def test_chains_that_were_compiled_ahead_are_not_traced_again(given, monkeypatch):
    text = "phi ~ dnorm(0, 1)\nb ~ dnorm(phi, 1)\ny ~ dnorm(b, 1)"
    target = melding_of(model(text, y=1), "dnorm(0, 1)").submodels[0].target(range(given))
    traces, plain = [], nuts._from_origin
    monkeypatch.setattr(nuts, "_from_origin", lambda *arguments: traces.append(1) or plain(*arguments))
    chains = Chains(target, f"ahead {given}", "A", Context(), given=given)
    chains.compile().compiled.result()
    if given:
        links = np.linspace(-2, 2, 50)[:, None]
        proposal = Proposal.guided(links, links, np.zeros(50), np.zeros(50))
        short, longer = chains.following(proposal, 100), chains.following(proposal, 200)
        np.testing.assert_array_equal(longer.vector[:, :100], short.vector)
    else:
        chains.alone(100)
    assert len(traces) == 1


@pytest.mark.parametrize("rule", ["log", "linear", "dictatorial"])
def test_the_gradient_of_a_pool_holds_no_scatter(rule):
    """One scatter makes XLA dispatch every operation of the loop apart."""
    links = Links(((0,), (0, 1), (1,)))
    slope = jax.grad(lambda logs: links.log_pooled(Pool.of(rule, None, 3), logs).sum())
    assert "scatter" not in str(jax.make_jaxpr(slope)(np.zeros((len(links.rows), 1))))


def test_centring_gives_the_exact_conditional_of_normal_effects():
    y, precision = np.array([1.0, -2.0, 4.0, 0.5]), 3.0
    text = """phi ~ dnorm(0, 0.01)
    sigma ~ dunif(0, 10)
    for (j in 1:4) { b[j] ~ dnorm(phi, pow(sigma, -2))  y[j] ~ dnorm(b[j], 3) }"""
    target = melding_of(model(text, y=y.tolist()), "dnorm(0, 1)").submodels[0].target()
    basis = np.eye(target.size)[:, target.effects.coordinates]
    centring = Centring(
        basis, np.zeros(4, int), np.outer([0, 1], np.ones(4)), np.full(4, precision), y, np.inf
    )
    vectors = np.random.default_rng(0).standard_normal((20, target.size))

    def log_density_at(free):
        mean, sd = centring.given(target, vectors)
        moved = centring.restored(vectors + (free - vectors @ basis) @ basis.T, mean, sd)
        return target.log_terms(moved)[1]

    free = np.array([0.3, -1.0, 2.0, 0.1])
    np.testing.assert_allclose(log_density_at(free) - log_density_at(0 * free), -(free @ free) / 2)


def test_effects_list_each_distinct_scale_and_origin_once():
    text = """phi ~ dnorm(0, 1)
    for (a in 1:2) {
      sigma[a] ~ dunif(0, 10)
      x[a, 1] <- a * phi
      for (t in 2:4) { x[a, t] ~ dnorm(x[a, t - 1], pow(sigma[a], -2)) }
      y[a] ~ dnorm(x[a, 4], 1)
    }"""
    submodel = melding_of(model(text, y=[1, 2]), "dnorm(0, 1)").submodels[0]
    target, rng = submodel.target(), np.random.default_rng(0)
    vectors = rng.standard_normal((5, target.size))
    (phi,), values = (each.T for each in target.values(rng, vectors))
    named, (coordinates, scale, origin) = dict(zip(submodel.parameters, values, strict=True)), target.effects
    scales, origins = target.effect_scales(vectors), target.effect_origins(vectors)
    assert scales.shape[1] <= 4 and origins.shape[1] == 3  # 0, and where each walk begins
    steps = origins[:, origin] + scales[:, scale] * vectors[:, coordinates]
    walks = np.array([[0 * phi, *(named[f"x[{a},{t}]"] for t in (2, 3, 4))] for a in (1, 2)])
    np.testing.assert_allclose(np.sort(steps), np.sort(np.diff(walks, axis=1).reshape(6, -1).T))


def test_a_centred_direction_stops_narrowing_past_its_ceiling():
    text = "phi ~ dunif(0, 1000)\nfor (j in 1:3) { b[j] ~ dnorm(0, pow(phi, -2))  y[j] ~ dnorm(b[j], 1) }"
    target = melding_of(model(text, y=[1, 2, 3]), "dunif(0, 1000)").submodels[0].target()
    centring = Centring.none(target)._replace(information=np.full(3, 4.0), ceiling=np.full(3, 2.0))
    vectors = np.outer([-9.0, 0, 3], np.ones(target.size))  # σ is 0.12, 500 and 950
    small, *large = centring.given(target, vectors)[1][:, 0]
    assert small == pytest.approx((1 + 4 * target.effect_scales(vectors)[0, 0] ** 2) ** -0.5, rel=1e-4)
    np.testing.assert_allclose(large, 17**-0.5, rtol=1e-4)
