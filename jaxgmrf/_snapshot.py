"""A user's function as it was when it was handed over.

JAX knows a static function by its identity, and so would miss a change in what it reads: a global,
an attribute, or an array that is changed in place.
"""

from __future__ import annotations

import contextlib
import hashlib
import operator
import pickle
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal

from jaxgmrf._pytree import is_traced

#: Those that change the trace of an unchanged function.
_SETTINGS: tuple[Any, ...] = (jax.enable_x64, jax.default_matmul_precision)
_CHANGED = (
    "{} reads a value that has changed since it was given to jaxgmrf. Pass that value in params, "
    "or build the operator or model again."
)


def capture(function: Callable, params: Any, *arrays: Any) -> tuple[Callable, Any, Any]:
    """A fixed form of `function(params, *arrays)`, its params, and the type of its result.

    Traced values that it closes over join the params, since only leaves get derivatives.
    """

    def strong(leaf: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        follows = kind.weak_type and jnp.issubdtype(kind.dtype, jnp.floating)
        return jax.ShapeDtypeStruct(kind.shape, arrays[0].dtype if follows else kind.dtype)

    types = (jax.tree.map(strong, params), *arrays)
    traced, image = _trace(function, types)
    if not is_traced(traced.consts):
        kept = isinstance(function, Snapshot) and function.types == types
        return function if kept else Snapshot(function, types, traced), params, image
    jaxpr, constants = _detached(traced)

    def evaluate(arguments: Any, *arrays: Array) -> Array:
        constants, params = arguments
        return _evaluate(jaxpr, constants, jax.tree.leaves((params, arrays)))

    return evaluate, (constants, params), image


class Snapshot:
    """Equal to another of the same function only if that traced the same, with the same values."""

    def __init__(self, function: Callable, types: tuple, traced: Any) -> None:
        self.function, self.types, self._digest = function, types, _digest(traced)
        self._jaxpr, self._constants = _detached(traced)
        self._settings = [(setting, setting.value) for setting in _SETTINGS]

    def __call__(self, *arguments: Any) -> Array:
        leaves, types = jax.tree.leaves(arguments), jax.tree.leaves(self.types)
        structure: Any = jax.tree.structure(arguments)
        if structure == jax.tree.structure(self.types) and all(map(_fits, leaves, types)):
            return _evaluate(self._jaxpr, self._constants, leaves)
        return self._unchanged(ValueError)(*arguments)

    def _unchanged(self, error: type[Exception]) -> Callable:
        """The function itself, for where the record of it will not do."""
        with contextlib.ExitStack() as stack:
            for setting, value in self._settings:
                stack.enter_context(setting(value))
            digest = _digest(_trace(self.function, self.types)[0])
        if digest != self._digest:
            raise error(_CHANGED.format(getattr(self.function, "__name__", "The function")))
        return self.function

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshot) or self._digest != other._digest:
            return False
        # The digest does not cover callbacks and derivative rules.
        mine, theirs = self.function, other.function
        return mine is theirs or (isinstance(mine, Hashable) and mine == theirs)

    def __reduce__(self) -> tuple:
        """It is stored as the bare function, since a trace belongs to one version of JAX."""
        return operator.getitem, ([self._unchanged(pickle.PicklingError)], 0)

    def __deepcopy__(self, _: dict) -> Snapshot:
        return self


def _trace(function: Callable, types: tuple) -> tuple[Any, Any]:
    # A new function each time, or JAX would return its earlier trace.
    return jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*types)


def _fits(leaf: Any, recorded: jax.ShapeDtypeStruct) -> bool:
    kind = jax.typeof(leaf)
    follows = kind.weak_type and kind.dtype.kind == recorded.dtype.kind
    # Inside `shard_map` or on an explicit mesh, the same function traces to other operations.
    plain = kind.sharding.mesh.empty
    return plain and kind.shape == recorded.shape and (follows or kind.dtype == recorded.dtype)


def _evaluate(jaxpr: Any, constants: list, leaves: list) -> Array:
    types = (variable.aval.dtype for variable in jaxpr.invars[len(jaxpr.invars) - len(leaves) :])
    inputs = [jnp.asarray(leaf, dtype) for leaf, dtype in zip(leaves, types, strict=True)]
    return jax.core.eval_jaxpr(jaxpr, constants, *inputs)[0]


def _detached(traced: Any) -> tuple[Any, list]:
    """The jaxpr and its constants, with host arrays copied.

    The originals must go: while its float32 form of an array lives, JAX sees no change in that.
    """
    constants = [c if isinstance(c, Array) else np.array(c) for c in traced.consts]
    holds_them = hasattr(traced.jaxpr, "consts")  # in later versions of JAX
    return traced.jaxpr.replace(consts=constants) if holds_them else traced.jaxpr, constants


def _digest(traced: Any) -> bytes:
    text = re.sub(r" at 0x\w+", "", str(traced.jaxpr))
    digest = hashlib.sha1(text.encode(), usedforsecurity=False)
    for value in _values(traced):
        if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                value = jax.random.key_data(value)
        digest.update(np.asarray(value).tobytes())
    return digest.digest()


def _values(item: Any) -> Iterator[Any]:
    """The constants in a trace and in those nested in it, which its text leaves out or rounds."""
    if isinstance(item, tuple | list):
        for part in item:
            yield from _values(part)
    elif hasattr(item, "eqns"):
        yield from (c for c in getattr(item, "consts", ()) if not is_traced(c))
        for equation in item.eqns:
            yield from (atom.val for atom in equation.invars if isinstance(atom, Literal))
            yield from _values(list(equation.params.values()))
