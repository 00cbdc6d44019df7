"""How many draws a measurement rests on decides the verdict, so it must not be left to chance."""

import re

import numpy as np

from meldapp.melding.marginals.estimation.estimators import Estimator
from meldapp.melding.marginals.factors import from_draws
from meldapp.melding.model.support import Support


def test_few_draws_near_the_posterior_count_alike_at_every_seed():
    rng, unit = np.random.default_rng(0), Support(np.zeros(1), np.ones(1), np.zeros(1, bool))
    factor = from_draws(rng.random((1, 2_000, 1)), unit, Estimator(), rng)
    posterior = rng.beta(1, 80, (2_000, 1))
    notes = [factor.measured(posterior, np.random.default_rng(seed))[1] for seed in range(8)]
    counts = np.array([int(re.search(r"on (?:the )?(\d+)", note)[1]) for note in notes])
    assert counts.max() < 100 and np.ptp(counts) < 0.15 * counts.mean(), counts
