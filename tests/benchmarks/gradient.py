"""The compiled BUGS gradient beside the hand-written one, inside a compiled loop.

python -m tests.benchmarks.gradient
"""

import timeit
from functools import partial

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import init_to_value
from numpyro.infer.util import initialize_model

from meldapp.bugs.compiler.model import Model
from meldapp.melding.engines.xla import traced
from meldapp.study.submodels.bugs.submodel import BugsSource
from tests.benchmarks import jags_peer, numpyro_peer
from tests.conftest import SHARED

STEPS = 5_000

jax.config.update("jax_enable_x64", True)


def microseconds(log_density, start):
    slope = jax.grad(log_density)
    loop = traced(lambda x: jax.lax.fori_loop(0, STEPS, lambda _, x: x + 1e-30 * slope(x), x), start)()
    return 1e6 * min(timeit.repeat(lambda: np.asarray(loop(start)), number=1, repeat=5)) / STEPS


def compare(case, function):
    data, starts = numpyro_peer.prepared(case)
    file = SHARED / "reference" / f"{getattr(jags_peer, case)()[0]}.bug"
    source = BugsSource(Model.from_text(file.name, file.read_text(), data), case, {}, (), (), False)
    target = source.submodel(case, (), np.zeros(0, dtype=bool)).target()
    ours = microseconds(
        lambda x: target.log_density(x)[0], target.start(np.random.default_rng(0), np.zeros(0))
    )
    peer = initialize_model(
        jax.random.key(0), partial(function, **data), init_strategy=init_to_value(values=starts)
    )
    start, unravel = ravel_pytree(peer.param_info.z)
    theirs = microseconds(lambda x: peer.potential_fn(unravel(x)), start)
    print(f"{case}: {ours:.1f} µs from BUGS, {theirs:.1f} µs by hand, ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    for case, function in (
        ("hiv", numpyro_peer.hiv),
        ("h1n1", numpyro_peer.icu),
        ("lapwing", numpyro_peer.lapwing),
    ):
        compare(case, function)
