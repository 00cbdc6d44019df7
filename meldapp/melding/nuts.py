"""The compiled inner loop of every stage.

One iteration proposes a few earlier draws of the link by Metropolis (later stages only), updates latent
counts, and moves the continuous parameters with BlackJAX's NUTS.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import nuts
from blackjax.optimizers.dual_averaging import dual_averaging

from meldapp.melding.moves import CHUNK, Candidates, Position, Trace, Tuning
from meldapp.melding.submodel import Target

jax.config.update("jax_enable_x64", True)
# Chains run on threads of their own, which a shared dispatch queue would serialise.
jax.config.update("jax_cpu_enable_async_dispatch", False)

Array = Any
SHORTEST = np.log(5)


def compile_chunk(target: Target, tilt: Callable[[Array], Array] | None) -> Callable[..., Any]:
    """(seed, position, averaging, tuning, candidates, iterations) → (position, averaging, trace)."""
    size, fixed = target.size, target.size + target.counts
    kernel, average = nuts.build_kernel(), dual_averaging()[1]

    def log_density(vector: Array) -> Array:
        value, link = target.log_density(vector)
        return value + tilt(link) if tilt else value

    def jump(key: Array, position: Position, tuning: Tuning, candidates: Candidates) -> Position:
        def propose(carry: tuple[Position, Array], step: tuple[Candidates, Array, Array]) -> tuple[Any, None]:
            (here, value), (offer, follow, threshold) = carry, step
            # Parameters tied to the link move with it. The map has unit Jacobian and is its own inverse.
            moved = here.vector[:size] + follow * (offer.unbounded - here.unbounded) @ tuning.drift
            vector = jnp.concatenate([moved, here.vector[size:fixed], offer.link])
            there = Position(vector, offer.row, offer.unbounded, offer.log_ratio), log_density(vector)
            accept = threshold < there[1] + offer.log_ratio - value - here.log_ratio
            return jax.tree.map(lambda new, old: jnp.where(accept, new, old), there, carry), None

        count = len(candidates.row)
        steps = candidates, np.arange(count) > 0, jnp.log(jax.random.uniform(key, (count,)))
        return jax.lax.scan(propose, (position, log_density(position.vector)), steps)[0][0]

    def recount(key: Array, vector: Array) -> Array:
        def sweep(k: Array, vector: Array) -> Array:
            return vector.at[size:fixed].set(target.update_counts(jax.random.fold_in(key, k), vector))

        return jax.lax.fori_loop(0, target.count_sweeps, sweep, vector)

    def glide(key: Array, vector: Array, tuning: Tuning, step_size: Array) -> tuple[Array, Array, Array, Any]:
        (scale, axes, stretch), centring = tuning.metric, tuning.centring
        start = centring.standardised(vector[:size], *centring.given(target, vector))

        def place(z: Array) -> tuple[Array, Array, Array]:
            free = start + scale * (z + axes @ (stretch * (z @ axes)))
            mean, sd = centring.given(target, jnp.concatenate([free, vector[size:]]))
            return (
                jnp.concatenate([centring.restored(free, mean, sd), vector[size:]]),
                free,
                jnp.log(sd).sum(),
            )

        def whitened(z: Array) -> Array:
            moved, _, log_jacobian = place(z)
            return log_density(moved) + log_jacobian

        state, info = kernel(key, nuts.init(jnp.zeros(size), whitened), whitened, step_size, jnp.ones(size))
        slope = state.logdensity_grad
        gradient = (slope - axes @ (stretch / (1 + stretch) * (slope @ axes))) / scale
        return *place(state.position)[:2], gradient, info

    def chunk(
        seed: Array,
        position: Position,
        averaging: Any,
        tuning: Tuning,
        candidates: Candidates | None,
        count: Array,
    ) -> Any:
        def iterate(k: Array, carry: Any) -> Any:
            position, averaging, trace = carry
            keys = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(seed), k), 4)
            if candidates is not None:
                position = jump(keys[0], position, tuning, jax.tree.map(lambda a: a[k], candidates))
            vector = recount(keys[1], position.vector) if target.counts else position.vector
            free, gradient, divergent, steps = jnp.zeros(size), jnp.zeros(size), False, 0
            if size:
                # An occasional short step frees a chain from a corner where the tuned one always fails.
                jitter = -SHORTEST * jax.random.uniform(keys[3]) ** 3
                log_step = jnp.where(tuning.adapting, averaging.log_x, averaging.log_x_avg + jitter)
                vector, free, gradient, info = glide(keys[2], vector, tuning, jnp.exp(log_step))
                divergent, steps = info.is_divergent, info.num_integration_steps
                adapted = average(averaging, tuning.acceptance - info.acceptance_rate)
                averaging = jax.tree.map(
                    lambda new, old: jnp.where(tuning.adapting, new, old), adapted, averaging
                )
            row = Trace(vector, position.row, free, gradient, divergent, steps)
            trace = jax.tree.map(lambda column, value: column.at[k].set(value), trace, row)
            return position._replace(vector=vector), averaging, trace

        blank = Trace(position.vector, position.row, np.zeros(size), np.zeros(size), np.False_, np.int64(0))
        trace = jax.tree.map(lambda a: jnp.zeros((CHUNK, *a.shape), a.dtype), blank)
        return jax.lax.fori_loop(0, count, iterate, (position, averaging, trace))

    return jax.jit(chunk)


def start_averaging(step_size: float) -> Any:
    state = jax.tree.map(np.asarray, dual_averaging()[0](float(step_size)))
    return state._replace(log_x_avg=state.log_x, step=np.int64(state.step), avg_error=np.float64(0))
