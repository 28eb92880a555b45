"""The determinant-free NumPyro kernel."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro.infer import init_to_uniform
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn, initialize_model
from numpyro.util import is_prng_key

from jaxgmrf._checks import nan_unless, require_choice
from jaxgmrf._status import worst
from jaxgmrf.numpyro import moves
from jaxgmrf.numpyro.auxiliary import (
    Anchor,
    blank_anchor,
    draw_auxiliary,
    renew_anchor,
    site_energy,
)
from jaxgmrf.numpyro.reporting import Draw, report_failures
from jaxgmrf.numpyro.sites import Site, split_model, without_gaussians
from jaxgmrf.numpyro.tuning import DENSE_METRIC, Tuning, learn_noise

_MOVES = {"hmc": moves.hmc, "nuts": moves.nuts, "random_walk": moves.random_walk}
#: The share of warm-up that the search for the bulk may take.
_SEARCH_SHARE = 0.4
#: How far the chain may get from its anchors, in warm-up and afterwards.
_WARMUP_TETHER, _TETHER = 0.5, 2.0


class State(NamedTuple):
    """The chain's state. Fields up to `rng_key` are named as in NumPyro's HMC."""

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


class DeterminantFree(MCMCKernel):
    """Exact MCMC for a model with `distribution` sites, with no determinant (Ellam et al. 2017).

    Each iteration redraws an auxiliary vector for every such site, and then moves all the
    continuous parameters. A solve that fails rejects its move, counts as a divergence, is marked
    in the extra field "solver_failed", and gives a warning.

    Args:
        model: a NumPyro model.
        move: "hmc", which tunes itself to trajectories of up to half a period; "nuts", for
            skewed or high-dimensional posteriors; or "random_walk", which needs no gradient.
            "auto" is "hmc" for up to 30 parameters, and "nuts" for more.
        init_strategy: as for NumPyro's kernels.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        move: str = "auto",
        init_strategy: Callable[..., Any] = init_to_uniform,
    ) -> None:
        require_choice(move, "move", ("auto", *_MOVES))
        self._model, self._move, self._init_strategy = model, move, init_strategy

    @property
    def model(self) -> Callable[..., Any]:
        return self._model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "diverging", "solver_failed")

    @property
    def _sample_fn(self) -> Callable[..., State]:
        """MCMC runs `init` again on each resume unless this is set. All we need is in the state."""
        return self.sample

    def get_diagnostics_str(self, state: State) -> str:
        summary = f"{state.num_steps} steps. acc. prob={state.mean_accept_prob:.2f}"
        return summary + (f". {state.failures} FAILED SOLVES" if state.failures else "")

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable[[Draw], dict]:
        def constrain(draw: Draw) -> dict:
            report_failures(draw)
            return constrain_fn(self._model, model_args, model_kwargs, dict(draw), True)

        return constrain

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> State:
        with warnings.catch_warnings():  # a random start is no fault of the model
            warnings.filterwarnings("ignore", "The range, .* is below the cell size")
            return self._init(rng_key, num_warmup, init_params, model_args, model_kwargs or {})

    def _init(
        self, rng_key: Array, num_warmup: int, init_params: Any, args: tuple, kwargs: dict
    ) -> State:
        single = is_prng_key(rng_key)
        keys = (
            jax.random.split(rng_key) if single else jax.vmap(jax.random.split, out_axes=1)(rng_key)
        )
        if init_params is None:
            init_params = initialize_model(
                keys[0],
                without_gaussians(self._model),
                init_strategy=self._init_strategy,
                model_args=args,
                model_kwargs=kwargs,
                validate_grad=False,
            ).param_info.z
        first = functools.partial(self._first_state, num_warmup, args, kwargs)
        return (first if single else jax.vmap(first))(init_params, keys[1])

    def _first_state(
        self, num_warmup: int, args: tuple, kwargs: dict, params: dict, key: Array
    ) -> State:
        theta, unravel = ravel_pytree(params)
        if not len(theta):
            raise ValueError("The model has no continuous latent site to sample.")
        sites = split_model(self._model, args, kwargs, params)[1]
        if not sites:
            raise ValueError(
                "The model has no site with a jaxgmrf.numpyro.distribution, so there is no "
                "determinant to remove. Use NUTS."
            )
        anchors = {name: blank_anchor(site) for name, site in sites.items()}
        zero, count, no = jnp.zeros((), theta.dtype), jnp.int32(0), jnp.array(False)
        return State(
            i=count,
            z=Draw(unravel(theta), count, count),
            z_grad=jnp.full_like(theta, jnp.nan),
            potential_energy=zero + jnp.nan,
            num_steps=count,
            accept_prob=zero,
            mean_accept_prob=zero,
            diverging=no,
            adapt_state=Tuning.start(theta, 1.0, self._move_for(theta) == "hmc" and num_warmup > 0),
            rng_key=key,
            solver_failed=no,
            failures=count,
            num_warmup=jnp.int32(num_warmup),
            anchors=anchors,
            solutions={name: anchor.solutions for name, anchor in anchors.items()},
        )

    def _move_for(self, theta: Array) -> str:
        if self._move != "auto":
            return self._move
        return "hmc" if len(theta) <= DENSE_METRIC else "nuts"

    def sample(self, state: State, model_args: tuple, model_kwargs: dict | None) -> State:
        step = functools.partial(self._step, model_args, model_kwargs or {})
        return (step if is_prng_key(state.rng_key) else jax.vmap(step))(state)

    def _step(self, args: tuple, kwargs: dict, state: State) -> State:
        theta, unravel = ravel_pytree(dict(state.z))
        key, draw_key, move_key = jax.random.split(state.rng_key, 3)

        def split(theta: Array) -> tuple[Array, dict[str, Site]]:
            return split_model(self._model, args, kwargs, unravel(theta))

        last_warmup = state.i == state.num_warmup - 1
        tether = jnp.where(
            last_warmup, -1, jnp.where(state.i < state.num_warmup, _WARMUP_TETHER, _TETHER)
        )
        anchors, auxiliaries, draw_status = {}, {}, jnp.int32(0)
        for number, (name, site) in enumerate(split(theta)[1].items()):
            anchors[name] = renew_anchor(state.anchors[name], site, state.solutions[name], tether)
            site_key = jax.random.fold_in(draw_key, number)
            auxiliaries[name], anchors[name], status = draw_auxiliary(site, anchors[name], site_key)
            draw_status = worst(draw_status, status)

        def energy(theta: Array, is_current: Array) -> tuple[Array, tuple[Array, dict]]:
            total, sites = split(theta)
            # A point that the priors rule out is an ordinary rejection, whatever the solves do.
            possible, status, solutions = jnp.isfinite(total), draw_status, {}
            for name, site in sites.items():
                known = state.solutions[name], is_current & jnp.isfinite(state.potential_energy)
                part, ending, solutions[name] = site_energy(
                    site, anchors[name], auxiliaries[name], *known
                )
                total, status = total + part, worst(status, possible * ending)
            return nan_unless(status == 0, total).astype(theta.dtype), (status, solutions)

        def evaluate(theta: Array, is_current: Array) -> moves.Point:
            (value, extras), gradient = jax.value_and_grad(energy, has_aux=True)(theta, is_current)
            return moves.Point(theta, value, gradient, *extras)

        move = _MOVES[self._move_for(theta)]
        transition = move(jax.jit(evaluate), theta, state.adapt_state, move_key)
        return _record(state._replace(rng_key=key, anchors=anchors), transition, unravel)


def _record(state: State, transition: moves.Transition, unravel: Callable[[Array], dict]) -> State:
    """The next state, with the tuning kept during warm-up only."""
    warming, old, end = state.i < state.num_warmup, state.adapt_state, transition.end
    may_search = state.i + 1 < _SEARCH_SHARE * state.num_warmup
    learned = transition.tuning._replace(
        gradient_noise=learn_noise(old, transition.start.gradient - state.z_grad),
        age=old.age + (old.searching == 0),
        searching=transition.tuning.searching * may_search,
    )
    failed = transition.status != 0
    failures = state.failures + (failed & ~warming)
    # Warm-up is expected to overshoot, but not to start where nothing can be solved.
    stuck = (state.i == 0) & (transition.start.status != 0)
    newsworthy = (failed & ~warming & (failures & (failures - 1) == 0)) | stuck
    averaged = jnp.where(warming, state.i, state.i - state.num_warmup) + 1
    return state._replace(
        i=state.i + 1,
        z=Draw(unravel(end.theta), transition.status * newsworthy, failures),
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
    )
