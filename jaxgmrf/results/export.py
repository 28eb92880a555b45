"""A posterior's draws for ArviZ, with each observation's log-likelihood under each.

A posterior holds no function, so it cannot build a draw's likelihood later. `infer` tabulates that
for every value of the parameters that can be drawn.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from jaxgmrf._checks import warn
from jaxgmrf._extras import require
from jaxgmrf._host import host_work
from jaxgmrf.likelihoods.host import evaluated
from jaxgmrf.objective.program import Program
from jaxgmrf.results.mixture import JointDraws, Mixture
from jaxgmrf.summaries.tables import leaf_names

if TYPE_CHECKING:
    from jaxgmrf.results.posterior import Posterior

#: Two factors, whose product has a row of the likelihood's moving numbers for each row of draws.
Tabulation = tuple[np.ndarray, np.ndarray]

#: ArviZ gets the field and the observations' densities while they have no more numbers than this.
_MAX_EXPORTED = 50_000_000
_CHAINS = 4
#: A likelihood is tabulated if so many of its numbers move, in so many directions, at most.
_MAX_NUMBERS, _MAX_RANK = 100_000, 64
#: Beyond so many, it pays to compile a program that works out only those that are kept.
_MANY_NUMBERS = 2000
#: The likelihoods that are built at once, and from which those directions are found.
_BATCH = 128


def tabulated(
    posterior: Posterior, model_at: Callable[[Array], Any], cast: Any
) -> Tabulation | None:
    """None if the likelihood is fixed, or moves in too many ways.

    Args:
        posterior: the result, so far.
        model_at: a JAX function from unconstrained parameters to the model.
        cast: converts those parameters to their own type.
    """
    if posterior._mixture is None or posterior.y.ndim > 1:
        return None
    moving, thetas = _moving(posterior._mixture), posterior._marginals.thetas
    if not 0 < sum(moving.values()) <= _MAX_NUMBERS:
        return None

    def numbers(theta: Array) -> Array:
        leaves = jax.tree.leaves(model_at(theta)._likelihood)
        return jnp.concatenate([jnp.ravel(leaves[index]) for index in moving])

    spread = cast(thetas[np.linspace(0, len(thetas) - 1, _BATCH).astype(int)])
    program = Program(jax.vmap(numbers), spread)
    if (skeleton := _skeleton(np.asarray(program(spread)))) is None:
        return None
    columns, weights = skeleton
    if weights.shape[1] > _MANY_NUMBERS:
        wanted, columns = columns, np.arange(len(columns))
        program = Program(jax.vmap(lambda theta: numbers(theta)[wanted]), spread)
    batches = np.resize(thetas, (-(-len(thetas) // _BATCH), _BATCH, thetas.shape[1]))
    values = np.vstack([np.asarray(program(cast(batch)))[:, columns] for batch in batches])
    return values[: len(thetas)], weights


def _moving(mixture: Mixture) -> dict[int, int]:
    """The sizes of the likelihood's leaves that depend on the parameters, by their index."""
    each = (jax.tree.leaves(part.model._likelihood) for part in mixture.components)
    return {
        index: np.size(first)
        for index, (first, *others) in enumerate(zip(*each, strict=True))
        if not all(other is first or np.array_equal(other, first, True) for other in others)
    }


@host_work()
def _skeleton(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A few columns, and the weights by which they give all, as they do for known relative sds."""
    if (width := rows.shape[1]) <= 8:
        return np.arange(width), np.eye(width)
    tolerance = max(1e-11, 4 * float(np.finfo(rows.dtype).eps))
    rows = rows[np.isfinite(rows).all(axis=1)].astype(float)
    # Each number is matched relative to its own size, in small draws as in large ones.
    typical = np.median(np.abs(rows), axis=0)
    scaled = rows / (typical := np.where(typical > 0, typical, 1))
    scaled /= np.abs(scaled).max(axis=1, keepdims=True).clip(np.finfo(float).tiny)
    triangle, order = scipy.linalg.qr(scaled, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > tolerance * abs(triangle[0, 0]))
    if rank > _MAX_RANK:
        return None
    weights = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])
    return order[:rank], weights[:, np.argsort(order)] * typical / typical[order[:rank], None]


def to_arviz(posterior: Posterior, key: Array, count: int) -> Any:
    arviz, marginals = require("arviz", "arviz"), posterior._marginals
    count, y = -(-count // _CHAINS) * _CHAINS, np.asarray(posterior.y)
    rows = marginals.draw(key, count, None)[0]  # `sample` takes the same rows for this key
    groups: dict[str, dict] = {"posterior": {}}
    if (mixture := posterior._mixture) is not None and y.ndim == 1:
        nodes = mixture.components[0].model.field.size
        if count * (nodes + y.size) <= _MAX_EXPORTED:
            draws = posterior.sample(key, count)
            latent = {"coefficients": draws.coefficients, "field": draws.field}
            groups["posterior"] = {name: x for name, x in latent.items() if x.size}
            groups["log_likelihood"] = {"y": _log_likelihoods(posterior, draws, rows)}
    labels, header = {}, getattr(posterior.model, "_header", None)
    if header and not header.are_numbered and "coefficients" in groups["posterior"]:
        names = list(map(str, header.names))
        labels = {"coords": {"covariate": names}, "dims": {"coefficients": ["covariate"]}}
    params = marginals.shaped(marginals.values[rows])
    _add_parameters(groups["posterior"], params, {"chain", "draw", *labels.get("coords", ())})
    groups = jax.tree.map(lambda x: np.asarray(x).reshape(_CHAINS, -1, *x.shape[1:]), groups)
    groups["observed_data"] = {"y": y[~np.isnan(y)]}
    if arviz.__version__ < "1":
        return arviz.from_dict(**groups, **labels)
    return arviz.from_dict(groups, **labels)


def _add_parameters(variables: dict[str, Any], params: Any, axes: set[str]) -> None:
    """A parameter would silently replace a variable or an axis of its name, so it gets a prefix."""
    named = list(zip(leaf_names(params), jax.tree.leaves(params), strict=True))
    every = itertools.chain(variables.items(), named)
    axes = axes | {f"{name}_dim_{axis}" for name, x in every for axis in range(x.ndim - 1)}
    for name, values in named:
        while name in variables or name in axes:
            name = f"params.{name}"
        variables[name] = values


def _log_likelihoods(posterior: Posterior, draws: JointDraws, rows: np.ndarray) -> np.ndarray:
    """Of each observation that exists, under each draw. `rows` are those of its parameters."""
    y, moving, table = np.asarray(posterior.y), _moving(draws._mixture), posterior._likelihoods
    if moving and (table is None or table[1].shape[1] != sum(moving.values())):
        table = None
        warn(
            "This posterior lacks its likelihood's values for each draw, as it is from an early "
            "release or they are too many. The log-likelihoods take those of nearby parameters. "
            "Run infer again, or use posterior.loo."
        )
    found = np.empty((len(rows), len(y)))
    for index, part in enumerate(draws._mixture.components):
        model, own = part.model, np.flatnonzero(draws._owners == index)
        # The field was drawn for this design and offset, and would not fit the data with others.
        eta = draws._predictors(slice(None), model.A, model._covariates, model.offset)
        likelihood, filled = model._likelihood, model._likelihood._filled(y)
        if table is None:
            found[own] = evaluated("log_prob", likelihood, filled, eta)[own]
            continue
        for draw in own:
            likelihood = _with_numbers(likelihood, moving, table[0][rows[draw]] @ table[1])
            found[draw] = evaluated("log_prob", likelihood, filled, eta[draw])
    return found[:, ~np.isnan(y)]


def _with_numbers(likelihood: Any, moving: dict[int, int], numbers: np.ndarray) -> Any:
    structure: Any
    leaves, structure = jax.tree.flatten(likelihood)
    parts = np.split(numbers, np.cumsum(list(moving.values()))[:-1])
    for index, part in zip(moving, parts, strict=True):
        leaves[index] = part.reshape(leaves[index].shape).astype(leaves[index].dtype)
    return structure.unflatten(leaves)
