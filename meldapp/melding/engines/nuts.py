"""The compiled inner loop of every stage.

One iteration proposes a few earlier draws of the link by Metropolis (later stages only), updates latent
counts, and moves each block of continuous parameters with BlackJAX's NUTS.

A random walk or effect is stiff where its scale is large, and a step that suits the rest diverges there. So
the step size is an auxiliary variable, drawn shorter for larger scales. Its density joins the target, which
makes that a Gibbs step and leaves the posterior exact.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import nuts
from blackjax.mcmc.hmc import HMCState
from blackjax.optimizers.dual_averaging import DualAveragingState, dual_averaging

from meldapp.melding.engines.arrays import CHUNK, Array, Candidates, Position, Trace, Tuning
from meldapp.melding.engines.splitmix import SPLITMIX
from meldapp.melding.model.link_factor import LinkFactor
from meldapp.melding.model.submodel import ChainTarget

SLACK = 0.3  # the sd of the log step size, given the scales
STEEPNESS = 4 / 3  # curvature grows faster than a scale does, where the effects enter through exp or ilogit
# In logs, a step is shorter than the tuned one by SHORTEST times a uniform number to the power RARELY.
SHORTEST, RARELY = np.log(5), 10
IMPOSSIBLY_HIGH = 1e300  # as a log density


def chunk_of(
    target: ChainTarget, blocks: Sequence[slice], factor: LinkFactor | None, depth: int
) -> Callable[..., Any]:
    """(seed, position, averaging, tuning, candidates, iterations) → (position, averaging, trace).

    The density is multiplied by any `factor`, whose terms come from `tuning`.
    """
    size, fixed = target.size, target.size + target.counts
    average = dual_averaging()[1]

    @jax.jit  # so that it is traced once
    def log_density(vector: Array, tuning: Tuning) -> Array:
        value, link = target.log_density(vector)
        return value + replace(factor, terms=tuning.factor)(link) if factor else value

    def stiffness(vector: Array, tuning: Tuning) -> Array:
        """Grows as the log of how far the largest scale exceeds its typical value, from 0 where none does."""
        if not len(target.effects.scale):
            return 0.0
        return jnp.log1p(((target.effect_scales(vector) / tuning.typical) ** 4).mean()) * STEEPNESS / 4

    def propose_links(key: Array, position: Position, tuning: Tuning, candidates: Candidates) -> Position:
        """Accepts each with probability min(1, R*/R), for equation (10)'s log R = log_density + log_ratio."""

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
        follows = np.arange(1 + count) < count  # the last offer leaves the parameters alone, as in the paper
        steps = offers, follows, jnp.log(jax.random.uniform(key, (1 + count,)))
        return jax.lax.scan(propose, (position, np.float64(-np.inf)), steps)[0][0]

    def recount(key: Array, vector: Array, tuning: Tuning) -> Array:
        def sweep(k: Array, vector: Array) -> Array:
            own, test = jax.random.split(jax.random.fold_in(key, k))
            moved = vector.at[size:fixed].set(target.update_counts(own, vector))
            if not factor:
                return moved
            before, after = (replace(factor, terms=tuning.factor)(target.link_of(v)) for v in (vector, moved))
            return jnp.where(jnp.log(jax.random.uniform(test)) < after - before, moved, vector)

        return jax.lax.fori_loop(0, target.count_sweeps, sweep, vector)

    def transition(
        key: Array, vector: Array, tuning: Tuning, block: slice, step_size: Array, shortening: Array
    ) -> tuple[Any, ...]:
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
            log_step_density = -(((stiffness(moved, tuning) - shortening) / SLACK) ** 2) / 2
            return log_density(moved, tuning) + log_jacobian + log_step_density

        state, info = _from_origin(key, whitened, len(scale), step_size, depth)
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
            key = jax.random.wrap_key_data(seed, impl=SPLITMIX)
            keys = jax.random.split(jax.random.fold_in(key, k), 4 + len(blocks))
            if candidates is not None:
                position = propose_links(keys[0], position, tuning, jax.tree.map(lambda a: a[k], candidates))
            vector = recount(keys[1], position.vector, tuning) if target.counts else position.vector
            # An occasional short step frees a chain from a corner where the tuned one always fails.
            jitter = -SHORTEST * jax.random.uniform(keys[2]) ** RARELY
            step_sizes = jnp.exp(jnp.where(tuning.adapting, averaging.log_x, averaging.log_x_avg + jitter))
            slack = SLACK * jax.random.normal(keys[-1]) if len(target.effects.scale) else 0.0
            shortening = stiffness(vector, tuning) + slack
            step_sizes = step_sizes * jnp.exp(-shortening)
            free, gradient, divergent, steps = jnp.zeros(size), jnp.zeros(size), False, target.count_sweeps
            shortfall, height, energy, saturated = jnp.zeros(len(blocks)), 0.0, 0.0, False
            for b, block in enumerate(blocks):
                vector, free, slope, info, height = transition(
                    keys[3 + b], vector, tuning, block, step_sizes[b], shortening
                )
                gradient = gradient.at[block].set(slope)
                shortfall = shortfall.at[b].set(tuning.acceptance - info.acceptance_rate)
                divergent, steps = divergent | info.is_divergent, steps + info.num_integration_steps
                energy, saturated = info.energy, saturated | (info.num_integration_steps >= 2**depth - 1)
            adapted = average(averaging, shortfall)
            averaging = jax.tree.map(
                lambda new, old: jnp.where(tuning.adapting, new, old), adapted, averaging
            )
            row = Trace(vector, position.row, free, gradient, divergent, steps, height, energy, saturated)
            trace = jax.tree.map(lambda column, value: column.at[k].set(value), trace, row)
            return position._replace(vector=vector), averaging, trace

        real, free = np.float64(0), np.zeros(size)
        blank = Trace(
            position.vector, position.row, free, free, np.False_, np.int64(0), real, real, np.False_
        )
        trace = jax.tree.map(lambda a: jnp.zeros((CHUNK, *a.shape), a.dtype), blank)
        return jax.lax.fori_loop(0, count, iterate, (position, averaging, trace))

    return chunk


def _from_origin(
    key: Array, log_density: Callable[[Array], Array], size: int, step_size: Array, depth: int
) -> tuple[HMCState, nuts.NUTSInfo]:
    """One transition of NUTS.

    `nuts.init` would compile the gradient a second time. So the kernel first takes a step of length 0 from an
    impossibly high density. It diverges at once, with the true state at one end of its trajectory.
    """

    log_density = jax.jit(log_density)  # JAX traces a loop's body again until its types settle

    def run(start: HMCState, step_size: Array) -> tuple[HMCState, Any]:
        state, info = nuts.build_kernel()(key, start, log_density, step_size, jnp.ones(size), depth)
        ends = info.trajectory_leftmost_state, info.trajectory_rightmost_state
        end = jax.tree.map(partial(jnp.where, ends[0].logdensity < IMPOSSIBLY_HIGH), *ends)
        return HMCState(start.position, end.logdensity, end.logdensity_grad), (state, info)

    unknown = HMCState(jnp.zeros(size), np.float64(IMPOSSIBLY_HIGH), jnp.zeros(size))
    return jax.tree.map(lambda both: both[1], jax.lax.scan(run, unknown, step_size * np.arange(2))[1])


def start_averaging(step_sizes: np.ndarray) -> Any:
    logs = np.log(step_sizes)
    return DualAveragingState(logs, logs, np.int64(1), np.zeros(len(logs)), logs + np.log(10))
