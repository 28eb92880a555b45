"""Meshes of triangles and tetrahedra."""

from __future__ import annotations

import functools
import hashlib
import math
from typing import TYPE_CHECKING, Any, NoReturn

import jax
import numpy as np
import scipy.sparse as sp

from jaxgmrf._checks import as_count
from jaxgmrf._pytree import assign, is_traced
from jaxgmrf.domains.dates import in_days
from jaxgmrf.domains.meshes import elements, meshing, sphere, validation
from jaxgmrf.domains.meshes.location import Locator, OutsideError
from jaxgmrf.domains.points import as_points
from jaxgmrf.domains.rasters import Axis, axes_named_by, in_order_of, longitude_first
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.convert import as_operator

# Polygons need shapely, which is loaded on first use.
if TYPE_CHECKING:
    from jaxgmrf.domains.polygons.integrals import Triangles

_CACHES = ("stiffness", "_gradient", "_locator")


@jax.tree_util.register_static
class Mesh:
    """Triangles in the plane or on a surface, tetrahedra in space, or segments on a line.

    A field on a mesh has a value at each vertex and is linear within each cell. A surface whose
    vertices are equally far from the origin is a sphere, or part of one. Meshes are immutable,
    and equal if their vertices and cells are.

    Args:
        vertices: coordinates, as (n, 2), (n, 3) or (n, 1).
        cells: for each cell its rows of `vertices`, counted from 0 and in any orientation.

    Attributes:
        size: the number of vertices, and so the length of a field.
        ndim: the dimension of the cells, which is 2 on a sphere.
        mass: the lumped mass, each vertex's share of the area or volume.
        spacing: a typical edge length in the finer part of the mesh.

    Raises:
        ValueError: if a vertex is not finite or is in no cell, or a cell is repeated, is flat or
            has an index out of range. Slivers and overlapping cells give a warning.
        TypeError: if either array is traced.
    """

    vertices: np.ndarray
    cells: np.ndarray
    size: int
    ndim: int
    mass: np.ndarray
    spacing: float
    #: The sphere's radius, or None for any other mesh.
    _radius: float | None
    #: The relative rounding of the vertices as they were given.
    _eps: float
    _digest: bytes
    #: How far `from_polygon` may have moved the border from the outline that it was given.
    _tolerance: float = 0.0
    #: The columns of the table that it was made from. Equality ignores them.
    _axes: tuple[Axis, ...] | None = None

    def __init__(self, vertices: Any, cells: Any) -> None:
        given, axes = validation.as_vertices(vertices), axes_named_by(vertices)
        cells = validation.as_cells(cells, given)
        # Adding zero makes a copy, and gives -0.0 the digest of 0.0.
        vertices = np.ascontiguousarray(given, float) + 0.0
        volumes, lengths, thickness = elements.measure(vertices, cells)
        validation.require_volume(cells, volumes)
        validation.warn_of_slivers(vertices, cells, thickness)
        ndim = cells.shape[1] - 1
        flat = ndim == vertices.shape[1]
        radius = None if flat else sphere.radius_of(vertices, cells)
        if flat or radius:
            validation.warn_of_folds(vertices, cells)
        digest = hashlib.sha256(repr((vertices.shape, cells.shape)).encode())
        digest.update(vertices.data)
        digest.update(cells.data)
        self.__setstate__(
            {
                "vertices": vertices,
                "cells": cells,
                "size": len(vertices),
                "ndim": ndim,
                "mass": elements.lumped_mass(cells, volumes),
                "spacing": float(np.quantile(lengths, 0.1)),
                "_radius": radius,
                "_eps": _eps_of(given),
                "_digest": digest.digest(),
                "_axes": axes,
            }
        )

    @classmethod
    def around(
        cls, points: Any, spacing: float | None = None, *, buffer: float | None = None
    ) -> Mesh:
        """A mesh of even, well-shaped cells around points of shape (k, d), with d up to 3.

        Args:
            points: what the mesh must cover. They do not become vertices.
            spacing: the edge length among the points. The default gives about four vertices per
                point, a few thousand at least and 250,000 at most.
            buffer: how far the mesh extends beyond the points' convex hull, in coarser cells. A
                boundary inflates the variance within about one range of it. The default is a
                fifth of the diagonal of the points' box, and at least four of a given spacing.

        Returns:
            A `Mesh` of segments, triangles or tetrahedra, for d of 1, 2 or 3.

        Raises:
            ValueError: if there is no point, one is not finite, or the mesh would have over 50
                million cells.
            TypeError: if an argument is traced.

        Examples:
            >>> points = np.array([[0.0, 0.0], [1.0, 0.0], [0.3, 0.8]])
            >>> mesh = jg.Mesh.around(points, spacing=0.25)
            >>> plane = 1 + mesh.vertices.sum(axis=1)  # 1 + x + y is interpolated exactly
            >>> print((mesh.projector(points) @ plane).round(3))
            [1.  2.  2.1]
        """
        coordinates = _fixed_points(points).astype(float)
        if not len(coordinates) or not 1 <= coordinates.shape[1] <= 3:
            raise ValueError(
                f"points has shape {coordinates.shape}, but Mesh.around needs at least one point, "
                "as (k, 2) or (k, 3): a row for each. Join coordinates with np.column_stack."
            )
        spacing = None if spacing is None else _length(spacing, "spacing")
        buffer = None if buffer is None else _length(buffer, "buffer", zero=True)
        mesh = cls(*meshing.lattice_around(coordinates, spacing, buffer))
        return assign(mesh, _axes=axes_named_by(points))

    @classmethod
    def from_polygon(
        cls,
        outline: Any,
        spacing: float,
        holes: Any = (),
        buffer: float | None = None,
        *,
        points: Any = None,
    ) -> Mesh:
        """A mesh of well-shaped triangles whose edges follow a polygon's border.

        Args:
            outline: a ring of shape (k, 2), a list of parts, or a GeoJSON dict or anything with
                a `__geo_interface__`, such as a shapely polygon. Parts that meet are merged.
            spacing: the edge length inside. Detail below a tenth of it is dropped from the
                border, except where the polygon or its outside is narrow.
            holes: what to leave out, each given as `outline` is.
            buffer: how far the mesh extends beyond the outline's convex hull, in coarser cells,
                which then fill the holes too. By default the mesh covers only the polygon.
            points: places of shape (k, 2) that are to be vertices, such as stations. One that is
                within a tenth of the spacing of another, or of a border, is left out.

        Returns:
            A `Mesh` of triangles in the plane.

        Raises:
            ValueError: if a ring crosses itself, has a NaN or encloses nothing, a hole is outside
                the outline, a bare ring lies within another, or the mesh would be too large.
            ImportError: without the extra `jaxgmrf[mesh]`.

        Examples:
            >>> square = np.array([[0, 0], [3, 0], [3, 3], [0, 3]])
            >>> mesh = jg.Mesh.from_polygon(square, spacing=0.5, holes=[1 + square / 3])
            >>> print(mesh.mass.sum().round(3))  # the area, 9 - 1
            8.0
        """
        from jaxgmrf.domains.polygons.reading import as_polygon
        from jaxgmrf.domains.polygons.simplification import TOLERANCE
        from jaxgmrf.domains.polygons.triangulation import triangulate

        spacing = _length(spacing, "spacing")
        buffer = 0.0 if buffer is None else _length(buffer, "buffer", zero=True)
        sites = np.empty((0, 2)) if points is None else _fixed_points(points, 2).astype(float)
        mesh = cls(*triangulate(as_polygon(outline, holes), spacing, buffer, sites))
        assign(mesh, _tolerance=0.0 if buffer else TOLERANCE * spacing)
        return mesh

    @classmethod
    def sphere(cls, divisions: int, radius: float = 1.0) -> Mesh:
        """The icosahedron with each edge cut in `divisions`: 10 divisions² + 2 vertices.

        Edges are about 1.2 radius / divisions long, or 69° / divisions.

        Returns:
            A `Mesh` of 20 divisions² triangles, centred on the origin.

        Raises:
            ValueError: if that is over 50 million, or `radius` is not positive.
        """
        radius = _length(radius, "radius")
        vertices, cells = meshing.icosphere(as_count(divisions, "divisions"))
        return cls(radius * vertices, cells)

    @functools.cached_property
    def stiffness(self) -> sp.csr_array:
        """The finite-element Laplacian G, so that xᵀGx is the integral of |∇x|². Read-only."""
        return _freeze(elements.stiffness_matrix(self.vertices, self.cells))

    @property
    def lonlat(self) -> np.ndarray:
        """On a sphere, each vertex's longitude and latitude in degrees, as (size, 2)."""
        if self._radius is None:
            raise AttributeError("Only a mesh on a sphere has lonlat. Use mesh.vertices.")
        return sphere.to_lonlat(self.vertices)

    def projector(self, points: Any) -> Operator:
        """The operator that interpolates a field linearly at points of shape (k, d).

        On a sphere, points are longitude and latitude in degrees, (k, 2), or Cartesian, (k, 3).
        A table's columns go by name if the mesh was made from a table, or is a sphere.

        Returns:
            A sparse (k, size) operator, whose rows sum to 1.

        Raises:
            ValueError: if a point is outside the mesh or is not finite, or the mesh is a surface in
                space other than a sphere.
            TypeError: if `points` is traced.
        """
        if self._radius is None and self.ndim < self.vertices.shape[1]:
            raise ValueError(
                "Points cannot be projected on to this surface, which is not a sphere about the "
                "origin. If it is flat, make the mesh from two columns, as vertices[:, :2]. If it "
                "is a sphere, centre it and give all vertices the same length."
            )
        points = in_order_of(self._axes, points)
        points = longitude_first(points) if self._radius else points
        coordinates = _fixed_points(points, None if self._radius else self.ndim)
        targets, magnitudes = self._targets(coordinates)
        # Rounding must neither move a point off its vertex or edge, nor out of the mesh.
        snap = _eps_of(coordinates) * magnitudes
        slack = 2 * (snap + self._eps * self._locator.magnitude)
        slack += 1e-9 * self.spacing / (self._radius or 1)
        try:
            cells, weights = self._locator.locate(targets, snap, slack)
        except OutsideError as error:
            raise ValueError(self._describe_outside(coordinates, error.row)) from None
        starts = np.arange(0, weights.size + 1, self.ndim + 1)
        entries = weights.ravel().astype(coordinates.dtype), self.cells[cells].ravel(), starts
        matrix = sp.csr_array(entries, (len(cells), self.size))
        matrix.eliminate_zeros()
        return as_operator(matrix)

    def inside(self, outline: Any, holes: Any = ()) -> np.ndarray:
        """A bool for each triangle: whether its centroid is in the polygon.

        Polygons are given as to `Mesh.from_polygon`.

        Returns:
            A NumPy vector of bools, in the order of `cells`.

        Raises:
            ValueError: if the polygon is invalid, or the mesh is not in the plane.
        """
        return self._planar("inside").inside(outline, holes)

    def weights(self, outline: Any, holes: Any = ()) -> np.ndarray:
        """The integral of each vertex's hat function over a polygon: `weights @ x` is that of x.

        Polygons are given as to `Mesh.from_polygon`. Warns with the share that is lost if the
        polygon is partly outside the domain.

        Returns:
            A NumPy vector, (size,), whose sum is the area that the mesh covers of the polygon.

        Raises:
            ValueError: if the polygon is invalid or wholly outside, or the mesh is not in the
                plane.
        """
        return self._planar("weights").weights(outline, holes)

    def averages(self, polygons: Any) -> Operator:
        """The operator that gives a field's mean over each region: its `weights`, summing to 1.

        `polygons` is a sequence of regions, a FeatureCollection or a GeoSeries. Warns of regions
        that are partly outside the domain.

        Returns:
            A sparse operator with a row for each region and a column for each vertex.

        Raises:
            ValueError: if a region is invalid or wholly outside, or the mesh is not in the plane.
            TypeError: if `polygons` is not such a collection.
        """
        return as_operator(self._planar("averages").averages(polygons))

    def _planar(self, method: str) -> Triangles:
        from jaxgmrf.domains.polygons.integrals import Triangles

        if self.vertices.shape[1] != 2:
            raise ValueError(
                f"Mesh.{method} needs triangles in the plane, but this is {self!r}. Make the mesh "
                "from two columns, such as a map's projected coordinates."
            )
        return Triangles(self._locator, self._tolerance)

    @functools.cached_property
    def _gradient(self) -> sp.csr_array:
        """B with BᵀB = stiffness, which has `ndim` rows for each cell."""
        return _freeze(elements.gradient_matrix(self.vertices, self.cells))

    @functools.cached_property
    def _locator(self) -> Locator:
        if self._radius is None:
            return Locator(self.vertices, self.cells, radial=False)
        return Locator(self.vertices / self._radius, self.cells, radial=True)

    def _targets(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points as the locator takes them, and the lengths that their rounding scales with."""
        points = coordinates.astype(float)
        if self._radius is None:
            # A huge fill value must not earn a tolerance that reaches the mesh.
            return points, np.minimum(np.hypot.reduce(abs(points), axis=1), self._locator.magnitude)
        if points.shape[1] == 3:
            sag = self._locator.radii.max() ** 2 / 2
            return sphere.from_cartesian(points, self._radius, sag), np.ones(len(points))
        if points.shape[1] != 2:
            raise ValueError(
                f"points has shape {points.shape}, but on a sphere needs (k, 2), longitude and "
                "latitude in degrees, or Cartesian (k, 3). Join coordinates with np.column_stack."
            )
        return sphere.from_lonlat(points), np.radians(np.minimum(np.hypot(*points.T), 720))

    def _describe_outside(self, coordinates: np.ndarray, row: int) -> str:
        angular = self._radius is not None and coordinates.shape[1] == 2
        columns = (self.lonlat if angular else self.vertices).T
        box = " x ".join(f"[{column.min():.10g}, {column.max():.10g}]" for column in columns)
        remedy = "extend the mesh" if self._radius else "use Mesh.around(points)"
        return (
            f"The point in row {row}, {coordinates[row].tolist()}, is outside the mesh, whose "
            f"cells lie within {box}. Check the units and the order of the columns, or {remedy}."
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _CACHES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        assign(self, **state)
        for array in (self.vertices, self.cells, self.mass):
            array.flags.writeable = False

    def __setattr__(self, name: str, value: Any = None) -> NoReturn:
        raise AttributeError(f"A mesh is immutable, so {name} cannot change. Make a new Mesh.")

    __delattr__ = __setattr__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        cells = ("segments", "triangles", "tetrahedra")[self.ndim - 1]
        if self._radius is not None:
            cells += f" on a sphere of radius {self._radius:.6g}"
        elif self.ndim < self.vertices.shape[1]:
            cells += " on a surface"
        return (
            f"Mesh({self.size:,} vertices, {len(self.cells):,} {cells}, spacing={self.spacing:.4g})"
        )


def _fixed_points(points: Any, axes: int | None = None) -> np.ndarray:
    if is_traced(points):
        raise TypeError(
            "A mesh needs fixed points, but these are traced. Make the mesh and its projector "
            "outside the model, or use a Grid, whose projector takes traced points."
        )
    return as_points(points, axes)


def _length(value: Any, name: str, zero: bool = False) -> float:
    if is_traced(value):
        raise TypeError(f"{name} must be fixed, but is traced. Make the mesh outside the model.")
    if np.ndim(value):
        raise ValueError(f"{name} must be a single number, but has shape {np.shape(value)}.")
    if (
        not math.isfinite(length := float(in_days(value)))
        or length < 0
        or (length == 0 and not zero)
    ):
        rule = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be finite and {rule}, but is {value!r}.")
    return length


def _eps_of(array: np.ndarray) -> float:
    return float(np.finfo(np.float32 if array.dtype == np.float32 else np.float64).eps)


def _freeze(matrix: sp.csr_array) -> sp.csr_array:
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix
