"""SplitMix64 (Steele, Lea and Flood 2014), as the generator behind JAX's random keys.

JAX's own compiles twenty rounds of a cipher at each of the dozen places where a transition draws a number.
That is a sixth of the lapwing's program, and does not shrink with the model.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike

INCREMENT = np.uint64(0x9E3779B97F4A7C15)
ROUNDS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))


def outputs(words: jax.Array, places: ArrayLike) -> jax.Array:
    """Of the generator whose state is these two 32-bit words, counted from 0."""
    z = jax.lax.bitcast_convert_type(words, np.uint64) + INCREMENT * (jnp.asarray(places, np.uint64) + 1)
    for shift, multiplier in ROUNDS:
        z = (z ^ (z >> shift)) * multiplier
    return z ^ (z >> 31)


def _bits(words: jax.Array, width: int, shape: tuple[int, ...]) -> jax.Array:
    return outputs(words, jnp.arange(math.prod(shape)).reshape(shape)).astype(f"uint{width}")


def _words(state: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(state, np.uint32)


SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _words(seed.astype(np.uint64)),
    split=lambda words, shape: _words(_bits(words, 64, shape)),
    random_bits=_bits,
    fold_in=lambda words, number: _words(outputs(words, number)),
    name="splitmix64",
)
