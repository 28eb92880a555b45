"""The determinant-free NumPyro kernel."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import ParamInfo, constrain_fn
from numpyro.util import is_prng_key

from jaxgmrf._checks import nan_unless, require_choice
from jaxgmrf._host import spread
from jaxgmrf._pytree import is_staging
from jaxgmrf._slabs import current_slabs, slabs_of, working_in
from jaxgmrf._status import worst
from jaxgmrf.numpyro import moves
from jaxgmrf.numpyro.auxiliary import (
    as_solved,
    blank_anchor,
    draw_auxiliary,
    renew_anchor,
    site_energy,
)
from jaxgmrf.numpyro.reporting import Draw, is_cached, report
from jaxgmrf.numpyro.secants import Secants
from jaxgmrf.numpyro.settling import Watch
from jaxgmrf.numpyro.sites import BoundModel, Site, split_model
from jaxgmrf.numpyro.start import first_params, run_once, scatter
from jaxgmrf.numpyro.state import State, record
from jaxgmrf.numpyro.survey import approach_data
from jaxgmrf.numpyro.tuning import DENSE_METRIC, Tuning
from jaxgmrf.numpyro.units import measure_units
from jaxgmrf.objective.program import Program

_MOVES = {"hmc": moves.hmc, "nuts": moves.nuts, "random_walk": moves.random_walk}
#: How far the chain may get from its anchors, in warm-up and afterwards.
_WARMUP_TETHER, _TETHER = 0.5, 2.0


class DeterminantFree(MCMCKernel):
    """Exact MCMC for a model with `distribution` sites, with no determinant (Ellam et al. 2017).

    Each iteration redraws an auxiliary vector for every such site, and then moves all the
    continuous parameters. A solve that fails rejects its move, counts as a divergence, is marked
    in the extra field "solver_failed", and gives a warning. So does a chain that has plainly not
    settled after warm-up.

    Args:
        model: a NumPyro model.
        move: "hmc", which tunes itself to trajectories of up to half a period; "nuts", for
            skewed or high-dimensional posteriors; or "random_walk", which needs no gradient.
            "auto" is "hmc" for up to 30 parameters, and "nuts" for more.
        init_strategy: as for NumPyro's kernels. By default, each chain starts at a random point
            near the middle of the priors.

    Raises:
        ValueError: if `move` is unknown; or when the chain starts, if the model has no continuous
            latent site or no `distribution` site.
        NotImplementedError: when the chain starts, for a `LatentGaussian`, or for a masked, scaled
            or transformed `distribution` whose determinant is not exact.
    """

    #: Whether the run is outside `jit` and `pmap`, so that its last state reaches the host.
    _returns_state = False

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        move: str = "auto",
        init_strategy: Callable[..., Any] | None = None,
    ) -> None:
        require_choice(move, "move", ("auto", *_MOVES))
        self._model, self._move, self._init_strategy = model, move, init_strategy

    @property
    def model(self) -> Callable[..., Any]:
        return self._model

    def _given(self, args: tuple, kwargs: dict | None) -> BoundModel:
        """The model, in which a `numpyro.param` keeps one random start for every chain."""
        hidden = ["sample", "plate", "control_flow"]
        return lambda: handlers.seed(self._model, 0, hide_types=hidden)(*args, **(kwargs or {}))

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
            if not (self._returns_state and is_cached()):
                report(draw)
            model = self._given(model_args, model_kwargs)
            return run_once(lambda params: constrain_fn(model, (), {}, params, True), dict(draw))

        return constrain

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Any = None,
        model_args: tuple = (),
        model_kwargs: dict | None = None,
    ) -> State:
        self._returns_state = not is_staging()
        model = self._given(model_args, model_kwargs)
        with warnings.catch_warnings():  # a random start is no fault of the model
            warnings.filterwarnings("ignore", "The range, .* is below the cell size")
            return self._init(rng_key, num_warmup, init_params, model)

    def _init(self, rng_key: Array, num_warmup: int, init_params: Any, model: BoundModel) -> State:
        is_default = init_params is None and self._init_strategy is None
        if init_params is None:
            init_params = first_params(model, self._init_strategy, rng_key)
        elif isinstance(init_params, ParamInfo):
            init_params = init_params.z

        def set_out(params: dict, key: Array) -> State:
            return self._first_state(
                model, num_warmup, is_default, params, jax.random.split(key)[1]
            )

        single = is_prng_key(rng_key)
        return run_once(set_out if single else jax.vmap(set_out), dict(init_params), rng_key)

    def _first_state(
        self, model: BoundModel, num_warmup: int, is_default: bool, params: dict, key: Array
    ) -> State:
        theta, unravel = ravel_pytree(params)
        if not len(theta):
            raise ValueError("The model has no continuous latent site to sample.")
        sites = split_model(model, params)[1]
        if not sites:
            raise ValueError(
                "The model has no site with a jaxgmrf.numpyro.distribution, so there is no "
                "determinant to remove. Use NUTS."
            )
        params = unravel(theta)
        with working_in(slabs_of(sites)):
            params = approach_data(model, params) if is_default else params
            units = measure_units(model, params)
            anchors = {name: blank_anchor(site) for name, site in sites.items()}
        params = scatter(params, units, jax.random.fold_in(key, 3)) if is_default else params
        search = self._move_for(theta) == "hmc" and num_warmup > 0
        tuning = Tuning.start(ravel_pytree(units)[0], search)
        zero, count, no = jnp.zeros((), theta.dtype), jnp.int32(0), jnp.array(False)
        return State(
            i=count,
            z=Draw(params, count, count, count),
            z_grad=jnp.full_like(theta, jnp.nan),
            potential_energy=zero + jnp.nan,
            num_steps=count,
            accept_prob=zero,
            mean_accept_prob=zero,
            diverging=no,
            adapt_state=tuning,
            rng_key=key,
            solver_failed=no,
            failures=count,
            num_warmup=jnp.int32(num_warmup),
            anchors=anchors,
            solutions={name: anchor.solutions for name, anchor in anchors.items()},
            energy=zero + jnp.nan,
            watch=Watch.start(theta),
            secants=Secants.start(tuning.scale, count),
        )

    def _move_for(self, theta: Array) -> str:
        if self._move != "auto":
            return self._move
        return "hmc" if len(theta) <= DENSE_METRIC else "nuts"

    def sample(self, state: State, model_args: tuple, model_kwargs: dict | None) -> State:
        step: Callable = functools.partial(self._step, self._given(model_args, model_kwargs))
        single = is_prng_key(state.rng_key)
        if (slabs := slabs_of(state.anchors)) is None:
            return (step if single else jax.vmap(step))(state)
        # In turn: under `vmap` the CPU's devices can wait for each other for ever.
        step = step if single else functools.partial(jax.lax.map, step)
        with working_in(slabs):
            return spread(Program(step, state).inline_by_reference(spread(state)))

    def _step(self, model: BoundModel, state: State) -> State:
        theta, unravel = ravel_pytree(dict(state.z))
        key, draw_key, move_key = jax.random.split(state.rng_key, 3)

        def sites_at(theta: Array) -> tuple[Array, dict[str, Site]]:
            total, sites = split_model(model, unravel(theta))
            return total, {n: as_solved(site, state.anchors[n]) for n, site in sites.items()}

        last_warmup = state.i == state.num_warmup - 1
        tether = jnp.where(
            last_warmup, -1, jnp.where(state.i < state.num_warmup, _WARMUP_TETHER, _TETHER)
        )
        anchors, auxiliaries, draw_status = {}, {}, jnp.int32(0)
        for number, (name, site) in enumerate(sites_at(theta)[1].items()):
            anchors[name] = renew_anchor(state.anchors[name], site, state.solutions[name], tether)
            site_key = jax.random.fold_in(draw_key, number)
            auxiliaries[name], anchors[name], status = draw_auxiliary(site, anchors[name], site_key)
            draw_status = worst(draw_status, status)

        def energy(theta: Array, is_current: Array) -> tuple[Array, tuple[Array, dict]]:
            total, sites = sites_at(theta)
            # A point that the priors rule out is an ordinary rejection, whatever the solves do.
            possible, status, solutions = jnp.isfinite(total), draw_status, {}
            for name, site in sites.items():
                known = state.solutions[name], is_current & jnp.isfinite(state.potential_energy)
                part, ending, solutions[name] = site_energy(
                    site, anchors[name], auxiliaries[name], *known
                )
                total, status = total + part, worst(status, possible * ending)
            return nan_unless(status == 0, total).astype(theta.dtype), (status, solutions)

        def evaluate(theta: Array, is_current: Array) -> moves.Potential:
            (value, extras), gradient = jax.value_and_grad(energy, has_aux=True)(theta, is_current)
            return moves.Potential(theta, value, gradient, *extras)

        move = _MOVES[self._move_for(theta)]
        # A nested program would keep the data as constants of its own, which slabs cannot have.
        potential = jax.jit(evaluate, inline=current_slabs() is not None)
        transition = move(potential, theta, state.adapt_state, move_key)
        return record(state._replace(rng_key=key, anchors=anchors), transition, unravel)
