"""Block elimination, for the posterior precision of a sum of fields.

Precise data tie the components together, so the diagonal blocks alone would miss the many
directions in which one component offsets another. The largest is eliminated instead, with its own
preconditioner. What the data still say about each of the others is measured with a few vectors,
and stands in for the Schur complement as a diagonal. If several are left, they are a sum of fields
with weaker data, and the largest of them is eliminated in turn.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._compile import jit, jit_with
from jaxgmrf._pytree import pytree, static
from jaxgmrf.krylov.columns import BATCH, divide, fixed_noise
from jaxgmrf.operators.algebra import (
    Gram,
    Product,
    Scaled,
    SideBySide,
    add,
    compact_gram,
    scale_of,
    split_rows,
    terms_of,
    unscaled,
)
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import BlockDiagonal
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.preconditioners.cycle import Multigrid
from jaxgmrf.probing.recovery import lumped

Inverter = Callable[[Operator], Operator]
Blocks = tuple[Operator, ...]

#: Each round of measuring moves to smoother vectors, until the prior takes over from the data.
_ROUNDS = 3
#: Measured shares of the data within this factor of each other are taken to be the same.
_ALIKE = 4.0


def split_blocks(operator: Operator) -> tuple[Blocks, Blocks]:
    """The Qₖ and Bₖ of diag(Qₖ) + [B₁ B₂ …]ᵀ[B₁ B₂ …]. Terms of any other form are lumped."""
    terms = list(terms_of(operator))
    main = next(term for term in terms if isinstance(unscaled(term), BlockDiagonal))
    terms.remove(main)
    blocks: Blocks = unscaled(main).blocks  # type: ignore[attr-defined]
    if isinstance(main, Scaled):
        blocks = tuple(Scaled(scale_of(main), block) for block in blocks)
    factors: Blocks = ()
    for term in terms:
        if factors or not (factors := _factors(term, blocks)):
            pieces = zip(blocks, split_rows(lumped(term).entries, blocks), strict=True)
            blocks = tuple(add(block, Diagonal(piece, len(piece))) for block, piece in pieces)
    return blocks, factors


def _factors(term: Operator, blocks: Blocks) -> Blocks:
    if not isinstance(term, Gram):
        return ()
    *weights, row = term.factor.factors if isinstance(term.factor, Product) else (term.factor,)
    sizes = [block.shape[1] for block in blocks]
    if not isinstance(row, SideBySide) or [part.shape[1] for part in row.blocks] != sizes:
        return ()
    return tuple(functools.reduce(Operator.__matmul__, (*weights, part)) for part in row.blocks)


def block_inverse(priors: Blocks, factors: Blocks, invert: Inverter) -> Operator:
    """The preconditioner for the parts from `split_blocks`; `invert` makes one for a block."""
    if not factors:
        return BlockDiagonal(tuple(map(invert, priors)))
    # Among equals, independent effects go first, since they are eliminated exactly.
    lead = max(
        range(len(priors)), key=lambda k: (priors[k].shape[0], isinstance(priors[k], Diagonal))
    )
    matrix = _with_data(priors[lead], factors[lead])
    inverse = invert(matrix)
    if type(inverse) is Multigrid:
        inverse = dataclasses.replace(inverse, pinning=True)
    others = [tuple(part for k, part in enumerate(x) if k != lead) for x in (priors, factors)]
    weights, complements = _complements(matrix, inverse, factors[lead], *others, invert)
    if complements is None:
        complements = block_inverse(others[0], _weakened(others[1], weights), invert)
    return Elimination(inverse, factors[lead], complements, SideBySide(others[1]), lead)


@jit
def _with_data(prior: Operator, factor: Operator) -> Operator:
    return add(prior, compact_gram(factor))


@jit_with("invert")
def _complements(
    matrix: Operator,
    inverse: Operator,
    lead: Operator,
    priors: Blocks,
    factors: Blocks,
    invert: Inverter,
) -> tuple[list[Array], Operator | None]:
    """The data's share of each other component's Schur complement; for a lone one, its inverse."""
    noise = [fixed_noise(prior.shape[0], BATCH, matrix.dtype) for prior in priors]

    def measured(vectors: list[Array]) -> list[Array]:
        seen = jnp.hstack([factor._apply(v) for factor, v in zip(factors, vectors, strict=True)])
        pull = lead.T._apply(seen)
        # Two steps give just the energy that elimination with this inexact inverse leaves.
        offset = lax.fori_loop(
            0, 2, lambda _, x: x + inverse._apply(pull - matrix._apply(x)), jnp.zeros_like(pull)
        )
        left = jnp.hsplit(seen - lead._apply(offset), len(factors))
        images = (factor.T._apply(part) for factor, part in zip(factors, left, strict=True))
        return list(map(_diagonal_like, vectors, images))

    def inverses_with(weights: list[Array]) -> list[Operator]:
        pairs = zip(priors, weights, strict=True)
        return [invert(add(prior, Diagonal(own, len(own)))) for prior, own in pairs]

    def refine(_: Array, state: tuple) -> tuple:
        inverses = inverses_with(weights := measured(state[0]))
        parts = zip(inverses, weights, noise, strict=True)
        vectors = [part._apply(jnp.sqrt(own)[:, None] * white) for part, own, white in parts]
        vectors = [divide(v, jnp.abs(v).max()).astype(matrix.dtype) for v in vectors]
        return vectors, (weights, inverses)

    first = [white[:, 0] for white in noise]
    blank = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(inverses_with, first)
    )
    weights, inverses = lax.fori_loop(0, _ROUNDS, refine, (noise, (first, blank)))[1]
    return weights, inverses[0] if len(priors) == 1 else None


@jit
def _weakened(factors: Blocks, weights: list[Array]) -> Blocks:
    """The factors with their rows scaled, so that each BᵀB is about diag(`weights`).

    Scales that are near one another are made equal. Where two components offset each other the
    data then still say nothing, which the errors of measuring would otherwise hide.
    """
    scaled, common = list(factors), jnp.zeros(factors[0].shape[0], weights[0].dtype)
    for index in sorted(range(len(factors)), key=lambda k: -factors[k].shape[1]):
        factor, own = factors[index], weights[index][:, None]
        rows = factor._apply(jnp.ones_like(own))
        whole = jnp.maximum(jnp.abs(factor.T._apply(rows)), own)
        shares = divide(factor._apply(divide(own, whole)), rows)[:, 0]
        known = (shares > 0) & (shares <= 1.001)
        shares = jnp.where(known, shares, divide(own.sum(), whole.sum()))
        nearest = jnp.clip(common, shares / _ALIKE, shares * _ALIKE)
        shares = jnp.where(common > 0, nearest, shares)
        common = jnp.where(known, shares, common)
        scaled[index] = Diagonal(jnp.sqrt(shares), len(shares)) @ factor
    return tuple(scaled)


def _diagonal_like(vectors: Array, images: Array) -> Array:
    """Entries that stretch each row as a matrix did, scaled to give its energy."""
    images, size = divide(images, jnp.abs(images).max()), jnp.abs(images).max()
    squares = jnp.sum(vectors**2, axis=1)
    stretch = jnp.sqrt(divide(jnp.sum(images**2, axis=1), squares))
    return size * stretch * divide(jnp.abs(jnp.vdot(vectors, images)), stretch @ squares)


@pytree
class Elimination(Operator):
    """The inverse in block LDLᵀ form. It is positive definite however rough its parts are."""

    inverse: Operator
    factor: Operator
    complements: Operator
    other_factors: SideBySide
    #: The eliminated component's place among all.
    lead: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        size = self.inverse.shape[0] + self.complements.shape[0]
        return size, size

    def _apply(self, columns: Array) -> Array:
        start = sum(block.shape[1] for block in self.other_factors.blocks[: self.lead])
        before, own, after = jnp.split(columns, [start, start + self.inverse.shape[0]])
        rest = jnp.vstack([before, after])

        def complement(x: Array) -> tuple[Array, Array]:
            seen = isolated(lambda: self.factor._apply(x))
            others = self.complements._apply(rest - self.other_factors.T._apply(seen))
            seen = isolated(lambda: self.other_factors._apply(others))
            return -self.factor.T._apply(seen).astype(x.dtype), others.astype(x.dtype)

        # A loop, so that the costly inverse is compiled once for both its uses.
        def sweep(index: Array, state: tuple) -> tuple:
            x = state[0] + self.inverse._apply(state[1]).astype(own.dtype)
            return x, *lax.cond(index == 0, complement, lambda _: state[1:], x)

        x, _, others = lax.fori_loop(0, 2, sweep, (jnp.zeros_like(own), own, rest))
        return jnp.vstack([others[:start], x, others[start:]])
