"""The operator C - ∇·H∇ on a mesh, by linear finite elements, with lengths measured in cells."""

from __future__ import annotations

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from jaxgmrf._compile import jit
from jaxgmrf._pytree import constant, pytree, static
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.fields.anisotropy import unit_cholesky
from jaxgmrf.operators.algebra import SideBySide
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator
from jaxgmrf.operators.elementary import Diagonal
from jaxgmrf.operators.guide import Guide
from jaxgmrf.operators.sparse import Sparse, filled
from jaxgmrf.operators.structured import Factored


def lumped_mass(mesh: Mesh, dtype: np.dtype) -> Array:
    """Each vertex's share of the volume."""
    return _isotropic(mesh, dtype)[0]


def diffusion(
    mesh: Mesh,
    reaction: Array,
    H: Array | None,
    weights: Array | None,
    rooted: bool,
    conductance: Array | None,
) -> Operator:
    """For C = diag(`reaction`), and H scaled to determinant one in each cell.

    H is then multiplied by the `weights` of the vertices and the `conductance` of the cells.
    """
    dtype = np.dtype(reaction.dtype)
    if H is None and weights is None and conductance is None:
        stiffness = _isotropic(mesh, dtype)[1]
        divergence = _divergence(mesh, dtype) if rooted else None
    else:
        stiffness, slopes = _assemble(_cells(mesh, dtype), H, weights, conductance)
        divergence = filled(_divergence_codes(mesh), slopes) if rooted else None
    assert stiffness.entries is not None
    matrix = dataclasses.replace(stiffness, entries=stiffness.entries + reaction)
    if divergence is None:
        return matrix
    return Factored(matrix, SideBySide((Diagonal(jnp.sqrt(reaction), mesh.size), divergence)))


def _guided(matrix: Sparse, mesh: Mesh) -> Sparse:
    points = (mesh.vertices - mesh.vertices.mean(axis=0)) / mesh.spacing
    mass = mesh.mass / mesh.spacing**mesh.ndim
    guide = Guide(matrix.pattern, mesh.stiffness, points, mass, mesh.ndim)
    return dataclasses.replace(matrix, guide=guide)


@functools.lru_cache(maxsize=4)
def _isotropic(mesh: Mesh, dtype: np.dtype) -> tuple[Array, Sparse]:
    values = mesh.stiffness.data * mesh.spacing ** (2 - mesh.ndim)
    mass = constant((mesh.mass / mesh.spacing**mesh.ndim).astype(dtype))
    return mass, _guided(Sparse.of(mesh.stiffness, values.astype(dtype), True), mesh)


@functools.lru_cache(maxsize=2)
def _divergence(mesh: Mesh, dtype: np.dtype) -> Operator:
    return as_operator((mesh._gradient.T * mesh.spacing ** (1 - mesh.ndim / 2)).astype(dtype))


@pytree
class _Cells:
    """What assembly needs of a mesh."""

    corners: Array
    #: Orthonormal axes of each cell, (cells, coordinates, ndim).
    frames: Array
    #: The hat functions' gradients in those axes, times √volume: (cells, corners, ndim).
    slopes: Array
    #: For each cell and pair of corners, which entry of the matrix they add to.
    entries: Array
    codes: Sparse
    count: int = static()


@functools.lru_cache(maxsize=2)
def _cells(mesh: Mesh, dtype: np.dtype) -> _Cells:
    corners = mesh.vertices[mesh.cells]
    edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2) / mesh.spacing
    frames, triangles = np.linalg.qr(edges)
    volumes = np.abs(np.diagonal(triangles, 0, 1, 2).prod(axis=1)) / math.factorial(mesh.ndim)
    slopes = np.linalg.inv(triangles) * np.sqrt(volumes)[:, None, None]
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    pairs = mesh.cells[:, :, None].astype(np.int64) * mesh.size + mesh.cells[:, None]
    distinct, entries = np.unique(pairs.ravel(), return_inverse=True)
    numbers = np.arange(1, len(distinct) + 1, dtype=np.int32)
    structure = sp.csr_array((numbers, np.divmod(distinct, mesh.size)), (mesh.size,) * 2)
    return _Cells(
        constant(mesh.cells.astype(np.int32)),
        constant(frames.astype(dtype)),
        constant(slopes.astype(dtype)),
        constant(entries.astype(np.int32)),
        _guided(Sparse.of(structure, structure.data, True), mesh),
        len(distinct),
    )


@functools.lru_cache(maxsize=2)
def _divergence_codes(mesh: Mesh) -> Sparse:
    """A row for each vertex, and a column for each axis of each cell, laid out as the slopes."""
    cell, corner, axis = np.indices((*mesh.cells.shape, mesh.ndim)).reshape(3, -1)
    numbers = np.arange(1, len(cell) + 1, dtype=np.int32)
    structure = sp.csr_array((numbers, (mesh.cells[cell, corner], cell * mesh.ndim + axis)))
    return Sparse.of(structure, structure.data, False)


@jit
def _assemble(
    cells: _Cells, H: Array | None, weights: Array | None, conductance: Array | None
) -> tuple[Sparse, Array]:
    """The stiffness, and the stretched slopes whose products it sums."""
    slopes, axes = cells.slopes, range(cells.slopes.shape[2])
    if H is not None:
        H = jnp.diag(H) if H.ndim == 1 else H[cells.corners].mean(axis=1) if H.ndim == 3 else H
        image = jnp.sum(H[..., None] * cells.frames[:, None], axis=2)
        lower = unit_cholesky(jnp.sum(cells.frames[..., None] * image[:, :, None], axis=1))
        columns = [sum(slopes[..., a] * lower[a, b][:, None] for a in axes[b:]) for b in axes]
        slopes = jnp.stack(columns, -1)  # type: ignore[arg-type]
    if weights is not None:
        slopes = slopes * jnp.sqrt(weights[cells.corners].mean(axis=1))[:, None, None]
    if conductance is not None:
        slopes = slopes * jnp.sqrt(conductance)[:, None, None]
    products = jnp.sum(slopes[:, :, None] * slopes[:, None], axis=-1)
    stiffness = filled(
        cells.codes, jax.ops.segment_sum(products.ravel(), cells.entries, cells.count)
    )
    assert isinstance(stiffness, Sparse)
    return stiffness, slopes
