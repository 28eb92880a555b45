"""Jacobi's elliptic functions for complex arguments, in a form that `jit` can trace.

Each takes the modulus k or its complement k′ directly: forming one from the other loses all
accuracy for the wide intervals that rational approximations need.
"""

import jax.numpy as jnp
from jax import Array

# Both iterations converge quadratically; this covers moduli down to 1e-16.
_STEPS = 9


def quarter_period(complement: Array) -> Array:
    """The complete integral K for the modulus whose complement is given."""
    a, b = jnp.ones_like(complement), complement
    for _ in range(_STEPS):
        a, b = (a + b) / 2, jnp.sqrt(a * b)
    return jnp.pi / (a + b)


def sn_with_slope(z: Array, modulus: Array, complement: Array) -> tuple[Array, Array]:
    """sn(z) and its derivative cn(z) dn(z), by Landen's descending transformation."""
    moduli, stretch = [], jnp.ones_like(modulus)
    for _ in range(_STEPS):
        modulus = (modulus / (1 + complement)) ** 2
        complement = 2 * jnp.sqrt(complement) / (1 + complement)
        moduli.append(modulus)
        stretch = stretch * (1 + modulus)
    sn, slope = jnp.sin(z / stretch), jnp.cos(z / stretch)
    for modulus in reversed(moduli):
        square = modulus * sn**2
        sn, slope = (1 + modulus) * sn / (1 + square), slope * (1 - square) / (1 + square) ** 2
    return sn, slope
