"""The verb `logdet`: split the matrix by its structure, and estimate only what is left."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmrf._checks import as_count, as_positive_scalar, nan_unless, require_choice
from jaxgmrf._compile import jit_with
from jaxgmrf._devices import Devices, as_devices
from jaxgmrf._progress import counted
from jaxgmrf._pytree import is_staging, is_traced
from jaxgmrf._records import Estimate, LogDeterminant
from jaxgmrf._slabs import slabwise
from jaxgmrf._status import Status, flag, raise_on_failure, worst
from jaxgmrf.krylov.tolerances import iteration_limit
from jaxgmrf.linalg.deflation import deflation_space
from jaxgmrf.linalg.dissection import dissect as cut_separators
from jaxgmrf.linalg.probed_logdet import Effort, Term, probed_logdet
from jaxgmrf.linalg.probing import Probing, as_probing
from jaxgmrf.linalg.single_precision import in_single_precision
from jaxgmrf.linalg.solve import as_square
from jaxgmrf.operators import patterns
from jaxgmrf.operators.algebra import Scaled
from jaxgmrf.operators.base import Operator
from jaxgmrf.operators.patterns import Pattern
from jaxgmrf.operators.structured import plain
from jaxgmrf.preconditioners.factored import factored, whitened
from jaxgmrf.probing.checks import symmetry_status
from jaxgmrf.probing.probes import DEFAULT_PROBES, as_probe_count
from jaxgmrf.probing.recovery import definite_sign
from jaxgmrf.routes.base import Part, Route
from jaxgmrf.routes.determinants import Formula
from jaxgmrf.routes.iterative import Iterative
from jaxgmrf.routes.prepare import choose, is_indefinite, prepare
from jaxgmrf.routes.request import METHODS, Question, Request, Work, is_named, require_one_choice

#: On the way to `atol`, the number of colours grows by this factor at a time.
_GROWTH = 4
MAX_PROBES = 4096


@slabwise
def logdet(
    Q: Any,
    key: Array | None = None,
    *,
    probes: int | Probing = DEFAULT_PROBES,
    atol: float | None = None,
    max_probes: int = MAX_PROBES,
    minus: Any = None,
    preconditioner: Any = "auto",
    deflate: Any = "auto",
    dissect: int = 0,
    max_iterations: int | None = None,
    method: str = "auto",
    strict: bool = True,
    devices: Any = None,
) -> LogDeterminant:
    """The log-determinant of a symmetric positive definite Q, with its standard error.

    It is exact for small and spectral matrices, for sparse ones that are cheap to factorise, and
    for multiples, products and Kronecker products of those.

    Other factors get an unbiased estimate from random-sign probes, coloured if the pattern is
    known. The derivative is then an unbiased estimate of tr(Q⁻¹ dQ) from the same probes; it is
    not the exact derivative of the estimated value.

    For the precision of an intrinsic or constrained field, the zero eigenvalues are left out. A
    field on a graph uses the estimate that was made once for its graph, whatever the key.

    Args:
        Q: an operator, or anything `as_operator` takes.
        key: a JAX random key. Without one the result is exact, or is refused if that is too dear.
        probes: the number of probe vectors for each estimated factor, or a `Probing`.
        atol: if given, probes are added until 2 × `stderr` + `truncation` is within it. Not
            getting there with `max_probes` is a failure.
        max_probes: the most probes to use for the sake of `atol`.
        minus: a matrix P, for log det Q - log det P. Shared probes cancel much of the error.
        preconditioner: "auto" scales estimated factors by their diagonals. "spectral", or a
            `Preconditioner` M, is used unless the result is exact: only log det M⁻¹Q is then
            estimated, in fewer iterations and with less error.
        deflate: a subspace to treat exactly, which helps at long range. "coarse" is a space of
            smooth functions on the pattern; a number is that many extreme eigenvectors; an array
            has your own vectors as columns. "auto" uses the coarse space for the derivative alone,
            where multigrid is used too, and "none" never does.
        dissect: the number of levels of nested dissection. Each separator node costs a solve.
        max_iterations: when to give up.
        method: "auto" splits the matrix by its structure, and takes the cheapest route for each
            part; it factorises no large part if the arguments above tune the probes. "iterative"
            probes the whole matrix by Lanczos quadrature, and "rational" by a rational
            approximation. "cholesky" factorises it, exactly and with exact derivatives.
        strict: as in `solve`.
        devices: JAX devices to share the probes among, or their number.

    Returns:
        A `LogDeterminant` of scalars. Its `stderr` is zero if the value is exact.

    Raises:
        ValueError: as in `solve`, or if random probes are needed and there is no key.
        ConvergenceError: as in `solve`, or with `strict` if `atol` is not reached.

    Examples:
        >>> Q = np.array([[2.0, 1.0], [1.0, 2.0]])
        >>> found = jg.logdet(Q)
        >>> print(f"{found.value:.4f} ± {found.stderr:.4f}")  # log 3
        1.0986 ± 0.0000
    """
    operators = [as_square(Q, "Q"), *([] if minus is None else [as_square(minus, "minus")])]
    require_choice(method, "method", (*METHODS, "rational"))
    require_one_choice(method, preconditioner)
    probing = as_probing(probes)
    # Whoever tunes the estimate means to get one.
    tuned = probes is probing or not is_named(preconditioner, "auto") or devices is not None
    request = Request.of_verb(
        "iterative" if method == "rational" else method,
        Work(quadratures=probing.count, determinant=True),
        sparse=not tuned and is_named(deflate, "auto") and not dissect,
        exact=key is None or atol is not None,
    )
    options = Options(
        request=request,
        probing=probing,
        atol=math.inf if atol is None else as_positive_scalar(atol, "atol"),
        max_probes=0 if atol is None else as_count(max_probes, "max_probes"),
        preconditioner=None if is_named(preconditioner, "auto") else preconditioner,
        deflate=deflate,
        dissect=as_count(dissect, "dissect", 0),
        max_iterations=max_iterations,
        rational=method == "rational",
        strict=strict,
        devices=as_devices(devices),
    )
    if atol is not None and options.probing.kind == "deterministic":
        raise ValueError("Deterministic probes have no error bar, so they cannot meet an atol.")
    if options.preconditioner is not None and (dissect or is_named(deflate, "coarse")):
        raise ValueError(
            'A preconditioned matrix has no pattern, which dissect and deflate="coarse" need. Use '
            "one or the other."
        )
    if minus is not None and any(
        choose(x, Question.LOGDET, request).needs_probes for x in operators
    ):
        request = request.but(sparse=False)  # probes that both sides share cancel much of the error
    routes = [prepare(operator, Question.LOGDET, request) for operator in operators]
    result = log_determinants(list(zip((1, -1), routes, strict=False)), key, options)
    if strict:
        _raise_with_noise(result, result.probes, "logdet")
    return result


def _raise_with_noise(result: Estimate, probes: Array, subject: str) -> None:
    if not is_traced(result) and result.status:
        stderr = result.stderr.max(initial=0)
        detail = f" With {probes:,} probes the standard error is {stderr:.2g}."
        raise_on_failure(result.status, subject, detail * int(result.status == Status.TOO_NOISY))


@dataclasses.dataclass(frozen=True)
class Options:
    """The checked arguments of `logdet`."""

    request: Request
    probing: Probing = Probing()  # noqa: RUF009
    atol: Array | float = math.inf
    max_probes: int = 0
    preconditioner: Any = None
    deflate: Any = "auto"
    dissect: int = 0
    max_iterations: int | None = None
    rational: bool = False
    strict: bool = True
    devices: Devices = None

    @classmethod
    def for_density(
        cls,
        method: str,
        key: Any,
        atol: Any,
        probes: int,
        max_probes: int,
        strict: bool,
        devices: Any,
    ) -> Options:
        """From the arguments of a `log_likelihood`, which holds half of a log-determinant."""
        require_choice(method, "method", METHODS)
        work = Work(quadratures=as_probe_count(probes), determinant=True)
        return cls(
            Request(method, work, sparse=devices is None, exact=key is None or atol is not None),
            Probing(work.quadratures),
            atol=math.inf if atol is None else 2 * as_positive_scalar(atol, "atol"),
            max_probes=0 if atol is None else as_count(max_probes, "max_probes"),
            strict=strict,
            devices=as_devices(devices),
        )


def density_record(
    value: Array, determinant: LogDeterminant, status: Array, strict: bool
) -> Estimate:
    """The record of a log density that holds half this determinant; `status` is for the rest."""
    status = jnp.where(status == 0, determinant.status, status)
    # The truncation is a bound, and so counts as two standard errors.
    stderr = jnp.broadcast_to(
        jnp.hypot(determinant.stderr, determinant.truncation / 2) / 2, value.shape
    )
    result = Estimate(value, status, determinant.iterations, determinant.method, stderr)
    if strict:
        _raise_with_noise(result, determinant.probes, "The likelihood")
    return result


def _parts(route: Route, options: Options) -> list[Part]:
    """With a preconditioner M = (GGᵀ)⁻¹, log det Q = log det M + log det GᵀQG."""
    if options.preconditioner is None or not route.needs_probes:
        return route.parts()
    whole, *rest = Iterative(route.operator).parts()
    inverse = jax.lax.stop_gradient(factored(whole.route.operator, options.preconditioner))
    if inverse.logdet is None:
        raise ValueError("logdet needs the preconditioner's own: jg.Preconditioner(G, logdet).")
    matrix = whitened(whole.route.operator, inverse)
    # In a spectral basis, nearness on the grid means nothing.
    pattern = plain(route.operator)._pattern() if matrix.folded is None else None
    return [Part(Iterative(matrix), pattern=pattern), Part(Formula(inverse), -1), *rest]


@dataclasses.dataclass
class _Tally:
    """The parts of a log-determinant that are known so far, and the terms still to probe."""

    status: Array
    parts: list[tuple[int, LogDeterminant]] = dataclasses.field(default_factory=list)
    #: The terms of a group share their probes.
    groups: dict[int, list[tuple[Term, Pattern | None]]] = dataclasses.field(default_factory=dict)

    def fail_if(self, condition: Array | bool, status: Status) -> None:
        self.status = worst(self.status, flag(condition, status))

    def add(self, factor: Part, label: int, key: Array | None, options: Options) -> Array:
        """Take a factor in, and give the sign of its eigenvalues."""
        operator, power = factor.route.operator, factor.power
        if factor.exponent is not None:
            own_key = None if key is None else jax.random.fold_in(key, label)
            self.parts.append((power, _real_power(factor, own_key, options)))
            return jnp.int32(1)
        if not factor.route.needs_probes:
            part, sign = factor.route.logdet()
            self.parts.append((power, part))
            return sign
        sign, self.status = definite_sign(operator), worst(self.status, symmetry_status(operator))
        limit = (self.status == 0) * iteration_limit(options.max_iterations, operator.shape[0])
        term, cut = _term(Scaled(sign, operator), power, options, limit)
        self.parts += [(power, part) for part in cut]
        self.groups.setdefault(label, []).append(
            (term, factor.pattern or plain(operator)._pattern())
        )
        return sign.astype(int)

    def probe(self, key: Array | None, options: Options, limit: Array | int) -> None:
        """Estimate the groups, within what the other parts leave of the tolerance."""
        self.status = worst(self.status, *(part.status for _, part in self.parts))
        atol = options.atol
        if options.max_probes:
            # A graph's own estimate has an error that no probes here can lower.
            atol -= sum(abs(p) * (2 * part.stderr + part.truncation) for p, part in self.parts)
            self.fail_if(atol <= 0, Status.TOO_NOISY)
            atol = jax.lax.stop_gradient(jnp.where(atol > 0, atol, jnp.inf))
        for label, members in self.groups.items():
            own_key = None if key is None else jax.random.fold_in(key, label)
            effort = Effort((self.status == 0) * limit, atol / len(self.groups), 1)
            self.parts.append((1, _probe(members, own_key, effort, options)))


def log_determinants(
    terms: list[tuple[int, Route]], key: Array | None, options: Options
) -> LogDeterminant:
    """Σ sign × log det, for routes that are ready for it. A failure does not raise."""
    operators = [route.operator for _, route in terms]
    tally = _Tally(worst(*map(symmetry_status, operators)))
    for side, route in terms:
        sign = jnp.ones((), int)
        for number, factor in enumerate(_parts(route, options)):
            # In a difference, the factors of one size share their probes.
            label = number if len(operators) == 1 else factor.route.operator.shape[0]
            own_sign = tally.add(factor._replace(power=side * factor.power), label, key, options)
            sign = sign if factor.squared else sign * own_sign
        tally.fail_if(sign <= 0, Status.NOT_POSITIVE_DEFINITE)
    tally.probe(key, options, iteration_limit(options.max_iterations, operators[0].shape[0]))
    powers, results = zip(*tally.parts, strict=True)
    result = _combine(results, powers, tally.status, options.strict)
    if options.request.split and any(r.inner() for _, r in terms) and is_indefinite(result.status):
        # Indefinite factors can still have a positive definite product.
        whole = options.request.but(split=False)
        terms = [(side, prepare(r.operator, Question.LOGDET, whole)) for side, r in terms]
        if key is not None or not any(route.needs_probes for _, route in terms):
            return log_determinants(terms, key, dataclasses.replace(options, request=whole))
    return result


def fixed_errors(terms: list[tuple[int, Route]]) -> Array | None:
    """The `logdet_errors` of Σ sign × log det, from estimates that were made once for a graph."""
    found = [
        sign * part.power * errors
        for sign, route in terms
        for part in route.parts()
        if (errors := part.route.logdet_errors()) is not None
    ]
    # Adding them term by term is right for independent estimates, and for one that is used twice.
    length = max(map(len, found), default=0)
    padded = [jnp.pad(errors, (0, length - len(errors))) for errors in found]
    return jnp.stack(padded).sum(axis=0) if found else None


def _real_power(factor: Part, key: Array | None, options: Options) -> LogDeterminant:
    assert factor.exponent is not None
    weight = jnp.abs(jax.lax.stop_gradient(factor.exponent))
    atol = options.atol / (1.1 * abs(factor.power) * weight) if options.max_probes else math.inf
    base = log_determinants([(1, factor.route)], key, dataclasses.replace(options, atol=atol))
    value, stderr = factor.exponent * base.value, weight * base.stderr
    status = worst(base.status, flag(~jnp.isfinite(weight), Status.NOT_FINITE))
    return dataclasses.replace(
        base, value=value, status=status, stderr=stderr, truncation=weight * base.truncation
    )


def _term(
    operator: Operator, power: int, options: Options, limit: Array
) -> tuple[Term, list[LogDeterminant]]:
    """What is left to probe after any dissection and deflation, and the dissection's parts."""
    parts: list[LogDeterminant] = []
    if options.dissect:
        operator, parts = cut_separators(operator, options.dissect, limit)
    free = is_named(options.deflate, "auto") and options.probing.kind == "random"
    return Term(operator, deflation_space(operator, options.deflate), power, free), parts


def _probe(
    members: list[tuple[Term, Pattern | None]], key: Array | None, effort: Effort, options: Options
) -> LogDeterminant:
    """More colours gain more than more rounds do, but only the host can decide to make them."""
    terms, known = zip(*members, strict=True)
    size, probing = terms[0].operator.shape[0], options.probing
    pattern = functools.reduce(patterns.union, known) or next(filter(None, known), None)
    counts = [probing.count]
    recolour = pattern is not None and probing.kind == "random" and probing.distance is None
    if recolour and not is_staging() and not is_traced(terms, key, effort):
        while counts[-1] < min(options.max_probes, 2 * size):
            counts.append(min(_GROWTH * counts[-1], options.max_probes, 2 * size))
    for rung in counted(len(counts), "logdet"):
        probing = dataclasses.replace(probing, count=counts[rung])
        probes = probing._probes(key, pattern, size, 2, "This log-determinant")
        probes = dataclasses.replace(probes, devices=options.devices)
        last = rung == len(counts) - 1
        effort = effort._replace(rounds=options.max_probes // probes.count if last else 1)
        quick = None
        if not options.rational and not options.max_probes:
            quick = in_single_precision(
                terms, probes, effort.max_iterations, recolour, options.strict
            )
        result = quick or probed_logdet(terms, probes, effort, options.rational, options.strict)
        if last or result.status != Status.TOO_NOISY:
            break
    return result


@jit_with("powers", "strict")
def _combine(
    parts: tuple[LogDeterminant, ...],
    powers: tuple[int, ...],
    checked: Array,
    strict: bool,
) -> LogDeterminant:
    def weighted(name: str) -> Array:
        return jnp.stack([p * getattr(part, name) for p, part in zip(powers, parts, strict=True)])

    # An estimate spoils its own value, so that a gradient alone never waits for a quadrature.
    value = weighted("value").sum()
    return LogDeterminant(
        value=nan_unless(checked == 0, value) if strict else value,
        status=worst(checked, *(part.status for part in parts)),
        iterations=jnp.stack([part.iterations for part in parts]).max(),
        method=" + ".join(dict.fromkeys(part.method for part in parts)),
        stderr=jnp.linalg.norm(jax.lax.stop_gradient(weighted("stderr"))),
        truncation=jnp.abs(weighted("truncation")).sum(),
        probes=jnp.stack([part.probes for part in parts]).max(),
    )
