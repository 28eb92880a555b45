"""What operators know of themselves, in forms that `knows` and `outline` can cache on."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jax.tree_util import Partial

from jaxgmrf._pytree import knows, pytree, static
from jaxgmrf.operators.algebra import terms_of, unscaled
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.sparse import Sparse
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.operators.stencil import Stencil


@pytree
class Determinant:
    """log det = constant + Σ f(λ), over each function f and the non-zero λ of its Laplacian."""

    constant: Array
    #: What a record calls it, if it has no sums.
    name: str = static(default="closed form")
    functions: tuple[Partial, ...] = ()
    laplacians: tuple[Laplacian, ...] = static(default=())


@dataclasses.dataclass(frozen=True)
class Laplacian:
    """`make(graph)` gives a Laplacian, scaled in any way, and its null space. Host code."""

    make: Callable[[Any], tuple[sp.csr_array, sp.csr_array]]
    graph: Any


class HiddenField(NamedTuple):
    """Given a field u with this precision, each node is `weight` × its own u, plus white noise."""

    precision: Operator
    weight: Array
    noise_variance: Array


def hidden_field_of(operator: Operator) -> HiddenField | None:
    return operator._hidden_field()


def determinant_of(operator: Operator) -> Determinant | None:
    return operator._determinant()


def spectrum_of(operator: Operator) -> Spectral | None:
    return operator._spectrum()


def root_of(operator: Operator) -> Any:
    return operator._root()


def inverse_of(operator: Operator) -> Any:
    return operator._inverse()


def inverse_root_of(operator: Operator) -> Any:
    return operator._inverse_root()


def is_given_by_covariance(precision: Operator) -> bool:
    """Whether the inverse is at hand, and the only cheap thing that is."""
    return knows(inverse_of, precision) and not knows(spectrum_of, precision)


def working_dtype(operator: Operator, vectors: Array) -> np.dtype:
    """The floating-point type of the operator's products with these vectors."""
    probe = jax.ShapeDtypeStruct((operator.shape[1], 1), vectors.dtype)
    return jnp.result_type(jax.eval_shape(_apply, operator, probe), vectors.dtype, jnp.float32)


def _apply(operator: Operator, columns: Array) -> Array:
    return operator._apply(columns)


def is_stored(operator: Operator) -> bool:
    """Whether it is a sum of matrices that hold their entries."""
    return all(isinstance(unscaled(t), Stencil | Sparse | Diagonal) for t in terms_of(operator))
