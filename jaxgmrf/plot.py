"""Pictures of fields, predictions and fits. They need matplotlib: install `jaxgmrf[plot]`."""

from typing import Any

import jax
import numpy as np

from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.inference.fitting.parameters import leaf_names
from jaxgmrf.inference.fitting.result import Fit
from jaxgmrf.inference.posterior import Prediction

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError('jaxgmrf.plot needs matplotlib: pip install "jaxgmrf[plot]".') from error

__all__ = ["field", "history", "prediction"]

_MAX_PANELS = 15


def field(
    domain: Grid | Mesh,
    values: Any,
    *,
    ax: Axes | None = None,
    title: str = "",
    image: bool = True,
    **style: Any,
) -> Axes:
    """Draw a value for each node, with a colour bar, and return the axes.

    A sphere is drawn in longitude and latitude, and of a 3-D grid the middle of its first axis.

    Args:
        domain: a grid of up to three axes, or a mesh of segments or triangles.
        values: one for each node, or an array shaped like the grid without its padding. NaN is
            left blank.
        ax: where to draw; by default, a new figure.
        title: the title.
        image: whether a grid's first axis runs down, as an image's rows do. For a grid in (x, y)
            coordinates, pass False.
        style: keywords for matplotlib, such as `cmap` and `vmin`.
    """
    values = _as_values(domain, values)
    ax = ax or plt.subplots(layout="constrained")[1]
    ax.set_title(title)
    if domain.ndim == 1:
        ax.plot(*_along_line(domain, values), **style)
        return ax
    if isinstance(domain, Grid):
        drawn = _draw_grid(ax, domain, values, image, style)
    else:
        drawn = _draw_mesh(ax, domain, values, style)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.02, 0, 0.03, 1)))
    return ax


def prediction(domain: Grid | Mesh, found: Prediction, *, image: bool = True) -> Figure:
    """Draw the mean and the sd of a prediction at every node, as from `fit.predict(None, key)`.

    `image` is as in `field`. On a line, it draws the mean in a band of two sds.
    """
    mean, sd = _as_values(domain, found.mean), _as_values(domain, found.sd)
    if domain.ndim == 1:
        figure, ax = plt.subplots(layout="constrained")
        field(domain, mean, ax=ax, title="mean ± 2 sd")
        places, low = _along_line(domain, mean - 2 * sd)
        ax.fill_between(places, low, _along_line(domain, mean + 2 * sd)[1], alpha=0.3)
        return figure
    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.2), layout="constrained")
    field(domain, mean, ax=left, title="mean", image=image)
    field(domain, sd, ax=right, title="standard deviation", image=image, cmap="magma", vmin=0)
    return figure


def history(fit: Fit) -> Figure:
    """Draw a fit's distance from the optimum, and each parameter, step by step."""
    params = fit.history.params
    paths = list(zip(leaf_names(params), jax.tree.leaves(params), strict=True))[:_MAX_PANELS]
    columns = min(len(paths) + 1, 4)
    rows = len(paths) // columns + 1
    figure = plt.figure(figsize=(3.2 * columns, 2.6 * rows), layout="constrained")
    for place, (name, path) in enumerate(
        [("standard errors to go", fit.history.remaining), *paths]
    ):
        ax = figure.add_subplot(rows, columns, place + 1, title=name, xlabel="step")
        ax.plot(path.reshape(len(path), -1), marker="." if len(path) < 50 else "")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        if not place:
            ax.set_yscale("symlog", linthresh=0.01)
    return figure


def _as_values(domain: Grid | Mesh, values: Any) -> np.ndarray:
    """One for each vertex of a mesh, or shaped like a grid without its padding."""
    if not isinstance(domain, Grid | Mesh):
        raise TypeError(f"domain must be a jg.Grid or a jg.Mesh, but is a {type(domain).__name__}.")
    if domain.ndim > (3 if isinstance(domain, Grid) else 2):
        raise ValueError("This domain has too many dimensions to draw. Predict on a flat slice.")
    array: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
    if isinstance(domain, Grid):
        if array.shape in ((domain.size,), domain.shape):
            return domain.crop(array.ravel())
        if array.shape == tuple(np.subtract(domain.shape, np.multiply(2, domain.padding))):
            return array
    if array.shape != (domain.size,):
        raise ValueError(
            f"values has shape {array.shape}, but the domain has {domain.size:,} nodes. To get a "
            "value for each, predict with A_new=None."
        )
    return array


def _along_line(domain: Grid | Mesh, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(domain, Grid):
        return domain.crop(domain.points[:, 0]), values
    order = np.argsort(domain.vertices[:, 0])
    return domain.vertices[order, 0], values[order]


def _draw_grid(
    ax: Axes, grid: Grid, values: np.ndarray, image: bool, style: dict
) -> ScalarMappable:
    values = values[len(values) // 2] if values.ndim == 3 else values
    step, origin = np.array(grid.spacing[-2:]), np.array(grid.origin[-2:])
    low, high = origin - step / 2, origin + step * values.shape - step / 2
    if image:
        return ax.imshow(values, **{"extent": (low[1], high[1], high[0], low[0]), **style})
    layout = {"extent": (low[0], high[0], low[1], high[1]), "origin": "lower"}
    return ax.imshow(values.T, **{**layout, **style})


def _draw_mesh(ax: Axes, mesh: Mesh, values: np.ndarray, style: dict) -> ScalarMappable:
    corners = mesh.vertices[mesh.cells][..., :2]
    heights = values[mesh.cells]
    if mesh._radius is not None:
        corners, heights = _unwrapped(mesh.lonlat[mesh.cells], heights)
        west, south = np.maximum(corners.min(axis=(0, 1)), (-180, -90))
        east, north = np.minimum(corners.max(axis=(0, 1)), (180, 90))
        ax.set(xlim=(west, east), ylim=(south, north), xlabel="longitude", ylabel="latitude")
    ax.set_aspect("equal")
    (x, y), cells = corners.reshape(-1, 2).T, np.arange(heights.size).reshape(-1, 3)
    style = {"shading": "gouraud", "rasterized": True, **style}
    return ax.tripcolor(x, y, heights.ravel(), triangles=cells, **style)


def _unwrapped(corners: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A triangle that crosses the date line is drawn at both edges of the map."""
    crosses = np.ptp(corners[..., 0], axis=1) > 180
    corners[crosses, :, 0] %= 360
    return np.vstack([corners, corners[crosses] - (360, 0)]), np.vstack([heights, heights[crosses]])
