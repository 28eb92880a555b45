"""Immutable dataclasses that JAX can trace."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxgmrf._precision import marked_state, restore_state
from jaxgmrf._slabs import is_long

T = TypeVar("T")

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def static(**options: Any) -> Any:
    """Mark a field as structure: it is hashed, and changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    JAX rebuilds pytrees from placeholders, so `__init__` is bypassed then. A class may have its
    own, which validates, and sets the fields with `assign`.
    """
    validates = "__init__" in vars(cls)
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not validates)(cls)
    if not hasattr(frozen, "__setstate__"):
        frozen.__getstate__, frozen.__setstate__ = marked_state, restore_state
    fixed = [field.name for field in dataclasses.fields(frozen) if field.metadata.get("static")]
    names = [field.name for field in dataclasses.fields(frozen) if field.name not in fixed]
    keys, every = list(map(jax.tree_util.GetAttrKey, names)), names + fixed

    def flatten(self: Any) -> tuple[list, tuple]:
        return [getattr(self, name) for name in names], tuple([getattr(self, n) for n in fixed])

    def flatten_with_keys(self: Any) -> tuple[list, tuple]:
        children, structure = flatten(self)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple, children: Any) -> Any:
        made = object.__new__(frozen)
        vars(made).update(zip(every, (*children, *structure), strict=True))
        return made

    # Under `register_dataclass`, two classes with as many fields have equal structures, and a
    # program that was compiled for one can be run on the other.
    jax.tree_util.register_pytree_with_keys(frozen, flatten_with_keys, unflatten, flatten)
    return frozen


def assign(instance: T, **fields: Any) -> T:
    """Set the fields of a frozen instance that is being constructed."""
    vars(instance).update(fields)
    return instance


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_staging() -> bool:
    """Whether operations are being recorded for compilation, as inside `jit`, or run at once."""
    # The second test alone would do, but it waits for the device.
    return get_opaque_trace_state() != _EAGER and is_traced(jax.lax.iota("int32", 1))


def constant(values: np.ndarray | np.generic) -> jax.Array:
    """Copy a host array to the device now, even inside `jit` or a derivative rule.

    `jnp.asarray` would compile a program for each shape. In a rule `ensure_compile_time_eval` would
    give a tracer, which a cache would then keep. A vector of a grid in slabs stays on the host.
    """
    if is_long(values):
        return np.array(values, jax.dtypes.canonicalize_dtype(values.dtype), order="C")  # type: ignore[return-value]
    with jax.core.eval_context():
        return jax.device_put(np.array(values, order="C"))


def knows(question: Callable[[Any], Any], subject: Any) -> bool:
    """Whether `question(subject)` would give an answer and not None, without computing it."""
    return outline(question, subject) is not None


def outline(question: Callable[[Any], Any], subject: Any) -> Any:
    """The structure and the shapes of `question(subject)`, with no work done on arrays."""
    leaves, structure = jax.tree.flatten(subject)
    return _knows(question, structure, tuple(map(kind_of, leaves)))


def kind_of(leaf: Any) -> tuple[tuple[int, ...], Any, bool]:
    """Its shape, its dtype, and whether that is weak."""
    kind = getattr(leaf, "aval", None) or jax.typeof(leaf)
    return kind.shape, kind.dtype, kind.weak_type


@functools.lru_cache(maxsize=64)  # even a cached trace takes longer than a small problem's algebra
def _knows(question: Callable[[Any], Any], structure: Any, leaves: tuple) -> Any:
    # Through a new function, since JAX keeps a trace as long as its function lives.
    blanks = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in leaves]
    return jax.eval_shape(lambda subject: question(subject), structure.unflatten(blanks))
