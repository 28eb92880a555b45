"""Code that runs in NumPy on host arrays, where nothing is compiled, and in JAX on any others.

Such code calls `xp` in place of `jnp`. The host differentiates it by the complex step: for a tiny
h, the imaginary part of f(x + ih) is h f′(x) to rounding. So it must not take the `abs` of a value
that has a derivative.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax
from threadpoolctl import ThreadpoolController

from jaxgmrf._pytree import constant, is_staging, is_traced
from jaxgmrf._slabs import current_slabs, fetched, layout, mesh_of

_ON_HOST = np.ndarray, np.generic, float, int


def in_jax(*trees: Any) -> bool:
    """Whether any leaf is one of JAX's arrays, traced or not."""
    for tree in trees:
        if not isinstance(tree, _ON_HOST):  # flattening is slow beside NumPy's own small work
            for leaf in jax.tree.leaves(tree):
                if not isinstance(leaf, _ON_HOST) and isinstance(leaf, Array):
                    return True
    return False


class _Either:
    """The functions that two modules share, each of which goes by its arguments."""

    def __init__(self, host: Any, device: Any) -> None:
        self._modules = host, device

    def __getattr__(self, name: str) -> Any:
        host, device = (getattr(module, name) for module in self._modules)

        def call(*args: Any, **kwargs: Any) -> Any:
            try:
                return (device if in_jax(*args) else host)(*args, **kwargs)
            except np.linalg.LinAlgError:  # JAX gives NaN, which the caller's checks then find
                return np.full(np.shape(args[-1]), np.nan)

        setattr(self, name, call)
        return call


xp: Any = _Either(np, jnp)
xp.linalg = _Either(np.linalg, jnp.linalg)


def solve_triangular(triangle: Any, b: Any, lower: bool = False) -> Any:
    """A singular triangle gives NaN or infinity on either side."""
    if in_jax(triangle, b):
        return jax.scipy.linalg.solve_triangular(triangle, b, lower=lower)
    return scipy.linalg.blas.dtrsm(1.0, triangle, b, lower=lower) if b.size else b


def stop_gradient(array: Any) -> Any:
    """The same values with no derivative."""
    return lax.stop_gradient(array) if in_jax(array) else array.real


def while_loop(proceed: Callable[[Any], Any], advance: Callable[[Any], Any], state: Any) -> Any:
    """`lax.while_loop` for a state that is in JAX, and otherwise Python's own."""
    if in_jax(state):
        return lax.while_loop(proceed, advance, state)
    while proceed(state):
        state = advance(state)
    return state


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)


def generator(key: Array) -> np.random.Generator:
    """NumPy's random numbers for a JAX key. JAX's own would compile for each shape."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).tolist())


def to_host(tree: Any) -> Any:
    """The tree with NumPy's arrays, whose floats are float64. Traced leaves stay as they are."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, Array | np.ndarray) or is_traced(leaf):
            return leaf
        return np.asarray(fetched(leaf), float if _is_float(leaf) else None)

    return jax.tree.map(convert, tree)


def read_back(tree: Any) -> Any:
    """Small concrete results as NumPy's arrays of the same type, whose use compiles nothing."""
    return tree if is_staging() or is_traced(tree) else jax.tree.map(fetched, tree)


def to_jax(tree: Any, dtype: Any) -> Any:
    """The tree with JAX's arrays in place of NumPy's, whose floats take this type."""

    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic):
            return leaf
        return constant(leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf)

    return jax.tree.map(convert, tree)


def spread(tree: Any) -> Any:
    """The tree with its long arrays in slabs, if there are any to work in."""
    if (slabs := current_slabs()) is None or (mesh := mesh_of(slabs.devices)) is None:
        return tree

    def placed(leaf: Any) -> Any:
        if (axis := slabs.axis_in(leaf)) is None:
            return leaf
        if is_traced(leaf) or is_staging():  # a trace cannot close over another host's arrays
            return lax.with_sharding_constraint(leaf, layout(mesh, axis))
        if isinstance(leaf, Array) and len(leaf.devices()) > 1:
            return jax.device_put(leaf, layout(mesh, axis))
        whole = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        return jax.make_array_from_callback(whole.shape, layout(mesh, axis), whole.__getitem__)

    return jax.tree.map(placed, tree)


def precomputed(function: Callable[..., Any], *arrays: Any, dtype: Any = None) -> Any:
    """`function(*arrays)`, in NumPy as far as the arrays are concrete.

    That compiles nothing, and keeps constants concrete inside `jit`. Floats take the `dtype`, which
    by default is the arrays' joint one.
    """
    dtype = jnp.result_type(float, *jax.tree.leaves(arrays)) if dtype is None else dtype

    def convert(leaf: Any) -> Any:
        if is_traced(leaf) or len(getattr(leaf, "devices", tuple)()) > 1:
            return leaf
        return np.asarray(leaf, dtype if _is_float(leaf) else None)

    # Evaluated early, a constant beside a traced array would be laid out whole on one device.
    is_late = current_slabs() is not None and is_traced(arrays)
    with contextlib.nullcontext() if is_late else jax.ensure_compile_time_eval():
        return to_jax(function(*jax.tree.map(convert, arrays)), dtype)


_blas = functools.cache(lambda: ThreadpoolController().select(user_api="blas"))
_lock, _limits = threading.Lock(), list[Any]()


@contextlib.contextmanager
def host_work() -> Iterator[None]:
    """Give BLAS one thread, and let NumPy overflow in silence as JAX does, for the time being.

    BLAS's threads spin against XLA's, and make small products many times slower. The limit holds
    for the whole process, so the last thread to leave puts the user's setting back.
    """
    with _lock:
        _limits.append(_limits[0] if _limits else _blas().limit(limits=1))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()
