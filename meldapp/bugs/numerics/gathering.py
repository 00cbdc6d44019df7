"""Indexing by a fixed table in JAX, with a gradient that needs no scatter.

XLA compiles a loop into one function only if it holds no scatter, and that runs several times as fast. Since
the table is known, it can be inverted: each element's gradient gathers and sums the places that read it.
"""

import jax
import jax.numpy as jnp
import numpy as np

WASTE = 1.5  # places in a padded table for each real one, at most


def gathered(vector: jax.Array, index: np.ndarray) -> jax.Array:
    for axis in range(index.ndim):  # a repeat along an axis is only a broadcast
        if index.shape[axis] > 1 and (index == (first := index.take([0], axis))).all():
            return jnp.broadcast_to(gathered(vector, first), (*vector.shape[:-1], *index.shape))
    size, flat = vector.shape[-1], index.ravel()
    read = jax.custom_vjp(lambda x: _plain(x, flat))
    read.defvjp(lambda x: (_plain(x, flat), None), lambda _, slopes: (summed(slopes, flat, size),))
    return read(vector).reshape(*vector.shape[:-1], *index.shape)


def _plain(vector: jax.Array, index: np.ndarray) -> jax.Array:
    return vector.at[..., index.astype(np.int32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def summed(slopes: jax.Array, flat: np.ndarray, size: int) -> jax.Array:
    """For each label below `size`, the sum of the entries that `flat` gives that label."""
    padded = jnp.concatenate([slopes, jnp.zeros((*slopes.shape[:-1], 1))], axis=-1)
    counts, order = np.bincount(flat, minlength=size), np.append(np.argsort(flat, kind="stable"), len(flat))
    starts, left, groups, sums = counts.cumsum() - counts, np.argsort(counts, kind="stable"), [], []
    while left.size:  # elements that are read about equally often share a table
        ranks = np.arange(1, len(left) + 1)
        taken = ranks[ranks * counts[left] <= WASTE * (counts[left].cumsum() + 64)][-1]
        group, left = np.sort(left[:taken]), left[taken:]
        steps = np.arange(max(counts[group].max(), 1))
        table = order[np.where(steps < counts[group, None], starts[group, None] + steps, -1)]
        groups.append(group)
        sums.append(_plain(padded, table).sum(-1))
    if len(sums) == 1:
        return sums[0]
    return _plain(jnp.concatenate(sums, axis=-1), np.argsort(np.concatenate(groups)))
