"""Coordinates on a sphere about the origin."""

import numpy as np
from scipy.special import cosdg, sindg

from jaxgmrf.domains.meshes.simplices import corners_of, dot, norm, normals
from jaxgmrf.domains.points import describe_first, warn_of_fill_values

#: How far from their mean, as a share of it, the vertices' distances from the origin may be.
_ROUNDNESS = 2e-4
#: Two turns beyond the date line, and short of the fill values ±999.
_MAX_LONGITUDE = 900


def radius_of(vertices: np.ndarray, cells: np.ndarray) -> float | None:
    """The radius of the sphere that a surface is part of, or None if it has another shape."""
    distances = norm(vertices.T)
    radius = float(distances.mean())
    if np.abs(distances - radius).max() > _ROUNDNESS * radius:
        return None
    # A hillside in projected coordinates is equally far from the origin too, but is seen edge-on.
    corners = corners_of(vertices, cells[:: 1 + len(cells) // 1000])
    normal, centre = normals(corners), corners.mean(axis=0)
    facing = np.abs(dot(normal, centre)) > 0.5 * norm(normal) * norm(centre)
    return radius if facing.mean() >= 0.5 else None


def from_lonlat(degrees: np.ndarray) -> np.ndarray:
    """Unit vectors, exact at the poles and the same for longitudes a whole turn apart."""
    longitude, latitude = np.mod(degrees[:, 0], 360), degrees[:, 1]
    # Grids made by np.arange overshoot the pole a little.
    if (bad := np.abs(latitude) > 90 + 1e-9).any():
        raise ValueError(
            f"{describe_first(bad, degrees, 'has a latitude beyond ±90')}. The columns may be "
            "swapped: give longitude, then latitude, in degrees."
        )
    far = np.abs(degrees[:, 0]) > _MAX_LONGITUDE
    warn_of_fill_values(degrees, far, f"has a longitude beyond ±{_MAX_LONGITUDE}", stacklevel=4)
    ring = cosdg(latitude)
    return np.column_stack([ring * cosdg(longitude), ring * sindg(longitude), sindg(latitude)])


def from_cartesian(points: np.ndarray, radius: float, sag: float) -> np.ndarray:
    """Unit vectors for points near the sphere, or on flat cells that `sag` below it."""
    distances = norm(points.T)
    # One percent lets in the Earth's flattening and its mountains.
    if (bad := (distances > 1.01 * radius) | (distances <= 0.99 * max(1 - sag, 0) * radius)).any():
        row = int(np.argmax(bad))
        raise ValueError(
            f"The point in row {row}, {points[row].tolist()}, is outside the mesh: it is "
            f"{distances[row]:.6g} from the centre of a sphere of radius {radius:.6g}. Check the "
            "units, or give two columns: longitude and latitude in degrees."
        )
    return points / distances[:, None]


def to_lonlat(vectors: np.ndarray) -> np.ndarray:
    """Longitude from -180 to 180, and latitude, in degrees."""
    x, y, z = vectors.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
