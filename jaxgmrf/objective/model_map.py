"""The user's `build` as compiled maps from parameters to a model, and their derivatives."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._compile import cpu_options, programs
from jaxgmrf._pytree import is_traced, pytree, static
from jaxgmrf.models.linear_gaussian import observed
from jaxgmrf.problem.density import Observed


@pytree
class SplitModel:
    """A model's leaves, with those that have derivatives in the parameters set apart."""

    moving: list[Array]
    others: list[Array]
    structure: Any = static()
    moves: tuple[bool, ...] = static()

    def join(self, moving: list[Array] | None = None) -> Any:
        sources = {True: iter(self.moving if moving is None else moving), False: iter(self.others)}
        return self.structure.unflatten([next(sources[moves]) for moves in self.moves])

    def observed(self, moving: list[Array] | None = None) -> Observed:
        """The distribution of the data."""
        return observed(self.join(moving))

    def correction(self, moving: list[Array]) -> Array | float:
        """The part of the log-likelihood that `observed` leaves out."""
        return 0.0


class ModelMap:
    """`build`, traced once. So its host work runs once, and its arrays become arguments."""

    def __init__(self, build: Callable[[Array], Any], start: Array) -> None:
        def traced_leaves(theta: Array) -> tuple[list[Array], list[Array]]:
            leaves, self._structure = jax.tree.flatten(build(theta))
            self._fixed = [None if is_traced(leaf) else leaf for leaf in leaves]
            self._moves = tuple(
                is_traced(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves
            )
            moving = [leaf for leaf, moves in zip(leaves, self._moves, strict=True) if moves]
            return moving, [
                x for x, m in zip(leaves, self._moves, strict=True) if is_traced(x) and not m
            ]

        self._values = Program(traced_leaves, start)
        self._tangents: Program | None = None
        self._cotangents: dict[int, Program] = {}

    def at(self, theta: Array) -> SplitModel:
        """The model for these parameters."""
        moving, indices = self._values(theta)
        computed = iter(indices)
        fixed = (leaf for leaf, moves in zip(self._fixed, self._moves, strict=True) if not moves)
        others = [next(computed) if leaf is None else leaf for leaf in fixed]
        return SplitModel(moving, others, self._structure, self._moves)

    def push_forward(self, theta: Array, direction: Array) -> list[Array]:
        """The change of the moving leaves along a direction."""

        def tangents(theta: Array, direction: Array) -> list[Array]:
            return jax.jvp(lambda t: self._values.inline(t)[0], (theta,), (direction,))[1]

        self._tangents = self._tangents or Program(tangents, theta, direction)
        return self._tangents(theta, direction)

    def pull_back(self, theta: Array, cotangents: list[Array]) -> np.ndarray:
        """Gradients in the parameters from gradients in the moving leaves, a row for each."""

        def gradients(theta: Array, cotangents: list[Array]) -> Array:
            return jax.vmap(jax.vjp(lambda t: self._values.inline(t)[0], theta)[1])(cotangents)[0]

        rows = len(cotangents[0])
        if rows not in self._cotangents:
            self._cotangents[rows] = Program(gradients, theta, cotangents)
        return np.asarray(self._cotangents[rows](theta, cotangents), float)


class Program:
    """A function traced afresh, and compiled only if no earlier one came out the same.

    `jit` would embed closed-over arrays in the program, and compile again for each new closure.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        self._traced, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        self._structure: Any = jax.tree.structure(shapes)
        self._constants = [jnp.asarray(constant) for constant in self._traced.consts]

        def flat(constants: list[Array], inputs: list[Array]) -> list[Array]:
            return jax.core.eval_jaxpr(self._traced.jaxpr, constants, *inputs)

        lowered = jax.jit(flat, keep_unused=True).lower(self._constants, jax.tree.leaves(examples))
        text = lowered.as_text()
        build = functools.partial(lowered.compile, cpu_options())
        # The text does not say which Python function a callback runs.
        self._compiled = build() if "callback" in text else programs.get(text, build)

    def __call__(self, *arguments: Any) -> Any:
        return self._structure.unflatten(
            self._compiled(self._constants, jax.tree.leaves(arguments))
        )

    def inline(self, *arguments: Any) -> Any:
        """The same function, for use under a JAX transformation."""
        inputs = jax.tree.leaves(arguments)
        return self._structure.unflatten(
            jax.core.eval_jaxpr(self._traced.jaxpr, self._constants, *inputs)
        )
