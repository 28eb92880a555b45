"""log det(I + B) and its gradient from one pass in float32, for B with a known spectral radius < 1.

A pilot, with signs on every node, shows where the eigenvalues lie, and the coloured probes take a
short polynomial that fits there. A second such vector takes the rest of the series. Its signs are
its own, so there is no bias.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmrf._pytree import pytree, static
from jaxgmrf.krylov.moments import MAX_ROUNDS, TERMS, UNROLL, recur
from jaxgmrf.krylov.series import NODES, decay, density, log_and_inverse, shortened
from jaxgmrf.linalg.control import best_share, stationary_errors
from jaxgmrf.linalg.links import Links, Slopes
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.probing.probes import pair_differences

EPSILON = float(np.finfo(np.float32).eps)
#: The terms of the series for the value, and for the gradient, fall by this much before they end.
_ENDINGS = np.array([1e-7, 1e-6])
#: A step raises the degree of the value's polynomial by two, and the gradient's by one.
_DEGREES = np.array([2, 1])
#: What a polynomial misses may add this share to the probes' variance. Less would not repay.
_REST_SHARE = 0.2
#: A control leaves about this share of the variance.
_CONTROLLED_SHARE = 0.1
#: A pass is kept if the bounds on rounding and truncation are within this share of the error.
_BIAS_SHARE = 0.25
#: The two lowest bits of a word sign the pairs of probes, and these bits the two whole vectors.
_PILOT_BIT, _REST_BIT = 2, 3


@pytree
class Signs:
    """Pairs of coloured probes, with entries ±1. One random word for each node serves them all."""

    words: Array
    colours: Array
    count: int = static()

    def everywhere(self, bit: ArrayLike) -> Array:
        return 1 - 2 * ((self.words >> jnp.asarray(bit, self.words.dtype)) & 1).astype(jnp.float32)

    def probe(self, index: Array) -> Array:
        """Past the last probe comes the vector for the rest."""
        rest = index >= self.count
        signs = self.everywhere(jnp.where(rest, _REST_BIT, index & 1))
        return jnp.where(rest | (self.colours == index >> 1), signs, 0)


@pytree
class Design:
    """What a pass knows before it starts."""

    signs: Signs
    radius: Array
    #: The stencil for a control variate, if there is to be one.
    mean: Stencil | None
    #: If so, odd powers of B have no diagonal, and even ones no entry on a link.
    bipartite: bool = static()
    #: About how many links lie between two nodes whose shared colour adds to the error.
    spacing: int = static()


class Found(NamedTuple):
    """The estimate is the sum of the probes' `forms` and the `rest`."""

    forms: Array
    rest: Array
    rest_variance: Array
    truncation: Array
    iterations: Array
    status: Array


def series_rounds(radius: Array) -> Array:
    """How long the whole series are, for the value and for the gradient."""
    terms = np.log(_ENDINGS) / jnp.log(decay(radius)) + 2
    return jnp.minimum(jnp.ceil(terms / (UNROLL * _DEGREES)), MAX_ROUNDS).astype(jnp.int32)


def polynomial_pass(links: Links, design: Design, sloped: bool) -> tuple[Found, Slopes]:
    """The estimate, and if `sloped` its gradient in the links' bands.

    The status is 1 where the probes are so good that rounding would spoil them.
    """
    narrow, signs, radius = links.map(lambda x: x.astype(jnp.float32)), design.signs, design.radius
    product, long, count = narrow.product(), series_rounds(radius), signs.count
    pilot = recur(product, radius, signs.everywhere(_PILOT_BIT), long[0], design.bipartite)[0]
    counts = density(pilot, 2 * UNROLL * long[0])
    series = log_and_inverse(radius) * (
        (np.arange(TERMS) % 2 == [[0], [1]]) | (not design.bipartite)
    )
    # Colours remove the error of degrees up to their spacing, and thin that of the higher ones.
    share = _REST_SHARE / count / (1 + design.bipartite)
    share *= 1 if design.mean is None else _CONTROLLED_SHARE
    # A pilot's signs can cancel on a mode that few nodes hold, so assume one at the very end.
    assumed = counts + (NODES == -1)
    fits, rounds, misses = shortened(
        series, assumed, design.spacing, share, UNROLL * _DEGREES, long
    )

    def add_probe(slopes: Slopes, index: Array) -> tuple[Slopes, Array]:
        probe, last = signs.probe(index), index == count
        wanted, lengths = jnp.where(last, series - fits, fits / 2), jnp.where(last, long, rounds)
        slope = (wanted[1], lengths[1]) if sloped else ()
        moments, image = recur(product, radius, probe, lengths[0], design.bipartite, *slope)
        if image is not None:
            slopes = narrow.added(slopes, image, probe)
        return slopes, jnp.sum(moments * wanted[0])

    blank = narrow.no_slopes() if sloped else ()
    slopes, forms = lax.scan(add_probe, blank, jnp.arange(count + 1, dtype=np.int32))
    forms, rest = forms[:count], forms[count]
    plain = jnp.sqrt(jnp.sum(pair_differences(forms) ** 2) + 2 * misses[0])
    if design.mean is not None:
        forms, slopes = _controlled(narrow, design, forms, slopes)
    ratio, terms = decay(radius), 2 * UNROLL * long[0] + 1
    tail = 2 * links.shape[0] * ratio**terms / (terms * (1 - ratio))
    # Rounding changes B by an epsilon of itself, and as much again is allowed for the steps.
    inverses = 1 / (1 + radius * NODES.astype(radius.dtype))
    rounding = 2 * EPSILON * radius * jnp.sum(counts * jnp.abs(inverses - 1))
    # In float32, Lanczos would round as much.
    kept = (tail + rounding <= _BIAS_SHARE * plain) | (links.dtype == np.float32)
    status = (~kept | ~jnp.isfinite(forms.sum() + rest)).astype(jnp.int32)
    found = Found(forms, rest, 2 * misses[0], tail + rounding, UNROLL * rounds[0], status)
    return found, tuple(slope.astype(links.dtype) for slope in slopes)


def _controlled(links: Links, design: Design, forms: Array, slopes: Slopes) -> tuple[Array, Slopes]:
    """Both, less the part of their errors that the mean stencil explains."""
    assert design.mean is not None
    signs, pairs = design.signs, design.signs.count // 2
    both = signs.everywhere(np.arange(2)[:, None])
    errors = stationary_errors(
        design.mean, 1 - design.radius, both, signs.colours, pairs, design.bipartite, bool(slopes)
    )
    explained = jax.ops.segment_sum(errors[0].T, signs.colours.astype(np.int32), pairs).ravel() / 2
    share = best_share(pair_differences(forms), pair_differences(explained))
    if slopes:
        # The inverse is smooth far from its diagonal, so a link has the error of its two ends.
        nodes = share.astype(both.dtype) * (errors[1, 0] + errors[1, 1]) / 2
        ends = links.added(links.no_slopes(), nodes, jnp.ones_like(nodes))
        slopes = jax.tree.map(lambda x, e, b: x + jnp.sign(b) * e, slopes, ends, links.bands)
    return forms - share * explained, slopes
