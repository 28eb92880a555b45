"""Matérn fields as solutions of a stochastic PDE (Lindgren, Rue and Lindström 2011)."""

import math
import warnings
from typing import Any

from jax import Array

from jaxgmrf._checks import as_count, as_positive_scalar, float_type
from jaxgmrf._pytree import is_traced
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.fields.discretisation import cell_size, on_grid, on_mesh
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.operators.algebra import Scaled


def matern(
    domain: Grid | Mesh,
    range: Any = None,
    sigma: Any = None,
    *,
    alpha: int = 2,
    kappa: Any = None,
    tau: Any = None,
    mean: Any = 0.0,
) -> GMRF:
    """The field that solves τ (κ² - Δ)^(α/2) x = white noise, with smoothness ν = α - d/2.

    Give `range` or `kappa`, and `sigma` or `tau`. With ν ≤ 0 only `kappa` and `tau` exist.

    Args:
        domain: a `Grid` or a `Mesh`.
        range: √(8ν) / κ, the distance at which the correlation is about 0.13.
        sigma: the standard deviation away from boundaries, for a range of several cells.
        alpha: a positive integer.
        kappa: κ, in reciprocal units of length.
        tau: τ.
        mean: one number, or one for each node.
    """
    if not isinstance(domain, Grid | Mesh):
        raise TypeError(f"domain must be a jg.Grid or a jg.Mesh, but is a {type(domain).__name__}.")
    alpha = as_count(alpha, "alpha")
    axes, cell = domain.ndim, cell_size(domain)
    smoothness = alpha - axes / 2
    if (range is None) == (kappa is None) or (sigma is None) == (tau is None):
        raise TypeError("Give exactly one of range and kappa, and exactly one of sigma and tau.")
    if smoothness <= 0 and (kappa is None or tau is None):
        raise ValueError(
            f"alpha={alpha} in {axes} dimensions gives a field with no finite variance, and so no "
            "range or sigma. Raise alpha, or give kappa and tau."
        )

    if kappa is None:
        range = as_positive_scalar(range, "range")
        _warn_if_unresolved(range, cell)
        decay = math.sqrt(8 * smoothness) * cell / range
    else:
        decay = as_positive_scalar(kappa, "kappa") * cell
    if tau is None:
        ratio = math.gamma(smoothness) / math.gamma(alpha) / (4 * math.pi) ** (axes / 2)
        scale = ratio / (decay**smoothness * as_positive_scalar(sigma, "sigma")) ** 2
    else:
        scale = (as_positive_scalar(tau, "tau") * cell**-smoothness) ** 2

    if isinstance(domain, Grid):
        volume, operator = on_grid(domain, decay, alpha)
    else:
        volume, operator = on_mesh(domain, decay.astype(float_type(decay, scale)), alpha)
    return GMRF(Scaled(volume * scale, operator), mean)


def _warn_if_unresolved(range: Array, cell: float) -> None:
    if not is_traced(range) and float(range) < cell:
        warnings.warn(
            f"The range, {float(range):.3g}, is below the cell size, {cell:.3g}, so the field is "
            "nearly white noise and sigma is not its standard deviation. Check the units, or "
            "use a finer grid or mesh.",
            stacklevel=3,
        )
