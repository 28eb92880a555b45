"""The map from a flat, unconstrained vector to the user's parameters."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxgmrf._checks import as_finite
from jaxgmrf.objective.model_map import Program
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
        self._transforms: list[Any] = [None] * len(values)
        for index, constraint in enumerate(_constraint_of_each_leaf(init, constraints)):
            if constraint is not None:
                self._transforms[index], values[index] = _lift(
                    constraint, values[index], names[index]
                )
        self.start, self.unravel = ravel_pytree(jax.tree.unflatten(self._structure, values))
        self.names = [
            name + (str(list(index)) if index else "")
            for name, value in zip(names, values, strict=True)
            for index in np.ndindex(value.shape)
        ]

    @classmethod
    def with_coefficients(
        cls, init: Any, constraints: Any, start: np.ndarray, basis: np.ndarray
    ) -> Parameters:
        """For the pair of the user's parameters and the coefficients `basis @ start`."""
        own = cls(init, constraints)
        both = cls((init, start.astype(own.start.dtype)), (constraints, None))
        both._transforms[-1] = functools.partial(matmul, jnp.asarray(basis, own.start.dtype))
        both.names = own.names + ["a coefficient"] * len(start)
        return both

    def listed(self, chosen: np.ndarray) -> str:
        """The names of some entries, for a message."""
        named = [name for name, flagged in zip(self.names, chosen, strict=True) if flagged]
        return ", ".join(named[:10]) + ", ..." * (len(named) > 10)

    def cast(self, theta: np.ndarray) -> Array:
        """Host values in the parameters' own type."""
        return jnp.asarray(np.asarray(theta, self.start.dtype))

    def constrain(self, theta: Array) -> Any:
        """The user's pytree."""
        leaves = zip(self._transforms, jax.tree.leaves(self.unravel(theta)), strict=True)
        return self._structure.unflatten([x if t is None else t(x) for t, x in leaves])

    def stderr(self, theta: np.ndarray, covariance: np.ndarray, unknown: np.ndarray) -> Any:
        """Standard errors by the delta method; infinite wherever an `unknown` entry enters."""
        flat, unravel = ravel_pytree(self.constrain(self.cast(theta)))
        jacobian = np.eye(len(theta))
        if any(transform is not None for transform in self._transforms):
            slopes = Program(jax.jacfwd(lambda t: ravel_pytree(self.constrain(t))[0]), self.start)
            jacobian = np.asarray(slopes(self.cast(theta)), float)
        errors = np.sqrt(np.maximum(np.sum(jacobian @ covariance * jacobian, axis=1), 0))
        return unravel(jnp.asarray(np.where((jacobian != 0) @ unknown, np.inf, errors), flat.dtype))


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


def _lift(constraint: Any, value: Array, name: str) -> tuple[Any, Array]:
    from numpyro.distributions import biject_to, constraints

    if not isinstance(constraint, constraints.Constraint):
        raise TypeError(
            f"The constraint of {name} is {constraint!r}, but must come from "
            "numpyro.distributions.constraints, in a pytree shaped like init."
        )
    transform = biject_to(constraint)
    free = transform.inv(value)
    if not (np.all(constraint(value)) and np.isfinite(free).all()):
        raise ValueError(f"init[{name}] is {value}, which is not strictly inside {constraint}.")
    return transform, jnp.asarray(free, value.dtype)
