import numpy as np
import pytest
from scipy import special, stats

from meldapp.errors import MeldError
from meldapp.melding.context import Context
from meldapp.melding.model.pooling import Pool
from meldapp.study.build import build
from meldapp.study.spec.storage import load
from tests.melding.studies import (
    assert_matches,
    csv,
    melding_of,
    model,
    moments,
    pool,
)

pytestmark = pytest.mark.xdist_group("matching")

POUNDS = 2.20462
EVEN = pool("log", 0.5, 0.5)
KILOGRAMS = model("kg ~ dnorm(70, 1 / 100)\ny ~ dnorm(kg, 1 / 16)", y=82.0) | {"link": "kg"}
IN_POUNDS = model(
    f"lb ~ dnorm(70 * {POUNDS}, pow(10 * {POUNDS}, -2))\nread ~ dnorm(lb, pow(3 * {POUNDS}, -2))\n"
    f"y ~ dnorm(read, pow(4 * {POUNDS}, -2))",
    y=76 * POUNDS,
) | {"link": "lb"}
PRECISION = 1 / 100 + 1 / 16 + 1 / 25
WEIGHT = np.array([(70 / 100 + 82 / 16 + 76 / 25) / PRECISION, PRECISION**-0.5])


@pytest.mark.parametrize("reference", ["dnorm(0, 1)", "dgamma(2, 1)", "dunif(0, 1)"])
def test_kilograms_meet_pounds_whatever_the_reference(reference):
    run = melding_of(KILOGRAMS, IN_POUNDS, reference=reference).run(EVEN, compare=False)
    for each in (EVEN, pool("linear", 0.2, 0.8), Pool.dictator(1, 2)):
        assert_matches(run.under(each), {"kg (A)": WEIGHT, "lb (B)": POUNDS * WEIGHT})
    kg, lb = (run.posterior.sample.values(name) for name in ("kg (A)", "lb (B)"))
    assert lb / kg == pytest.approx(POUNDS, rel=1e-4)


def test_quantiles_of_prior_draws_are_matched():
    rng, precision = np.random.default_rng(0), 1 / 100 + 1 / 25
    posterior = rng.normal((70 / 100 + 76 / 25) / precision, precision**-0.5, 20_000)
    fit = {
        "posterior_draws": csv(lb=POUNDS * posterior),
        "prior_draws": csv(lb=POUNDS * rng.normal(70, 10, 20_000)),
    }
    run = melding_of(KILOGRAMS, fit | {"link": "lb"}, reference="dnorm(0, 1)").run(EVEN, compare=False)
    assert_matches(run.posterior, {"kg (A)": WEIGHT})


def test_the_example_matches_quadrature():
    z, spread = np.linspace(-6, 6, 2_001), np.linspace(0.1, 1, 901)[:, None, None]
    share, seconds = stats.beta.ppf(special.ndtr(z), 3, 7), 20 * np.exp(0.3 * z)
    times = stats.norm.logpdf(np.log([24, 19, 35, 27, 16, 41, 22, 30]), np.log(seconds)[:, None], spread)
    logs = stats.norm.logpdf(z) + stats.binom.logpmf(14, 30, share) + special.logsumexp(times.sum(2), axis=0)
    run = build(load("two-scales"), Context()).run(EVEN)
    scales = {"frailty": z, "share (Stairs)": share, "seconds (Walking)": seconds}
    assert_matches(run.posterior, {name: moments(logs, values) for name, values in scales.items()})
    assert run.priors.identical


def test_a_pool_that_would_depend_on_the_reference_is_refused():
    with pytest.raises(MeldError, match="depend on the reference"):
        melding_of(KILOGRAMS, IN_POUNDS, reference="dnorm(0, 1)").run(pool("poe", 1, 1))


@pytest.mark.parametrize("second", ["dnorm(phi[1], 1)", "dnorm(0, exp(phi[1]))"])
def test_dependent_components_are_refused(second):
    tied = model(f"phi[1] ~ dnorm(0, 1)\nphi[2] ~ {second}")
    with pytest.raises(MeldError, match="In A, the components of the link are dependent a priori"):
        melding_of(tied, "dnorm(0, 1)", reference="dnorm(0, 1)")
