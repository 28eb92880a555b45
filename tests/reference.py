"""Matrices and formulas built with NumPy, SciPy and dense JAX, apart from the package."""

import functools
import itertools
import math
import types

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.spatial import Delaunay


def laplacian(shape, boundary="reflecting", spacing=None):
    total = 0
    for axis, n in enumerate(shape):
        line = sp.diags([-np.ones(n - 1), 2 * np.ones(n), -np.ones(n - 1)], [-1, 0, 1]).tolil()
        kind = boundary if isinstance(boundary, str) else boundary[axis]
        if kind != "dirichlet":
            line[0, 0 if kind == "reflecting" else n - 1] -= 1
            line[n - 1, n - 1 if kind == "reflecting" else 0] -= 1
        parts = [sp.identity(m) for m in shape]
        parts[axis] = line / (spacing[axis] ** 2 if spacing else 1)
        total = total + functools.reduce(sp.kron, parts)
    result = sp.csr_array(total)
    result.eliminate_zeros()
    return result


def shifted(matrix, shift):
    return sp.csr_array(matrix + shift * sp.identity(matrix.shape[0]))


def shuffled(matrix, seed=0):
    """The same matrix with its nodes in random order, so that no lattice can be seen."""
    order = np.random.default_rng(seed).permutation(matrix.shape[0])
    return sp.csr_array(matrix[order][:, order])


def matern_precision(shape, range_, sigma, alpha=2, spacing=None, boundary="reflecting"):
    """τ² K (C⁻¹K)^(α-1), densely and differentiably."""
    d = len(shape)
    nu, volume = alpha - d / 2, math.prod(spacing or [1])
    kappa = math.sqrt(8 * nu) / range_
    tau2 = math.gamma(nu) / (math.gamma(alpha) * (4 * math.pi) ** (d / 2))
    tau2 = tau2 / (kappa ** (2 * nu) * sigma**2)
    L = laplacian(shape, boundary, spacing).toarray()
    return tau2 * volume * jnp.linalg.matrix_power(kappa**2 * jnp.eye(len(L)) + L, alpha)


def grid_stiffness(shape, H, spacing=None, boundary="reflecting"):
    """The mean over one-sided gradients g of Σ gᵀHg, for H of shape (nodes, d, d)."""
    d, spacing = len(shape), spacing or (1,) * len(shape)

    def difference(axis, side):
        n = shape[axis]
        line = np.roll(np.eye(n), side, 1) if boundary == "periodic" else np.eye(n, k=side)
        line = line - (np.eye(n) if boundary == "dirichlet" else np.diag(line.sum(axis=1)))
        parts = [line if other == axis else sp.identity(m) for other, m in enumerate(shape)]
        return sp.csr_array(functools.reduce(sp.kron, parts)) * side / spacing[axis]

    total = 0
    for sides in itertools.product((1, -1), repeat=d):
        g = [difference(axis, side) for axis, side in enumerate(sides)]
        total += sum(g[a].T @ sp.diags(H[:, a, b]) @ g[b] for a, b in np.ndindex(d, d)) / 2**d
    if boundary == "dirichlet":
        for axis, index in enumerate(np.indices(shape).reshape(d, -1)):
            ends = 1.0 * (index == 0) + (index == shape[axis] - 1)
            total += sp.diags(ends * H[:, axis, axis] / (2 * spacing[axis] ** 2))
    return total.toarray()


def mesh_stiffness(mesh, H, weights):
    """Cell by cell, with the mean of H and of the weights, and H's determinant one in the cell."""
    total, d = np.zeros((mesh.size, mesh.size)), mesh.ndim
    edges = mesh.vertices[mesh.cells[:, 1:]] - mesh.vertices[mesh.cells[:, :1]]
    metric, local = edges @ edges.mT, edges @ H[mesh.cells].mean(axis=1) @ edges.mT
    local /= (np.linalg.det(local) / np.linalg.det(metric))[:, None, None] ** (1 / d)
    hats = np.vstack([-np.ones(d), np.eye(d)]) @ np.linalg.inv(metric)
    scale = np.sqrt(np.linalg.det(metric)) / math.factorial(d) * weights[mesh.cells].mean(axis=1)
    places = mesh.cells[:, :, None], mesh.cells[:, None]
    np.add.at(total, places, scale[:, None, None] * hats @ local @ hats.mT)
    return total


def general_matern_covariance(domain, range_, sigma, alpha=2, H=None):
    """With space deformed by the local range, and any real alpha, by eigendecomposition."""
    n, d, on_mesh = domain.size, domain.ndim, hasattr(domain, "cells")
    axes = domain.vertices.shape[1] if on_mesh else d
    H = np.broadcast_to(np.eye(axes) if H is None else H, (n, axes, axes))
    kappa = np.broadcast_to(np.sqrt(8 * (alpha - d / 2)) / np.asarray(range_), n)
    if on_mesh:
        mass, G = domain.mass * kappa**d, mesh_stiffness(domain, H, kappa ** (d - 2))
    else:
        volume, unit = math.prod(domain.spacing), H / np.linalg.det(H)[:, None, None] ** (1 / d)
        H = unit * kappa[:, None, None] ** (d - 2)
        G = volume * grid_stiffness(domain.shape, H, domain.spacing, domain.boundary[0])
        mass = volume * kappa**d
    values, vectors = np.linalg.eigh(np.eye(n) + G / np.sqrt(np.outer(mass, mass)))
    variance = math.gamma(alpha - d / 2) / math.gamma(alpha) / (4 * math.pi) ** (d / 2)
    root = (
        (np.asarray(sigma) / np.sqrt(variance * mass))[:, None] * vectors * values ** (-alpha / 2)
    )
    return root @ root.T


def diffusion_precision(times, domain, range_, time_range, sigma, H=None):
    """Model 121 of Lindgren et al. (2024), in any dimension."""
    d, on_mesh = domain.ndim, hasattr(domain, "cells")
    axes = domain.vertices.shape[1] if on_mesh else d
    H = np.eye(axes) if H is None else H / np.linalg.det(H) ** (1 / d)
    H = np.broadcast_to(H, (domain.size, axes, axes))
    if on_mesh:
        C, G = np.diag(domain.mass), mesh_stiffness(domain, H, np.ones(domain.size))
    else:
        C = math.prod(domain.spacing) * np.eye(domain.size)
        G = C @ grid_stiffness(domain.shape, H, domain.spacing, domain.boundary[0])
    gamma_s = np.sqrt(8 * (2 - d / 2)) / range_
    gamma_t, K = time_range * gamma_s**2 / 2, gamma_s**2 * C + G
    gamma_e2 = math.gamma(2 - d / 2) / (4 * np.pi) ** (d / 2) / (2 * gamma_t * gamma_s ** (4 - d))
    D, steps = np.diff(np.eye(len(times)), axis=0), np.diff(times)
    J = np.diag(abs(D).T @ steps / 2), np.diag(abs(D.sum(axis=0))), D.T / steps @ D
    powers = [C @ np.linalg.matrix_power(np.linalg.solve(C, K), a) for a in (3, 2, 1)]
    return gamma_e2 / sigma**2 * sum(gamma_t**k * np.kron(J[k], powers[k]) for k in range(3))


def barrier_precision(domain, range_, sigma, land):
    """Bakka et al. (2019) with lumped mass, and on a grid with conductances in series."""
    d, share = domain.ndim, np.where(land, 0.2, 1.0)
    if hasattr(domain, "cells"):
        axes, G, C, D = domain.vertices.shape[1], 0, 0, 0
        H = np.broadcast_to(np.eye(axes), (domain.size, axes, axes))
        for own in np.unique(share):
            cells = domain.cells[share == own]
            part = types.SimpleNamespace(**vars(domain) | {"cells": cells})
            edges = domain.vertices[cells[:, 1:]] - domain.vertices[cells[:, :1]]
            thirds = np.repeat(np.linalg.det(edges @ edges.mT) ** 0.5 / 6, 3)
            mass = np.bincount(cells.ravel(), thirds, domain.size)
            G = G + own**2 * mesh_stiffness(part, H, np.ones(domain.size))
            C, D = C + mass, D + own**2 * mass
    else:
        C = np.full(domain.size, math.prod(domain.spacing))
        links = laplacian(domain.shape, domain.boundary, domain.spacing).toarray().clip(max=0)
        links *= C[0] * 2 / np.add.outer(share**-2, share**-2)
        G, D = links - np.diag(links.sum(axis=1)), C * share**d
    kappa = np.sqrt(8 * (2 - d / 2)) / range_
    K = kappa**2 * np.diag(C) + G
    return math.gamma(2 - d / 2) / (4 * np.pi) ** (d / 2) / kappa ** (4 - d) / sigma**2 * K / D @ K


def kriging(S, cross, prior_variances, r, X=None, X_new=None):
    """Universal kriging: the mean and sd, given the covariances of the new values with the data."""
    X, X_new = (np.zeros((len(r), 0)), np.zeros((len(cross), 0))) if X is None else (X, X_new)
    system = np.block([[S, X], [X.T, np.zeros((X.shape[1],) * 2)]])
    targets = np.hstack([cross, X_new])
    weights = np.linalg.solve(system, targets.T)
    return weights[: len(r)].T @ r, np.sqrt(prior_variances - np.sum(weights * targets.T, axis=0))


def dense(operator):
    return np.asarray(operator @ np.eye(operator.shape[1]))


def gaussian_log_density(r, S, X=None):
    """With X, the coefficients are integrated out under a flat prior."""
    X = jnp.zeros((len(r), 0)) if X is None else X
    lower = jnp.linalg.cholesky(S)
    white = jnp.linalg.solve(lower, jnp.column_stack([r, X]))
    r, X = white[:, 0], white[:, 1:]
    r = r - X @ jnp.linalg.solve(X.T @ X, X.T @ r)
    determinants = 2 * jnp.log(jnp.diag(lower)).sum() + jnp.linalg.slogdet(X.T @ X)[1]
    return -0.5 * (r @ r + determinants + (len(r) - X.shape[1]) * math.log(2 * math.pi))


def clouds(shape, seed=0):
    """True where a node is seen: a few large holes, and scattered small ones."""
    random = np.random.default_rng(seed)
    nodes = np.indices(shape).reshape(len(shape), -1).T / np.array(shape)
    centres = random.random((4, len(shape)))
    distance = np.linalg.norm(nodes[:, None] - centres, axis=-1).min(axis=1)
    return (distance > 0.08 * len(shape)) & (random.random(len(nodes)) < 0.9)


def relative_error(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


def wendland_covariance(points, length_scale, sigma):
    r = np.linalg.norm(points[:, None] - points, axis=-1) / length_scale
    return sigma**2 * jnp.maximum(1 - r, 0) ** 4 * (4 * r + 1)


def map_edges(count, seed=0):
    """The edges of a random triangulation, as a map of regions has."""
    cells = Delaunay(np.random.default_rng(seed).random((count, 2)) * [4, 1]).simplices
    return np.vstack([cells[:, [0, 1]], cells[:, [1, 2]], cells[:, [0, 2]]])


def on_subspace(precision, constraints):
    """The covariance, log-determinant and rank of a precision on the null space of constraints."""
    basis = scipy.linalg.null_space(constraints)
    inner = basis.T @ precision @ basis
    return basis @ jnp.linalg.inv(inner) @ basis.T, jnp.linalg.slogdet(inner)[1], len(inner)


def assert_has_covariance(draws, covariance):
    """Check zero-mean draws along the smoothest modes, and node by node."""
    draws, covariance = np.asarray(draws), np.asarray(covariance)
    values, vectors = np.linalg.eigh(covariance)
    kept = values > 1e-12 * values[-1]
    white = draws @ vectors[:, kept] / np.sqrt(values[kept])
    for part in (white, white[:, -5:]):
        assert abs(np.mean(part**2) - 1) < 4.5 * np.sqrt(2 / part.size)
    assert np.abs(draws @ vectors[:, ~kept]).max(initial=0) < 1e-5 * np.abs(draws).max()


def assert_within_error(estimate, exact, rounding=1e-6):
    """A record's value is within 3.5 of its standard errors, which may be zero."""
    assert abs(estimate.value - exact) <= 3.5 * estimate.stderr + rounding


def assert_errors_hold(values, stderr, exact, rounding=1e-6):
    """Many estimates, whose errors may be correlated: none is far out, nor all of them together."""
    misses = (np.asarray(values) - exact) / (np.asarray(stderr) + rounding * np.abs(exact))
    assert np.abs(misses).max() < 7 and np.sqrt(np.mean(misses**2)) < 1.6
