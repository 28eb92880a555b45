"""Matérn fields as solutions of a stochastic PDE (Lindgren, Rue and Lindström 2011)."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxgmrf._checks import as_positive, as_positive_scalar, float_type, require_that, when_known
from jaxgmrf._pytree import is_traced
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.fields.anisotropy import as_anisotropy
from jaxgmrf.fields.barrier import as_land
from jaxgmrf.fields.discretisation import cell_size, discretise, power
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.placement import Placement, placed
from jaxgmrf.operators.algebra import Scaled
from jaxgmrf.operators.congruence import Rescaled
from jaxgmrf.operators.elementary import Diagonal


def matern(
    domain: Grid | Mesh,
    range: Any = None,
    sigma: Any = None,
    *,
    alpha: Any = 2,
    anisotropy: Any = None,
    kappa: Any = None,
    tau: Any = None,
    mean: Any = 0.0,
    barrier: Any = None,
) -> GMRF:
    """The field that solves τ (κ² - ∇·H∇)^(α/2) x = white noise, with smoothness ν = α - d/2.

    Give `range` or `kappa`, and `sigma` or `tau`. With ν ≤ 0 only `kappa` and `tau` exist. Each is
    one number, or one for each node, which should vary slowly beside the range. The equation then
    holds only locally: a varying κ deforms space, so that `sigma` stays the standard deviation.

    Args:
        domain: a `Grid` or a `Mesh`.
        range: √(8ν) / κ, the distance at which the correlation is about 0.13.
        sigma: the standard deviation away from boundaries, for a range of several cells.
        alpha: any positive number. A fixed whole number is the fastest by far.
        anisotropy: H, as a positive definite (d, d) matrix, its diagonal (d,), or a matrix for
            each node. It is scaled to determinant one, and along an eigenvector the range is then
            multiplied by the root of the eigenvalue. `ellipse` makes one for two dimensions. On a
            sphere it is (3, 3), and its part in the tangent plane counts.
        kappa: κ, in reciprocal units of length.
        tau: τ.
        mean: one number, or one for each node.
        barrier: True for each cell that the field must go round, such as `~domain.inside(sea)`.
            There the range is a fifth as long (Bakka et al. 2019). It needs `alpha=2`.

    Returns:
        A `GMRF` with a node for each of the domain's.

    Raises:
        ValueError: if a parameter is not positive, or an array does not fit the domain.

    Examples:
        >>> field = jg.matern(jg.Grid((64, 64), boundary="periodic"), range=16.0, sigma=2.0)
        >>> round(float(field.variances()[0] ** 0.5), 1)
        2.0
    """
    require_domain(domain)
    if (range is None) == (kappa is None) or (sigma is None) == (tau is None):
        raise TypeError("Give exactly one of range and kappa, and exactly one of sigma and tau.")
    axes, cell = domain.ndim, cell_size(domain)
    alpha = _as_alpha(alpha, axes, finite_variance=kappa is None or tau is None)
    smoothness = alpha - axes / 2
    if kappa is None:
        range = _per_node(range, domain, "range")
        warn_if_unresolved(range, cell)
        decay = (8 * smoothness) ** 0.5 * cell / range
    else:
        decay = _per_node(kappa, domain, "kappa") * cell
    # τ in cells. Where the decay varies, its power is part of the operator instead.
    if tau is None:
        sigma = _per_node(sigma, domain, "sigma")
        amplitude = unit_sd(alpha, axes) / sigma
        amplitude = amplitude if decay.ndim else amplitude / decay**smoothness
    else:
        amplitude = _per_node(tau, domain, "tau") * cell**-smoothness
        amplitude = amplitude * decay**smoothness if decay.ndim else amplitude
    H = anisotropy_on(domain, anisotropy)
    land = None if barrier is None else as_land(barrier, domain, alpha)
    decay = decay.astype(float_type(decay, amplitude, *jax.tree.leaves(H)))
    parts = discretise(domain, decay, H, isinstance(alpha, int) and alpha % 2 == 1, land)
    mean = domain._on_nodes(mean, "mean") if isinstance(domain, Grid) else mean
    if amplitude.ndim:
        scaling = Diagonal(parts.volume**0.5 * amplitude, domain.size)
        field = GMRF(Rescaled(scaling, power(parts, alpha)), mean)
    else:
        field = GMRF(Scaled(parts.volume * amplitude**2, power(parts, alpha)), mean)
    return placed(field, Placement(domain, decay, alpha, sigma, H))


def require_domain(domain: Any) -> None:
    if not isinstance(domain, Grid | Mesh):
        raise TypeError(f"domain must be a jg.Grid or a jg.Mesh, but is a {type(domain).__name__}.")


def anisotropy_on(domain: Grid | Mesh, anisotropy: Any) -> Array | None:
    coordinates = domain.ndim if isinstance(domain, Grid) else domain.vertices.shape[1]
    if anisotropy is None:
        return None
    return as_anisotropy(anisotropy, coordinates, _node_shapes(domain))


def _as_alpha(alpha: Any, axes: int, finite_variance: bool) -> int | float | Array:
    """An int for a fixed whole number, a float for another fixed one, and otherwise an array."""
    value = as_positive_scalar(alpha, "alpha")
    if finite_variance:
        value = require_that(
            lambda x: x > axes / 2,
            value,
            f"alpha={{}} in {axes} dimensions gives a field with no finite variance, and so no "
            "range or sigma. Raise alpha, or give kappa and tau.",
        )
    if is_traced(alpha) or (isinstance(alpha, Array) and jnp.issubdtype(alpha.dtype, jnp.floating)):
        return value
    return int(alpha) if float(alpha).is_integer() else float(alpha)


def unit_sd(alpha: int | float | Array, axes: int) -> Any:
    """The standard deviation for κ = τ = 1."""
    log_gamma, exp = (gammaln, jnp.exp) if isinstance(alpha, Array) else (math.lgamma, math.exp)
    ratio = log_gamma(alpha - axes / 2) - log_gamma(alpha)  # type: ignore[operator]
    return exp(ratio / 2) / (4 * math.pi) ** (axes / 4)  # type: ignore[operator]


def _node_shapes(domain: Grid | Mesh) -> list[tuple[int, ...]]:
    return [(domain.size,), domain.shape] if isinstance(domain, Grid) else [(domain.size,)]


def _per_node(value: Any, domain: Grid | Mesh, name: str) -> Array:
    values = as_positive(domain._on_nodes(value, name) if isinstance(domain, Grid) else value, name)
    if values.ndim and values.shape not in _node_shapes(domain):
        raise ValueError(
            f"{name} has shape {values.shape}, but must be a single number or have one for each of "
            f"the {domain.size:,} nodes, padding included."
        )
    with jax.ensure_compile_time_eval():
        return values.ravel() if values.ndim > 1 else values


def warn_if_unresolved(range: Array, cell: float) -> None:
    def check(values: np.ndarray) -> None:
        if (least := float(values.min())) < cell:
            warnings.warn(
                f"The range, {least:.3g}, is below the cell size, {cell:.3g}, so the field is "
                "nearly white noise and sigma is not its standard deviation. Check the units, or "
                "use a finer grid or mesh.",
                stacklevel=5,
            )

    when_known(check, range)
