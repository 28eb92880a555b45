"""Updates of the parameters given z: HMC, NUTS and a random walk."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.infer.hmc_util import build_tree

from jaxgmrf._status import worst
from jaxgmrf.numpyro.tuning import (
    Tuning,
    leapfrog_scale,
    learn_curvature,
    learn_radius,
    learn_step_size,
    stretch,
    whiten,
    within_reach,
)

_DIVERGENCE = 1000.0
_MAX_LEAPFROG_STEPS = 64
_HMC_ACCEPTANCE, _NUTS_ACCEPTANCE, _WALK_ACCEPTANCE = 0.8, 0.8, 0.3


class Potential(NamedTuple):
    """The energy at some parameters; NaN if a solve failed, which `status` explains."""

    theta: Array
    energy: Array
    gradient: Array
    status: Array
    solutions: Any


#: Takes parameters, and whether they are the chain's current ones.
Evaluate = Callable[[Array, Array], Potential]


class Transition(NamedTuple):
    """One move, and the tuning that it suggests."""

    start: Potential
    end: Potential
    accept_prob: Array
    steps: Array
    diverging: Array
    status: Array
    tuning: Tuning
    #: The Hamiltonian at the end, and the least potential energy known on the way there.
    energy: Array
    lowest: Array
    #: A step, and the change of the gradient over it; zero if the move has no gradient.
    secant: tuple[Array, Array]


def choose(condition: Array, first: Any, second: Any) -> Any:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b).astype(b.dtype), first, second)


def _blank(evaluate: Evaluate, theta: Array) -> Potential:
    # Through a new function, so that the call in the loop finds this trace.
    shapes = jax.eval_shape(lambda *point: evaluate(*point), theta, jnp.array(True))
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)._replace(theta=theta)


def _acceptance(error: Array) -> Array:
    return jnp.where(jnp.isnan(error), 0, jnp.exp(jnp.minimum(-error, 0)))


def _excused(point: Potential, velocity: Array, momentum: Array) -> Potential:
    """A solve that fails after a leap at this velocity is a divergence, and cuts nothing off."""
    is_wild = (velocity @ velocity - momentum @ momentum) / 2 > 2 * _DIVERGENCE
    return point._replace(status=point.status * ~is_wild)


def hmc(evaluate: Evaluate, theta: Array, tuning: Tuning, key: Array) -> Transition:
    """A trajectory of up to half a period; or, while searching, one quasi-Newton step."""
    keys, searching = jax.random.split(key, 4), tuning.searching > 0
    # Together, since each call of the generator compiles a loop of its own.
    rounding, jitter, coin = jax.vmap(lambda k: jax.random.uniform(k, dtype=theta.dtype))(keys[1:])
    steps = jnp.where(searching, 1, jnp.floor(math.pi / tuning.step_size + rounding)).astype(
        "int32"
    )
    scale = leapfrog_scale(tuning, steps, 1 - 0.1 * jitter)
    scale = jnp.where(searching, math.sqrt(2) * tuning.scale, scale)
    momentum = jnp.where(searching, 0, jax.random.normal(keys[0], theta.shape, theta.dtype))

    # The start is evaluated in the same loop as the rest, so that the solves compile once.
    def advance(state: tuple) -> tuple:
        index, point, velocity, start, second, lowest = state
        shift = jnp.where(index > 0, stretch(scale, velocity), 0)
        shift = jnp.where(searching, within_reach(tuning, shift), shift)
        point = evaluate(point.theta + shift, index == 0)
        point = _excused(point, velocity * ~searching, momentum)
        velocity -= jnp.where((index == 0) | (index == steps), 0.5, 1) * whiten(
            scale, point.gradient
        )
        second = choose(index == 1, point._replace(solutions=None), second)
        start, lowest = choose(index == 0, point, start), jnp.minimum(lowest, point.energy)
        return index + 1, point, velocity, start, second, lowest

    def unfinished(state: tuple) -> Array:
        """A trajectory that has diverged stops, before it reaches parameters that overflow."""
        index, point, _, start, *_ = state
        rise = point.energy - start.energy
        return (index <= steps) & jnp.isfinite(rise) & (rise < 2 * _DIVERGENCE)

    blank = _blank(evaluate, theta)
    _, last, velocity, start, second, lowest = lax.while_loop(
        unfinished,
        advance,
        (0, blank, momentum, blank, blank._replace(solutions=None), blank.energy + jnp.inf),
    )
    rise = last.energy - start.energy
    error = rise + (velocity @ velocity - momentum @ momentum) / 2
    accept_prob = jnp.where(searching, rise < 0, _acceptance(error))
    step_size = jnp.where(
        searching, tuning.step_size, learn_step_size(tuning, accept_prob, _HMC_ACCEPTANCE)
    )
    settled = jnp.sum(whiten(tuning.scale, start.gradient) ** 2) < 3 * len(theta) + 6
    secant = second.theta - theta, second.gradient - start.gradient
    learned = tuning._replace(
        scale=learn_curvature(tuning, *secant),
        step_size=jnp.clip(step_size, math.pi / _MAX_LEAPFROG_STEPS, math.pi / 2),
        searching=jnp.maximum(tuning.searching - settled, 0),
        radius=learn_radius(tuning, secant[0], rise < 0),
    )
    end, velocity, lowest = choose(
        coin < accept_prob, (last, velocity, lowest), (start, momentum, start.energy)
    )
    energy, diverging = end.energy + velocity @ velocity / 2, ~(error < _DIVERGENCE)
    return Transition(
        start, end, accept_prob, steps, diverging, last.status, learned, energy, lowest, secant
    )


def nuts(evaluate: Evaluate, theta: Array, tuning: Tuning, key: Array) -> Transition:
    """NumPyro's no-U-turn tree. Whole points ride in its slot for gradients, status and all."""
    momentum_key, tree_key = jax.random.split(key)
    scale, start = tuning.scale, evaluate(theta, jnp.array(True))
    momentum = jax.random.normal(momentum_key, theta.shape, theta.dtype)

    def leapfrog(step_size: Array, _: Any, state: tuple) -> tuple:
        _, velocity, _, point = state
        velocity -= step_size / 2 * whiten(scale, point.gradient)
        point = evaluate(point.theta + step_size * stretch(scale, velocity), jnp.array(False))
        point = _excused(point, velocity, momentum)
        velocity -= step_size / 2 * whiten(scale, point.gradient)
        return point.theta, velocity.astype(theta.dtype), point.energy, point

    tree = build_tree(
        leapfrog,
        lambda _, velocity: velocity @ velocity / 2,
        (theta, momentum, start.energy, start),
        jnp.ones_like(theta),
        tuning.step_size,
        tree_key,
        _DIVERGENCE,
    )
    left, right = tree.z_left_grad, tree.z_right_grad
    accept_prob = (tree.sum_accept_probs / tree.num_proposals).astype(theta.dtype)
    secant = right.theta - left.theta, right.gradient - left.gradient
    learned = tuning._replace(
        scale=learn_curvature(tuning, *secant),
        step_size=learn_step_size(tuning, accept_prob, _NUTS_ACCEPTANCE),
    )
    # A failed solve ends the tree, so it is at one of the tree's ends.
    status, steps = worst(left.status, right.status), tree.num_proposals.astype("int32")
    end, energy = tree.z_proposal_grad, tree.z_proposal_energy.astype(theta.dtype)
    return Transition(
        start, end, accept_prob, steps, tree.diverging, status, learned, energy, end.energy, secant
    )


def random_walk(evaluate: Evaluate, theta: Array, tuning: Tuning, key: Array) -> Transition:
    """Metropolis, with its proposal shaped by Vihola's (2012) robust adaptive rule."""
    noise_key, coin_key = jax.random.split(key)
    scale, noise = tuning.scale, jax.random.normal(noise_key, theta.shape, theta.dtype)
    both = jnp.stack([theta, theta + stretch(scale, noise)]), jnp.array([True, False])
    points = lax.map(lambda pair: evaluate(*pair)._replace(gradient=jnp.zeros_like(theta)), both)
    start, proposal = (jax.tree.map(lambda x, i=i: x[i], points) for i in range(2))
    accept_prob = _acceptance(proposal.energy - start.energy)
    rate = jnp.minimum(3 * len(theta) / (tuning.age + 1) ** 0.66, 2)
    growth = jnp.sqrt(1 + rate * (accept_prob - _WALK_ACCEPTANCE)) - 1
    direction = noise / jnp.linalg.norm(noise)
    shape = (
        jnp.outer(stretch(scale, direction), direction) if scale.ndim == 2 else scale / len(theta)
    )
    end = choose(jax.random.uniform(coin_key) < accept_prob, proposal, start)
    secant = jnp.zeros_like(theta), jnp.zeros_like(theta)
    status, learned = worst(points.status), tuning._replace(scale=scale + growth * shape)
    return Transition(
        start,
        end,
        accept_prob,
        jnp.int32(1),
        status != 0,
        status,
        learned,
        end.energy,
        end.energy,
        secant,
    )
