"""One Gaussian site of the determinant-free chain (Ellam et al. 2017).

With z ~ N(0, S⁻¹) beside the data, the two determinants cancel, and the site's energy is
½ rᵀS⁻¹r + ½ zᵀSz. Within a trajectory the solves start from an anchor that does not move with
it. The energy is then a fixed function of the parameters, and leapfrog steps stay reversible.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmrf.krylov.cg import Tolerance
from jaxgmrf.krylov.columns import fixed_noise
from jaxgmrf.krylov.tolerances import statistical_tolerance
from jaxgmrf.numpyro.moves import choose
from jaxgmrf.numpyro.sites import Site
from jaxgmrf.numpyro.stations import Stations, has_few_data
from jaxgmrf.operators.elementary import Dense
from jaxgmrf.problem.anchor import Anchor, Pilots, design_of_sum
from jaxgmrf.problem.gauges import gauges
from jaxgmrf.problem.marginal import Marginal, State
from jaxgmrf.problem.workspace import Workspace
from jaxgmrf.routes.iterative import Iterative
from jaxgmrf.routes.request import Question, Request, Work

#: The error of a solve, in standard deviations. The energy's is half its square.
_ERROR = 0.02
#: The share of iterations that repeat their pilot runs, since gauges can miss a falling eigenvalue.
_RECHECK = 0.125
#: A sum's design has gone a distance of one when it has changed by this share. A change of a
#: tenth costs no iterations, and one of the design's own size costs several times as many.
_DESIGN_CHANGE = 0.05


class Auxiliary(NamedTuple):
    """The draw z, a first guess at Q⁻¹Aᵀz, and the pilot runs that hold where it was drawn."""

    weights: Array
    guess: Array | None = None
    pilots: Pilots | None = None


def _tolerance(site: Site) -> Tolerance:
    return statistical_tolerance(_ERROR / math.sqrt(len(site.values)), site.values.shape[1])


def _workspace(site: Site, anchor: Anchor | None, **known: Any) -> Workspace:
    """A chain that has hierarchies keeps to them, even if an earlier release chose them."""
    work = Work(len(site.values) + site.observed.covariates.shape[1], recurs=True)
    request = Request(work=work, sparse=anchor is None or not anchor.preconditioners)
    return Workspace(site.observed.marginal, request, **known)


def as_solved(site: Site, anchor: Anchor | None = None) -> Site:
    """The site in its cheapest form, or in that for which a stored chain's anchor was made."""
    marginal: Any = site.observed.marginal
    if has_few_data(marginal) and (anchor is None or len(anchor.solutions) == marginal.size):
        marginal = Stations.of(marginal)
    return site._replace(observed=dataclasses.replace(site.observed, marginal=marginal))


def _position(marginal: Marginal | Stations) -> tuple[list[Array], Array | None]:
    """The gauges, and what the design makes of a rough vector where they miss its changes."""
    if isinstance(marginal, Stations):
        rough = fixed_noise(marginal.basis.shape[1], 1, marginal.variances.dtype)
        return marginal.gauges(), marginal.basis._apply(rough)
    return gauges(marginal), design_of_sum(marginal)


def _anchor(site: Site, solutions: Array, last: Anchor | None = None) -> Anchor:
    marginal, (here, design) = site.observed.marginal, _position(site.observed.marginal)
    if isinstance(marginal, Stations):
        return Anchor(here, {"system": Dense(marginal.inverse())}, [], solutions, None, design)
    workspace = _workspace(site, last)
    unmeasured = dict.fromkeys(workspace.iterating(), jnp.zeros((), solutions.dtype))
    for name in unmeasured:
        workspace.route(name, Question.SOLVE)
    kept = workspace.reusable()
    precision = jax.tree.leaves(marginal.precision) if "precision" in kept else []
    return Anchor(
        here, kept, precision, solutions, Pilots(here, unmeasured), design if kept else None
    )


def blank_anchor(site: Site) -> Anchor:
    """An anchor of the right shapes that is stale everywhere. It costs no set-up."""

    def example(site: Site) -> Anchor:
        marginal, columns = site.observed.marginal, site.observed.columns(site.values)[1]
        if has_few_data(marginal):
            return _anchor(as_solved(site), columns)
        solved = columns[:0] if marginal.system() is None else marginal.right_hand_sides(columns)
        return _anchor(site, solved)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(example, site))
    return blank._replace(gauges=[gauge + jnp.inf for gauge in blank.gauges])


def renew_anchor(anchor: Anchor, site: Site, solutions: Array, distance: Array) -> Anchor:
    """Move the anchor here if it is further away than `distance`."""

    def move(_: Any) -> tuple[Anchor, Array]:
        fresh = _anchor(site, solutions, anchor)
        fresh = fresh if anchor.pilots is not None else fresh._replace(pilots=None)
        fresh = fresh if anchor.design is not None else fresh._replace(design=None)
        if _layout(fresh) != _layout(anchor):
            # A chain stored by an earlier release keeps its preconditioners, which stay valid.
            fresh = anchor._replace(solutions=solutions)
        fresh = jax.tree.map(lambda new, old: new.astype(old.dtype), fresh, anchor)
        return fresh, jnp.array(False)

    here, design = _position(site.observed.marginal)
    stale = anchor.is_beyond(here, distance)
    stale |= anchor.has_other_design(design, _DESIGN_CHANGE * distance)
    # A loop, since under `vmap` a branch would pay for the set-up at every step.
    return lax.while_loop(lambda state: state[1], move, (anchor, stale))[0]


def _layout(anchor: Anchor) -> tuple:
    return jax.tree.structure(anchor), [leaf.shape for leaf in jax.tree.leaves(anchor)]


def _solve_at_stations(site: Site, anchor: Anchor, b: Array) -> tuple[Array, Array]:
    stations: Any = site.observed.marginal
    return stations.solve(anchor.preconditioners["system"]._dense(), b, _tolerance(site).energy)


def draw_auxiliary(site: Site, anchor: Anchor, key: Array) -> tuple[Auxiliary, Anchor, Array]:
    """Redraw z given the parameters; also give the anchor with any new pilot runs, and a status."""
    marginal, tolerance = site.observed.marginal, _tolerance(site)
    if isinstance(marginal, Stations):
        simulated = marginal.simulate(key, len(site.values))
        weights, status = _solve_at_stations(site, anchor, simulated)
        return Auxiliary(weights), anchor, status
    here = gauges(marginal)
    known = anchor.amplifications(here, jax.random.uniform(jax.random.fold_in(key, 1)) > _RECHECK)
    workspace = _workspace(site, anchor, nearby=anchor.preconditioners, amplifications=known)
    # A relative error in z's variance shifts a posterior by about √size standard deviations.
    rtol = max(_ERROR / math.sqrt(site.values.size), 100 * float(jnp.finfo(marginal.dtype).eps))
    weights = workspace.draw_weights(key, len(site.values), tolerance, rtol)
    measured, guess = workspace.measure(tolerance, anchor.solutions.dtype), None
    if anchor.precision:
        # Where parameters only scale the precision, this one solve serves the whole trajectory.
        precision = jax.tree.unflatten(jax.tree.structure(marginal.precision), anchor.precision)
        solver = Iterative(precision).reusing(anchor.preconditioners["precision"])
        tighter = tolerance._replace(energy=_ERROR / 4, amplification=measured["precision"])
        guess = solver.solve(marginal.lift(weights), tighter).x
    pilots = Pilots(here, measured)
    if anchor.pilots is not None:
        # Allowances for distance would pile up, so only new measurements are kept.
        fresh = jnp.any(jnp.array([value == 0 for value in known.values()], bool))
        anchor = anchor._replace(pilots=choose(fresh, pilots, anchor.pilots))
    return Auxiliary(weights, guess, pilots), anchor, workspace.status


def site_energy(
    site: Site, anchor: Anchor, auxiliary: Auxiliary, known: Array, is_known: Array
) -> tuple[Array, Array, Array]:
    """The energy, which has a right first derivative; a status; and the data's solutions.

    With `is_known`, those are `known` already, from when the chain arrived at this point.
    """
    fixed, tolerance = lax.stop_gradient(site), _tolerance(site)
    if isinstance(stations := site.observed.marginal, Stations):
        regression, columns = fixed.observed.columns(fixed.values)
        solved, status = _solve_at_stations(fixed, anchor, jnp.where(is_known, 0, columns))
        solved = jnp.where(is_known, known, solved)
        estimates = site.observed.estimate(site.values, regression, State(solved, solved[:0]))
        energy = jnp.sum(estimates.energy + estimates.volume)
        return (energy + jnp.trace(stations.form(auxiliary.weights))) / 2, status, solved
    guesses: dict = {("system", "data"): jnp.where(is_known, known, anchor.solutions)}
    guesses["precision", "auxiliary"] = auxiliary.guess
    marginal = fixed.observed.marginal
    pilots = auxiliary.pilots
    nearby = pilots.near(gauges(marginal)) if pilots and pilots.amplifications else None
    workspace = _workspace(
        fixed, anchor, guesses=guesses, nearby=anchor.preconditioners, amplifications=nearby
    )
    regression, columns = fixed.observed.columns(fixed.values)
    for_data = tolerance._replace(energy=jnp.where(is_known, jnp.inf, tolerance.energy))
    data = workspace.weigh(columns, for_data, "data")
    spread = workspace.spread(auxiliary.weights, tolerance, "auxiliary")

    estimates = site.observed.estimate(site.values, regression, data)
    energy = jnp.sum(
        estimates.energy + estimates.volume + site.observed.marginal.pairing(spread, spread)
    )
    return energy / 2, workspace.status, workspace.guesses["system", "data"]
