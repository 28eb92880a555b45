"""The gains of the log-determinant's tools, and a fit of two million nodes by probing."""

import argparse
import functools
import resource

import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from numpyro.distributions import constraints

import jaxgmrf as jg
from benchmarks.matrices import laplacian, lattice, lattice_eigenvalues, triangulation
from benchmarks.matrix_free import never_factorise
from benchmarks.timing import timed

KEY = jax.random.key(0)


def gradient(keys: int = 24) -> None:
    """Of log det(aL + κ²I) on the 64³ lattice, at a = 1 and κ² = 0.05."""
    shape, theta = (64, 64, 64), jnp.array([0.05, 1.0])
    Q, values = jg.as_operator(lattice(shape, 0.05)), lattice_eigenvalues(shape)
    exact = np.array([np.sum(1 / (values + 0.05)), np.sum(values / (values + 0.05))])
    choices = {
        "Hutchinson": {"probes": jg.Probing(kind="hutchinson")},
        "colours alone": {"deflate": "none"},
        "default": {},
    }

    def logdet(theta: jax.Array, Q: jg.Operator, key: jax.Array, **options: object) -> jax.Array:
        shift = (theta[0] - 0.05 * theta[1]) * jg.identity(Q.shape[0])
        return jg.logdet(theta[1] * Q + shift, key, **options).value

    slopes = [jax.jit(jax.grad(functools.partial(logdet, **o))) for o in choices.values()]
    first = [timed(functools.partial(slope, theta, Q, KEY))[1] for slope in slopes]
    runs = [
        [timed(functools.partial(slope, theta, Q, key)) for slope in slopes]
        for key in jax.random.split(KEY, keys)
    ]
    errors = np.mean([[(found - exact) ** 2 for found, _ in run] for run in runs], axis=0)
    seconds = np.median([[time for _, time in run] for run in runs], axis=0)
    print("probes, first call, seconds, RMS errors for κ² and a, gains in variance × time")
    for name, cold, warm, error in zip(choices, first, seconds, errors, strict=True):
        gains = errors[0] * seconds[0] / (error * warm)
        print(f"{name:14} {cold:5.1f} {warm:5.2f} {np.sqrt(error).round(2)} {gains.round(1)}")


def colouring() -> None:
    """On a triangulation of a million random points, which have no useful order."""
    Q = jg.as_operator(laplacian(1.0 * (triangulation(1_000_000) > 0), 0.05))
    for probing in (jg.Probing(32), jg.Probing(distance=2), jg.Probing(distance=4)):
        colours, seconds = timed(functools.partial(probing.colours, Q))
        print(f"distance {probing.distance}: {colours.max() + 1} colours in {seconds:.1f} s")
    jg.logdet(Q, KEY)
    print(f"an estimate from 32 probes: {timed(lambda: jg.logdet(Q, KEY))[1]:.1f} s")


def wavelets() -> None:
    """Deterministic probes on a second-order random walk of 512 nodes."""
    Q = jg.random_walk(512, order=2).precision
    for name, basis in (("plain", None), ("wavelet", jg.wavelet(512))):
        probing = jg.Probing(30, kind="deterministic", basis=basis)
        found = jg.logdet(Q, probes=probing, method="iterative")
        print(
            f"{name}: error {found.value - jg.logdet(Q).value:.2f}, {found.iterations} iterations"
        )


def large_fit(side: int = 126) -> None:
    """The field τ (κ + L) x = white noise, observed directly, with L as a plain sparse matrix."""
    shape, truth = (side,) * 3, {"kappa": 0.5, "tau": 1.0}
    white = np.random.default_rng(0).normal(size=shape)
    x = scipy.fft.idctn(white / (lattice_eigenvalues(shape) + 0.5), norm="ortho").ravel()

    def run() -> jg.Fit:
        L = jg.as_operator(lattice(shape))

        def build(p: dict) -> jg.GMRF:
            return jg.GMRF(p["tau"] ** 2 * jg.gram(L + p["kappa"] * jg.identity(side**3)))

        start = {"kappa": 2.0, "tau": 0.3}
        return jg.fit(build, x, start, KEY, constraints=constraints.positive, progress=False)

    fit, seconds = timed(run)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(fit, f"\n{side**3:,} nodes in {seconds:.0f} s and {peak:.2f} GB")
    for name, value in truth.items():
        print(f"{name} is {(fit.params[name] - value) / fit.stderr[name]:.2f} standard errors off")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (large_fit, gradient, colouring, wavelets)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    never_factorise()
    for name in parser.parse_args().parts:
        parts[name]()
