"""The chain's state, and what one move does to it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmrf.numpyro import moves
from jaxgmrf.numpyro.reporting import Draw, as_news
from jaxgmrf.numpyro.secants import Secants
from jaxgmrf.numpyro.settling import Watch, watch_move
from jaxgmrf.numpyro.tuning import Tuning, learn_noise
from jaxgmrf.problem.anchor import Anchor

#: The share of warm-up that the search for the bulk may take.
_SEARCH_SHARE = 0.4
#: And the share in which the metric may leap, which leaves the step size time to follow.
_LEAP_SHARE = 0.8


class _Fields(NamedTuple):
    i: Array
    z: Draw
    z_grad: Array
    #: Given the auxiliary variables, and so no log posterior.
    potential_energy: Array
    num_steps: Array
    accept_prob: Array
    mean_accept_prob: Array
    diverging: Array
    adapt_state: Tuning
    rng_key: Array
    #: Whether a solve failed in this iteration, and in how many it has since warm-up.
    solver_failed: Array
    failures: Array
    num_warmup: Array
    anchors: dict[str, Anchor]
    solutions: dict[str, Array]
    #: The potential and the kinetic energy together.
    energy: Array
    watch: Watch
    #: The current batch in warm-up, and afterwards every step.
    secants: Secants


class State(_Fields):
    """The chain's state. It has every field of NumPyro's HMC, by the same name."""

    __slots__ = ()
    #: As under NUTS, the momentum is not kept and the length is not fixed.
    r = trajectory_length = None

    def __new__(cls, *values: Any, **named: Any) -> State:
        if len(values) == cls._fields.index("energy"):
            values, named = (), _completed(dict(zip(cls._fields, values, strict=False)))
        # An earlier release stored one more field, which only its first step read.
        return super().__new__(cls, *values[: len(cls._fields)], **named)


def _completed(old: dict[str, Any]) -> dict[str, Any]:
    """The fields of a state that was stored without the later ones, for any number of chains."""
    return old | {
        "adapt_state": old["adapt_state"]._replace(units=jnp.ones_like(old["z_grad"])),
        "energy": old["potential_energy"],
        "watch": Watch.start(old["z_grad"]),
        "secants": Secants.start(old["adapt_state"].scale, old["i"]),
    }


def record(state: State, transition: moves.Transition, unravel: Callable[[Array], dict]) -> State:
    """The next state, with the tuning kept during warm-up only."""
    warming, old, end = state.i < state.num_warmup, state.adapt_state, transition.end
    may_search = state.i + 1 < _SEARCH_SHARE * state.num_warmup
    secants = state.secants.add(old.scale, *transition.secant)
    scale = jnp.where(warming, transition.tuning.scale, old.scale)
    lengthened, shortfall = secants.correct(scale)
    # Later batches are longer, so that a visit to a flat tail cannot undo what was learned.
    complete = secants.is_full & (secants.number >= old.age / 3)
    leap = complete & jnp.isfinite(shortfall) & (state.i < _LEAP_SHARE * state.num_warmup)
    restart = warming & (complete | (old.searching > 0) | (state.i + 1 == state.num_warmup))
    learned = transition.tuning._replace(
        scale=jnp.where(leap, lengthened, scale),
        gradient_noise=learn_noise(old, transition.start.gradient - state.z_grad),
        age=old.age + (old.searching == 0),
        searching=transition.tuning.searching * may_search,
    )
    failed = transition.status != 0
    failures = state.failures + (failed & ~warming)
    # Warm-up is expected to overshoot, but not to start where nothing can be solved.
    stuck = (state.i == 0) & (transition.start.status != 0)
    newsworthy = (failed & ~warming & (failures & (failures - 1) == 0)) | stuck
    watch = watch_move(state.watch, transition, secants.is_full * shortfall)
    watch = moves.choose(warming, state.watch, watch)
    news = as_news(transition.status * newsworthy, watch.sign - state.watch.sign)
    averaged = jnp.where(warming, state.i, state.i - state.num_warmup) + 1
    return state._replace(
        i=state.i + 1,
        z=state.z.moved(unravel(end.theta), news, failures),
        z_grad=end.gradient,
        potential_energy=end.energy,
        num_steps=transition.steps,
        accept_prob=transition.accept_prob,
        mean_accept_prob=state.mean_accept_prob
        + (transition.accept_prob - state.mean_accept_prob) / averaged,
        diverging=transition.diverging,
        adapt_state=moves.choose(warming, learned, old),
        solver_failed=failed,
        failures=failures,
        solutions=end.solutions,
        energy=transition.energy,
        watch=watch,
        secants=moves.choose(restart, Secants.start(scale, secants.number), secants),
    )
