"""The compiled inner loop of every stage.

One iteration proposes a few earlier draws of the link by Metropolis (later stages only), updates latent
counts, and moves each block of continuous parameters with BlackJAX's NUTS.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import nuts
from blackjax.mcmc.hmc import HMCState
from blackjax.optimizers.dual_averaging import DualAveragingState, dual_averaging

from meldapp.melding.moves import CHUNK, Array, Candidates, Position, Trace, Tuning
from meldapp.melding.submodel import Target
from meldapp.melding.support import Support
from meldapp.melding.tilt import Tilt
from meldapp.melding.xla import compiled

SHORTEST = np.log(5)
DOUBLINGS = 8  # with a learnt metric, longer paths only slow the warm-up down


def compile_chunk(target: Target, blocks: Sequence[slice], tilted: Support | None) -> Callable[..., Any]:
    """(seed, position, averaging, tuning, candidates, iterations) → (position, averaging, trace)."""
    size, fixed = target.size, target.size + target.counts
    average = dual_averaging()[1]

    @jax.jit  # so that it is traced once
    def log_density(vector: Array, tuning: Tuning) -> Array:
        value, link = target.log_density(vector)
        return value + Tilt(tilted, tuning.tilt)(link) if tilted else value

    def jump(key: Array, position: Position, tuning: Tuning, candidates: Candidates) -> Position:
        def propose(carry: tuple[Position, Array], step: tuple[Candidates, Array, Array]) -> tuple[Any, None]:
            (here, value), (offer, follow, threshold) = carry, step
            # Parameters tied to the link move with it. The map has unit Jacobian and is its own inverse.
            moved = here.vector[:size] + follow * (offer.unbounded - here.unbounded) @ tuning.drift
            vector = jnp.concatenate([moved, here.vector[size:fixed], offer.link])
            there = Position(vector, offer.row, offer.unbounded, offer.log_ratio), log_density(vector, tuning)
            gain = there[1] + offer.log_ratio - value - here.log_ratio
            accept = jnp.where(tuning.forced, -jnp.inf, threshold) < gain
            return jax.tree.map(lambda new, old: jnp.where(accept, new, old), there, carry), None

        # The position itself is offered first, and always taken, so that the density is compiled once.
        count, own = len(candidates.row), Candidates(position.vector[fixed:], *position[1:])
        offers = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), own, candidates)
        steps = offers, np.arange(1 + count) < count, jnp.log(jax.random.uniform(key, (1 + count,)))
        return jax.lax.scan(propose, (position, np.float64(-np.inf)), steps)[0][0]

    def recount(key: Array, vector: Array, tuning: Tuning) -> Array:
        def sweep(k: Array, vector: Array) -> Array:
            own, test = jax.random.split(jax.random.fold_in(key, k))
            moved = vector.at[size:fixed].set(target.update_counts(own, vector))
            if not tilted:
                return moved
            before, after = (Tilt(tilted, tuning.tilt)(target.link_of(v)) for v in (vector, moved))
            return jnp.where(jnp.log(jax.random.uniform(test)) < after - before, moved, vector)

        return jax.lax.fori_loop(0, target.count_sweeps, sweep, vector)

    def glide(key: Array, vector: Array, tuning: Tuning, block: slice, step_size: Array) -> tuple[Any, ...]:
        (scale, axes, stretch), centring = tuning.metric, tuning.centring
        scale, axes = scale[block], axes[block]
        start = centring.standardised(vector[:size], *centring.given(target, vector))

        def place(z: Array) -> tuple[Array, Array, Array]:
            step = scale * (z + axes @ (stretch * (z @ axes)))
            free = start + jnp.pad(step, (block.start, size - block.stop))
            mean, sd = centring.given(target, jnp.concatenate([free, vector[size:]]))
            moved = jnp.concatenate([centring.restored(free, mean, sd), vector[size:]])
            return moved, free, jnp.log(sd).sum()

        def whitened(z: Array) -> Array:
            moved, _, log_jacobian = place(z)
            return log_density(moved, tuning) + log_jacobian

        state, info = _transition(key, whitened, len(scale), step_size)
        slope = state.logdensity_grad
        gradient = (slope - axes @ (stretch / (1 + stretch) * (slope @ axes))) / scale
        return *place(state.position)[:2], gradient, info, state.logdensity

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
            keys = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(seed), k), 3 + len(blocks))
            if candidates is not None:
                position = jump(keys[0], position, tuning, jax.tree.map(lambda a: a[k], candidates))
            vector = recount(keys[1], position.vector, tuning) if target.counts else position.vector
            # An occasional short step frees a chain from a corner where the tuned one always fails.
            jitter = -SHORTEST * jax.random.uniform(keys[2]) ** 4
            step_sizes = jnp.exp(jnp.where(tuning.adapting, averaging.log_x, averaging.log_x_avg + jitter))
            free, gradient, divergent, steps = jnp.zeros(size), jnp.zeros(size), False, target.count_sweeps
            shortfall, height = jnp.zeros(len(blocks)), 0.0
            for b, block in enumerate(blocks):
                vector, free, slope, info, height = glide(keys[3 + b], vector, tuning, block, step_sizes[b])
                gradient = gradient.at[block].set(slope)
                shortfall = shortfall.at[b].set(tuning.acceptance - info.acceptance_rate)
                divergent, steps = divergent | info.is_divergent, steps + info.num_integration_steps
            adapted = average(averaging, shortfall)
            averaging = jax.tree.map(
                lambda new, old: jnp.where(tuning.adapting, new, old), adapted, averaging
            )
            row = Trace(vector, position.row, free, gradient, divergent, steps, height)
            trace = jax.tree.map(lambda column, value: column.at[k].set(value), trace, row)
            return position._replace(vector=vector), averaging, trace

        blank = Trace(
            position.vector,
            position.row,
            np.zeros(size),
            np.zeros(size),
            np.False_,
            np.int64(0),
            np.float64(0),
        )
        trace = jax.tree.map(lambda a: jnp.zeros((CHUNK, *a.shape), a.dtype), blank)
        return jax.lax.fori_loop(0, count, iterate, (position, averaging, trace))

    return compiled(chunk)


def _transition(key: Array, log_density: Callable[[Array], Array], size: int, step_size: Array) -> Any:
    """One transition of NUTS from the origin.

    Finding the gradient there would compile the model a second time. So the kernel itself does it first, by
    a step of length 0 that is made to diverge: one end of that trajectory has the density and its gradient.
    """
    origin, kernel = jnp.zeros(size), nuts.build_kernel()

    def move(start: HMCState, length: Array) -> tuple[HMCState, Any]:
        state, info = kernel(key, start, log_density, length, jnp.ones(size), DOUBLINGS)
        left, right = info.trajectory_leftmost_state, info.trajectory_rightmost_state
        height = jnp.minimum(left.logdensity, right.logdensity)
        return HMCState(origin, height, left.logdensity_grad + right.logdensity_grad), (state, info)

    _, both = jax.lax.scan(move, HMCState(origin, np.float64(np.inf), origin), step_size * np.arange(2))
    return jax.tree.map(lambda a: a[1], both)


def start_averaging(step_sizes: np.ndarray) -> Any:
    logs = np.log(step_sizes)
    return DualAveragingState(logs, logs, np.int64(1), np.zeros(len(logs)), logs + np.log(10))
