from functools import cache

import jax
import numpy as np
import pytest
from scipy import special, stats

from meldapp.bugs.compiler.model import Model
from meldapp.bugs.evaluation.density import Density
from meldapp.bugs.evaluation.recursion import Chain, Scan
from meldapp.bugs.syntax.parser import parse
from meldapp.errors import MeldError
from tests.bugs.agreement import assert_jax_matches_numpy, assert_matches_interpreter, somewhere
from tests.bugs.models import MODELS, R, arrays, build

every_model = pytest.mark.parametrize("name", MODELS)


@cache
def compiled(name):
    text, data = MODELS[name]
    source, data = parse("m.bug", text), arrays(data)
    model = Model(source, data)
    logical = model.graph.ancestors(model.evidence) & model.defined & ~model.stochastic
    density = Density(model, np.flatnonzero(logical))
    return density, source, data, somewhere(density)


@every_model
def test_numpy_matches_the_interpreter(name):
    assert_matches_interpreter(*compiled(name))


@every_model
def test_jax_matches_numpy_in_value_and_gradient(name):
    density, *_, vector = compiled(name)
    assert_jax_matches_numpy(density, vector)


@every_model
def test_a_batch_matches_its_rows(name):
    density, *_, vector = compiled(name)
    batch = vector + np.outer([0, 0.01, -0.02], np.arange(len(vector)) < density.size)
    for together, apart in zip(density(batch), zip(*map(density, batch), strict=True), strict=True):
        np.testing.assert_allclose(together, np.array(apart), rtol=1e-12, strict=True)


@pytest.mark.parametrize("name", ["walks", "nested indices", "nonlinear recursion"])
def test_centred_on_request(name):
    density, source, data, _ = compiled(name)
    centred = Density(density.model, centred=frozenset(density.model.elements.variables))
    assert any(block.non_centred for block in density.blocks)
    assert not any(block.non_centred for block in centred.blocks)
    assert_matches_interpreter(centred, source, data, somewhere(centred))


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("walks", Chain),
        ("affine chains", Chain),
        ("nonlinear recursion", Scan),
        ("mutual recursion", Scan),
        ("stick breaking", Scan),
        ("vector recursion", Scan),
        ("branching recursion", Scan),
        ("ordered by truncation", Scan),
    ],
)
def test_the_models_reach_each_way_of_solving_a_recursion(name, kind):
    assert {type(step) for step in compiled(name)[0].program.steps} & {Chain, Scan} == {kind}


@pytest.mark.parametrize(
    ("name", "links", "values"),
    [
        ("nested indices", [("s",), ("v", (2,))], [1.3, -0.4]),
        ("walks", [("x", (1, 3)), ("rho",)], [0.7, 0.2]),
        ("latent counts", [("come", (3,))], [6]),
        ("missing data", [("unused",)], [2.5]),
        ("multivariate", [("q",), ("m", (2,))], [0.2, 0.3, 0.5, -0.6]),
        ("partly observed vectors", [("y", (2, 2)), ("y", (4, 1))], [0.4, -1]),
        ("truncation", [("m",)], [1.5]),
    ],
)
def test_given_links(name, links, values):
    whole, source, data, _ = compiled(name)
    given = np.concatenate([whole.model.find(*link) for link in links])
    density = Density(whole.model, given, given=given)
    vector = somewhere(density, np.array(values, dtype=float))
    np.testing.assert_array_equal(density(vector)[1], values)
    assert_matches_interpreter(density, source, data, vector)


def test_gradient_in_a_given_link():
    model = build("m ~ dnorm(1, 4)  y ~ dnorm(m, 9)", y=2)
    density = Density(model, given=model.find("m"))
    assert jax.grad(lambda v: density(v)[0])(np.array([0.5])) == pytest.approx(4 * 0.5 + 9 * 1.5)


def test_a_given_link_outside_its_support_is_impossible():
    model = build("p ~ dbeta(2, 2)  y ~ dnorm(p, 1)", y=0)
    assert Density(model, given=model.find("p"))(np.array([1.5]))[0] == -np.inf


def test_part_of_a_simplex_cannot_be_given():
    model = build("p[1:3] ~ ddirch(a[])", a=[1, 1, 1])
    with pytest.raises(MeldError, match=r"line 1: p\[2\] is part of a ddirch node.*Use the whole node"):
        Density(model, given=model.find("p", (2,)))


def test_the_prior_ignores_observations():
    model = build("m ~ dnorm(0, 1)  y ~ dnorm(m, 1)  t ~ dexp(exp(m)) C(3, )", y=5)
    density = Density(model, model.find("m"), prior=True)
    assert density(np.array([0.3]))[0] == pytest.approx(stats.norm.logpdf(0.3))


def test_counts_extended_to_real_values():
    model = build("n ~ dpois(4)  y ~ dbin(0.3, n)", y=2)
    density = Density(model, model.find("n"), real=model.find("n"))
    value, (n,) = density(np.array([1.2]))
    poisson = n * np.log(4) - 4 - special.gammaln(n + 1)
    binomial = np.log(special.binom(n, 2) * 0.3**2 * 0.7 ** (n - 2))
    assert (density.counts.size, n) == (0, pytest.approx(np.exp(1.2)))
    assert value == pytest.approx(poisson + binomial + 1.2)


def test_an_unobserved_dinterval_follows_its_value():
    model = build("t ~ dnorm(0, 1)  k ~ dinterval(t, 0)  y ~ dnorm(k, 1)", y=3)
    t = np.array([-1.0, 1.0])
    expected = stats.norm.logpdf(t) + stats.norm.logpdf(3, t > 0)
    np.testing.assert_allclose(Density(model)(t[:, None])[0], expected)


def test_an_observed_dinterval_leaves_no_wall():
    density = Density(build("t ~ dnorm(0, 1)  k ~ dinterval(t, cuts[])", k=1, cuts=[2, 3]))
    assert np.isfinite(density(np.linspace(-9, 9, 7)[:, None])[0]).all()


def test_i_and_c_on_one_line_keep_their_own_meanings():
    model = build("x[1] ~ dnorm(0, 1) I(0, )  x[2] ~ dnorm(0, 1) C(0, )")
    assert model.censored[model.find("x")].tolist() == [False, True]


def test_a_random_index_that_is_no_whole_number_is_impossible():
    density = Density(build("k ~ dcat(m[])  y ~ dnorm(m[1 + k / 2], 1)", m=[1, 2], y=0))
    assert np.isfinite(density(np.array([[1.0], [2.0]]))[0]).tolist() == [False, True]


@pytest.mark.parametrize(
    "statements",
    ["a ~ dexp(1)  y ~ dgamma(a, 1)", "m ~ dnorm(0, 1)  y ~ dt(m, 1, 3) T(0, )"],
    ids=["shape of 1", "centre on the bound"],
)
def test_gradient_at_the_origin(statements):
    assert_jax_matches_numpy(Density(build(statements, y=2)), np.zeros(1))


def test_fixed_outputs_take_the_shape_of_the_batch():
    model = build("x ~ dnorm(0, 1)  y ~ dnorm(x, 1)  d <- logdet(R[, ])", y=0, R=R)
    outputs = Density(model, model.find("d"))(np.zeros((4, 1)))[1]
    np.testing.assert_allclose(outputs, np.full((4, 1), np.linalg.slogdet(R)[1]), strict=True)
