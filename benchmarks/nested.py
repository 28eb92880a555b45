"""`infer` on a Poisson model of growing size, beside the same integration on CHOLMOD.

The peer gets its gradients from forward differences, with warm starts. It is not charged for
variances or for a corrected mean, which `infer` works out at every point. Run it with
OPENBLAS_NUM_THREADS=1, or BLAS's threads can slow the peer down.
"""

import argparse
import functools

import jax
import numpy as np
import numpyro.distributions as dist
import scipy.optimize
import scipy.sparse as sp
from sksparse import cholmod

import jaxgmrf as jg
from benchmarks.timing import measure, timed, verdict
from jaxgmrf.nested.exploration import Explorer, Point
from jaxgmrf.numpyro import pc_range, pc_sigma
from jaxgmrf.operators.entries import to_scipy

#: Vertices and observations along a side.
SIDES = {23: 20, 42: 35, 62: 55, 100: 90, 154: 140, 317: 288}
PRIORS = pc_range(0.3, 0.5), pc_sigma(1, 0.5)
RATES, VARIANCE, STEP = (0.3 * np.log(2), np.log(2)), 1000.0, 1e-4


def square(low: float, high: float, side: int) -> np.ndarray:
    return low + (high - low) * np.indices((side, side)).reshape(2, -1).T / (side - 1)


def simulate(side: int) -> tuple[jg.Mesh, jg.Operator, np.ndarray]:
    corner = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    cells = np.vstack([corner + np.array(steps) for steps in ([0, 1, side], [1, side, side + 1])])
    mesh = jg.Mesh(square(0, 1, side), cells)
    A = mesh.projector(square(0.03, 0.97, SIDES[side]))
    eta = 0.3 + A @ jg.matern(mesh, 0.3, 1.0).sample(jax.random.key(1))
    return mesh, A, np.random.default_rng(0).poisson(np.exp(eta))


def ours(mesh: jg.Mesh, A: jg.Operator, y: np.ndarray) -> np.ndarray:
    options = {"covariates": np.ones(len(y)), "coefficient_prior": dist.Normal(0, VARIANCE**0.5)}

    def build(p: tuple) -> jg.LatentGaussian:
        return jg.LatentGaussian(jg.matern(mesh, *p), A, jg.poisson(), **options)

    found = jg.infer(build, y, PRIORS, jax.random.key(0), progress=False)
    return np.array([found.params, found.sd])


class Peer:
    """The symbolic analyses are reused, and matrices are assembled straight into their pattern."""

    def __init__(self, mesh: jg.Mesh, A: jg.Operator, y: np.ndarray) -> None:
        edges = mesh.vertices[np.roll(mesh.cells, 1, 1)] - mesh.vertices[np.roll(mesh.cells, 2, 1)]
        local = edges @ edges.swapaxes(1, 2) / (2 * abs(np.linalg.det(edges[:, :2])))[:, None, None]
        ends = np.repeat(mesh.cells, 3, 1).ravel(), np.tile(mesh.cells, 3).ravel()
        self.G, self.C = sp.csc_matrix((local.ravel(), ends)), sp.diags(mesh.mass, format="csc")
        self.A, self.y = sp.csr_matrix(to_scipy(A, "A")), y
        terms = self.C, self.G, self.G @ sp.diags(1 / mesh.mass) @ self.G
        self.P = sp.csc_matrix(sum(map(abs, terms)) + self.A.T @ self.A)
        self.P.sort_indices()
        rows, columns = self.P.tocoo().coords
        self.terms = np.array([np.ravel(term.tocsr()[rows, columns]) for term in terms])
        self.from_weights = self.A.T.tocsr()[rows].multiply(self.A.T.tocsr()[columns]).tocsr()
        analyse = functools.partial(cholmod.analyze, ordering_method="nesdis")
        self.posterior, self.prior = analyse(self.P), analyse(self.G + self.C)

    def log_likelihood(self, theta: np.ndarray) -> float:
        kappa2, A, Q = 8 * np.exp(-2 * theta[0]), self.A, self.P.copy()
        tau2 = np.exp(-2 * theta[1]) / (4 * np.pi * kappa2)
        Q.data, step = tau2 * np.array([kappa2**2, 2 * kappa2, 1]) @ self.terms, np.inf
        while True:
            mean = np.exp(eta := A @ self.x + self.beta)
            self.P.data = Q.data + self.from_weights @ mean
            self.posterior.cholesky_inplace(self.P)
            cross, pull = A.T @ mean, A.T @ (self.y - mean) - Q @ self.x
            mimic, move = self.posterior(np.c_[cross, pull]).T
            left = mean.sum() + 1 / VARIANCE - cross @ mimic
            if step < 1e-4:
                break
            change = (np.sum(self.y - mean) - self.beta / VARIANCE - cross @ move) / left
            step = abs(A @ (move := move - mimic * change) + change).max()
            self.x, self.beta = self.x + move / max(step, 1), self.beta + change / max(step, 1)
        self.prior.cholesky_inplace(self.G + kappa2 * self.C)
        volume = len(self.x) * np.log(tau2) + 2 * self.prior.logdet() - self.posterior.logdet()
        energy = self.x @ Q @ self.x + self.beta**2 / VARIANCE
        return self.y @ eta - mean.sum() + (volume - np.log(left) - energy) / 2

    def point(self, theta: np.ndarray) -> Point:
        value, *moved = (self.log_likelihood(theta + h) for h in (0, *STEP * np.eye(2)))
        prior = np.array([RATES[0] * np.exp(-theta[0]) - 1, 1 - RATES[1] * np.exp(theta[1])])
        return Point(theta, value, (np.array(moved) - value) / STEP, prior, 0.0, None)

    def run(self) -> np.ndarray:
        def loss(theta: np.ndarray) -> tuple[float, np.ndarray]:
            point = self.point(theta)
            return -point.value - log_prior(theta[None])[0], -point.slope - point.prior_slope

        self.x, self.beta = np.zeros(self.P.shape[0]), 0.0
        start, options = np.log([0.43, 1.4]), {"gtol": 0.2}
        mode = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        bend = np.array([loss(mode.x + h)[1] - mode.jac for h in 0.02 * np.eye(2)]) / 0.02
        explorer = Explorer(self.point, log_prior, 0.01)
        cloud = explorer.run(self.point(mode.x), np.linalg.inv(bend + bend.T) * 2).cloud
        mean = cloud.weights @ (values := np.exp(cloud.thetas.clip(-30, 30)))
        return np.array([mean, np.sqrt(cloud.weights @ (values - mean) ** 2)])


def log_prior(thetas: np.ndarray) -> np.ndarray:
    logs = (thetas * [-1, 1]).clip(-100, 100)
    return np.sum(logs - RATES * np.exp(logs), axis=1)


def run(side: int) -> None:
    problem, found = simulate(side), {}
    runs = {"jaxgmrf": functools.partial(ours, *problem), "CHOLMOD": Peer(*problem).run}
    works = {name: lambda name=name: found.update({name: runs[name]()}) for name in runs}
    if side < 150:
        own, peer = (timing.warm for timing in measure(works, 3 if side < 100 else 1))
    else:  # the peer compiles nothing, so one long run will do
        own, peer = measure({"jaxgmrf": works["jaxgmrf"]}, 1)[0].warm, timed(works["CHOLMOD"])[1]
    (mean, sd), (their_mean, their_sd) = found.values()
    print(f"  means {abs((mean - their_mean) / sd).max():.2f} sd apart,", end=" ")
    print(f"sds {abs(sd / their_sd - 1).max():.1%}")
    verdict(f"{side**2:,} vertices, CHOLMOD {peer:.1f} s: times faster", peer / own, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sides", nargs="*", type=int, default=list(SIDES), help=str(list(SIDES)))
    for side in parser.parse_args().sides:
        run(side)
