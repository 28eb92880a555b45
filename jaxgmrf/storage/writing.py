"""Turn objects into JSON and arrays."""

from __future__ import annotations

import collections
import datetime
import hashlib
import math
import reprlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from jaxgmrf._pytree import is_traced
from jaxgmrf._slabs import fetched
from jaxgmrf._snapshot import Snapshot
from jaxgmrf.domains.graph import Graph
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.formulas.model import Formula
from jaxgmrf.models.linear_gaussian import Method
from jaxgmrf.operators.patterns import MatrixPattern
from jaxgmrf.storage.kinds import KINDS, fields_of
from jaxgmrf.storage.priors import is_prior, prior_parts

_NAMES = {kind: name for name, kind in KINDS.items()}


class Writer:
    """Collects the `arrays` that its JSON refers to by number. Equal ones are kept once."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._numbers: dict[tuple, int] = {}
        self._functions: dict[str, Callable] = {}

    def write(self, item: Any) -> Any:
        """Plain values stand for themselves, and all else becomes a dict with a "kind"."""
        if item is None or type(item) in (bool, int, str):
            return item
        if type(item) is float:
            return item if math.isfinite(item) else {"kind": "float", "text": repr(item)}
        if type(item) is list:
            return list(map(self.write, item))
        if isinstance(item, jax.Array | np.ndarray | np.generic):
            return self._array(item)
        kind, parts = self._parts(item)
        return {"kind": kind, **{name: self.write(part) for name, part in parts.items()}}

    def _parts(self, item: Any) -> tuple[str, dict[str, Any]]:
        if isinstance(item, Formula) and (harm := item._harm()):
            raise ValueError(
                f"A file holds no code, so a formula with {harm} could not be loaded. Make that a "
                "column of the table, or put it in a function of your own, which load can be given."
            )
        if type(item) in _NAMES:
            fields = fields_of(type(item)).items()
            return _NAMES[type(item)], {name: getattr(item, own) for name, (own, _) in fields}
        names: Any
        match item:
            case Method():
                return "method", {"name": str(item)}
            case tuple() if hasattr(item, "_fields"):
                names = {"name": type(item).__name__, "fields": list(item._fields)}
                return "named tuple", {**names, "items": list(item)}
            case tuple():
                return "tuple", {"items": list(item)}
            case dict():  # JAX sorts the keys of any but an ordered one
                kind = "ordered dict" if isinstance(item, collections.OrderedDict) else "dict"
                return kind, {"keys": list(item), "items": list(item.values())}
            # Python's own types cannot hold the nanoseconds, or the gaps, that pandas' may have.
            case datetime.date() if not getattr(item, "nanosecond", 0):
                kind = "time" if isinstance(item, datetime.datetime) else "date"
                return kind, {"text": item.isoformat()}
            case datetime.timedelta() if not getattr(item, "nanoseconds", 0):
                return "duration", {"parts": [item.days, item.seconds, item.microseconds]}
            case Grid():
                names = "spacing", "origin", "padding", "boundary", "_devices", "_signs", "_axes"
                parts = {name.lstrip("_"): getattr(item, name) for name in names}
                return "grid", {"shape": item._inner, **parts}
            case Mesh():
                arrays: Any = {"vertices": item.vertices, "cells": item.cells, "axes": item._axes}
                return "mesh", {**arrays, "rounding": item._eps, "tolerance": item._tolerance}
            case Graph():
                return "graph", dict(
                    zip(("edges", "weights", "ids"), item.__getstate__(), strict=True)
                )
            case MatrixPattern():
                return "pattern", {"matrix": item.matrix()}
            case _ if sp.issparse(item):
                matrix = sp.csr_array(item)
                names = "data", "indices", "indptr", "shape"
                return "csr", {name: getattr(matrix, name) for name in names}
            case _ if is_prior(item):
                return "prior", prior_parts(item)
            case _ if callable(item):
                return "function", {"name": self._name_of(item)}
        raise TypeError(
            f"A {type(item).__name__} cannot be saved: {reprlib.repr(item)}. A file holds this "
            "package's objects, arrays, numbers, text and dates, in dicts, lists and tuples. If it "
            "names a column or a field, use its text instead. For anything else, use pickle."
        )

    def _name_of(self, function: Callable) -> str:
        """Only that is stored, and `load` is given the code."""
        function = function._unchanged(ValueError) if isinstance(function, Snapshot) else function
        name = getattr(function, "__name__", "<lambda>")
        if name == "<lambda>" or self._functions.setdefault(name, function) != function:
            raise ValueError(
                "A file holds no code, so a function of yours is saved by its name, and given to "
                "load again. Define each with def, under a name of its own, and let it read "
                "parameters only through its params."
            )
        return name

    def _array(self, item: Any) -> dict[str, Any]:
        if is_traced(item):
            raise TypeError("Traced values cannot be saved. Call save outside jit, vmap and grad.")
        if isinstance(item, jax.Array):
            if jnp.issubdtype(item.dtype, jax.dtypes.prng_key):
                number = self._number(np.asarray(jax.random.key_data(item)))
                return {"kind": "key", "array": number, "generator": str(jax.random.key_impl(item))}
            weak = jax.typeof(item).weak_type
            return {"kind": "device array", "array": self._number(fetched(item)), "weak": weak}
        if np.ma.isMaskedArray(item):
            raise TypeError("A masked array cannot be saved. Fill it, as with filled(np.nan).")
        if item.dtype == object:
            items = self.write(item.ravel().tolist())
            return {"kind": "object array", "items": items, "shape": list(item.shape)}
        kind = "array" if isinstance(item, np.ndarray) else "scalar"
        return {"kind": kind, "array": self._number(np.asarray(item))}

    def _number(self, array: np.ndarray) -> int:
        if array.dtype.kind not in "biufcmMSU":
            raise TypeError(f"An array of {array.dtype} cannot be saved. Convert it to float32.")
        identity = array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest()
        if identity not in self._numbers:
            self._numbers[identity] = len(self.arrays)
            self.arrays.append(array)
        return self._numbers[identity]
