"""Piecewise linear finite elements."""

import math

import numpy as np
import scipy.sparse as sp

from jaxgmrf.domains.meshes.simplices import EPS, batches, corners_of, dot, flatten, gradients, norm

#: A cell whose height is below this share of its length has no volume.
_FLATNESS = 1e-12
#: No coupling above this share of its natural size is taken for noise: thin cells have weak ones.
_MAX_NOISE = 1e-8


def measure(vertices: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's volume, which is 0 if it is flat to rounding, median edge length, and thickness.

    Thickness is the least height over the longest edge. A segment has no shape, so it is compared
    with its longest neighbour.
    """
    volumes, lengths, thickness = np.empty((3, len(cells)))
    first, second = np.triu_indices(cells.shape[1], 1)
    for rows in batches(len(cells)):
        corners = corners_of(vertices, cells[rows])
        edges = np.sort(norm(corners[first] - corners[second]), axis=0)
        local = flatten(corners)
        with np.errstate(all="ignore"):
            heights = 1 / norm(gradients(local)).max(axis=0)
            thickness[rows] = heights / edges[-1]
        solid = heights > _FLATNESS * edges[-1] + _rounding(corners)
        volumes[rows] = np.where(solid, _volumes(local), 0)
        lengths[rows] = edges[(len(edges) - 1) // 2]
    if cells.shape[1] == 2 and volumes.all():
        longest = np.zeros(len(vertices))
        np.maximum.at(longest, cells, lengths[:, None])
        thickness = lengths / longest[cells].max(axis=1)
    return volumes, lengths, thickness


def lumped_mass(cells: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    """The integral of each vertex's hat function."""
    return np.bincount(cells.ravel(), np.repeat(volumes, cells.shape[1])) / cells.shape[1]


def stiffness_matrix(vertices: np.ndarray, cells: np.ndarray) -> sp.csr_array:
    """The integrals of the products of the hat functions' gradients."""
    shape = (len(vertices), len(vertices))
    # Summing a block at a time keeps the memory near that of the result.
    blocks = (_couplings(vertices, cells[rows]) for rows in batches(len(cells), 2**20))
    upper = sum(blocks, sp.csr_array(shape, dtype=complex))
    values = np.where(np.abs(upper.data.real) > upper.data.imag, upper.data.real, 0)
    upper = sp.csr_array((values, upper.indices, upper.indptr), shape)
    upper.eliminate_zeros()
    couplings = upper + upper.T
    # Taking the diagonal from what is kept leaves constants in the null space.
    matrix = sp.csr_array(couplings - sp.diags_array(couplings.sum(axis=1)))
    matrix.sum_duplicates()
    return matrix


def gradient_matrix(vertices: np.ndarray, cells: np.ndarray) -> sp.csr_array:
    """B with BᵀB the stiffness: a row for each cell and each axis of the cell's own frame."""
    width = cells.shape[1]
    values = np.empty((len(cells), width - 1, width))
    for rows in batches(len(cells)):
        local = flatten(corners_of(vertices, cells[rows]))
        values[rows] = (gradients(local) * np.sqrt(_volumes(local))).T
    # The rows of a right-angled cell have zeros, up to rounding.
    values[np.abs(values) <= 8 * EPS * np.abs(values).max(axis=2, keepdims=True)] = 0
    columns = np.repeat(cells.astype(np.int32), width - 1, axis=0)
    starts = np.arange(0, values.size + 1, width, dtype=sp.get_index_dtype(maxval=values.size))
    matrix = sp.csr_array((values.ravel(), columns.ravel(), starts), (len(columns), len(vertices)))
    matrix.eliminate_zeros()
    matrix.sum_duplicates()
    return matrix


def _couplings(vertices: np.ndarray, cells: np.ndarray) -> sp.csr_array:
    """The stiffness above its diagonal, with each entry's rounding error as its imaginary part."""
    first, second = np.triu_indices(cells.shape[1], 1)
    entries = np.empty((len(cells), len(first)), complex)
    for rows in batches(len(cells)):
        corners = corners_of(vertices, cells[rows])
        local = flatten(corners)
        slopes = gradients(local) * np.sqrt(volumes := _volumes(local))
        sizes = norm(slopes)
        noise = np.minimum(_rounding(corners) * sizes.max(axis=0) / np.sqrt(volumes), _MAX_NOISE)
        entries.real[rows] = dot(slopes[first], slopes[second]).T
        entries.imag[rows] = ((noise + 8 * EPS) * sizes[first] * sizes[second]).T
    ends = cells[:, first].astype(np.int32).ravel(), cells[:, second].astype(np.int32).ravel()
    places = np.minimum(*ends), np.maximum(*ends)
    return sp.csr_array((entries.ravel(), places), (len(vertices), len(vertices)))


def _volumes(local: np.ndarray) -> np.ndarray:
    return np.diagonal(local).prod(axis=1) / math.factorial(len(local))


def _rounding(corners: np.ndarray) -> np.ndarray:
    """How far rounding may have moved each cell's corners."""
    return 4 * EPS * np.abs(corners).max(axis=(0, 1))
