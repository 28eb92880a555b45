"""The map from a flat, unconstrained vector to the user's parameters."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._checks import as_finite
from jaxgmrf._host import to_jax, xp
from jaxgmrf._pytree import constant, is_traced
from jaxgmrf.objective.program import Program
from jaxgmrf.operators.arrays import matmul
from jaxgmrf.summaries.tables import leaf_names


class Parameters:
    """Flattens any pytree of parameters, and lifts their constraints."""

    def __init__(self, init: Any, constraints: Any) -> None:
        leaves = jax.tree.leaves(init)
        self._structure: Any = jax.tree.structure(init)
        if not leaves:
            raise ValueError("init holds no parameters.")
        names = leaf_names(init)
        values = [
            as_finite(leaf, f"init[{name}]") for leaf, name in zip(leaves, names, strict=True)
        ]
        bounds = _constraint_of_each_leaf(init, constraints)
        self._transforms = list(map(_transform, bounds, names))
        if any(self._transforms):
            values = _lifted(bounds, self._transforms, values, names)
        self._kinds = [(value.shape, value.dtype) for value in values]
        dtype = jnp.result_type(*(value.dtype for value in values))
        self.start = constant(np.concatenate([np.ravel(np.asarray(x, dtype)) for x in values]))
        #: The entries that are known to act on the mean alone, and linearly.
        self.linear = np.zeros(len(self.start), bool)
        self.names = [
            name + (str(list(index)) if index else "")
            for name, value in zip(names, values, strict=True)
            for index in np.ndindex(value.shape)
        ]

    def with_coefficients(self, start: np.ndarray, basis: np.ndarray) -> Parameters:
        """For the pair of these parameters and the coefficients `basis @ start`."""
        both, dtype = object.__new__(Parameters), self.start.dtype
        both._structure = jax.tree.structure((self.unravel(np.asarray(self.start)), 0))
        both._transforms = [*self._transforms, functools.partial(matmul, basis.astype(dtype))]
        both._kinds = [*self._kinds, (start.shape, dtype)]
        both.start = self.cast(np.append(self.start, start))
        both.linear = np.append(self.linear, np.ones(len(start), bool))
        both.names = self.names + ["a coefficient"] * len(start)
        return both

    def listed(self, chosen: np.ndarray) -> str:
        """The names of some entries, for a message."""
        named = [name for name, flagged in zip(self.names, chosen, strict=True) if flagged]
        return ", ".join(named[:10]) + ", ..." * (len(named) > 10)

    def cast(self, theta: np.ndarray) -> Array:
        """Host values in the parameters' own type."""
        return constant(np.asarray(theta, self.start.dtype))

    def unravel(self, theta: Any) -> Any:
        """The unconstrained parameters, in the user's pytree."""
        return self._structure.unflatten(_cut(theta, self._kinds))

    def constrain(self, theta: Any) -> Any:
        """The user's pytree."""
        if not is_traced(theta) and any(self._transforms):
            return self._along(*[self.cast(theta)] * 2)[0]
        leaves = zip(self._transforms, _cut(theta, self._kinds), strict=True)
        return self._structure.unflatten([x if t is None else t(x) for t, x in leaves])

    @functools.cached_property
    def _along(self) -> Program:
        """The constrained parameters, and their change along a direction."""
        return Program(lambda t, step: jax.jvp(self.constrain, (t,), (step,)), *[self.start] * 2)

    def stderr(self, theta: np.ndarray, covariance: np.ndarray, unknown: np.ndarray) -> Any:
        """Standard errors by the delta method; infinite wherever an `unknown` entry enters."""
        jacobian, values = np.eye(len(theta)), self.cast(theta)
        if any(self._transforms):
            changes = (jax.tree.leaves(self._along(values, self.cast(x))[1]) for x in jacobian)
            jacobian = np.array(
                [np.concatenate([np.ravel(np.asarray(x)) for x in own]) for own in changes]
            ).T
        errors = np.sqrt(np.maximum(np.sum(jacobian @ covariance * jacobian, axis=1), 0))
        kinds = [(x.shape, x.dtype) for x in jax.tree.leaves(self.constrain(values))]
        return self._structure.unflatten(
            _cut(np.where((jacobian != 0) @ unknown, np.inf, errors), kinds)
        )


def _cut(flat: Any, kinds: list[tuple]) -> list[Array]:
    """A vector as arrays of these shapes and types. A concrete one is cut up by NumPy."""
    flat = flat if is_traced(flat) else np.asarray(flat)
    ends = list(itertools.accumulate(math.prod(shape) for shape, _ in kinds))
    parts = zip(xp.split(flat, ends[:-1]), kinds, strict=True)
    return [to_jax(part.reshape(shape).astype(dtype), dtype) for part, (shape, dtype) in parts]


def _children(node: Any) -> list[tuple[Any, Any]]:
    return jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node)


def _constraint_of_each_leaf(init: Any, constraints: Any) -> list[Any]:
    """Spread constraints over the leaves below them. A dict may leave keys out."""
    if jax.tree_util.all_leaves([init]) or init is None:
        return [constraints] * (init is not None)
    if isinstance(constraints, Mapping) and isinstance(init, Mapping):
        if unknown := [name for name in constraints if name not in init]:
            raise ValueError(f"constraints names {unknown}, which init does not have.")
        parts = [(child, constraints.get(path[0].key)) for path, child in _children(init)]
    elif type(constraints) is type(init) or isinstance(constraints, list | tuple):
        ours, theirs = _children(init), _children(constraints)
        if len(ours) != len(theirs):
            raise ValueError(f"constraints has {len(theirs)} items where init has {len(ours)}.")
        parts = [(a, b) for (_, a), (_, b) in zip(ours, theirs, strict=True)]
    else:
        return [constraints] * len(jax.tree.leaves(init))
    return [found for part in parts for found in _constraint_of_each_leaf(*part)]


def _transform(constraint: Any, name: str) -> Any:
    """From all real numbers to the constraint's own, if there is one."""
    if constraint is None:
        return None
    from numpyro.distributions import biject_to, constraints

    if not isinstance(constraint, constraints.Constraint):
        raise TypeError(
            f"The constraint of {name} is {constraint!r}, but must come from "
            "numpyro.distributions.constraints, in a pytree shaped like init."
        )
    return biject_to(constraint)


def _lifted(bounds: list, transforms: list, values: list[Array], names: list[str]) -> list[Array]:
    """The unconstrained values, by one program for all of them."""

    def lift(values: list[Array]) -> list[tuple[Array, Any]]:
        parts = zip(bounds, transforms, values, strict=True)
        return [(t.inv(x).astype(x.dtype), bound(x)) if t else (x, True) for bound, t, x in parts]

    found = Program(lift, values)(values)
    for (free, inside), bound, value, name in zip(found, bounds, values, names, strict=True):
        if not (np.asarray(inside).all() and np.isfinite(np.asarray(free)).all()):
            raise ValueError(f"init[{name}] is {value}, which is not strictly inside {bound}.")
    return [free for free, _ in found]
