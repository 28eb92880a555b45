"""The three models of Ellam et al. (2017) on their data, with the exact posteriors."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.io
import scipy.sparse as sp

import jaxgmrf as jg
from jaxgmrf.numpyro import distribution

FLAT = dist.ImproperUniform(dist.constraints.real, (), ())
#: Over five posterior standard deviations above the mean of the length-scale's logarithm.
MAX_SUPPORT = 0.105


class Problem(NamedTuple):
    """A NumPyro model, where it starts, its exact posterior means and sds, and its raw parts."""

    model: Callable[[], None]
    start: dict[str, float]
    exact: dict[str, tuple[float, float]]
    parts: tuple


def table(path: Path) -> np.ndarray:
    return np.loadtxt(path, delimiter=",", skiprows=1)


def crime(data: Path) -> Problem:
    rows = table(data / "ellam_crime" / "crime.csv.gz")
    points, y = rows[:, :2], rows[:, 2]

    def model() -> None:
        s, length, tau = (
            jnp.exp(numpyro.sample(name, dist.Normal(0, 10))) for name in ("ln_s", "ln_l", "ln_tau")
        )
        field = jg.wendland(points, length, jnp.sqrt(s), max_support=MAX_SUPPORT)
        numpyro.sample("y", distribution(jg.LinearGaussian(field, None, tau**-0.5)), obs=y)

    exact = {"ln_s": (-1.830, 0.135), "ln_l": (-2.728, 0.084), "ln_tau": (0.741, 0.023)}
    return Problem(model, {"ln_s": 0.0, "ln_l": -3.5, "ln_tau": 0.0}, exact, (points, y))


def whitening(data: Path, side: int) -> Problem:
    rows = table(data / "ellam_synthetic" / f"whitening_{side}_obs.csv.gz")
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    laplacian, y = sp.kronsum(line, line), rows[:, 2]
    L, A = jg.as_operator(laplacian), jg.Grid((side, side), 1 / (side - 1)).projector(rows[:, :2])

    def model() -> None:
        tau, gamma = (jnp.exp(numpyro.sample(name, FLAT)) for name in ("ln_tau", "ln_gamma"))
        field = jg.GMRF(jg.gram(L / gamma))
        numpyro.sample("y", distribution(jg.LinearGaussian(field, A, tau**-0.5)), obs=y)

    exact = {
        120: {"ln_tau": (-1.9933, 0.0117), "ln_gamma": (-1.0538, 0.0675)},
        200: {"ln_tau": (-1.9826, 0.0146), "ln_gamma": (-0.9884, 0.0545)},
    }[side]
    return Problem(model, {"ln_tau": 0.0, "ln_gamma": 0.0}, exact, (laplacian, rows[:, :2], y))


def random_precision(data: Path, digits: int) -> Problem:
    matrix = scipy.io.mmread(data / "ellam_synthetic" / f"random_1e{digits}_Q.mtx.gz")
    y = table(data / "ellam_synthetic" / f"random_1e{digits}_y.csv.gz")
    Q = jg.as_operator(matrix)

    def model() -> None:
        gamma = jnp.exp(numpyro.sample("ln_gamma", FLAT))
        numpyro.sample("y", distribution(jg.GMRF(Q / gamma + gamma * jg.identity(len(y)))), obs=y)

    exact = {3: (-3.0175, 0.0447), 4: (-3.0060, 0.0141), 5: (-3.0047, 0.0045)}[digits]
    return Problem(model, {"ln_gamma": 0.0}, {"ln_gamma": exact}, (matrix, y))


PROBLEMS: dict[str, Callable[[Path], Problem]] = {
    "random_1e3": lambda data: random_precision(data, 3),
    "random_1e4": lambda data: random_precision(data, 4),
    "random_1e5": lambda data: random_precision(data, 5),
    "whitening_120": lambda data: whitening(data, 120),
    "whitening_200": lambda data: whitening(data, 200),
    "crime": crime,
}
