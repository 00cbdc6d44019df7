"""One generated study of each vector kind, and the hierarchy's quadrature against a closed form."""

import numpy as np
import pytest
from scipy import stats

from tests.melding.generated.case import Pool
from tests.melding.generated.hierarchy import solve
from tests.melding.generated.kinds import VECTOR_KINDS, generate
from tests.melding.generated.scoring import score


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(VECTOR_KINDS)))
def test_a_generated_study_is_trusted_and_right(seed, kind, tmp_path):
    case = generate(seed, kind)
    result = score(case, tmp_path, seed)
    assert result.trusted and result.right, f"{case.description} | {result}"


@pytest.mark.parametrize("size", [3, 8, 100])
def test_the_generator_gives_normal_effects_when_the_independent_prior_dictates(size):
    centre = np.random.default_rng(0).normal(size=size)
    exact = solve(Pool("dictatorial", np.array([0, 1])), stats.halfnorm(), 0.0, 2.0, centre, 1.0)
    for j, y in enumerate(centre, 1):
        effect = stats.norm(0.8 * y, np.sqrt(0.8))
        expected = [effect.mean(), effect.std(), *effect.interval(0.95)]
        assert list(exact[f"phi[{j}]"].summary.values()) == pytest.approx(expected, abs=0.002)
