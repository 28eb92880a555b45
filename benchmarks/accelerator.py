"""Check every verb, a fit and a chain on JAX's default device, and time them beside the CPU.

The reference is the CPU in float64. The default device runs in float32, and a GPU in float64 too.
Each runs in a process of its own, since kernels are chosen for a process's default backend. The
exit status is 1 if any answer differs by more than its errors allow. No data or peers are needed.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import traceback
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.sparse as sp

import jaxgmrf as jg
from benchmarks.timing import timed
from jaxgmrf.numpyro import DeterminantFree, distribution

#: Some numbers, and how far rounding or chance may move them.
Answer = tuple[Any, Any]
#: Random numbers differ between float32 and float64, so estimates get so many standard errors.
SDS = 4
#: The relative error allowed where nothing is random.
ROUNDING = 5e-4
#: Of a long vector, about so many entries are compared.
KEPT = 200
ITERATIVE: Any = {"method": "iterative"}


@functools.cache
def image(shape: tuple[int, ...]) -> np.ndarray:
    """A Matérn field with a range of 8 and noise of 0.3; half its nodes and a block are missing."""
    random, nu = np.random.default_rng(0), 2 - len(shape) / 2
    waves = [4 * np.sin(np.pi * np.fft.fftfreq(length)) ** 2 for length in shape]
    spectrum = 8 * nu / 8**2 + functools.reduce(np.add.outer, waves)
    field = np.fft.ifftn(np.fft.fftn(random.normal(size=shape)) / spectrum).real
    y = field / field.std() + 0.3 * random.normal(size=shape)
    y[random.random(shape) < 0.5] = y[tuple(slice(length // 4) for length in shape)] = np.nan
    return y.ravel()


def posterior(shape: tuple[int, ...], range_: Any = 8.0, alpha: int = 2) -> jg.Operator:
    size = {"range": range_, "sigma": 1.0} if alpha == 2 else {"kappa": 3 / range_, "tau": 1.0}
    prior = jg.matern(jg.Grid(shape), alpha=alpha, **size).precision
    return prior + jg.diagonal(10.0 * np.isfinite(image(shape)))


def noise(size: int) -> np.ndarray:
    return np.random.default_rng(1).normal(size=size)


def exact(values: Any) -> Answer:
    values = np.ravel(values)
    return values[:: len(values) // KEPT + 1], ROUNDING * np.abs(values).max()


def estimated(found: Any) -> Answer:
    """The means of 16 blocks, since a single entry's own error is too rough."""
    value, stderr = (np.reshape(x, (16, -1)) for x in (found.value, found.stderr))
    error = SDS * stderr.mean(axis=1) / value.shape[1] ** 0.25  # neighbours' errors are related
    return value.mean(axis=1), error + 1e-5 * np.abs(value).max()


def solved(operator: Any, **options: Any) -> Answer:
    return exact(jg.solve(operator, noise(operator.shape[0]), **options).value)


def shuffled_lattice(side: int) -> Any:
    """A sparse matrix whose order hides its stencil, as a mesh's or a map's would."""
    line = sp.diags_array([-1.0, 2.005, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    order = np.random.default_rng(2).permutation(side**2)
    return sp.csr_array(sp.kronsum(line, line))[order][:, order].astype(jnp.zeros(()).dtype)


@jax.jit
@jax.value_and_grad
def factorised(range_: jax.Array) -> jax.Array:
    """Outside `jit` a factor would be the host's."""
    P, b = posterior((80, 80), range_, alpha=1), noise(6400)
    return jg.logdet(P, method="cholesky").value + b @ jg.solve(P, b, method="cholesky").value


def sloped_logdet() -> Answer:
    def logdet(range_: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = jg.logdet(posterior((32,) * 3, range_, alpha=1), jax.random.key(0), **ITERATIVE)
        return found.value, found.stderr

    (value, stderr), slope = jax.value_and_grad(logdet, has_aux=True)(jnp.asarray(8.0))
    return np.array([value, slope]), np.array([SDS * stderr + 1e-5 * abs(value), 0.01 * abs(slope)])


def drawn() -> Answer:
    """The mean of xᵀQx for each node, which is χ² over its degrees of freedom."""
    P = posterior((48,) * 3)
    x = jg.draw(P, jax.random.key(0), 8, **ITERATIVE).value
    return np.mean(x * (P @ x)), SDS * (2 / x.size) ** 0.5


def model_on(shape: tuple[int, ...], p: jax.Array) -> jg.LinearGaussian:
    field = jg.matern(jg.Grid(shape), jnp.exp(p[0]), jnp.exp(p[1]))
    return jg.LinearGaussian(field, None, jnp.exp(p[2]), **ITERATIVE)


def fitted() -> Answer:
    """The estimates, and the mean prediction and its sd along a line that crosses the gap."""
    build, key = functools.partial(model_on, (48,) * 3), jax.random.key(0)
    fit = jg.fit(build, image((48,) * 3), np.log([16.0, 2.0, 1.0]), key, progress=False)
    assert fit.converged, fit.message
    found = fit.predict(None, key)
    mean, sd = np.asarray(found.mean[:48]), np.asarray(found.sd[:48])
    return np.r_[fit.params, mean, sd], np.r_[0.5 * fit.stderr, 0.05 * sd, 0.3 * sd]


def sampled() -> Answer:
    def model() -> None:
        p = numpyro.sample("p", dist.Normal(np.log([8.0, 1.0, 0.3]), 0.5).to_event(1))
        numpyro.sample("y", distribution(model_on((48, 48), p)), obs=image((48, 48)))

    options = {"num_warmup": 150, "num_samples": 250, "progress_bar": False}
    chain = numpyro.infer.MCMC(DeterminantFree(model), **options)
    chain.run(jax.random.key(0))
    draws = np.asarray(chain.get_samples()["p"], float)
    effective = numpyro.diagnostics.effective_sample_size(draws[None])
    assert np.all(effective > 10), f"The chain has only {effective} effective draws."
    return draws.mean(axis=0), SDS * draws.std(axis=0) / np.sqrt(effective)


def checks() -> dict[str, Callable[[], Answer]]:
    key, easy, b = jax.random.key(0), posterior((48,) * 3, alpha=1), noise(48**3)
    varying = np.linspace(6.0, 12.0, 300**2)
    return {
        "solve, 96³": lambda: solved(posterior((96,) * 3), **ITERATIVE),
        "solve, 300², varying range": lambda: solved(posterior((300, 300), varying), **ITERATIVE),
        "solve, irregular": lambda: solved(shuffled_lattice(200), **ITERATIVE),
        "sparse factor and gradient": lambda: (x := np.array(factorised(8.0)), ROUNDING * abs(x)),
        "solve_shifted": lambda: exact(jg.solve_shifted(easy, b, [0.1, 1.0, 10.0]).value),
        "matrix_function": lambda: exact(jg.matrix_function(easy, "log", b).value),
        "logdet and gradient": sloped_logdet,
        "draw": drawn,
        "inverse_diagonal": lambda: estimated(jg.inverse_diagonal(easy, key, **ITERATIVE)),
        "function_diagonal": lambda: estimated(jg.function_diagonal(easy, "sqrt", key)),
        "fit and predict, 48³": fitted,
        "chain, 48²": sampled,
    }


def run_here(bits: int) -> None:
    """Print a line of JSON for each check. One that fails does not stop the rest."""
    jax.config.update("jax_enable_x64", bits == 64)
    print(json.dumps(f"{jax.devices()[0].device_kind}, float{bits}"), flush=True)
    for name, check in checks().items():
        try:
            answer, first = timed(check)
            value, error = (np.asarray(x, float).tolist() for x in answer)
            times = first, timed(check)[1]
        except Exception:
            traceback.print_exc()
            value, error, times = np.nan, np.nan, (np.nan, np.nan)
        print(json.dumps([name, value, error, *times]), flush=True)


def run_apart(bits: int, reference: dict[str, list] | None = None) -> tuple[dict[str, list], bool]:
    """Each check's results, and whether all passed. With no reference it runs on the CPU."""
    command = [sys.executable, "-m", "benchmarks.accelerator", "--bits", str(bits)]
    settings = os.environ | ({"JAX_PLATFORMS": "cpu"} if reference is None else {})
    results, passed = {}, True
    with subprocess.Popen(command, env=settings, stdout=subprocess.PIPE, text=True) as process:
        for line in map(json.loads, process.stdout):
            if isinstance(line, str):
                print(f"\n{line:30}   first     second   CPU's over it   gap over the allowed")
                continue
            name, *results[name] = line
            value, error, first, second = results[name]
            expected, its_error, _, its_second = (reference or results).get(name, [np.nan] * 4)
            gap = np.max(np.abs(np.subtract(value, expected)) / np.hypot(error, its_error))
            passed &= bool(gap <= 1)
            columns = f"{first:6.1f} s {second:8.3f} s {its_second / second:15.2f} {gap:22.2g}"
            print(f"{name:30}{columns}{'' if gap <= 1 else '  FAILED'}", flush=True)
    return results, passed and process.returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bits", type=int, choices=(32, 64), help="run in this process only")
    if bits := parser.parse_args().bits:
        return run_here(bits)
    # A process that asks for the backend would hold the accelerator, so a short-lived one does.
    asking = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    backend = subprocess.run(asking, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()
    reference, passed = run_apart(64)
    for bits in (32, 64) if backend == "gpu" else (32,):
        passed &= run_apart(bits, reference)[1]
    print(f"\njax {jax.__version__} on {backend}: {'all passed' if passed else 'some FAILED'}.")
    sys.exit(not passed)


if __name__ == "__main__":
    main()
