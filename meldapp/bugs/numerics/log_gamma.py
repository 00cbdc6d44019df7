"""log Γ(x) for x > 0 in JAX, by Stirling's series after a shift past 8.

JAX's own also reflects negative numbers, and differentiating the series would treble it. Both are slow to
compile and to run.
"""

import jax
import jax.numpy as jnp
import numpy as np

STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360])  # of z⁻¹, z⁻³, …


@jax.custom_jvp
def log_gamma(x: jax.Array) -> jax.Array:
    return _with_slope(x)[0]


@log_gamma.defjvp
def _(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    value, slope = _with_slope(*primals)
    return value, slope * tangents[0]


@jax.jit
def _with_slope(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    small = x < 8
    # x (x + 1) … (x + 7) is a quartic in x (x + 7).
    pairs = jnp.where(small, x * (x + 7), 1.0)
    outer, inner = pairs * (pairs + 12), (pairs + 6) * (pairs + 10)
    rising = jnp.where(small, outer * inner, 1.0)
    rising_slope = jnp.where(small, (2 * x + 7) * ((2 * pairs + 12) * inner + (2 * pairs + 16) * outer), 0.0)

    z = jnp.where(small, x + 8, x)
    log_z, inverse = jnp.log(z), 1 / z
    series, series_slope = (_polynomial(c, inverse**2) for c in (STIRLING, STIRLING * np.arange(1, 12, 2)))
    # XLA copies products into every place that uses them, but not what ends in a division.
    value = (z - 0.5) * log_z - z + np.log(2 * np.pi) / 2 + series / z - jnp.log(rising)
    return value, log_z - (0.5 + series_slope * inverse) / z - rising_slope / rising


def _polynomial(coefficients: np.ndarray, x: jax.Array) -> jax.Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
