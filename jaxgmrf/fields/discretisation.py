"""The operator (κ² - Δ)^α on grids and meshes, with lengths measured in cells."""

import dataclasses
import functools
import math

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._checks import float_type
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.operators.algebra import Gram, Product, SideBySide
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.congruence import Congruence
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.guide import Guide
from jaxgmrf.operators.laplacian import ShiftedLaplacian
from jaxgmrf.operators.patterns import Lattice
from jaxgmrf.operators.sparse import Sparse, constant
from jaxgmrf.operators.structured import Factored


def cell_size(domain: Grid | Mesh) -> float:
    """The unit of length, which keeps any units within the range of float32."""
    return min(domain.spacing) if isinstance(domain, Grid) else domain.spacing


def on_grid(grid: Grid, decay: Array, alpha: int) -> tuple[float, Operator]:
    """K (C⁻¹K)^(α-1), as a number and an operator; `decay` is κ times the cell size."""
    spacing = tuple(step / cell_size(grid) for step in grid.spacing)
    periodic = tuple(name == "periodic" for name in grid.boundary)
    factor = ShiftedLaplacian(decay**2, Lattice(grid.shape, periodic, spacing), grid.boundary)
    return math.prod(spacing), _power(factor, alpha)


def _power(factor: Operator, exponent: int) -> Operator:
    """An even power is kept as a Gram matrix, whose root needs no transform."""
    if exponent % 2 == 0:
        return Gram(_power(factor, exponent // 2))
    return factor if exponent == 1 else Product((factor,) * exponent)


def on_mesh(mesh: Mesh, decay: Array, alpha: int) -> tuple[float, Operator]:
    """As `on_grid`, by linear finite elements. The product form gives roots and determinants."""
    dtype = float_type(decay)
    mass, stiffness = _elements(mesh, dtype)
    assert stiffness.entries is not None
    shifted = dataclasses.replace(stiffness, entries=stiffness.entries + decay**2 * mass)
    step = (Diagonal(1 / mass, mesh.size), shifted)
    if alpha % 2 == 0:
        return 1.0, Gram(
            Product((Diagonal(mass**-0.5, mesh.size), shifted, *step * (alpha // 2 - 1)))
        )
    root = SideBySide((Diagonal(decay * jnp.sqrt(mass), mesh.size), _divergence(mesh, dtype)))
    middle = Factored(shifted, root)
    return 1.0, middle if alpha == 1 else Congruence(Product(step[::-1] * (alpha // 2)), middle)


@functools.lru_cache(maxsize=4)
def _elements(mesh: Mesh, dtype: np.dtype) -> tuple[Array, Sparse]:
    cell, matrix = cell_size(mesh), mesh.stiffness
    positions = sp.csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    stiffness = Sparse.of(positions, (matrix.data * cell ** (2 - mesh.ndim)).astype(dtype), True)
    points = (mesh.vertices - mesh.vertices.mean(axis=0)) / cell
    mass = mesh.mass / cell**mesh.ndim
    guide = Guide(stiffness.pattern, matrix, points, mass, mesh.ndim)
    return constant(mass.astype(dtype)), dataclasses.replace(stiffness, guide=guide)


@functools.lru_cache(maxsize=2)
def _divergence(mesh: Mesh, dtype: np.dtype) -> Operator:
    return as_operator((mesh._gradient.T * cell_size(mesh) ** (1 - mesh.ndim / 2)).astype(dtype))
