"""Rational approximations on an interval, after Hale, Higham and Trefethen (2008).

The interval may be traced. So a rule has room for the widest interval that the floating-point
type allows, and gives zero weight to the terms that it does not need.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmrf.krylov.elliptic import quarter_period, sn_with_slope


class Rule(NamedTuple):
    """f(x) ≈ constant + Re Σ weights / (x + shifts). Unused terms have weight zero."""

    shifts: Array
    weights: Array
    constant: Array

    def __call__(self, x: Array) -> Array:
        return self.constant + jnp.sum(self.weights / (x[..., None] + self.shifts), axis=-1).real

    def times(self, root: Array | float) -> "Rule":
        """The rule for (x - root) f(x), where this one has no constant."""
        return Rule(self.shifts, -self.weights * (root + self.shifts), self.weights.sum().real)


def power_rule(exponent: float, lower: Array, upper: Array, tolerance: float) -> Rule:
    """x^exponent on [lower, upper] to a relative tolerance, for 0 < |exponent| < 1."""
    if exponent > 0:
        return power_rule(exponent - 1, lower, upper, tolerance).times(0.0)
    if exponent == -0.5:
        return _inverse_sqrt_rule(lower, upper, tolerance)
    # A power near -1 or 0 is almost singular where the contour's map ends.
    tolerance *= min(1.0, 4 * min(-exponent, 1 + exponent)) ** 0.25
    rule = _contour_rule(lambda w: w ** (2 * exponent), lower, upper, tolerance)
    return rule._replace(weights=rule.weights * _centre(lower, upper) ** exponent)


def negative_power_rule(exponent: Array, lower: Array, upper: Array, tolerance: float) -> Rule:
    """As `power_rule`, for a traced exponent from -1 to 0. Only the weights depend on it."""
    rule = _contour_rule(lambda w: jnp.exp(2 * exponent * jnp.log(w)), lower, upper, tolerance / 30)
    return rule._replace(weights=rule.weights * _centre(lower, upper) ** exponent)


def log_rule(lower: Array, upper: Array, tolerance: float) -> Rule:
    """log x on [lower, upper] to an absolute tolerance, with complex shifts."""
    centre = _centre(lower, upper)
    # log(x) / (x - 1) decays as a negative power does, so its rule has a uniform relative error.
    quotient = _contour_rule(lambda w: 2 * jnp.log(w) / (w**2 - 1), lower, upper, tolerance / 20)
    rule = quotient._replace(weights=quotient.weights / centre).times(centre)
    return rule._replace(constant=rule.constant + jnp.log(centre))


def _centre(lower: Array, upper: Array) -> Array:
    return jnp.sqrt(lower) * jnp.sqrt(upper)


def _midpoints(ratio: Array, offset: float, tolerance: float) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1), enough for errors like exp(-2π²N / (offset - log ratio))."""
    per_e_fold = max(-math.log(tolerance), 1) / (2 * math.pi**2)
    capacity = math.ceil(per_e_fold * (offset + 2 - math.log(jnp.finfo(ratio.dtype).eps)))
    terms = jnp.minimum(jnp.ceil(per_e_fold * (offset - jnp.log(ratio))), capacity)
    index = jnp.arange(capacity, dtype=ratio.dtype)
    return (jnp.minimum(index, terms - 1) + 0.5) / terms, (index < terms) / terms


def _inverse_sqrt_rule(lower: Array, upper: Array, tolerance: float) -> Rule:
    """Their method 3, whose shifts are real and positive."""
    ratio = jnp.minimum(lower / upper, 0.9)
    nodes, widths = _midpoints(ratio, 3, tolerance / 4)
    period = quarter_period(jnp.sqrt(ratio))
    sn, slope = sn_with_slope(1j * period * nodes, jnp.sqrt(ratio), jnp.sqrt(1 - ratio))
    weights = 2 / math.pi * jnp.sqrt(lower) * period * widths * slope.real
    return Rule(lower * sn.imag**2, weights, 0 * lower)


def _contour_rule(
    function_of_root: Callable[[Array], Array], lower: Array, upper: Array, tolerance: float
) -> Rule:
    """Their method 2: Cauchy's integral in w = √(x / centre), for f(x) = function_of_root(w)."""
    ratio = jnp.minimum(lower / upper, 0.1)
    nodes, widths = _midpoints(ratio, 6, tolerance / 30)
    root = ratio**0.25
    modulus, complement = (1 - root) / (1 + root), 2 * jnp.sqrt(root) / (1 + root)
    period = quarter_period(complement)
    path = period * (2 * nodes - 1) + 0.5j * quarter_period(modulus)
    sn, slope = sn_with_slope(path, modulus, complement)
    w = (1 + modulus * sn) / (1 - modulus * sn)
    dw = 2 * period * widths * 2 * modulus * slope / (1 - modulus * sn) ** 2
    centre = _centre(lower, upper)
    return Rule(-centre * w**2, -2j / math.pi * centre * function_of_root(w) * w * dw, 0 * lower)
