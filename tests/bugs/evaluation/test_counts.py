from itertools import product

import jax
import numpy as np
import pytest
from scipy import special

from meldapp.bugs.evaluation.counts import CountSampler, factors_touched
from meldapp.bugs.evaluation.density import Density
from meldapp.bugs.syntax.parser import parse
from tests.bugs.agreement import node, somewhere
from tests.bugs.interpreter import Interpreter
from tests.bugs.models import arrays, build

CHAINS = 4000
# name → statements, data, the values that each count can take
CASES = {
    "a chain of categories": (
        """z[1] ~ dcat(move[1, ])  for (t in 2:3) { z[t] ~ dcat(move[z[t - 1], ]) }
        for (t in 1:3) { y[t] ~ dnorm(z[t], 0.5) }""",
        {"move": [[3, 1, 1], [1, 2, 0], [1, 1, 4]], "y": [1, 3, 2]},
        range(1, 4),
    ),
    "switches that share an observation": (
        "for (i in 1:4) { b[i] ~ dbern(i / 5) }  y ~ dnorm(sum(b[1:3]), 2)  u ~ dnorm(b[4], 1)",
        {"y": 1, "u": -1},
        range(2),
    ),
    "bounded counts": (
        "n ~ dpois(3) T(1, 7)  k ~ dbin(0.6, n)  y ~ dbin(0.5, k)",
        {"y": 2},
        range(8),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_chains_settle_on_the_enumerated_posterior(name):
    statements, data, values = CASES[name]
    density = Density(build(statements, **data))
    source, nodes = (
        parse("m.bug", f"model {{ {statements} }}"),
        [node(density.model, e) for e in density.counts],
    )
    states = np.array(list(product(values, repeat=len(nodes))), dtype=float)
    joint = [Interpreter(source, arrays(data)).log_joint(dict(zip(nodes, s, strict=True))) for s in states]
    exact = special.softmax(np.nan_to_num(joint, nan=-np.inf))

    step = jax.vmap(CountSampler(density).step)
    keys = jax.random.split(jax.random.key(0), (300, CHAINS))
    ends, _ = jax.lax.scan(
        lambda x, key: (step(key, x), None), np.tile(somewhere(density), (CHAINS, 1)), keys
    )
    found = (np.asarray(ends)[:, None] == states).all(axis=2).mean(axis=0)
    # Five standard errors, and three visits for a state too rare for the normal approximation.
    assert (abs(found - exact) <= 5 * np.sqrt(exact * (1 - exact) / CHAINS) + 3 / CHAINS * (exact > 0)).all()


def test_each_factor_that_a_count_changes_is_listed():
    statements = """s ~ dexp(1)
      for (i in 1:5) { k[i] ~ dpois(3) }
      x[1] ~ dnorm(k[1], s)
      for (i in 2:5) { x[i] ~ dnorm(x[i - 1] + k[i], s)  u[i] ~ dunif(0, 1 + k[i])
        y[i] ~ dnorm(x[i] + u[i], 1) }"""
    density = Density(build(statements, y=np.ones(5)))
    vector = somewhere(density)
    moved = vector + np.eye(len(vector))[density.size :]
    changed = ~np.isclose(density.by_factor(moved), density.by_factor(vector), rtol=0, atol=1e-12).T
    touched = factors_touched(density, density.counts).toarray()
    assert (touched >= changed).all()
    colour = CountSampler(density).colour
    assert all(len(set(colour[row])) == row.sum() for row in touched)


def test_independent_counts_move_together():
    model = build("for (i in 1:50) { n[i] ~ dpois(5)  y[i] ~ dbin(0.5, n[i]) }", y=np.ones(50))
    assert CountSampler(Density(model)).colours == 1
