"""The operator (κ² - ∇·H∇)^α on grids and meshes, with lengths measured in cells.

A κ that varies deforms space: lengths are measured in units of 1 / κ at each place. The field then
has the same variance everywhere, whatever its local range.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmrf._pytree import is_traced, knows
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.fields import differences, finite_elements
from jaxgmrf.fields.anisotropy import unit_cholesky
from jaxgmrf.fields.barrier import on_land
from jaxgmrf.krylov.chebyshev import MAX_DEGREE
from jaxgmrf.operators.algebra import Gram, Product
from jaxgmrf.operators.base import DENSE_LIMIT, Operator
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.facts import spectrum_of
from jaxgmrf.operators.laplacian import ShiftedLaplacian
from jaxgmrf.operators.patterns import Lattice
from jaxgmrf.operators.structured import Factored
from jaxgmrf.powers.fractional import Fractional, survives_rounding, whole_power
from jaxgmrf.powers.polynomial import MAX_EXPONENT, polynomial_degree

#: An exponent that may change is preconditioned with whole powers up to this one.
_PLAIN_DEGREE = 3


class Helmholtz(NamedTuple):
    """K = shift × C + G, for the mass C and the stiffness G, both in units of `volume`."""

    #: C, which is also the variance of the noise. With a barrier it is only the latter.
    mass: Array
    matrix: Operator
    shift: Array
    volume: float
    #: Whether the shift is all that parameters can change.
    fixed: bool = False


def cell_size(domain: Grid | Mesh) -> float:
    """The unit of length, which keeps any units within the range of float32."""
    return min(domain.spacing) if isinstance(domain, Grid) else domain.spacing


def discretise(
    domain: Grid | Mesh, decay: Array, H: Array | None, rooted: bool, land: np.ndarray | None = None
) -> Helmholtz:
    """`decay` is κ times the cell size. With `rooted`, K knows a root."""
    one, axes = jnp.ones((), decay.dtype), domain.ndim
    shift, mass = (one, decay**axes) if decay.ndim else (decay**2, one)
    weights = decay ** (axes - 2) if decay.ndim and axes != 2 else None
    conductance, noise = (None, one) if land is None else on_land(domain, land, decay.dtype)
    if isinstance(domain, Mesh):
        mass = mass * finite_elements.lumped_mass(domain, decay.dtype)
        matrix = finite_elements.diffusion(domain, shift * mass, H, weights, rooted, conductance)
        return Helmholtz(mass * noise, matrix, shift, 1.0, H is None and not decay.ndim)
    spacing = tuple(step / cell_size(domain) for step in domain.spacing)
    periodic = tuple(name == "periodic" for name in domain.boundary)
    lattice = Lattice(domain.shape, periodic, spacing, domain._devices)
    if H is not None and H.ndim > 1 and domain._signs:
        H = H * np.outer(domain._signs, domain._signs).astype(H.dtype)
    if H is not None and H.ndim == 1:
        H = H / jnp.exp(jnp.log(H).mean())
    if not decay.ndim and land is None and (H is None or H.ndim == 1):
        matrix = ShiftedLaplacian(shift, lattice, domain.boundary, H)
    else:
        if H is None or H.ndim == 1:
            lower = {(a, a): one if H is None else jnp.sqrt(H[a]) for a in range(axes)}
        else:
            lower = unit_cholesky(H)
        if weights is not None:
            lower = {place: entry * jnp.sqrt(weights) for place, entry in lower.items()}
        layout = lattice, domain.boundary, rooted
        matrix = differences.diffusion(shift * mass, lower, *layout, conductance)
    return Helmholtz(mass * noise, matrix, shift, math.prod(spacing))


def power(parts: Helmholtz, alpha: int | float | Array) -> Operator:
    """K (C⁻¹K)^(α-1)."""
    mass, matrix = parts.mass, parts.matrix
    if not isinstance(alpha, int):
        degree = min(math.ceil(alpha), MAX_EXPONENT) if isinstance(alpha, float) else _PLAIN_DEGREE
        fractional = Fractional.of(
            mass, matrix, jnp.asarray(alpha, mass.dtype), parts.shift, degree, parts.fixed
        )
        if not knows(spectrum_of, matrix):
            _require_affordable(fractional, alpha)
        return fractional
    if knows(spectrum_of, matrix):
        return _spectral_power(matrix, alpha)
    if not isinstance(matrix, Factored):
        return whole_power(mass, matrix, alpha)
    operator = whole_power(mass, matrix.base, alpha)
    if isinstance(operator, Congruence):
        return Congruence(operator.design, matrix)
    return matrix if alpha == 1 else operator


def _spectral_power(factor: Operator, exponent: int) -> Operator:
    """An even power is kept as a Gram matrix, whose root needs no transform."""
    if exponent % 2 == 0:
        return Gram(_spectral_power(factor, exponent // 2))
    return factor if exponent == 1 else Product((factor,) * exponent)


def _require_affordable(operator: Fractional, alpha: float | Array) -> None:
    if not is_traced(alpha) and float(alpha) > MAX_EXPONENT:
        raise ValueError(
            f"A fractional alpha may be at most {MAX_EXPONENT} on a mesh, or where the field is "
            f"anisotropic or not stationary, but is {float(alpha):g}. Use a whole number."
        )
    degree = polynomial_degree(operator.bounds)
    if operator.shape[0] > DENSE_LIMIT and not is_traced(degree) and degree > MAX_DEGREE:
        raise ValueError(
            "The range is thousands of times the smallest cell, which is too long for a "
            "fractional alpha. Use coarser cells, or a whole alpha."
        )
    if not is_traced(precise := survives_rounding(operator.bounds)) and not precise:
        raise ValueError(
            f"The range is too long beside the cells for a fractional alpha in {operator.dtype}. "
            "Use coarser cells or a whole alpha, or in place of float32 use float64."
        )
