"""Functions of the parameters, traced once, and compiled only if no earlier one was the same."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgmrf._compile import cpu_options, programs
from jaxgmrf._host import spread
from jaxgmrf._pytree import is_traced, pytree, static
from jaxgmrf._slabs import is_long, with_slabs_met, working_in
from jaxgmrf.operators.base import is_floating


class Program:
    """`jit` would embed closed-over arrays in the program, and compile again for each closure."""

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        trace = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)
        (self._traced, shapes), self.slabs = with_slabs_met(lambda: trace(*examples))
        self._structure: Any = jax.tree.structure(shapes)
        self._compiled: Any = None
        with working_in(self.slabs), jax.core.eval_context():
            constants = [x if is_traced(x) else spread(x) for x in self._traced.consts]
        self._constants = [x if isinstance(x, Array) else jax.device_put(x) for x in constants]

    def _compile(self, inputs: list[Array]) -> Callable[..., list[Array]]:
        def flat(constants: list[Array], inputs: list[Array]) -> list[Array]:
            return spread(jax.core.eval_jaxpr(self._traced.jaxpr, constants, *inputs))

        lowered = jax.jit(flat, keep_unused=True).lower(self._constants, inputs)
        text = lowered.as_text()
        build = functools.partial(lowered.compile, cpu_options())
        # The text does not say which Python function a callback runs.
        return build() if "callback" in text else programs.get(text, build)

    def __call__(self, *arguments: Any) -> Any:
        with working_in(self.slabs):
            inputs = spread(jax.tree.leaves(arguments))
            self._compiled = self._compiled or self._compile(inputs)  # some are only ever inlined
        return self._structure.unflatten(self._compiled(self._constants, inputs))

    def inline(self, *arguments: Any) -> Any:
        """The same function, for use under a JAX transformation."""
        return self._inlined(self._constants, arguments)

    def inline_by_reference(self, *arguments: Any) -> Any:
        """`inline`, for a `jit` that is not ours. It would embed an array in slabs whole in every
        device's program, but it passes a reference as an argument."""
        with working_in(self.slabs), jax.core.eval_context():
            held = [
                jax.new_ref(x) if is_long(x) and not is_traced(x) else x for x in self._constants
            ]
        return self._inlined([x[...] if isinstance(x, jax.Ref) else x for x in held], arguments)

    def _inlined(self, constants: list[Array], arguments: tuple) -> Any:
        with working_in(self.slabs):
            found = jax.core.eval_jaxpr(self._traced.jaxpr, constants, *jax.tree.leaves(arguments))
        return self._structure.unflatten(found)


@pytree
class Split:
    """A tree's leaves, with those that have derivatives in the parameters set apart."""

    moving: list[Array]
    others: list[Array]
    structure: Any = static()
    moves: tuple[bool, ...] = static()

    def leaves(self, moving: list[Any] | None = None) -> list[Any]:
        sources = {True: iter(self.moving if moving is None else moving), False: iter(self.others)}
        return [next(sources[moves]) for moves in self.moves]

    def join(self, moving: list[Any] | None = None) -> Any:
        return self.structure.unflatten(self.leaves(moving))


class TreeMap:
    """A function from parameters to a tree, such as a model. Its host work runs just once.

    Leaves that do not depend on the parameters pass through no program.
    """

    def __init__(self, function: Callable[[Array], Any], start: Array) -> None:
        def traced_leaves(theta: Array) -> tuple[list[Array], list[Array]]:
            leaves, self._structure = jax.tree.flatten(function(theta))
            self.moves = tuple(is_traced(leaf) and is_floating(leaf) for leaf in leaves)
            others = [leaf for leaf, moves in zip(leaves, self.moves, strict=True) if not moves]
            #: None stands for a leaf that the program gives, but that has no derivative.
            self.fixed = [None if is_traced(leaf) else leaf for leaf in others]
            moving = [leaf for leaf, moves in zip(leaves, self.moves, strict=True) if moves]
            return moving, list(filter(is_traced, others))

        self._values, self._start = Program(traced_leaves, start), start
        self.slabs = self._values.slabs
        self._pull_backs: dict[int, Program] = {}

    def split(self, moving: list[Any], computed: list[Any]) -> Split:
        """The tree with these outputs of the program."""
        source = iter(computed)
        others = [next(source) if leaf is None else leaf for leaf in self.fixed]
        return Split(moving, others, self._structure, self.moves)

    def at(self, theta: Array) -> Split:
        return self.split(*self._values(theta))

    def inline(self, theta: Array) -> Any:
        """The tree, for use under a JAX transformation."""
        return self.split(*self.outputs(theta)).join()

    def outputs(self, theta: Array) -> tuple[list[Array], list[Array]]:
        """The moving leaves and the program's other outputs, under a JAX transformation."""
        return self._values.inline(theta)

    @functools.cached_property
    def _tangents(self) -> Program:
        def tangents(theta: Array, direction: Array) -> list[Array]:
            return jax.jvp(self.outputs, (theta,), (direction,), has_aux=True)[1]

        return Program(tangents, self._start, self._start)

    def push_forward(self, theta: Array, direction: Array) -> list[Array]:
        """The change of the moving leaves along a direction."""
        return self._tangents(theta, direction)

    def pull_back(self, theta: Array, cotangents: list[Array]) -> np.ndarray:
        """Gradients in the parameters from gradients in the moving leaves, a row for each."""

        def gradients(theta: Array, cotangents: list[Array]) -> Array:
            return jax.vmap(jax.vjp(self.outputs, theta, has_aux=True)[1])(cotangents)[0]

        rows = len(cotangents[0])
        if rows not in self._pull_backs:
            self._pull_backs[rows] = Program(gradients, theta, cotangents)
        return np.asarray(self._pull_backs[rows](theta, cotangents), float)
