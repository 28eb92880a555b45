"""Immutable dataclasses that JAX can trace."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxgmrf._precision import marked_state, restore_state

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as structure: it is hashed, and changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    JAX rebuilds pytrees from placeholders, so a class's own `__init__`, which may validate, is
    bypassed then. Such a class has no static fields, and sets its fields with `assign`.
    """
    validates = "__init__" in vars(cls)
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not validates)(cls)
    if not hasattr(frozen, "__setstate__"):
        frozen.__getstate__, frozen.__setstate__ = marked_state, restore_state
    if not validates:
        return jax.tree_util.register_dataclass(frozen)
    names = [field.name for field in dataclasses.fields(frozen)]
    jax.tree_util.register_pytree_with_keys(
        frozen,
        lambda self: ([(jax.tree_util.GetAttrKey(n), getattr(self, n)) for n in names], None),
        lambda _, values: assign(object.__new__(frozen), **dict(zip(names, values, strict=True))),
    )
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
    return is_traced(jax.lax.iota("int32", 1))


def constant(values: np.ndarray) -> jax.Array:
    """Copy a host array to the device now, even inside `jit` or a derivative rule.

    `jnp.asarray` would compile a program for each shape. In a rule `ensure_compile_time_eval` would
    give a tracer, which a cache would then keep.
    """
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
