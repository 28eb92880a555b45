"""The precision of a field that diffuses, which is tridiagonal in time for each mode in space."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf._host import xp
from jaxgmrf._pytree import pytree, static
from jaxgmrf.operators.algebra import Kronecker, SideBySide, Sum
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.blocks import Separable
from jaxgmrf.operators.elementary import Diagonal, identity
from jaxgmrf.operators.facts import Determinant
from jaxgmrf.operators.fusion import isolated
from jaxgmrf.operators.patterns import Lattice, StencilPattern
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.operators.structured import Structured


@pytree
class Modes:
    """KV = CV diag(`rates`), where VᵀCV = I for the `basis` V."""

    rates: Array
    basis: Operator


@pytree
class Diffusion(Structured):
    """diag(`spans`) ⊗ K₃ + diag(`ends`) ⊗ K₂ + J ⊗ K₁, where Kₐ = C(C⁻¹K)ᵃ.

    J is the Laplacian of the times, and `links` has the weight between each and the next.
    """

    spans: Array
    ends: Array
    links: Array
    mass: Array
    #: K₁, K₂ and K₃.
    powers: tuple[Operator, Operator, Operator]
    modes: Modes | None

    @property
    def shape(self) -> tuple[int, int]:
        size = len(self.spans) * self.powers[0].shape[0]
        return size, size

    def _on_times(self, *rows: Array, symmetric: bool) -> Stencil:
        line = Lattice(self.spans.shape, (False,), (1.0,))
        offsets = tuple((step - 1,) for step in range(len(rows)))
        return Stencil(xp.stack(rows), StencilPattern(line, offsets), symmetric)

    def _in_time(self) -> tuple[Operator, Operator, Operator]:
        before, after, steps = xp.roll(self.links, 1), self.links, len(self.spans)
        laplacian = self._on_times(-before, before + after, -after, symmetric=True)
        return laplacian, Diagonal(self.ends, steps), Diagonal(self.spans, steps)

    def _plain(self) -> Operator:
        return Sum(tuple(map(Separable, self._in_time(), self.powers)))

    def _apply(self, columns: Array) -> Array:
        # Horner's rule takes three products with K, where the plain form takes six.
        x = columns.reshape(len(self.spans), self.powers[0].shape[0], -1)
        laplacian, mass = self._in_time()[0], self.mass[..., None]

        def in_space(values: Array) -> Array:
            return isolated(lambda: jax.vmap(self.powers[0]._apply)(values))

        total = in_space(self.spans[:, None, None] * x) / mass
        total = in_space(total + self.ends[:, None, None] * x) / mass
        total += laplacian._apply(x.reshape(len(x), -1)).reshape(x.shape)
        return in_space(total).reshape(columns.shape)

    def _factors(self, modes: Modes) -> tuple[Array, Array]:
        """Each mode's matrix is L diag(pivots) Lᵀ, where L has -gains below its unit diagonal."""

        # What is passed on excludes the next link, so that nothing is ever subtracted.
        def eliminate(passed: Array, row: tuple) -> tuple[Array, tuple]:
            span, end, link = row
            own = passed + modes.rates * (span * modes.rates + end)
            return own * link / (own + link), (modes.rates * (own + link), link / (own + link))

        zero = jnp.zeros(modes.rates.shape, self.dtype)
        return lax.scan(eliminate, zero, (self.spans, self.ends, self.links))[1]

    def _determinant(self) -> Determinant | None:
        if self.modes is None:
            return None
        nodes = jnp.log(self.mass).mean() * self.shape[0]
        return Determinant(jnp.log(self._factors(self.modes)[0]).sum() + nodes)

    def _inverse_root(self) -> Operator | None:
        if self.modes is None:
            return None
        pivots, gains = self._factors(self.modes)
        basis = Kronecker(identity(len(self.spans)), self.modes.basis)
        return basis @ Recurrence(gains, True) @ Diagonal(pivots.ravel() ** -0.5, self.shape[0])

    def _root(self) -> Operator | None:
        if (inverse_root := self._inverse_root()) is not None:
            return self @ inverse_root
        first, second, third = (power._root() for power in self.powers)
        if first is None or second is None or third is None:
            return None
        steps, slopes = len(self.spans), jnp.sqrt(self.links)
        differences = self._on_times(-jnp.roll(slopes, 1), slopes, symmetric=False)
        # The square root of a zero has no derivative.
        ends = jnp.where(self.ends > 0, self.ends, 1) ** -0.5 * self.ends
        return SideBySide(
            (
                Kronecker(differences, first),
                Kronecker(Diagonal(ends, steps), second),
                Kronecker(Diagonal(jnp.sqrt(self.spans), steps), third),
            )
        )


@pytree
class Recurrence(Operator):
    """L⁻¹, or its transpose if `backward`, for `gains` of shape (times, modes)."""

    gains: Array
    backward: bool = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.gains.size, self.gains.size

    def _apply(self, columns: Array) -> Array:
        def step(last: Array, row: tuple) -> tuple[Array, Array]:
            return (row[0][:, None] * last + row[1],) * 2

        b = columns.reshape(*self.gains.shape, -1).astype(jnp.result_type(columns, self.gains))
        gains = self.gains if self.backward else jnp.roll(self.gains, 1, 0)
        x = lax.scan(step, jnp.zeros_like(b[0]), (gains, b), reverse=self.backward)[1]
        return x.reshape(columns.shape)

    def _transpose(self) -> Operator:
        return Recurrence(self.gains, not self.backward)
