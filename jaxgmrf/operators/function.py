"""Operators given by a user's JAX function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._checks import as_finite, as_shape, per_axis
from jaxgmrf._pytree import pytree, static
from jaxgmrf._snapshot import capture
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator, is_sparse
from jaxgmrf.operators.patterns import Pattern


def from_function(
    matvec: Callable[[Any, Array], Array],
    params: Any = None,
    *,
    size: int | tuple[int, int],
    pattern: Any = None,
    diagonal: Any = None,
) -> Operator:
    """The matrix whose product with a vector x is `matvec(params, x)`.

    Args:
        matvec: a pure JAX function, linear in x. Define it once: a new function recompiles.
            Other values that it reads are taken as they are now, and a change recompiles too.
        params: any pytree of arrays. Put large arrays here, not in a closure.
        size: n for a square matrix, or (rows, columns).
        pattern: a matrix or operator whose entries cover every non-zero that this one can
            have, at any `params`. It gives coloured probes, a diagonal, on a grid multigrid, and
            with no key a sparse factor.
        diagonal: the diagonal entries, as a vector or one number.

    Returns:
        An (n, n) or (rows, columns) operator, which is differentiable in `params`.

    Raises:
        ValueError: if the result of `matvec`, `pattern` or `diagonal` does not fit `size`, or
            `pattern` is an operator with no known pattern.
    """
    rows, columns = as_shape(per_axis(size, 2, "size"), "size")
    operator = Function(jax.tree.map(jnp.asarray, params), None, matvec, (rows, columns), None)
    vector = jax.ShapeDtypeStruct((columns,), operator.dtype)
    matvec, params, image = capture(matvec, operator.params, vector)
    if getattr(image, "shape", None) != (rows,):
        raise ValueError(
            f"matvec must map shape ({columns},) to ({rows},), but returned "
            f"{getattr(image, 'shape', image)}. Flatten its result, or correct size."
        )
    if diagonal is not None:
        diagonal = as_finite(diagonal, "diagonal")
        if diagonal.shape not in ((), (rows,)):
            raise ValueError(f"diagonal has shape {diagonal.shape}, but must have ({rows},).")
    known = None if pattern is None else _pattern_of(pattern, (rows, columns))
    return Function(params, diagonal, matvec, (rows, columns), known)


def _pattern_of(source: Any, shape: tuple[int, int]) -> Pattern:
    if not isinstance(source, Operator) and not is_sparse(source):
        source = sp.csr_array(np.asarray(source) != 0)
    operator = as_operator(source)
    if operator.shape != shape:
        raise ValueError(f"pattern has shape {operator.shape}, but the operator has {shape}.")
    if shape[0] == shape[1]:  # adjacency matrices leave out the diagonal
        operator = operator + sp.identity(shape[0])
    if (pattern := operator._pattern()) is None:
        raise ValueError("pattern must be a sparse matrix with fixed indices.")
    return pattern


def holds_function(operator: Operator) -> bool:
    """Whether any part is a user's function, whose pattern is taken on trust."""
    parts = jax.tree.leaves(operator, is_leaf=lambda part: isinstance(part, Function))
    return any(isinstance(part, Function) for part in parts)


@pytree
class Function(Operator):
    params: Any
    entries: Array | None
    matvec: Callable[[Any, Array], Array] = static()
    dimensions: tuple[int, int] = static()
    pattern: Pattern | None = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.dimensions

    def _apply(self, columns: Array) -> Array:
        return jax.vmap(self.matvec, in_axes=(None, 1), out_axes=1)(self.params, columns)

    def _diagonal(self) -> Array | None:
        return None if self.entries is None else jnp.broadcast_to(self.entries, self.shape[:1])

    def _pattern(self) -> Pattern | None:
        return self.pattern
