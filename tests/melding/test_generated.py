"""One generated study of each basic kind, and the generator's own answers against closed forms."""

import numpy as np
import pytest
from scipy import stats

from tests.melding.generated.bounded_links import binomial
from tests.melding.generated.case import Pool
from tests.melding.generated.exact import tabulated
from tests.melding.generated.kinds import BASIC_KINDS, generate
from tests.melding.generated.real_links import founder, latent
from tests.melding.generated.scalars import REAL, UNIT, melded_mass, own_answers
from tests.melding.generated.scoring import score


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(BASIC_KINDS)))
def test_a_generated_study_is_trusted_and_right(seed, kind, tmp_path):
    case = generate(seed, kind)
    result = score(case, tmp_path, seed)
    assert result.trusted and result.right, f"{case.description} | {result}"


def assert_summarises(exact, distribution):
    expected = [distribution.mean(), distribution.std(), *distribution.interval(0.95)]
    assert list(exact.summary.values()) == pytest.approx(expected, abs=0.001 * exact.sd)


def test_the_generator_solves_two_normals_and_a_latent_effect():
    rng = np.random.default_rng(0)
    submodels = [founder(rng, -1.0, 0.5), latent(rng, 2.0, 0.8)]
    a, b = (submodel.values for submodel in submodels)
    precisions = np.array([0.3 / a["s"] ** 2, 0.7 / b["s"] ** 2, 0.5**-2, 0.8**-2])
    link = stats.norm(np.average([a["m"], b["m"], -1, 2], weights=precisions), precisions.sum() ** -0.5)
    kept = (b["within"] / 0.8) ** 2
    effect = stats.norm(
        2 + kept * (link.mean() - 2), np.sqrt(kept * b["between"] ** 2 + kept**2 * link.var())
    )

    mass = melded_mass(submodels, Pool("log", np.array([0.3, 0.7])), REAL)
    assert_summarises(tabulated(REAL.grid, mass), link)
    assert_summarises(own_answers(submodels, REAL.grid, mass)["b_2"], effect)


def test_the_generator_solves_two_binomials():
    rng = np.random.default_rng(0)
    submodels = [binomial(rng, -2.0, 0.5), binomial(rng, -1.0, 0.3)]
    a, b = (submodel.values for submodel in submodels)
    successes, trials = a["y"] + b["y"], a["n"] + b["n"]
    link = stats.beta(b["a"] + successes, b["b"] + trials - successes)

    mass = melded_mass(submodels, Pool("dictatorial", np.array([0, 1])), UNIT)
    assert_summarises(tabulated(UNIT.grid, mass), link)
