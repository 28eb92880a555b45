"""Make meshes: a stretched lattice around points, and a divided icosahedron."""

import itertools
import math

import numpy as np

from jaxgmrf._checks import memory_bytes
from jaxgmrf.domains.meshes.simplices import batches, corners_of, orientations

#: Integer points whose coordinates are all even or all odd form the lattice A_d*: equilateral
#: triangles, or body-centred cubic tetrahedra. These are the lengths of a unit along each axis
#: that make the shortest edge 1, and the steps that, taken in any order, visit a cell's corners.
_UNITS = {1: [1.0], 2: [1 / 2, math.sqrt(3) / 2], 3: [1 / math.sqrt(3)] * 3}
_STEPS = {1: [[1]], 2: [[1, 1], [1, -1]], 3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]]}
#: Cells grow to this many times their length in the buffer, over about `_RAMP` of them.
_STRETCH = 2.5
_RAMP = 4.0
#: By default the points' box gets four vertices per point, within these limits.
_FEWEST_VERTICES = {1: 200, 2: 2_500, 3: 8_000}
_MOST_VERTICES = 250_000
_MAX_CELLS = 50_000_000
#: Making a mesh peaks at about 180 bytes for each triangle, and a field needs more beside it.
_BYTES_PER_CELL = 400


def lattice_around(
    points: np.ndarray, spacing: float | None, buffer: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Vertices and cells that cover everything within `buffer` of the points' convex hull."""
    centre, axes = _frame(points)
    local, magnitude = (points - centre) @ axes.T, float(np.abs(points).max())
    extent = np.ptp(local, axis=0)
    # Points that differ only by rounding are one point.
    extent = extent if extent.max() > 1e-12 * magnitude else np.zeros_like(extent)
    if buffer is None:
        buffer = max(math.hypot(*extent) / 5, 4 * (spacing or 0)) or 10.0
    if spacing is None:
        spacing = _default_spacing(extent, len(points), buffer)
    _require_few(
        _count(extent, spacing, buffer) * math.factorial(len(extent)),
        f"A spacing of {spacing:.6g} with a buffer of {buffer:.6g}, around points that span "
        f"{' x '.join(f'{span:.6g}' for span in extent)},",
        "Check that all three have the same units, or use a wider spacing.",
    )
    if spacing < 1e-12 * magnitude:
        raise ValueError(
            f"A spacing of {spacing:.6g} is lost in the rounding of coordinates as large as "
            f"{magnitude:.6g}. Use a wider spacing, or subtract the points' mean."
        )
    ticks = [
        spacing * _ticks(span / spacing / 2, buffer / spacing, unit)
        for span, unit in zip(extent, _UNITS[len(extent)], strict=True)
    ]
    # The margin keeps points on the hull inside after the vertices are rounded.
    vertices, cells = _carve(ticks, local, buffer + 0.01 * spacing)
    vertices = vertices @ axes + centre
    return vertices, _orient(vertices, cells)


def icosphere(divisions: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vertices, in rings from the north pole southwards, and cells that face outwards."""
    _require_few(20 * divisions**2, f"A sphere of {divisions:,} divisions", "Use fewer.")
    corners, levels, faces = _icosahedron()
    i, j = np.nonzero(np.add.outer(*[np.arange(divisions + 1)] * 2) <= divisions)
    shares = np.column_stack([divisions - i - j, i, j])
    number = np.full((divisions + 1, divisions + 1), -1)
    number[i, j] = np.arange(len(i))
    here, right, above, beyond = number[:-1, :-1], number[1:, :-1], number[:-1, 1:], number[1:, 1:]
    triangles = np.stack([[here, right, above], [right, beyond, above]]).transpose(0, 2, 3, 1)
    triangles = triangles[(triangles >= 0).all(axis=-1)]
    # Faces name a shared vertex alike: by the corners that have a share in it, and those shares.
    terms = np.sort(np.where(shares > 0, faces[:, None] * (divisions + 1) + shares, 0), axis=-1)
    names = terms @ (12 * (divisions + 1)) ** np.arange(3)
    _, first, index = np.unique(names.ravel(), return_index=True, return_inverse=True)
    # Sines divide the arcs equally. Plain shares would crowd the cells at the twelve corners.
    vertices = (np.sin(math.atan(2) * shares / divisions) @ corners[faces]).reshape(-1, 3)[first]
    vertices /= np.linalg.norm(vertices, axis=1, keepdims=True)
    rings = (levels[faces] @ shares.T).ravel()[first]
    order = np.lexsort((np.arctan2(vertices[:, 1], vertices[:, 0]), rings))
    cells = np.argsort(order)[index].reshape(len(faces), -1)[:, triangles].reshape(-1, 3)
    return vertices[order], cells[np.argsort(cells[:, 0], kind="stable")]


def _icosahedron() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its corners, how many edges each is from the north pole, and its faces."""
    k = np.arange(10)
    angles, heights = k * math.pi / 5, np.where(k % 2, -0.5, 0.5)
    belt = np.column_stack([np.cos(angles), np.sin(angles), heights]) / math.sqrt(1.25)
    poles, second, third = 10 + k % 2, (k + 1) % 10, (k + 2) % 10
    faces = np.stack([[k, second, third], [k, third, poles]]).transpose(0, 2, 1)
    faces[:, 1::2] = faces[:, 1::2, ::-1].copy()
    corners = np.vstack([belt, [[0, 0, 1], [0, 0, -1]]])
    return corners, np.append(1 + k % 2, [0, 3]), faces.reshape(-1, 3)


def _frame(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and axes of a box around the points, turned if that makes it much smaller."""
    offsets = points - points[0]
    centred = offsets - offsets.mean(axis=0)
    axes, principal = np.eye(points.shape[1]), np.linalg.eigh(centred.T @ centred)[1]
    upright, turned = np.ptp(offsets, axis=0), np.ptp(offsets @ principal, axis=0)
    if np.prod(turned + upright.max() / 100) < 0.7 * np.prod(upright + upright.max() / 100):
        axes = principal.T
    # With the longest axis first, neighbours are closest in memory.
    axes = axes[np.argsort(-np.ptp(offsets @ axes.T, axis=0), kind="stable")]
    local = offsets @ axes.T
    return points[0] + (local.min(axis=0) + local.max(axis=0)) / 2 @ axes, axes


def _default_spacing(extent: np.ndarray, count: int, buffer: float) -> float:
    ndim = len(extent)
    if not extent.any():
        return buffer / 10 or 1.0
    vertices = min(max(4 * count, _FEWEST_VERTICES[ndim]), _MOST_VERTICES)
    # Points along a line or in a plane still need room around them.
    volume = np.prod(np.maximum(extent, extent.max() / 5))
    spacing = float(volume / vertices / _volume_per_vertex(ndim)) ** (1 / ndim)
    while _count(extent, spacing, buffer) > _MOST_VERTICES:
        spacing *= 1.05
    return spacing


def _volume_per_vertex(ndim: int) -> float:
    return math.prod(_UNITS[ndim]) * 2 ** (ndim - 1)


def _reach(half: float, buffer: float) -> float:
    """How far the lattice must go, in cells and before stretching, to cover a buffer."""
    return half + min(buffer, (buffer + (_STRETCH - 1) * _RAMP) / _STRETCH) + 2


def _count(extent: np.ndarray, spacing: float, buffer: float) -> float:
    """About how many vertices the lattice has before it is cut to the hull."""
    sides = (2 * _reach(float(span) / spacing / 2, buffer / spacing) for span in extent)
    return math.prod(sides) / _volume_per_vertex(len(extent))


def _require_few(cells: float, cause: str, remedy: str) -> None:
    # Asking for the memory starts JAX's backend, which an ordinary mesh must not do.
    if cells > 1e6 and cells > (most := min(_MAX_CELLS, memory_bytes() / _BYTES_PER_CELL)):
        raise ValueError(
            f"{cause} gives a mesh that is too large: about {cells:.2g} cells, where the limit "
            f"here is {int(most):,}. {remedy}"
        )


def _ticks(half: float, buffer: float, unit: float) -> np.ndarray:
    """Coordinates along one axis, in cells: even up to ±`half`, and smoothly wider beyond."""
    count = math.ceil(_reach(half, buffer) / unit)
    even = unit * np.arange(-count, count + 1)
    beyond = even - np.clip(even, -half, half)
    return even + (_STRETCH - 1) * (beyond - _RAMP * np.tanh(beyond / _RAMP))


def _carve(
    ticks: list[np.ndarray], points: np.ndarray, buffer: float
) -> tuple[np.ndarray, np.ndarray]:
    """The lattice on `ticks`, less each cell that a plane separates from the buffered points."""
    ndim, shape = len(ticks), np.array([len(axis) for axis in ticks])
    parities = np.ix_(*[(np.arange(n) % 2).astype(np.int8) for n in shape])
    sites = np.argwhere(sum(parities) % ndim == 0)
    vertices = np.column_stack([axis[index] for axis, index in zip(ticks, sites.T, strict=True)])
    # A bit for each plane says that a vertex is beyond it.
    beyond = np.zeros(len(sites), np.uint64)
    for bit, direction in enumerate(_directions(ndim)):
        outside = vertices @ direction > (points @ direction).max() + buffer
        beyond[outside] |= np.uint64(1 << bit)
    number = np.full(shape + 4, -1, np.int32)
    number[tuple(sites.T + 2)] = np.arange(len(sites))
    strides = np.array(number.strides) // number.itemsize
    orders = itertools.permutations(_STEPS[ndim] @ strides)
    paths = np.array([np.cumsum([0, *steps]) for steps in orders])
    starts = (sites + 2) @ strides
    corners = [number.ravel()[starts[:, None] + offsets].ravel() for offsets in paths.T]
    whole, apart = np.ones(len(corners[0]), bool), beyond[corners[0]]
    for corner in corners[1:]:
        whole &= corner >= 0
        apart &= beyond[corner]
    cells = np.column_stack(corners)[whole & (apart == 0)]
    used = np.zeros(len(sites), bool)
    used[cells] = True
    return vertices[used], (np.cumsum(used) - 1)[cells]


def _directions(ndim: int) -> np.ndarray:
    """At most 64 evenly spread unit vectors, among them the axes."""
    if ndim == 2:
        angles = np.arange(64) * math.pi / 32
        return np.column_stack([np.cos(angles), np.sin(angles)])
    return np.vstack([np.eye(ndim), -np.eye(ndim), *([icosphere(2)[0]] if ndim == 3 else [])])


def _orient(vertices: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Give every cell a positive determinant, as plotting and other mesh tools expect."""
    for rows in batches(len(cells)):
        block = cells[rows]
        negative = orientations(corners_of(vertices, block)) < 0
        block[negative, :2] = block[negative, 1::-1]
    return cells
