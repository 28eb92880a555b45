"""Geometric multigrid for any operator with a stencil pattern.

The lattices depend on the pattern alone. The coefficients of every level are read off the level
above inside compiled code, so the hierarchy follows the parameters with no host work.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._pytree import pytree
from jaxgmrf.operators.patterns import Lattice
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.preconditioners.cycle import Hierarchy, Level, Multigrid, scalings
from jaxgmrf.preconditioners.transfer import can_coarsen, coarser_pattern, prolong, restrict
from jaxgmrf.probing.recovery import assemble_stencil

_COARSEST_SIZE = 750
_WIDE = 100
#: Where data hold every node, entries shrink from level to level, and would underflow.
_LEAST_DIAGONAL = 1e-30


@pytree
class _LatticeLevel(Level):
    matrix: Stencil
    smoother: Array
    freedom: Array

    @classmethod
    def of(cls, matrix: Stencil) -> "_LatticeLevel":
        # A row at a time, since a product would hold two more copies of the whole stencil.
        def add(sums: Array, row: Array) -> tuple[Array, None]:
            return sums + jnp.stack([jnp.abs(row), jnp.maximum(-row, 0)]), None

        zero = jnp.zeros((2, matrix.shape[0]), matrix.dtype)
        sums = jax.lax.scan(add, zero, matrix.coefficients)[0]
        return cls(matrix, *scalings(*sums))

    @property
    def lattices(self) -> tuple[Lattice, Lattice]:
        return coarser_pattern(self.matrix.pattern).lattice, self.matrix.pattern.lattice

    def down(self, columns: Array) -> Array:
        return restrict(self.freedom * columns, *self.lattices)

    def up(self, columns: Array) -> Array:
        return self.freedom * prolong(columns, *self.lattices)

    def sweeps(self, depth: int) -> int:
        # Coarse stencils in three dimensions are so wide that a second sweep does not pay.
        return 1 if depth and len(self.matrix.coefficients) > _WIDE else 2

    def galerkin(self, matrix: Stencil) -> Stencil:
        """A stencil of this level, on the level below."""
        product = functools.partial(self.coarse_product, matrix)
        return _lifted(assemble_stencil(product, coarser_pattern(matrix.pattern), matrix.dtype))


def lattice_levels(fine: Stencil, coarsest_size: int, others: Sequence[Stencil] = ()) -> Hierarchy:
    """The levels of a symmetric positive definite stencil, with its centre among the offsets."""
    # The geometric mid-range keeps the whole diagonal inside the range of float32.
    scale = jnp.sqrt(fine._diagonal().min()) * jnp.sqrt(fine._diagonal().max())
    matrix, *rest = (Stencil(x.coefficients / scale, x.pattern, True) for x in (fine, *others))
    matrix, levels, carried = _lifted(matrix), [], [rest]
    while matrix.shape[0] > coarsest_size and can_coarsen(matrix.pattern.lattice):
        levels.append(_LatticeLevel.of(matrix))
        matrix = levels[-1].galerkin(matrix)
        carried.append(list(map(levels[-1].galerkin, carried[-1])))
    return Hierarchy(tuple(levels), matrix._dense(), scale, carried)


@jit
def geometric_multigrid(fine: Stencil) -> Multigrid:
    """The cycle. Every operator with this pattern shares the compiled set-up."""
    hierarchy = lattice_levels(fine, _COARSEST_SIZE)
    # Single precision will do for a lattice, since a level handles few scales.
    levels = jax.tree.map(lambda x: x.astype(jnp.float32), hierarchy.levels)
    return Multigrid.of(hierarchy._replace(levels=levels))


def _lifted(matrix: Stencil) -> Stencil:
    """Raise the diagonal by more than rounding, which could make coarse levels indefinite."""
    pattern, dtype = matrix.pattern, matrix.dtype
    centre = np.array([[offset == pattern.centre] for offset in pattern.offsets], dtype)
    lift = 8 * jnp.finfo(dtype).eps * matrix.coefficients + _LEAST_DIAGONAL
    return Stencil(matrix.coefficients + centre * lift, pattern, True)
