"""`jax.custom_jvp`, with a rule that outlasts a loop.

Reverse mode splits the body of a `scan`, and inlines each `custom_jvp` that it finds there. A
second derivative would then pass through the iteration itself, and fail or be wrong. So in a
compiled program the call sits inside a primitive, which JAX cannot split.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxgmrf._pytree import is_staging


class custom_jvp:
    """For functions that are never transposed, such as those that iterate."""

    def __init__(self, function: Callable[..., Any], nondiff_argnums: tuple[int, ...] = ()) -> None:
        functools.update_wrapper(self, function)
        self._call = jax.custom_jvp(function, nondiff_argnums=nondiff_argnums)
        self._static, self.defjvp = nondiff_argnums, self._call.defjvp

    def __call__(self, *args: Any) -> Any:
        if not is_staging():
            return self._call(*args)

        def with_static(*dynamic: Any) -> Any:
            return self._call(*(args[i] if i in self._static else x for i, x in enumerate(dynamic)))

        return _sealed(with_static, *(None if i in self._static else x for i, x in enumerate(args)))


def _sealed(function: Callable[..., Any], *args: Any) -> Any:
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    inputs = jax.tree.leaves(args)
    if count := len(traced.consts):  # they may be tracers, which only an input can hold
        inputs, opened = [*traced.consts, *inputs], traced.jaxpr
        traced = jax.make_jaxpr(lambda *x: jax.core.eval_jaxpr(opened, x[:count], *x[count:]))(
            *inputs
        )
    # A user's matvec may print, which the primitive would hide from the compiler.
    results = (_evaluate if traced.effects else _seal.bind)(*inputs, body=traced)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(*inputs: Any, body: Any) -> list:
    """The body stays a jaxpr, since JAX looks inside those for the devices that they use."""
    return jax.core.eval_jaxpr(body.jaxpr, body.consts, *inputs)


def _differentiate(primals: list, tangents: list, body: Any) -> tuple:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Any) -> list:
        given = dict(zip(moving, values, strict=True))
        return _evaluate(*(given.get(i, x) for i, x in enumerate(primals)), body=body)

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def _vectorise(inputs: list, axes: list, body: Any) -> tuple:
    results = _sealed(jax.vmap(functools.partial(_evaluate, body=body), tuple(axes)), *inputs)
    return results, [0] * len(results)


_seal = Primitive("sealed_custom_jvp")
_seal.multiple_results = True
_seal.def_impl(_evaluate)
_seal.def_abstract_eval(lambda *_, body: body.out_avals)
mlir.register_lowering(_seal, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_seal] = _differentiate
batching.primitive_batchers[_seal] = _vectorise


def along(function: Callable[[Any], Any], primal: Any, tangent: Any) -> Any:
    """The change of a function, for a rule with `symbolic_zeros`.

    Zeros that were written out would be multiplied through every product with a fixed matrix.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(primal)
    changes = enumerate(structure.flatten_up_to(tangent))
    moving = {i: change for i, change in changes if not isinstance(change, SymbolicZero)}

    def of_moving(given: dict[int, Array]) -> Any:
        return function(structure.unflatten(given.get(i, x) for i, x in enumerate(leaves)))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]


def zero_tangents(tree: Any) -> Any:
    """Tangents for diagnostics, which have no derivative."""

    def zero(leaf: Array) -> Array | np.ndarray:
        inexact = jnp.issubdtype(leaf.dtype, jnp.inexact)
        return jnp.zeros_like(leaf) if inexact else np.zeros(leaf.shape, jax.dtypes.float0)

    return jax.tree.map(zero, tree)
