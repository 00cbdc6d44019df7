import numpy as np
import pytest

from meldapp.bugs.compiler.model import Model
from meldapp.bugs.evaluation.simulate import Simulator
from meldapp.bugs.syntax.parser import parse
from tests.bugs.agreement import node
from tests.bugs.interpreter import Interpreter
from tests.bugs.models import MODELS, arrays, build

DRAWS = 20_000


def sample(model, name, **options):
    return Simulator(model, model.find(name), **options).sample(np.random.default_rng(0), DRAWS)


@pytest.mark.parametrize("name", [name for name, (text, _) in MODELS.items() if "dflat" not in text])
def test_logical_nodes_of_a_draw_match_the_interpreter(name):
    source, data = parse("m.bug", MODELS[name][0]), arrays(MODELS[name][1])
    model = Model(source, data)
    elements = np.flatnonzero(model.defined)
    draw = Simulator(model, elements, use_data=True).sample(np.random.default_rng(0), 3)[-1]
    interpreter = Interpreter(source, data)
    interpreter.values |= {
        node(model, e): x for e, x in zip(elements, draw, strict=True) if model.stochastic[e]
    }
    assert np.isfinite(draw).all()
    np.testing.assert_allclose(draw, [interpreter.value(node(model, e)) for e in elements], atol=1e-12)
    np.testing.assert_array_equal(draw[model.observed[elements]], model.values[model.observed])


def test_a_walk_has_its_covariance():
    draws = sample(build("x[1] ~ dnorm(0, 1)  for (t in 2:8) { x[t] ~ dnorm(x[t - 1], 1) }"), "x")
    times = np.arange(1, 9)
    expected = np.minimum.outer(times, times)
    error = np.sqrt((np.outer(times, times) + expected**2) / DRAWS)
    assert (abs(np.cov(draws.T) - expected) < 5 * error).all()


def test_a_chain_of_counts_has_its_mean():
    draws = sample(build("n[1] ~ dpois(50)  for (t in 2:7) { n[t] ~ dbin(0.8, n[t - 1]) }"), "n")
    expected = 50 * 0.8 ** np.arange(7)
    assert (abs(draws.mean(axis=0) - expected) < 5 * np.sqrt(expected / DRAWS)).all()


@pytest.mark.parametrize(("use_data", "mean"), [(False, 0), (True, 10)])
def test_observations_count_only_on_request(use_data, mean):
    draws = sample(build("y ~ dnorm(0, 1)  x ~ dnorm(y, 1)", y=10), "x", use_data=use_data)
    assert draws.mean() == pytest.approx(mean, abs=5 * np.sqrt(2 / DRAWS))


def test_only_ancestors_below_the_given_nodes_are_drawn():
    model = build("top ~ dflat()  m ~ dnorm(top, 1)  x ~ dnorm(m, 4)  y ~ dnorm(x, 1)")
    simulator = Simulator(model, model.find("x"), given=model.find("m"))
    assert simulator.noise_size == 1
    np.testing.assert_allclose(simulator(np.array([[1.0, 7.0], [-2.0, 0.0]]))[0], [[7.5], [-1]])


def test_chunks_do_not_change_the_draws():
    model = build("for (i in 1:3) { x[i] ~ dgamma(i, 1) }")
    simulator, noise = Simulator(model, model.find("x")), np.random.default_rng(0).normal(size=(7, 3))
    whole = simulator(noise)[0]
    simulator.chunk = 2
    np.testing.assert_array_equal(simulator(noise)[0], whole)
