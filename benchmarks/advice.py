"""When a grid's boundary or spacing matters, beside what a fit's advice says.

The truth is a Matérn field on the whole plane, seen at stations in a square of side 10. Nothing is
simulated: the estimates are those that maximise the expected likelihood, and the coverage is the
expected one, of the field's 95% intervals at new places.
"""

import itertools

import numpy as np
import scipy.fft
import scipy.optimize
from scipy import special
from scipy.spatial.distance import cdist

import jaxgmrf as jg
from jaxgmrf.operators.entries import to_scipy
from jaxgmrf.results.advice import Matern, inflation

random = np.random.default_rng(0)
NEW, SQUARE = random.uniform(0, 10, (300, 2)), [[0, 0], [10, 10]]
#: Stands for an intercept with a flat prior.
LEVEL = 100.0


def true_covariance(a: np.ndarray, b: np.ndarray, range_: float) -> np.ndarray:
    x = 8**0.5 / range_ * cdist(a, b) + 1e-9
    return x * special.k1(x) + LEVEL


def measure(count: int, range_: float, noise: float, spacing: float, margin: float) -> str:
    grid = jg.Grid.around(SQUARE, spacing, padding=round(margin / spacing))
    stations, units = random.uniform(0, 10, (count, 2)), np.eye(count)
    designs = [to_scipy(grid.projector(points), "A") for points in (stations, NEW)]
    old, new = (
        scipy.fft.dctn(A.toarray().reshape(-1, *grid.shape), axes=(1, 2), norm="ortho").reshape(
            -1, grid.size
        )
        for A in designs
    )
    waves = np.add.outer(*(2 - 2 * np.cos(np.pi * np.arange(n) / n) for n in grid.shape)).ravel()
    truth = true_covariance(stations, stations, range_) + noise**2 * units

    def model(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shift = 8 * (spacing / np.exp(logs[0])) ** 2
        power = 4 * np.pi * shift * np.exp(2 * logs[1]) / (shift + waves) ** 2
        return power, old * power @ old.T + LEVEL + np.exp(2 * logs[2]) * units

    def loss(logs: np.ndarray) -> float:
        S = model(logs)[1]
        return np.linalg.slogdet(S)[1] + np.trace(np.linalg.solve(S, truth))

    start = np.log([range_, 1, noise])
    logs = scipy.optimize.minimize(
        loss, start, method="L-BFGS-B", tol=1e-7, options={"eps": 1e-5}
    ).x
    (power, S), (found, sigma, sd) = model(logs), np.exp(logs)
    cross = old * power @ new.T + LEVEL
    gain = np.linalg.solve(S, cross)
    stated = new**2 @ power + LEVEL - np.sum(gain * cross, axis=0)
    real = 1 + LEVEL + np.sum(gain * (truth @ gain - 2 * true_covariance(stations, NEW, range_)), 0)
    coverage = special.erf(1.96 * np.sqrt(stated / real / 2)).mean()
    field = Matern(8**0.5 / found, 1.0, 2, sigma**2)
    share = inflation(field, grid, designs[0].sum(axis=0) / count)
    foretold = field.coverage(spacing, 10 / count**0.5, sd**2)
    return (
        f"range × {found / range_:.2f}, sigma × {sigma:.2f}, noise × {sd / noise:.2f}, coverage "
        f"{coverage:.3f}; foretold: an inflation of {share:.2f}, and a coverage of {foretold:.3f}"
    )


def main() -> None:
    for range_, margin in itertools.product((1.5, 3.0, 6.0), (0, 0.25, 0.5, 1)):
        print(f"range {range_}, padding of {margin} ranges:", end=" ")
        print(measure(300, range_, 0.3, range_ / 12, margin * range_))
    for count, noise, cells in itertools.product((100, 600), (0.1, 0.5), (5, 7, 10, 20)):
        print(f"{count} stations, noise {noise}, {cells} cells in a range of 5:", end=" ")
        print(measure(count, 5.0, noise, 5.0 / cells, 5.0))


if __name__ == "__main__":
    main()
