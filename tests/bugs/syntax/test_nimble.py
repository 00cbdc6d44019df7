"""NIMBLE's parameters, against SciPy's laws."""

import numpy as np
import pytest
from scipy import stats

from meldapp.bugs.compiler.expressions.formula import evaluate_expression
from meldapp.bugs.compiler.model import Model
from meldapp.bugs.evaluation.density import Density
from meldapp.bugs.syntax.parser import parse, parse_expression
from meldapp.bugs.syntax.printer import model_text
from meldapp.errors import MeldError
from tests.bugs.scipy_laws import log_density

V = np.array([[2.0, 0.3], [0.3, 1.0]])
DATA = {"m": np.array([1.0, -2]), "V": V, "U": np.linalg.cholesky(V).T}
LAWS = {
    "dnorm(1, sd = 3)": stats.norm(1, 3),
    "dnorm(var = 9, 1)": stats.norm(1, 3),
    "dnorm(tau = 4, mean = 1)": stats.norm(1, 0.5),
    "dlnorm(1, sdlog = 2)": stats.lognorm(2, scale=np.e),
    "dlnorm(1, varlog = 4)": stats.lognorm(2, scale=np.e),
    "dt(1, sigma = 3, df = 5)": stats.t(5, 1, 3),
    "dt(1, sigma2 = 9, df = 5L)": stats.t(5, 1, 3),
    "ddexp(1, scale = 3)": stats.laplace(1, 3),
    "dlaplace(1, var = 18)": stats.laplace(1, 3),
    "dlogis(1, scale = 3)": stats.logistic(1, 3),
    "dunif(mean = 1, sd = sqrt(3))": stats.uniform(-2, 6),
    "dbeta(mean = 0.4, sd = 0.2)": stats.beta(2, 3),
    "dgamma(2, scale = 3)": stats.gamma(2, scale=3),
    "dgamma(mean = 12, sd = 6)": stats.gamma(4, scale=3),
    "dinvgamma(2, rate = 4)": stats.invgamma(2, scale=0.25),
    "dexp(scale = 3)": stats.expon(scale=3),
    "dweib(2, scale = 3)": stats.weibull_min(2, scale=3),
    "dweib(2, rate = 4)": stats.weibull_min(2, scale=0.25),
    "dbinom(size = 9, prob = 0.3)": stats.binom(9, 0.3),
    "dnegbin(size = 9, 0.3)": stats.nbinom(9, 0.3),
    "dpois(lambda = 3)": stats.poisson(3),
    "dmnorm(m, cov = V)": stats.multivariate_normal(DATA["m"], V),
    "dmnorm(m, cholesky = U, prec_param = 0)": stats.multivariate_normal(DATA["m"], V),
    "dmnorm(m, cholesky = U, prec_param = 1)": stats.multivariate_normal(DATA["m"], np.linalg.inv(V)),
    "dmvt(m, scale = V, df = 4)": stats.multivariate_t(DATA["m"], V, 4),
    "dwish(S = V, df = 4)": stats.wishart(4, V),
    "dwish(cholesky = U, df = 4, scale_param = 1)": stats.wishart(4, V),
    "dinvwish(R = V, df = 4)": stats.invwishart(4, np.linalg.inv(V)),
    "dinvwish(cholesky = U, df = 4, scale_param = 1)": stats.invwishart(4, V),
    "T(dnorm(1, sd = 2), 0, 5)": stats.truncnorm(-0.5, 2, 1, 2),
    "T(dnorm(0, 4), 0, Inf)": stats.halfnorm(0, 0.5),
}
VALUES = {
    "pnorm(2, 1, 3)": stats.norm.cdf(2, 1, 3),  # an sd, where JAGS has a precision
    "pnorm(2, lower.tail = FALSE, log.p = TRUE)": stats.norm.logsf(2),
    "qnorm(0.9, sd = 3)": stats.norm.ppf(0.9, 0, 3),
    "dnorm(2, 1, 3, log = TRUE)": stats.norm.logpdf(2, 1, 3),
    "dbinom(2, 9, 0.3)": stats.binom.pmf(2, 9, 0.3),
    "pweibull(2, 1.5, 3)": stats.weibull_min.cdf(2, 1.5, scale=3),
    "pgamma(2, 1.5, 3)": stats.gamma.cdf(2, 1.5, scale=1 / 3),
    "plogis(2)": stats.logistic.cdf(2),
    "pt(2, 5)": stats.t.cdf(2, 5),
    "sum(m[1:1 + 1])": -2,  # the colon binds first
    "sum(rep(times = 3, x = 2))": 6,
    "TRUE & FALSE | TRUE": 1,
}


def nimble(statements):
    return Model.from_text("m.R", f"code <- nimbleCode({{ z ~ dexp(1)\n {statements} }})", DATA)


@pytest.mark.parametrize("text", LAWS)
def test_parameters(text):
    model, x = nimble(f"x ~ {text}"), LAWS[text].rvs(size=2, random_state=0)[0]
    found = Density(model, given=model.find("x"))(np.ravel(x).astype(float))[0]
    assert found == pytest.approx(log_density(LAWS[text], x))


@pytest.mark.parametrize("text", VALUES)
def test_functions_take_the_parameters_of_r(text):
    model = nimble(f"x <- {text}")
    assert Density(model, model.find("x"))(np.zeros(0))[1] == pytest.approx(VALUES[text])


def test_a_link_on_the_left_of_a_distribution():
    model = nimble("for (i in 1:2) logit(p[i]) ~ dnorm(m[i], sd = 2)")
    found, p = Density(model, model.find("p"))(np.zeros(2))
    assert (found, p.tolist()) == (pytest.approx(stats.norm.logpdf(DATA["m"], 0, 2).sum()), [0.5, 0.5])


def test_a_negative_sd_is_impossible():
    model = nimble("x ~ dnorm(0, sd = -1)")
    assert Density(model, given=model.find("x"))(np.zeros(1))[0] == -np.inf


def test_what_split_writes_means_the_same():
    lines = [*(f"x ~ {text}" for text in LAWS), *(f"x <- {text}" for text in VALUES)]
    lines += [
        "x <- (V %*% V)[1:2, ] * 2 * 1:2",
        "for (k in c(1, 3)) x[k] <- k",
        "x ~ dcar_normal(a, w, n, 1)",
    ]
    source = parse("m.bug", "model {" + "\n".join(lines) + "}")
    again = parse("m.bug", model_text(source))
    assert [(s.value, s.bounds, s.loops) for s in again.statements] == [
        (s.value, s.bounds, s.loops) for s in source.statements
    ]


def test_an_expression_on_draws():
    draws = {"a": np.array([[1.0, 2], [3, 5]]), "b": np.array([10.0, 20])}
    assert evaluate_expression("link", parse_expression("link", "b - sum(a[])"), draws).tolist() == [7, 12]
    with pytest.raises(MeldError, match="link: there is no quantity named c"):
        evaluate_expression("link", parse_expression("link", "b - c"), draws)
