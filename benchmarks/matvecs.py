"""Products with a million rows, beside SciPy's CSR and beside x → ax + b."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

import jaxgmrf as jg
from benchmarks import matrices
from benchmarks.timing import measure, timed, verdict
from jaxgmrf.operators.fusion import isolated

REPEATS = 11


def irregular(size: int) -> sp.csr_array:
    """The Laplacian of random points linked to their five nearest, numbered to keep them close."""
    points = np.random.default_rng(0).random((size, 2))
    points = points[KDTree(points).indices]
    near = KDTree(points).query(points, 6)[1][:, 1:]
    links = sp.csr_array((np.ones(near.size), near.ravel(), 5 * np.arange(size + 1)), (size, size))
    return matrices.laplacian(links, 0.1)


@jax.jit
def repeated(operator: jg.Operator, x: jax.Array) -> jax.Array:
    """As in a solver, where XLA reuses its buffers. A lone call pays for fresh pages of memory."""
    return jax.lax.fori_loop(0, 10, lambda _, x: operator @ isolated(lambda: operator @ x), x)


def against_scipy(name: str, matrix: sp.csr_array) -> None:
    operator, seconds = timed(lambda: jg.as_operator(matrix))
    print(f"{name}: {matrix.nnz / 1e6:.1f} entries a row, converted in {seconds:.1f} s")
    for shape in ((), (8,)):
        host = np.random.default_rng(0).normal(size=(matrix.shape[0], *shape))
        x = jnp.asarray(host)
        np.testing.assert_allclose(operator @ x, matrix @ host, atol=1e-10)
        ours, theirs = measure(
            {"jaxgmrf": lambda x=x: operator @ x, "SciPy CSR": lambda x=host: matrix @ x}, REPEATS
        )
        verdict(f"{name}, x of shape {x.shape}: times faster", theirs.warm / ours.warm, 2)
        ours, theirs = measure(
            {
                "jaxgmrf, 20 in a compiled loop": lambda x=x: repeated(operator, x),
                "SciPy CSR, 20": lambda x=host: sum((matrix @ x).size for _ in range(20)),
            },
            3,
        )
        verdict("The same within an iteration", theirs.warm / ours.warm, 2)


def against_axpy(shape: tuple[int, ...]) -> None:
    steps = np.vstack([np.eye(len(shape), dtype=int), -np.eye(len(shape), dtype=int)])
    K = jg.stencil({(0,) * len(shape): len(steps) + 0.1, **{tuple(s): -1 for s in steps}}, shape)
    x, axpy = jnp.ones(K.shape[0]), jax.jit(lambda a, x, b: a * x + b)
    a, b = jnp.asarray(2.0), jnp.asarray(3.0)
    ours, floor = measure({"stencil": lambda: K @ x, "ax + b": lambda: axpy(a, x, b)}, 4 * REPEATS)
    verdict(f"stencil on {shape}: times ax + b", ours.warm / floor.warm, 4, at_most=True)


if __name__ == "__main__":
    against_scipy("2-D lattice", matrices.lattice((1000, 1000), 0.1))
    against_scipy("3-D lattice", matrices.lattice((100, 100, 100), 0.1))
    against_scipy("irregular graph", irregular(1_000_000))
    against_axpy((1000, 1000))
    against_axpy((100, 100, 100))
