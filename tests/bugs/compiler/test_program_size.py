"""Compilation time follows the size of the traced program, so that must not grow with the data."""

import jax
import jax.extend
import numpy as np
import pytest

from meldapp.bugs.evaluation.density import Density
from tests.bugs.models import build

LOOPS = {
    "nested index": "x[t] ~ dnorm(x[1], s)  y[t] ~ dnorm(x[back[t]], 1)",
    "random index": "z[t] ~ dcat(w[])  y[t] ~ dnorm(w[z[t]], s)",
    "walk": "x[t] ~ dnorm(x[t - 1], s)  y[t] ~ dnorm(x[t], 1)",
    "product": "x[t] <- x[t - 1] * s  y[t] ~ dnorm(x[t], 1)",
    "nonlinear": "x[t] ~ dnorm(sin(x[t - 1]), s)  y[t] ~ dnorm(x[t], 1)",
    "mutual": "u[t] <- s * x[t - 1]  x[t] <- exp(-u[t])  y[t] ~ dnorm(x[t], 1)",
    "ragged sum": "x[t] ~ dexp(s)  y[t] ~ dnorm(sum(x[1:t]), 1)",
    "ragged sum in a recursion": "x[t] <- s * sum(x[1:(t - 1)])  y[t] ~ dnorm(x[t], 1)",
    "triangle": """a[t, 1] <- s  for (u in 2:t) { a[t, u] <- a[t, u - 1] * s }
      y[t] ~ dnorm(sum(a[t, 1:t]), 1)""",
}


def equations(jaxpr):
    return len(jaxpr.eqns) + sum(map(equations, jax.extend.core.subjaxprs(jaxpr)))


def traced_size(body, n):
    statements = f"s ~ dunif(0, 1)  x[1] ~ dnorm(0, 1)  for (t in 2:n) {{ {body} }}"
    density = Density(build(statements, n=n, y=np.ones(n), back=np.arange(n, 0, -1), w=[1, 2]))
    return equations(jax.make_jaxpr(density)(np.ones(len(density.inputs))).jaxpr)


@pytest.mark.parametrize("name", LOOPS)
def test_a_longer_loop_traces_to_the_same_size(name):
    assert traced_size(LOOPS[name], 120) == traced_size(LOOPS[name], 12)
