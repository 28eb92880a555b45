"""Factors on a grid or a mesh: Matérn fields and diffusions."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgmrf.domains.designs import row_kron
from jaxgmrf.domains.grid import Grid
from jaxgmrf.domains.mesh import Mesh
from jaxgmrf.domains.rasters import in_order_of
from jaxgmrf.fields.anisotropy import ellipse
from jaxgmrf.fields.diffusion import diffusion
from jaxgmrf.fields.discretisation import cell_size
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.matern import matern, require_domain
from jaxgmrf.formulas.domains import NEAR_NODE, Layout, diameter
from jaxgmrf.formulas.factors import Columns, Factor
from jaxgmrf.formulas.parameters import Parameter
from jaxgmrf.formulas.series import distinct, interpolation, times_in, with_times

#: An effect is shown at about so many places.
_EXAMPLES = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class Spatial(Factor):
    """A Matérn field; or with `times`, which are then its first argument, a diffusion."""

    domain: Any
    #: The corners of the box that holds the data.
    box: np.ndarray
    alpha: float = 2
    anisotropic: bool = False
    #: True for each cell that the field must go round.
    barrier: np.ndarray | None = None
    times: np.ndarray | None = None
    #: How the domain was made, unless it is the user's.
    layout: Layout | None = None
    #: The range's start.
    reach: float = 1.0
    place = 3

    @classmethod
    def of(
        cls,
        verb: str,
        arguments: tuple[str, ...],
        columns: Columns,
        domain: Any = None,
        alpha: float = 2,
        anisotropic: bool = False,
        barrier: Any = None,
    ) -> Spatial:
        """Its domain and its `reach` wait until the formula's other terms are known."""
        times = distinct(times_in(columns[0]), 2) if verb == "diffusion" else None
        if times is not None and (alpha != 2 or barrier is not None):
            raise TypeError("a diffusion takes no alpha and no barrier.")
        if not 1 <= (ndim := len(columns) - (times is not None)) <= 3:
            raise TypeError(f"it takes one to three coordinates, but has {ndim}.")
        if anisotropic and (ndim != 2 or getattr(domain, "_radius", None)):
            raise ValueError("anisotropic needs two coordinates in the plane.")
        if domain is not None:
            require_domain(domain)
        elif barrier is not None:
            raise ValueError("a barrier needs a domain that follows it. Use Mesh.from_polygon.")
        if barrier is not None and getattr(barrier, "dtype", None) != np.dtype(bool):
            barrier = domain.inside(barrier)
        points = np.column_stack(list(map(times_in, columns[-ndim:])))
        box = np.array([points.min(0), points.max(0)])
        land = None if barrier is None else np.array(barrier)
        return cls(verb, arguments, domain, box, float(alpha), bool(anisotropic), land, times)

    @property
    def size(self) -> int:
        return self.domain.size * self.steps

    @property
    def steps(self) -> int:
        return 1 if self.times is None else len(self.times)

    def points(self, columns: Columns) -> np.ndarray:
        return np.column_stack(list(map(times_in, columns[-self.box.shape[1] :])))

    def with_reach(self, is_one_of_several: bool, finer: int) -> Spatial:
        """Fields on the same coordinates start at ranges that are far apart."""
        radius, cell = getattr(self.domain, "_radius", None), cell_size(self.domain)
        width = diameter(self.box)
        if radius and self.box.shape[1] == 2:  # the coordinates are degrees
            width = radius * min(np.radians(width), np.pi)
        reach = max(width / 8, 4 * cell)
        if is_one_of_several:
            reach = 8 * cell if self.layout else max(width / 30 * 6**finer, 4 * cell)
        return dataclasses.replace(self, reach=float(reach))

    def parameters(self) -> dict[str, Parameter]:
        found = {
            "range": Parameter(self.reach, ("pc_range", self.reach / 5, 0.05, self.domain.ndim))
        }
        if self.times is not None:
            lag = max(float(np.ptp(self.times)) / 2, 5 * float(np.median(np.diff(self.times))))
            found["time_range"] = Parameter(lag, ("pc_range", lag / 10, 0.05, 2))
        shape = Parameter(0.0, ("Normal", 0.0, 0.5))
        return found | ({"stretch": shape, "shear": shape} if self.anisotropic else {})

    def field(self, values: Mapping[str, Any], sigma: Any) -> GMRF:
        H = ellipse(values["stretch"], values["shear"]) if self.anisotropic else None
        if self.times is not None:
            ranges = values["range"], values["time_range"]
            return diffusion(self.times, self.domain, *ranges, sigma, anisotropy=H)
        options = {"alpha": self.alpha, "anisotropy": H, "barrier": self.barrier}
        return matern(self.domain, values["range"], sigma, **options)

    def design(self, columns: Columns) -> Any:
        import pandas as pd

        domain, points = self.domain, self.points(columns)
        if self.layout is None:  # its axes may have names, and another order
            names = [column.name for column in columns[-points.shape[1] :]]
            points = in_order_of(domain._axes, pd.DataFrame(points, columns=names))
        elif isinstance(domain, Grid):  # a file's coordinates of pixels are often rounded
            places = (points - domain.origin) / domain.spacing
            on_node = abs(places - places.round()) <= NEAR_NODE
            points = np.where(on_node, domain.origin + places.round() * domain.spacing, points)
        try:
            space = domain.projector(points)
        except ValueError as error:
            remedy = " The domain was made around the data, so give a wider domain=."
            raise ValueError(f"{error}{remedy * (self.layout is not None)}") from None
        if self.times is None:
            return space
        return row_kron(interpolation(self.times, times_in(columns[0])), space)

    def extended(self, columns: Columns) -> Factor:
        times = None if self.times is None else with_times(self.times, times_in(columns[0]))
        return self if times is None else dataclasses.replace(self, times=times)

    def including(self, columns: Columns, others: list[Any]) -> Factor:
        """A domain of the user's goes before one that was made."""
        points, every = self.points(columns), list[Any]([self, *others])
        given = [factor for factor in every if factor.layout is None]
        if len({factor.domain.size for factor in given}) > 1:
            raise ValueError("its name makes it one field, but it has two domains. Give it one.")
        changes: dict[str, Any] = {"box": np.array([points.min(0), points.max(0)])}
        if given:
            changes |= {"domain": given[0].domain, "barrier": given[0].barrier, "layout": None}
        else:
            spacing, buffer = (
                min(x.layout.spacing for x in every),
                max(x.layout.buffer for x in every),
            )
            layout = Layout.of(points, 1, 0)
            layout = layout._replace(spacing=max(spacing, layout.spacing), buffer=buffer)
            changes |= {"domain": layout.domain(points), "layout": layout}
        return dataclasses.replace(self, **changes).extended(columns)

    def examples(self) -> list[np.ndarray]:
        """The nodes that are in the data's box, or a sample of them."""
        domain, (low, high) = self.domain, self.box
        if isinstance(domain, Mesh):
            is_lonlat = domain._radius and len(low) == 2
            points = domain.lonlat if is_lonlat else domain.vertices
        else:
            stride = max(int((domain.size / _EXAMPLES / 4) ** (1 / domain.ndim)), 1)
            every = (slice(None, None, stride),) * domain.ndim
            points = domain.points.reshape(*domain.shape, -1)[every].reshape(-1, domain.ndim)
        if self.layout is None and domain._axes:
            order = in_order_of(domain._axes, _numbered(self.arguments[-len(low) :]))
            points = points[:, np.argsort(np.ravel(order))]
        if not getattr(domain, "_radius", None):
            slack = cell_size(domain) / 2
            points = points[((points >= low - slack) & (points <= high + slack)).all(axis=1)]
        if self.times is None:
            return list(points.T)
        return [np.repeat(self.times, len(points)), *np.tile(points.T, len(self.times))]

    def described(self) -> str:
        text = f"a {type(self.domain).__name__.lower()} of {self.domain.size:,} nodes"
        if self.layout is None:
            text = f"your {text[2:]}"
        else:
            is_grid = isinstance(self.domain, Grid)
            spacing = cell_size(self.domain) if is_grid else self.layout.spacing
            text += f", {spacing:.3g} apart, to {self.layout.buffer:.3g} beyond the data"
        if self.times is None:
            return f"{text}, with alpha {self.alpha:g}"
        return f"{len(self.times):,} times on {text}"


def _numbered(arguments: tuple[str, ...]) -> Any:
    """A table of one row, which holds each coordinate's place among the arguments."""
    import pandas as pd

    return pd.DataFrame([range(len(arguments))], columns=[x.replace("`", "") for x in arguments])
