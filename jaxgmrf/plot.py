"""Pictures of fields, predictions and fits. They need matplotlib: install `jaxgmrf[plot]`."""

from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxgmrf._cf import decoded
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.domains.polygons.edges import rings_of
from jaxgmrf.domains.polygons.reading import as_polygon, as_regions
from jaxgmrf.domains.rasters import is_north_first
from jaxgmrf.formulas.answers import FromFormula
from jaxgmrf.formulas.expressions import shown
from jaxgmrf.formulas.names import place_of
from jaxgmrf.formulas.spatial import Spatial
from jaxgmrf.results.fit import Fit
from jaxgmrf.summaries.prediction import Prediction
from jaxgmrf.summaries.tables import leaf_names

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import PathCollection
    from matplotlib.figure import Figure
    from matplotlib.path import Path
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError('jaxgmrf.plot needs matplotlib: pip install "jaxgmrf[plot]".') from error

__all__ = ["effect", "field", "history", "prediction", "regions", "residuals"]

_MAX_PANELS = 15
#: With more levels or curves than this, they are not named.
_MAX_LABELS = 30


def field(
    domain: Grid | Mesh,
    values: Any,
    *,
    ax: Axes | None = None,
    title: str = "",
    image: bool = True,
    clip: Any = None,
    **style: Any,
) -> Axes:
    """Draw a value for each node, with a colour bar.

    A sphere is drawn in longitude and latitude, and of a 3-D grid the middle of its first axis.

    Args:
        domain: a grid of up to three axes, or a mesh of segments or triangles.
        values: one for each node, or an array shaped like the grid without its padding. NaN is
            left blank.
        ax: where to draw; by default, a new figure.
        title: the title.
        image: whether a grid's first axis runs down, as an image's rows do. For a grid in (x, y)
            coordinates, pass False. A grid from `Grid.like` is drawn as a map, whatever this says.
        clip: an outline, given as to `Mesh.from_polygon`, outside which nothing is drawn. Its x
            runs across the picture.
        **style: keywords for matplotlib, such as `cmap` and `vmin`.

    Returns:
        The matplotlib axes.

    Raises:
        ValueError: if there is not a value for each node, or the domain cannot be drawn.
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
    _finish_map(ax, drawn, clip)
    return ax


def _finish_map(ax: Axes, drawn: Any, clip: Any) -> None:
    if clip is not None:
        path = _path_of(rings_of(as_polygon(clip, ())))
        drawn.set_clip_path(path, ax.transData)
        (west, south), (east, north) = path.get_extents().get_points()
        ax.set_xbound(west, east)
        ax.set_ybound(south, north)
        ax.set_autoscale_on(False)  # or whatever is drawn next would undo that
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.02, 0, 0.03, 1)))


def _path_of(rings: list[np.ndarray]) -> Path:
    closed = (Path(np.vstack([ring, ring[:1]]), closed=True) for ring in rings)
    return Path.make_compound_path(*closed)


def regions(
    polygons: Any, values: Any, *, ax: Axes | None = None, title: str = "", **style: Any
) -> Axes:
    """Fill each region of a map with the colour of its value, beside a colour bar.

    Args:
        polygons: a sequence of regions, a FeatureCollection or a GeoSeries.
        values: one for each, by position. NaN is left blank.
        ax: where to draw; by default, a new figure.
        title: the title.
        **style: keywords for matplotlib, such as `cmap`, `norm`, `vmin` and `edgecolor`.

    Returns:
        The matplotlib axes.

    Raises:
        ValueError: if there is not a value for each region, or a ring is malformed.
    """
    shapes = list(map(rings_of, as_regions(polygons)))
    values = decoded(values, "values", np.nan)
    colours: np.ndarray = np.ma.masked_invalid(np.ma.asarray(values, float))
    if colours.shape != (len(shapes),):
        raise ValueError(
            f"values has shape {colours.shape}, but there are {len(shapes):,} regions."
        )
    paths = list(map(_path_of, shapes))
    ax = ax or plt.subplots(layout="constrained")[1]
    limits = style.pop("vmin", None), style.pop("vmax", None)
    drawn = PathCollection(paths, array=colours, edgecolor="0.4", linewidth=0.3)
    drawn.set(**style)
    drawn.set_clim(*limits)
    ax.add_collection(drawn, autolim=False)
    ax.update_datalim(np.concatenate([ring for rings in shapes for ring in rings]))
    ax.autoscale_view()
    ax.set(title=title, aspect="equal")
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.02, 0, 0.03, 1)))
    return ax


def prediction(domain: Grid | Mesh, found: Prediction, *, image: bool = True) -> Figure:
    """Draw the mean and the sd of a prediction at every node, as from `fit.predict(None, key)`.

    `image` is as in `field`. On a line, it draws the mean in a band of two sds.

    Returns:
        The matplotlib figure.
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


def effect(
    result: FromFormula,
    term: str,
    *,
    at: dict[str, Any] | None = None,
    column: str = "mean",
    ax: Axes | None = None,
    clip: Any = None,
    **style: Any,
) -> Axes:
    """Draw a formula's term: as a map, as a curve in its 95% band, or as levels with theirs.

    Args:
        result: of a formula's `fit` or `infer`.
        term: its name, or its text.
        at: for a product, the values at which to hold some arguments, as in `{"year": 2017}`. A
            map needs all but its coordinates; a curve is drawn for each value of the others.
        column: what a map shows: "mean", "sd", "2.5%" or "97.5%".
        ax: where to draw; by default, a new figure.
        clip: for a map, an outline as in `field`.
        **style: keywords for matplotlib.

    Returns:
        The matplotlib axes.

    Raises:
        ValueError: if there is no such term, or more of its arguments must be held.
    """
    table = _of_formula(result).effect(term)
    for name, value in (at or {}).items():
        if name not in table or not len(table := table[table[name] == value].drop(columns=name)):
            raise ValueError(f"The term has no {name} of {value!r}. See result.effect({term!r}).")
    arguments, place = list(table.columns[:-4]), _coordinates(_term_of(result, term))
    place = [name for name in place if name in arguments]
    ax = ax or plt.subplots(layout="constrained")[1]
    ax.set_title(", ".join([term, *(f"{name} {value}" for name, value in (at or {}).items())]))
    if len(place) < 2:
        _draw_curves(ax, table, arguments, style)
        return ax
    if others := [name for name in arguments if name not in place[:2]]:
        example = {name: table[name].tolist()[-1] for name in others}
        raise ValueError(f"A map shows one value of {others}. Choose it, as in at={example}.")
    style = {"shading": "gouraud", "rasterized": True, **style}
    drawn = ax.tripcolor(table[place[0]], table[place[1]], table[column], **style)
    ax.set(xlabel=place[0], ylabel=place[1], aspect="equal")
    ax.margins(0)
    _finish_map(ax, drawn, clip)
    return ax


def residuals(result: FromFormula, key: Array) -> Figure:
    """Draw a formula's residuals against normal quantiles, against η, and on any map.

    Returns:
        The matplotlib figure.
    """
    values, predictor = _of_formula(result).residuals(key), result._own.first
    seen, earlier = ~np.isnan(values), result.formula._outcomes[: result._index]
    place, values = _coordinates(predictor.terms), values[seen]
    eta = result._predictor_of_residuals(key)[1][sum(len(x.y) * len(x.latent) for x in earlier) :]
    count = 2 + (len(place) > 1)
    figure, axes = plt.subplots(1, count, figsize=(4.3 * count, 4), layout="constrained")
    dots: Any = {"s": min(3000 / len(values) ** 0.8, 20), "linewidth": 0, "rasterized": True}
    normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
    axes[0].scatter(normal, np.sort(values), **dots)
    axes[0].axline((0, 0), slope=1, color="k", linewidth=0.7)
    axes[0].set(xlabel="normal quantile", ylabel="residual")
    axes[1].scatter(eta[: len(seen)][seen], values, **dots)
    axes[1].axhline(0, color="k", linewidth=0.7)
    axes[1].set(xlabel="η, as drawn", ylabel="residual")
    if count > 2:
        factor = _spatial(predictor.terms)
        points = factor.points(list(map(predictor.reader(), factor.arguments)))[seen]
        drawn = axes[2].scatter(*points.T[:2], c=values, cmap="RdBu_r", vmin=-3, vmax=3, **dots)
        axes[2].set(xlabel=place[0], ylabel=place[1], aspect="equal")
        _finish_map(axes[2], drawn, None)
    return figure


def _of_formula(result: Any) -> FromFormula:
    if not isinstance(result, FromFormula):
        raise TypeError("This needs a result that knows its terms, as from jg.formula(...).fit().")
    return result


def _term_of(result: FromFormula, term: str) -> list[Any]:
    """The random term of that name, if it is one."""
    index, key, name = place_of(result.formula._outcomes, result._outcome, term)
    return [x for x in result.formula._outcomes[index].predictors[key].terms if x.name == name]


def _spatial(terms: Any) -> Any:
    """The first spatial factor of these terms, if there is one."""
    return next((x for term in terms for x in term.factors if isinstance(x, Spatial)), None)


def _coordinates(terms: Any) -> list[str]:
    factor = _spatial(terms)
    return [] if factor is None else list(map(shown, factor.arguments[-factor.box.shape[1] :]))


def _draw_curves(ax: Axes, table: Any, arguments: list[str], style: dict) -> None:
    """Along the argument with the most values, and one for each value of the others."""
    if not arguments:
        raise ValueError("This term is a single number, which the printed result shows.")
    lines = [name for name in arguments if table[name].dtype.kind in "fM"]
    along = max(lines or arguments, key=lambda name: table[name].nunique())
    others = [name for name in arguments if name != along]
    groups = list(table.groupby(others)) if others else [((), table)]
    for labels, rows in groups:
        own = {"label": ", ".join(map(str, labels)), **style}
        if lines:
            x, rows = np.sort(rows[along]), rows.sort_values(along)
            colour = ax.plot(x, rows["mean"], **own)[0].get_color()
            ax.fill_between(x, rows["2.5%"], rows["97.5%"], color=colour, alpha=0.25, linewidth=0)
        else:
            x = rows[along].astype(str) if len(rows) <= _MAX_LABELS else np.arange(len(rows))
            spans = rows["mean"] - rows["2.5%"], rows["97.5%"] - rows["mean"]
            ax.errorbar(x, rows["mean"], np.abs(spans), **{"fmt": "o", **own})
    ax.set(xlabel=along, ylabel="effect on η")
    if 1 < len(groups) <= _MAX_LABELS:
        ax.legend(title=", ".join(others))


def history(fit: Fit) -> Figure:
    """Draw a fit's distance from the optimum, and each parameter, step by step.

    Returns:
        The matplotlib figure.
    """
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
    values = decoded(values, "values", np.nan)
    values = domain._aligned(values, "values") if isinstance(domain, Grid) else values
    array: np.ndarray = np.ma.filled(np.ma.asarray(values, float), np.nan)
    if isinstance(domain, Grid):
        if array.shape in ((domain.size,), domain.shape):
            return domain.crop(array.ravel())
        if array.shape == domain._inner:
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
    step, origin = grid._steps[-2:], np.array(grid.origin[-2:])
    ends = np.array([origin - step / 2, origin + step * values.shape - step / 2]).T
    axes = grid._axes and grid._axes[-2:]
    is_raster = axes is not None and axes[0].ticks is not None
    if is_raster:  # as xarray draws it, unless x is known to come first
        image = not is_north_first(axes and axes[::-1])
    across, up = (1, 0) if image else (0, 1)
    layout = {"extent": (*ends[across], *ends[up]), "origin": "lower"}
    if image and not is_raster:
        layout = {"extent": (*ends[1], *ends[0, ::-1])}
    drawn = ax.imshow(values if image else values.T, **{**layout, **style})
    if is_raster:
        ax.set(xlim=np.sort(ends[across]), ylim=np.sort(ends[up]))
    if axes:
        ax.set(xlabel=axes[across].name, ylabel=axes[up].name)
    return drawn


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
