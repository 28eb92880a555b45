"""Signs, in one chain alone, that warm-up has not done its job.

A kernel is not told how long its run will be, so a sign counts only if a settled chain would
almost never show it, however short the run and however slowly it mixes.
"""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmrf.numpyro.moves import Transition

#: Minus the logarithms of the chances of a false alarm.
_FALL_SURPRISE, _DRIFT_SURPRISE = 30.0, 9.0
_LEAST_ACCEPTANCE = 0.05
#: Steps that are too short by this factor need its square of iterations to cross the posterior.
_WORST_SHORTFALL = 20.0
#: For fewer iterations, a chain may just be visiting a flat tail.
_VISIT = 50


class Sign(enum.IntEnum):
    NONE = 0
    FALLING = 1
    DRIFTING = 2
    STUCK = 3
    CREEPING = 4


class Watch(NamedTuple):
    """Sums over the iterations since warm-up."""

    number: Array
    accepted: Array
    #: Of the jumps of each parameter, and of their squares.
    travel: Array
    squares: Array
    #: The first sign that was seen.
    sign: Array

    @classmethod
    def start(cls, theta: Array) -> Watch:
        """For parameters on the last axis."""
        zeros, count = jnp.zeros_like(theta), jnp.zeros(theta.shape[:-1], "int32")
        return cls(count, zeros[..., 0], zeros, zeros, count)


def watch_move(watch: Watch, transition: Transition, shortfall: Array) -> Watch:
    """Add a move, and look for signs. The `shortfall` is that of `Secants.correct`."""
    jump = transition.end.theta - transition.start.theta
    # Failed solves have a warning of their own.
    count = watch.number + (transition.status == 0)
    accepted = watch.accepted + transition.accept_prob
    travel, squares = watch.travel + jump, watch.squares + jump**2

    # By reversibility a fall is as rare as a climb, for which the momentum and the test of
    # acceptance have only a gamma variable to spend.
    shape = len(jump) / 2 + 1
    most = shape + math.sqrt(2 * shape * _FALL_SURPRISE) + _FALL_SURPRISE
    falling = transition.start.energy - transition.lowest > most
    # A settled chain gets no further than it would if its jumps had random signs.
    drifting = (travel**2 > 2 * (_DRIFT_SURPRISE + math.log(len(jump))) * squares).any()
    stuck = accepted + 1 < _LEAST_ACCEPTANCE * count
    creeping = (shortfall > _WORST_SHORTFALL) & (count >= _VISIT)
    # In the order of `Sign`.
    sign = jnp.stack([False, falling, drifting, stuck, creeping]).argmax().astype("int32")
    return Watch(count, accepted, travel, squares, jnp.where(watch.sign > 0, watch.sign, sign))
