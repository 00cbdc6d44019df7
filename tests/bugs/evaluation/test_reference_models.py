"""The paper's models, on made-up data of the right shape."""

import numpy as np
import pytest

from meldapp.bugs.compiler.model import Model
from meldapp.bugs.evaluation.density import Density
from meldapp.bugs.syntax.parser import parse
from tests.bugs.agreement import assert_jax_matches_numpy, assert_matches_interpreter, somewhere
from tests.bugs.models import arrays


def recaptures(years):
    return np.triu(np.ones((years, years + 1)))


DATA = {
    "hiv_joint": {"ones": np.ones(3), "events": np.arange(12), "trials": np.full(12, 30)},
    "icu": {
        "day": np.arange(8, 79, 7),
        "week_of": np.minimum(1 + np.arange(78) // 7, 11),
        "icu": np.full((11, 2), 20),
        "positive": np.full((11, 2), 30),
        "tested": np.full((11, 2), 100),
    },
    "lapwing_joint": {
        "link_precision": 0.01,
        "frost": np.sin(np.arange(36)),
        "time": np.linspace(-1, 1, 36),
        "recovered": recaptures(35),
        "ringed": recaptures(35).sum(axis=1),
        "census": np.full(36, 900),
    },
    "owls_joint": {
        "females": np.full(26, 10),
        "offspring": np.full(26, 20),
        "marray": np.tile(recaptures(25), (2, 2, 1, 1)),
        "released": np.tile(recaptures(25).sum(axis=1), (2, 2, 1)),
        "flat": np.ones(50),
        "count": np.full(26, 12),
    },
}


@pytest.mark.parametrize("name", DATA)
def test_agrees_with_the_interpreter(shared, name):
    text, data = (shared / "reference" / f"{name}.bug").read_text(), arrays(DATA[name])
    density = Density(Model(source := parse(name, text), data))
    assert_matches_interpreter(density, source, data, somewhere(density))
    # NUTS is told that round() has slope 1, so its gradient is that of the model without it.
    smooth = Density(Model(parse(name, text.replace("round(", "(")), data))
    assert_jax_matches_numpy(smooth, somewhere(smooth))
