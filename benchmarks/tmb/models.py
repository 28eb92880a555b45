"""Three latent Matérn models. To fit one, write `jg.fit(**pcod(data))`."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpyro.distributions import constraints
from scipy.sparse.linalg import spsolve

import jaxgmrf as jg
from jaxgmrf.operators.entries import to_scipy
from tests.published import mesh_in


class Survey(NamedTuple):
    """What both sides are given. With `years` it is Tweedie and has a further field for each."""

    mesh: jg.Mesh
    points: np.ndarray
    X: np.ndarray
    y: np.ndarray
    init: dict[str, float]
    years: np.ndarray | None = None

    def designs(self) -> dict[str, jg.Operator]:
        """Each is named after its field's standard deviation in `init`."""
        A = self.mesh.projector(self.points)
        if self.years is None:
            return {"space": A}
        return {"space": A, "years": jg.row_kron(jg.indicators(self.years), A)}

    def joint_design(self) -> sp.csr_array:
        """The design of all the fields, one after another."""
        return sp.hstack([to_scipy(A, name) for name, A in self.designs().items()], "csr")

    def problem(self) -> dict[str, Any]:
        """The arguments of `fit`. Coefficients are maximised, as sdmTMB's are."""
        mesh, X, designs = self.mesh, self.X, self.designs()
        bounds = dict.fromkeys(self.init, constraints.positive)

        def counts(p: dict[str, Any]) -> jg.LatentGaussian:
            field = jg.matern(mesh, p["range"], p["space"])
            return jg.LatentGaussian(field, designs["space"], jg.poisson(), X)

        def densities(p: dict[str, Any]) -> jg.LatentGaussian:
            fields = {name: jg.matern(mesh, p["range"], p[name]) for name in designs}
            fields["years"] = jg.separable(jg.iid(X.shape[1]), fields["years"])
            return jg.LatentGaussian(fields, designs, jg.tweedie(p["power"], p["dispersion"]), X)

        if self.years is not None:
            bounds["power"] = constraints.interval(1, 2)
        return {
            "build": counts if self.years is None else densities,
            "y": self.y,
            "init": self.init,
            "constraints": bounds,
            "coefficients": "maximised",
            "progress": False,
        }


def trawls(tows: pd.DataFrame, mesh: jg.Mesh) -> Survey:
    years, points = tows["year"].to_numpy(), tows[["X", "Y"]].to_numpy()
    X = (years[:, None] == np.unique(years)).astype(float)
    init = {"range": 40.0, "space": 1.0, "years": 1.0, "power": 1.5, "dispersion": 5.0}
    return Survey(mesh, points, X, tows["density"].to_numpy(), init, years)


def four_years(data: Path) -> Survey:
    return trawls(pd.read_csv(data / "pcod" / "pcod_2011.csv"), mesh_in(data / "pcod"))


def nine_years(data: Path) -> Survey:
    tows = pd.read_csv(data / "pcod_index" / "tows.csv")
    return trawls(tows, jg.Mesh.around(tows[["X", "Y"]], 18.0, buffer=30.0))


def matern_factor(mesh: jg.Mesh, length: float) -> sp.sparray:
    """R, where RᵀR is the precision of a Matérn field with this range and a variance of 1."""
    kappa2 = 8 / length**2
    K = kappa2 * sp.diags_array(mesh.mass) + mesh.stiffness
    return sp.diags_array((4 * np.pi * kappa2 * mesh.mass) ** -0.5) @ K


def simulated(data: Path | None = None) -> Survey:
    """SciPy makes the draw, so that it leaves nothing compiled for the first fit to find."""
    random = np.random.default_rng(0)
    points = random.random((3000, 2))
    mesh = jg.Mesh.around(points, 0.0235, buffer=0.3)
    field = spsolve(matern_factor(mesh, 0.3).tocsc(), random.normal(size=mesh.size))
    y = random.poisson(np.exp(0.3 + to_scipy(mesh.projector(points), "A") @ field))
    return Survey(mesh, points, np.ones((len(y), 1)), y, {"range": 0.5, "space": 0.5})


SURVEYS = {"pcod": four_years, "poisson": simulated, "index": nine_years}


def pcod(data: Path) -> dict[str, Any]:
    """sdmTMB's Tweedie model of Pacific cod: five fields on the published mesh of 76 vertices."""
    return four_years(data).problem()


def poisson(data: Path | None = None) -> dict[str, Any]:
    """3,000 simulated counts: an intercept, and one field on about 4,000 vertices."""
    return simulated().problem()


def index(data: Path) -> dict[str, Any]:
    """The model of sdmTMB's index of Pacific cod: ten fields on about 250 vertices."""
    return nine_years(data).problem()


def posterior_precision(data: Path) -> tuple[sp.csr_array, sp.csr_array]:
    """The posterior and the prior precision of the fields of `index`, at the starting values.

    The weights are Fisher's at the data's mean: a factorisation's time depends only on the pattern.
    """
    survey = nine_years(data)
    p, Z = survey.init, survey.joint_design()
    R, sds = matern_factor(survey.mesh, p["range"]), [p["space"], *[p["years"]] * survey.X.shape[1]]
    Q = sp.csr_array(sp.block_diag([R.T @ R / sd**2 for sd in sds]))
    weight = survey.y.mean() ** (2 - p["power"]) / p["dispersion"]
    return sp.csr_array(Q + weight * (Z.T @ Z)), Q
