"""The CAR density on a random triangulation, beside NumPyro's own."""

import argparse
import functools

import jax
import numpy as np
import numpyro.distributions as dist
import scipy.sparse as sp
from scipy.spatial import Delaunay, KDTree

import jaxgmrf as jg
from benchmarks.timing import medians, timed

PARAMETERS = np.array([0.9, 2.0])


def random_map(size: int) -> sp.csr_matrix:
    """Regions are numbered so that neighbours are near each other, as census tracts are."""
    points = np.random.default_rng(0).random((size, 2))
    starts, neighbours = Delaunay(points[KDTree(points).indices]).vertex_neighbor_vertices
    return sp.csr_matrix((np.ones(len(neighbours)), neighbours, starts))


def ours(adjacency: sp.csr_matrix) -> jax.stages.Wrapped:
    graph = jg.Graph(adjacency)
    return jax.jit(jax.value_and_grad(lambda p, x: jg.car(graph, *p).log_prob(x), (0, 1)))


def numpyros(adjacency: sp.csr_matrix) -> jax.stages.Wrapped:
    def density(p: jax.Array, x: jax.Array) -> jax.Array:
        return dist.CAR(0.0, *p, adjacency, is_sparse=True).log_prob(x)

    return jax.jit(jax.value_and_grad(density, (0, 1)))


def study(size: int, compare: bool) -> None:
    adjacency = random_map(size)
    x = jax.numpy.asarray(np.random.default_rng(1).normal(size=size))
    matrix, parameters = jg.as_operator(adjacency), jax.numpy.asarray(PARAMETERS)
    print(f"n = {size:,}")
    works, firsts = [lambda: matrix @ x], []
    for make in (ours, numpyros)[: 1 + compare]:
        density, making = timed(functools.partial(make, adjacency))
        (value, (slopes, _)), seconds = timed(functools.partial(density, parameters, x))
        firsts.append(making + seconds)
        works.append(functools.partial(density, parameters, x))
        print(f"  {make.__name__:8} first call {firsts[-1]:.1f} s: {value:.2f}, gradient {slopes}")
    matvec, *later = medians(works, 101)
    print(
        f"  a matvec takes {1e3 * matvec:.3f} ms; later calls", np.round(1e3 * np.array(later), 3)
    )
    if compare:
        print(f"  ratio {firsts[1] / firsts[0]:.1f} at first, and {later[1] / later[0]:.1f} later")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", type=int, default=1_000_000, help="a size for us alone")
    large = parser.parse_args().large
    study(10_000, compare=True)
    study(large, compare=False)


if __name__ == "__main__":
    main()
