"""`jax.custom_jvp`, with a rule that outlasts a loop.

Reverse mode splits the body of a `scan`, and inlines each `custom_jvp` that it finds there. A
second derivative would then pass through the iteration itself, and fail or be wrong. So in a
compiled program the call sits inside a primitive, which JAX cannot split.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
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
    inputs, body = [*traced.consts, *jax.tree.leaves(args)], _Body(traced.jaxpr)
    # A user's matvec may print, which the primitive would hide from the compiler.
    results = body(*inputs) if traced.effects else _seal.bind(*inputs, body=body)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


class _Body:
    """A jaxpr as a function of its constants and its arguments."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr

    def __call__(self, *inputs: Any) -> list:
        count = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, inputs[:count], *inputs[count:])


def _differentiate(primals: list, tangents: list, body: _Body) -> tuple:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_moving(*values: Any) -> list:
        given = dict(zip(moving, values, strict=True))
        return body(*(given.get(i, x) for i, x in enumerate(primals)))

    return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])


def _vectorise(inputs: list, axes: list, body: _Body) -> tuple:
    results = _sealed(jax.vmap(body, tuple(axes)), *inputs)
    return results, [0] * len(results)


def _evaluate(*inputs: Any, body: _Body) -> list:
    return body(*inputs)


_seal = Primitive("sealed_custom_jvp")
_seal.multiple_results = True
_seal.def_impl(_evaluate)
_seal.def_abstract_eval(lambda *_, body: [variable.aval for variable in body.jaxpr.outvars])
mlir.register_lowering(_seal, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_seal] = _differentiate
batching.primitive_batchers[_seal] = _vectorise
