"""The verb `function_diagonal`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._compile import jit_with
from jaxgmrf._progress import repeat
from jaxgmrf._pytree import outline
from jaxgmrf._records import Estimate
from jaxgmrf._status import enforce, worst
from jaxgmrf.linalg.functions import apply_function, as_exponent, eigenbasis_of, function_request
from jaxgmrf.linalg.probing import Probing, as_probing
from jaxgmrf.linalg.solve import as_square
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.spectral import Spectral
from jaxgmrf.operators.structured import plain
from jaxgmrf.operators.subspace import project
from jaxgmrf.powers.rational import Exponent
from jaxgmrf.probing.checks import spectrum_status
from jaxgmrf.probing.probes import Probes
from jaxgmrf.probing.recovery import completed
from jaxgmrf.routes.base import Route
from jaxgmrf.routes.prepare import prepare
from jaxgmrf.routes.request import Question

#: The probes on each colour, which are all that an entry's error can be judged from.
_COPIES = 8


def function_diagonal(
    Q: Any,
    function: str | float,
    key: Array | None = None,
    *,
    probes: int | Probing = 128,
    max_iterations: int | None = None,
    method: str = "auto",
    strict: bool = True,
) -> Estimate:
    """The diagonal of f(Q) for a symmetric positive definite Q, with a standard error for each.

    It is exact for small and spectral matrices, and otherwise Σ v ⊙ f(Q) v over probes v. That
    suits an f(Q) whose entries decay quickly. For variances use `inverse_diagonal`, which stays
    positive and accurate at long range.

    Args:
        Q: an operator, or anything `as_operator` takes.
        function: as in `matrix_function`.
        key: a JAX random key; not needed where the result is exact.
        probes: a budget or a `Probing`. Each colour gets 8 random probes.
        max_iterations: when to give up.
        method: "auto" is exact where it can be; "iterative" always estimates.
        strict: as in `solve`.

    Returns:
        An `Estimate`, whose `value` and `stderr` are (n,).

    Raises:
        ValueError: as in `solve`, if random probes are needed and there is no key, or if the probes
            that are used have a `basis`.
        ConvergenceError: as in `solve`.
    """
    operator, exponent, probing = as_square(Q, "Q"), as_exponent(function), as_probing(probes)
    request, size = function_request(method), operator.shape[0]
    route = prepare(operator, Question.FUNCTION, request)
    if isinstance(basis := outline(eigenbasis_of, route), Spectral):
        result = _from_spectrum(route, exponent)
    elif basis is not None:
        units = project(operator, jnp.eye(size, dtype=operator.dtype))
        found = apply_function(completed(operator), exponent, units, request)
        value = jnp.diagonal(found.value)
        result = Estimate(value, found.status, found.iterations, found.method, 0 * units[0])
    else:
        vectors = probing._probes(key, plain(operator)._pattern(), size, _COPIES, "This diagonal")
        result = _probed(operator, exponent, vectors, max_iterations)
    value = enforce(result.value, result.status, "function_diagonal") if strict else result.value
    return Estimate(value, result.status, result.iterations, result.method, result.stderr)


@jit_with("exponent")
def _from_spectrum(route: Route, exponent: Exponent) -> Estimate:
    spectrum = eigenbasis_of(route)
    value = spectrum.map(jnp.log if exponent is None else lambda x: x**exponent)._diagonal()
    status = spectrum_status(spectrum.eigenvalues)
    return Estimate(value, status, jnp.int32(0), "spectral", jnp.zeros_like(value))


def _probed(
    operator: Operator, exponent: Exponent, probes: Probes, max_iterations: int | None
) -> Estimate:
    if probes.basis is not None:
        raise ValueError("A diagonal cannot be probed in another basis. Leave out basis.")
    (starts, width), dtype, whole = probes.batches(_COPIES), operator.dtype, completed(operator)
    rtol = 1e-5 if jnp.finfo(dtype).bits >= 64 else 1e-4

    def add_batch(batch: Array | int, totals: tuple) -> tuple:
        columns = probes.columns(starts[batch], width, dtype)
        arguments = (project(operator, columns), function_request("iterative"), rtol)
        found = apply_function(whole, exponent, *arguments, max_iterations=max_iterations)
        terms = columns * found.value
        return (
            totals[0] + terms.sum(axis=1),
            totals[1] + jnp.sum(terms**2, axis=1),
            worst(totals[2], found.status),
            worst(totals[3], found.iterations),
        )

    start = (jnp.zeros(probes.size, dtype),) * 2 + (jnp.int32(0),) * 2
    value, squares, status, iterations = repeat(add_batch, start, len(starts), "diagonal")
    if probes.key is None:
        stderr = jnp.full_like(value, jnp.nan)
    else:
        spread = jnp.maximum(probes.copies * squares - value**2, jnp.finfo(dtype).eps * value**2)
        stderr = jnp.sqrt(spread / (probes.copies - 1))
    return Estimate(value, status, iterations, probes.name, jax.lax.stop_gradient(stderr))
