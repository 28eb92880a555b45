"""Turn JSON and arrays back into objects, of the known kinds alone."""

from __future__ import annotations

import collections
import datetime
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxgmrf._pytree import assign, constant
from jaxgmrf.domains.graph import Graph
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.formulas.model import Formula
from jaxgmrf.models.linear_gaussian import Method
from jaxgmrf.operators.patterns import MatrixPattern
from jaxgmrf.storage.kinds import KINDS, fields_of
from jaxgmrf.storage.priors import prior_of


class Refusal(Exception):
    """Why a sound file cannot be opened as it was asked for: a sentence without its subject."""


class Reader:
    """The reverse of `Writer`."""

    def __init__(
        self, array: Callable[[int], np.ndarray], functions: Mapping[str, Callable]
    ) -> None:
        self._array, self._functions = array, functions
        self._on_device = functools.cache(self._put)
        #: The types of the floats that went to the device, by whether they are weak.
        self._floats: dict[bool, set] = {False: set(), True: set()}

    @property
    def is_float64(self) -> bool:
        """Python numbers follow the other arrays, as they do in arithmetic."""
        return np.dtype(np.float64) in (self._floats[False] or self._floats[True])

    def read(self, item: Any) -> Any:
        if isinstance(item, list):
            return list(map(self.read, item))
        if not isinstance(item, dict):
            return item
        parts = {name: self.read(part) for name, part in item.items()}
        if (kind := parts.pop("kind")) == "posterior":
            parts = _with_order(parts)
        if kind in KINDS:
            return _harmless(_record(KINDS[kind], parts))
        makers: dict[str, Callable] = {
            "array": lambda array: self._array(array).copy(),
            "scalar": lambda array: self._array(array)[()],
            "device array": self._on_device,
            "key": lambda array, generator: jax.random.wrap_key_data(
                constant(self._array(array)), impl=generator
            ),
            "function": self._function,
            **_MAKERS,
        }
        return makers[kind](**parts)

    def _put(self, array: int, weak: bool) -> jax.Array:
        values = self._array(array)
        if values.dtype.kind in "fc":
            self._floats[weak].add(values.real.dtype)
        narrow = jax.dtypes.canonicalize_dtype(values.dtype)
        if values.dtype.kind in "iu" and (values.astype(narrow, copy=False) != values).any():
            raise Refusal(
                f"holds integers that JAX would wrap round in {narrow}, since x64 is off. Call "
                'jax.config.update("jax_enable_x64", True), and then load it again.'
            )
        if not weak:
            return constant(values)
        with jax.ensure_compile_time_eval():
            if not values.ndim:
                return jnp.asarray(values.item())
            zeros = jnp.full(values.shape, values.dtype.type(0).item())
            return zeros.at[...].set(values.astype(zeros.dtype))  # which stays weak

    def _function(self, name: str) -> Callable:
        if name not in self._functions:
            raise Refusal(
                f"needs your function {name}, since a file holds no code. Define it as it was, "
                f"and pass functions=[{name}]."
            )
        return self._functions[name]


def _record(kind: Any, parts: dict[str, Any]) -> Any:
    fields = fields_of(kind)
    if lacking := [
        name for name, (_, optional) in fields.items() if not (optional or name in parts)
    ]:
        raise KeyError(lacking[0])
    values = {fields[name][0]: part for name, part in parts.items()}
    return kind(**values) if issubclass(kind, tuple) else assign(object.__new__(kind), **values)


def _harmless(item: Any) -> Any:
    """A formula's expressions are evaluated when it predicts, so they are checked first."""
    if isinstance(item, Formula) and (harm := item._harm()):
        raise Refusal(f"has a formula with {harm}, which is code that a file may not run.")
    return item


def _with_order(posterior: dict[str, Any]) -> dict[str, Any]:
    """A posterior's fields, with any `OrderedDict` of parameters that an early file calls a dict.

    Its columns of draws follow the order of the keys. JAX had sorted those of every plain dict, so
    a dict whose keys are out of order was an ordered one.
    """

    def restored(node: Any) -> Any:
        if type(node) is not dict:
            return node
        parts = {key: in_order(part) for key, part in node.items()}
        return parts if _is_sorted(list(node)) else collections.OrderedDict(parts)

    def in_order(tree: Any) -> Any:
        return jax.tree.map(restored, tree, is_leaf=lambda node: type(node) is dict)

    marginals = posterior["marginals"]
    marginals = marginals._replace(template=in_order(marginals.template))
    summaries = {name: in_order(posterior[name]) for name in ("params", "sd")}
    return {**posterior, **summaries, "marginals": marginals}


def _is_sorted(keys: list) -> bool:
    try:
        return keys == sorted(keys)
    except TypeError:  # only an ordered dict can have keys of mixed types
        return False


def _grid(shape: tuple, spacing: tuple, devices: Any, signs: Any, axes: Any, **layout: Any) -> Grid:
    extras = {"_devices": devices, "_signs": signs, "_axes": axes}
    given = {name: value for name, value in extras.items() if value is not None}
    return assign(Grid(shape, spacing, **layout), **given)


def _mesh(
    vertices: np.ndarray, cells: np.ndarray, rounding: float, tolerance: float, axes: Any = None
) -> Mesh:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # any was given when the mesh was made
        return assign(Mesh(vertices, cells), _eps=rounding, _tolerance=tolerance, _axes=axes)


def _graph(edges: np.ndarray, weights: np.ndarray, ids: np.ndarray) -> Graph:
    graph = object.__new__(Graph)
    graph.__setstate__((edges, weights, ids))
    return graph


def _csr(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, shape: tuple) -> sp.csr_array:
    matrix = sp.csr_array((data, indices, indptr), shape)
    matrix.check_format()
    return matrix


@functools.cache  # one class for all, or their pytrees would differ
def _named_tuple(name: str, fields: tuple[str, ...]) -> Any:
    return collections.namedtuple(name, fields, rename=True)  # as pandas names its rows' fields


_MAKERS: dict[str, Callable] = {
    "float": lambda text: float(text),
    "tuple": lambda items: tuple(items),
    "named tuple": lambda name, fields, items: _named_tuple(name, tuple(fields))(*items),
    "dict": lambda keys, items: dict(zip(keys, items, strict=True)),
    "ordered dict": lambda keys, items: collections.OrderedDict(zip(keys, items, strict=True)),
    "date": lambda text: datetime.date.fromisoformat(text),
    "time": lambda text: datetime.datetime.fromisoformat(text),
    "duration": lambda parts: datetime.timedelta(*parts),
    "object array": lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    "method": lambda name: Method(name),
    "grid": _grid,
    "mesh": _mesh,
    "graph": _graph,
    "csr": _csr,
    "pattern": MatrixPattern,
    "prior": prior_of,
}
