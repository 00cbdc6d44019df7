import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from scipy import stats

import meldapp
from meldapp import MeldError
from meldapp.formats import read_zip
from meldapp.melding.context import Context
from meldapp.melding.marginals.estimation.estimators import Estimator
from meldapp.melding.marginals.marginal import Marginal
from meldapp.melding.model.submodel import Improper
from meldapp.study.spec import storage
from meldapp.study.submodels.sources import read_source

Y = np.array([1.2, 0.4, 2.1, 1.5])
NO_LINK = np.zeros(0)


@pytest.fixture(autouse=True)
def double_precision():
    """For the tests' own calls of JAX."""
    with jax.enable_x64(True):
        yield


def founder(y):
    theta = numpyro.sample("theta", dist.Normal(0, 2))
    numpyro.deterministic("twice", 2 * theta)
    numpyro.sample("y", dist.Normal(theta, 1), obs=y)


def with_parent(y):
    mu = numpyro.sample("mu", dist.Normal(0, 3**0.5))
    theta = numpyro.sample("theta", dist.Normal(mu, 1))
    numpyro.sample("y", dist.Normal(theta, 1), obs=y)


def summed(y):
    parts = numpyro.sample("parts", dist.Normal(0, 2**0.5).expand([2]))
    numpyro.sample("y", dist.Normal(numpyro.deterministic("theta", parts.sum()), 1), obs=y)


def grouped(groups, group, y):
    with numpyro.plate("groups", groups):
        theta = numpyro.sample("theta", dist.Gamma(jnp.arange(1.0, groups + 1), 2))
    numpyro.sample("y", dist.Poisson(theta[group]), obs=y)


GROUPED = {"groups": 3.0, "group": [0.0, 2.0, 2.0], "y": [1, 0, 4]}


def source_of(function, values=None, **keys):
    study = meldapp.make_study([{"name": "A", "numpyro": function, "values": values or {}, **keys}], link=[])
    return read_source(study, study.entries[0])


def submodel_of(function, values=None, link=("theta",), **keys):
    source = source_of(function, values, **keys)
    elements = [element for name in link for element in source.expand(name)]
    return source.submodel("A", elements, np.zeros(len(elements), dtype=bool))


def marginal_of(submodel):
    return Marginal(submodel, Estimator(), Context())


def assert_normal(fit, name, mean, sd):
    row = fit.summary([name]).iloc[0]
    assert abs(row["mean"] - mean) < 4 * row["mcse"]
    assert abs(row["sd"] - sd) < 4 * row["mcse"]  # a normal's sd is known √2 times as well as its mean


@pytest.mark.parametrize(
    ("function", "role", "first"),
    [(founder, "founder", None), (with_parent, "stochastic", "B"), (summed, "deterministic", None)],
)
def test_each_role_melds_with_a_bugs_submodel_to_the_closed_form(tmp_path, function, role, first):
    """Every one of the three gives theta the prior N(0, 4)."""
    (tmp_path / "b.bug").write_text("model { phi ~ dnorm(1, 1)\n z ~ dnorm(phi, 2) }")
    bugs = {"name": "B", "model": "b.bug", "values": {"z": 0.5}, "link": ["phi"]}
    study = meldapp.make_study(
        [{"name": "A", "numpyro": function, "values": {"y": Y}}, bugs], link=["theta"], folder=tmp_path
    )
    result = meldapp.meld(study, pool="log", weights=[0.3, 0.7], order=first or ())

    precision = 0.3 / 4 + 0.7 + len(Y) + 2
    mean = (0.7 + Y.sum() + 2 * 0.5) / precision
    assert result._melding.submodels[0].role == role
    assert result.melded.verdict.trusted
    assert_normal(result.melded, "theta", mean, precision**-0.5)
    assert_normal(result.alone["A"], "theta", Y.sum() / 4.25, 4.25**-0.5)
    name, slope, spread = {
        "founder": ("twice", 2, 0),
        "stochastic": ("mu", 0.75, 0.75),
        "deterministic": ("parts[2]", 0.5, 1),
    }[role]
    assert_normal(result.melded, name, slope * mean, (spread + slope**2 / precision) ** 0.5)


def test_a_founder_has_its_exact_density_in_float64_and_none_outside_its_bounds():
    def model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Uniform(-1, 3.5)), 1), obs=y)

    submodel, points = submodel_of(model, {"y": 0.1}), np.array([[-2.0], [0.3], [3.4], [4.0]])
    marginal, prior = marginal_of(submodel), stats.uniform(-1, 4.5).logpdf(points[:, 0])
    assert (marginal.kind, *marginal.support.lower, *marginal.support.upper) == ("exact", -1, 3.5)
    np.testing.assert_allclose(marginal.log_density(points), prior, rtol=1e-13)
    np.testing.assert_allclose(
        submodel.log_joint(points), prior + stats.norm.logpdf(0.1, points[:, 0]), 1e-13
    )


def test_an_element_counts_from_one_and_whole_numbers_serve_as_sizes_and_indices():
    submodel = submodel_of(grouped, GROUPED, ["theta[2]"])
    assert (submodel.role, submodel.parameters) == ("deterministic", ("theta[1]", "theta[3]"))
    assert submodel.target([0]) is None
    marginal, points = marginal_of(submodel), np.array([[0.01], [1.0], [30.0]])
    assert (*marginal.support.lower, *marginal.support.upper) == (0, np.inf)
    np.testing.assert_allclose(marginal.log_density(points), stats.gamma(2, scale=0.5).logpdf(points[:, 0]))


def test_the_given_link_may_come_in_any_order():
    target = submodel_of(grouped, GROUPED, ["theta[3]", "theta[1]", "theta[2]"]).target(range(3))
    theta = np.array([0.5, 1.5, 2.5])
    expected = stats.gamma([1, 2, 3], scale=0.5).logpdf(theta).sum()
    expected += stats.poisson(theta[[0, 2, 2]]).logpmf([1, 0, 4]).sum()
    assert jax.jit(target.log_density)(theta[[2, 0, 1]])[0] == pytest.approx(expected, rel=1e-12)


def test_a_bound_that_is_random_confines_the_given_link_and_the_jacobian_counts():
    def model():
        numpyro.sample("theta", dist.Uniform(0, numpyro.sample("top", dist.Exponential(1))))

    log_density = jax.jit(submodel_of(model).target([0]).log_density)
    assert log_density(np.array([np.log(2), 1.0]))[0] == pytest.approx(-2 + np.log(2) - np.log(2))
    assert log_density(np.array([np.log(2), 2.1]))[0] == -np.inf


def test_forward_draws_ignore_observations_even_of_an_ancestor():
    def model(x):
        numpyro.sample("nuisance", dist.ImproperUniform(dist.constraints.positive, (), ()))
        seen = numpyro.sample("x", dist.Normal(0, 1), obs=x)
        numpyro.sample("theta", dist.Normal(seen.sum(), 1))

    submodel = submodel_of(model, {"x": [50.5, 60.5, 70.5]})
    (part,) = submodel.prior()
    assert submodel.role == "stochastic"
    assert part.draws.size >= 100_000
    assert stats.kstest(part.draws.ravel(), stats.norm(0, 2).cdf).pvalue > 1e-3


def test_a_walk_in_a_scan_is_simulated_and_has_a_density():
    def model():
        def step(x, _):
            x = numpyro.sample("x", dist.Normal(x, 1))
            return x, x

        scan(step, 0.0, None, length=4)

    submodel = submodel_of(model, link=["x[4]"])
    assert stats.kstest(submodel.prior()[0].draws.ravel(), stats.norm(0, 2).cdf).pvalue > 1e-3
    walk = np.array([0.5, 1.0, -1.0, 0.25])
    total, link = jax.jit(submodel.target().log_density)(walk)
    assert (total, *link) == pytest.approx((stats.norm.logpdf(np.diff(walk, prepend=0)).sum(), 0.25))


@pytest.mark.parametrize(
    "law", [dist.ImproperUniform(dist.constraints.real, (), ()), dist.Normal().mask(False)]
)
def test_a_flat_prior_is_known_to_be_improper(law):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("theta", law), 1), obs=0.5)

    (part,) = submodel_of(model).prior()
    assert isinstance(part, Improper)
    assert part.flat


def test_own_parameters_are_latent_sites_and_small_or_monitored_deterministic_ones():
    def model():
        theta = numpyro.sample("theta", dist.Normal())
        numpyro.sample("b", dist.Normal().expand([1, 2]))
        numpyro.deterministic("fixed", jnp.ones(2))
        numpyro.deterministic("large", theta * jnp.arange(500))

    assert submodel_of(model).parameters == ("b[1,1]", "b[1,2]")
    table = submodel_of(model, monitor=["large[4]"]).draws(np.random.default_rng(0), 10)
    assert table.names == ("b[1,1]", "b[1,2]", "large[4]")
    np.testing.assert_allclose(table.values[:, 2], 3 * table.link[:, 0])


def test_the_fingerprint_follows_the_code_its_closure_and_its_data():
    def fingerprint(y=Y, law=dist.Normal, change=0.0):
        weights = np.linspace(0, 1, 3_000)
        weights[1_500] += change

        def model(y):
            theta = numpyro.sample("theta", law(0, 1))
            numpyro.sample("y", dist.Normal(jax.jit(lambda t: (t * weights).sum())(theta), 1), obs=y)

        return submodel_of(model, {"y": y}).fingerprint

    assert fingerprint() == fingerprint()
    changed = [fingerprint(y=Y + 1e-12), fingerprint(law=dist.Laplace), fingerprint(change=1e-12)]
    assert len({fingerprint(), *changed}) == 4
    assert fingerprint(y=np.full(500, 0.5)) != fingerprint(y=np.r_[np.full(499, 0.5), 1.5])


def test_a_start_is_found_far_from_the_origin():
    def model():
        theta = numpyro.sample("theta", dist.Normal(1e6, 10))
        numpyro.sample("y", dist.Exponential(theta - 9e5), obs=1e-5)

    start = submodel_of(model).target().start(np.random.default_rng(0), NO_LINK)
    assert abs(start[0] - 1e6) < 10


def test_a_mask_stays_boolean():
    def model(y, seen):
        numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal()), 1), obs=y[seen])

    submodel = submodel_of(model, {"y": [np.nan, 0.5, 2.0], "seen": np.array([False, True, True])})
    assert submodel.log_joint(np.zeros((1, 1)))[0] == pytest.approx(stats.norm.logpdf([0, 0.5, 2]).sum())


@pytest.mark.parametrize(
    ("function", "values", "message"),
    [
        (grouped, GROUPED | {"group": [1, 3, 3]}, "out-of-bounds.*counts from 0"),
        (founder, {"y": [1.0, np.nan]}, r"test_numpyro.py line \d+: y is impossible"),
    ],
)
def test_data_that_cannot_be_right_are_refused(function, values, message):
    with pytest.raises(MeldError, match=message):
        submodel_of(function, values).target().start(np.random.default_rng(0), NO_LINK)


def discrete():
    numpyro.sample("z", dist.Bernoulli(0.5))


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("theta", dist.Normal())


def mismatched():
    numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal().expand([3])), 1), obs=Y)


@pytest.mark.parametrize(
    ("function", "values", "link", "message"),
    [
        (discrete, {}, "z", r"test_numpyro.py line \d+: z is a discrete latent site"),
        (subsampled, {}, "theta", "the plate rows subsamples"),
        (mismatched, {}, "theta", r"test_numpyro.py line \d+, in the density of y: .*shapes"),
        (lambda: None, {}, "theta", "has no unknown quantity"),
        (founder, {"Y": Y}, "theta", "the model needs y, but its data hold Y"),
        (founder, {"y": Y}, "y", "y is observed"),
        (founder, {"y": Y}, "thetta", "has no thetta.*theta"),
        (grouped, GROUPED, "theta[0]", "count from 1"),
        (grouped, GROUPED, "theta[4]", r"has no theta\[4\]"),
    ],
)
def test_what_is_unsupported_is_refused(function, values, link, message):
    with pytest.raises(MeldError, match=message):
        source_of(function, values).expand(link)


def test_data_under_the_wrong_name_are_noticed():
    assert "The data hold Y" in source_of(lambda y=None: founder(y), {"Y": Y}).notes[0]


def test_a_missing_numpyro_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(MeldError, match=r"Install meldapp\[numpyro\]"):
        source_of(founder, {"y": Y})


STUDY = """link = ["theta"]
[[submodel]]
numpyro = "model.py:model"
data = ["y.csv"]
[[submodel]]
prior = "dnorm(0, 1)"
"""
MODEL = """import numpyro, numpyro.distributions as dist
def model(y):
    numpyro.sample("y", dist.Normal(numpyro.sample("theta", dist.Normal()), 1), obs=y)
"""


@pytest.fixture
def folder(tmp_path):
    """A study whose code leaves a marker when it runs."""
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "y.csv").write_text("y,unused\n1.5,1\n0.5,2\n")
    (tmp_path / "model.py").write_text(f"{MODEL}open({str(tmp_path / 'marker')!r}, 'w').close()\n")
    return tmp_path


def test_code_runs_with_permission_from_a_folder_or_its_zip(folder):
    (folder / "study.zip").write_bytes(storage.to_zip(meldapp.load_study(folder, allow_python=True)))
    study = meldapp.load_study(folder / "study.zip", allow_python=True)
    assert not (folder / "marker").exists()
    assert read_source(study, study.entries[0]).nodes == ["theta"]
    assert (folder / "marker").exists()


def test_code_never_runs_without_permission_or_from_an_upload(folder):
    trusted = meldapp.load_study(folder, allow_python=True)
    upload = read_zip("study.zip", storage.to_zip(trusted))
    for attempt in (
        lambda: meldapp.load_study(folder),
        lambda: meldapp.make_study([{"numpyro": "model.py:model"}], link=["theta"], folder=folder),
        lambda: storage.from_files(upload),
        lambda: meldapp.meld(replace(trusted, python={}, files=upload)),
    ):
        with pytest.raises(MeldError, match="--allow-python"):
            attempt()
    assert not (folder / "marker").exists()


def test_an_upload_cannot_replace_trusted_code(folder):
    uploaded = (folder / "model.py").read_bytes()
    (folder / "model.py").write_text(MODEL)
    study = meldapp.load_study(folder, allow_python=True)
    edited = study.with_entries([replace(study.entries[0], inits=("model.py",))], {"model.py": uploaded})
    assert edited.files["model.py"] == uploaded
    assert read_source(edited, edited.entries[0]).nodes == ["theta"]
    assert not (folder / "marker").exists()


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = 1\ndef model(:\n", "model.py line 2: SyntaxError"),
        ("x = 1\nimport no_such_package\n", "model.py line 2: ModuleNotFoundError: No module named"),
        ("import sys\nsys.exit(3)\n", "model.py line 2: SystemExit"),
        ("def other(): pass\n", "model.py: it defines no function model"),
        (MODEL + "    1 / 0\n", "model.py line 4: ZeroDivisionError: division by zero"),
        (MODEL.replace("dist.Normal()", "dist.Normal(1, 2, 3)"), "model.py line 3: TypeError"),
    ],
)
def test_an_exception_names_the_file_the_line_and_the_cause(folder, code, message):
    (folder / "model.py").write_text(code)
    with pytest.raises(MeldError, match=message):
        meldapp.meld(meldapp.load_study(folder, allow_python=True))
