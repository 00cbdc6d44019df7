import numpy as np
import pytest
from scipy import stats

from meldapp.runs import jobs
from meldapp.study.predictive import PRIOR_DRAWS, REPLICATES
from meldapp.study.spec.study import Entry, Study

NORMAL = stats.norm.ppf((np.random.default_rng(0).permutation(REPLICATES) + 0.5) / REPLICATES)
ERROR = 4 / np.sqrt(REPLICATES)  # of a mean, in sd


def predicted(body, values, **draws):
    """The submodel calls the link `mu`, and the study calls it `phi`."""
    own = Entry("Own", model="m.bug", link=("mu",), values=values)
    files = {"m.bug": f"model {{ mu ~ dnorm(0, 1); {body} }}".encode()}
    study = Study(link=("phi",), entries=(Entry("Expert", prior=("dnorm(0, 1)",)), own), files=files)
    return jobs.predict(study, 1, {"melded": draws}, lambda *_: None)


def test_replicates_have_the_exact_predictive_distribution():
    body = "b ~ dnorm(0, 1); for (i in 1:3) { y[i] ~ dnorm(mu + b * x[i], 4) }"
    (found,) = predicted(body, {"y": [2, 3, 9], "x": [0, 1, 2]}, phi=2 + 0.3 * NORMAL, b=np.ones(REPLICATES))
    sd, replicates = np.hypot(0.3, 0.5), found.replicates["melded"]
    assert replicates.mean(0) == pytest.approx([2, 3, 4], abs=ERROR * sd)
    assert replicates.std(0) == pytest.approx([sd] * 3, rel=ERROR)
    assert (found.outside("melded").tolist(), found.redrawn) == ([False, False, True], ())


def test_an_observed_parent_keeps_its_value_and_a_missing_value_is_left_out():
    body = "for (t in 2:4) { y[t] ~ dnorm(y[t - 1] + mu, 100) }"
    (found,) = predicted(body, {"y": [0, 10, 50, np.nan]}, phi=np.ones(REPLICATES))
    assert found.elements == ("y[2]", "y[3]")
    assert found.replicates["melded"].mean(0) == pytest.approx([1, 11], abs=ERROR * 0.1)


def test_a_parent_with_no_draws_is_drawn_afresh_and_named():
    (found,) = predicted("u ~ dnorm(mu, 1); y ~ dnorm(u, 1)", {"y": 0}, phi=np.zeros(REPLICATES))
    assert found.redrawn == ("u",)
    assert found.replicates["melded"].std() == pytest.approx(np.sqrt(2), rel=ERROR)


def test_a_parameter_has_its_own_submodels_prior_unless_that_is_improper():
    body = b"model { mu ~ dnorm(3, 1); u ~ dnorm(mu, 1); b ~ dflat(); y ~ dnorm(u + b, 100) }"
    own = Entry("Own", model="m.bug", link=("mu",), values={"y": 50})
    study = Study(
        link=("phi",), entries=(Entry("Expert", prior=("dnorm(0, 1)",)), own), files={"m.bug": body}
    )
    found = jobs.own_priors(study, ["u", "b", "other"], lambda *_: None)
    (m, drawn), error = found.pop("u"), 4 / np.sqrt(PRIOR_DRAWS)
    assert (m, found) == (1, {"b": (1, None)})
    assert drawn.mean() == pytest.approx(3, abs=error * np.sqrt(2))
    assert drawn.std() == pytest.approx(np.sqrt(2), rel=error)


def test_a_multinomial_keeps_its_total_and_the_zeros_trick_is_not_checked():
    body = "p[1] <- ilogit(mu); p[2] <- 1 - p[1]; y[1:2] ~ dmulti(p[], 20); zero ~ dpois(mu * mu + 1)"
    counts, trick = predicted(body, {"y": [5, 15], "zero": 0}, phi=np.zeros(REPLICATES))
    assert (counts.replicates["melded"].sum(1) == 20).all()
    assert counts.replicates["melded"].mean(0) == pytest.approx([10, 10], abs=ERROR * np.sqrt(5))
    assert "trick" in trick.skipped
