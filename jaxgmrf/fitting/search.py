"""The optimisation loop: when to refine the probes, when to back off, and when to stop."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxgmrf._pytree import is_traced
from jaxgmrf._status import describe, raise_on_failure
from jaxgmrf.fitting.scoring import box_step, gain, scoring, step_metric
from jaxgmrf.fitting.uncertainty import Uncertainty, observed_curvature
from jaxgmrf.objective.objective import GAUGE_STEP, Evaluation, Objective
from jaxgmrf.objective.parameters import Parameters

#: Distances to the optimum, in standard errors: stop; use all the probes; solve accurately.
_STOP, _REFINE, _FAR = 0.05, 5.0, 30.0
#: Probes are added until they move no estimate by more than this many standard errors.
_MAX_PROBE_ERROR = 0.3
_MAX_PROBES = 512
_LEAST_ERROR = 0.005
_POLISHING_STEPS = 12
#: So many of a parameter's longest steps change a variance about 10,000 times.
_RUNAWAY = 3
#: Within so many standard errors of the optimum, a slope may be that of a plateau.
_PLATEAU = 3
#: The largest change of a gauge in one step of the default optimiser.
_MAX_DISTANCE = 7.0
#: Changes of a gauge: over which slowly changing terms are kept; and that suggest the end is near.
_NEAR, _SLOWING = 0.1, 0.5
#: A slope of so many times the probes' error may be compared with one from other probes.
_CLEAR_SLOPE = 4.0
#: There a probe's variance is taken for at least this share of that of a simulated data set.
_LEAST_NOISE = 0.25
_MAX_HALVINGS, _MAX_FAILURES_PER_STEP = 40, 4


@dataclasses.dataclass
class Step:
    """What the history keeps of one evaluation."""

    theta: np.ndarray
    remaining: float
    iterations: int
    probes: int


class _Full(NamedTuple):
    """An evaluation with all the probes, and how its score exceeds that from a few."""

    theta: np.ndarray
    probes: int
    offset: np.ndarray
    noise: np.ndarray


def _frozen(optimizer: optax.GradientTransformationExtraArgs, params: Any) -> np.ndarray:
    """The entries whose updates are zero whatever the gradient and the optimiser's state."""
    frozen = [np.zeros(leaf.size, bool) for leaf in jax.tree.leaves(params)]

    def total(params: Any) -> Array:
        return ravel_pytree(params)[0].sum()

    def inspect(gradient: Any, state: Any) -> None:
        extra = {"value": total(gradient), "grad": gradient, "value_fn": total}
        with jax.ensure_compile_time_eval():
            updates = optimizer.update(gradient, state, gradient, **extra)[0]
        for flags, update in zip(frozen, jax.tree.leaves(updates), strict=False):
            flags[:] = not is_traced(update) and not np.any(np.asarray(update))

    with contextlib.suppress(TypeError):  # an optimiser of the user's own may refuse tracers
        jax.eval_shape(inspect, params, optimizer.init(params))
    found = np.concatenate(frozen)
    return found & ~found.all()


class Search:
    """Runs an optax optimiser on the objective; by default, `scoring`."""

    def __init__(
        self, objective: Objective, parameters: Parameters, optimizer: Any, probes: int, adapt: bool
    ) -> None:
        self._objective, self._parameters = objective, parameters
        self._custom = optimizer is not None
        self._optimizer = optax.with_extra_args_support(optimizer) if self._custom else scoring()
        if self._custom:
            objective.held = _frozen(self._optimizer, parameters.unravel(parameters.start))
        self._full_probes, self._adapt = probes, adapt
        #: Zero asks for the objective's few, whose number its first evaluation settles.
        self.probes = probes if self._custom else 0
        self.steps: list[Step] = []
        self.failures = 0
        self.trouble: str | None = None
        #: Why the standard errors could not come from the observed information.
        self.caveat: str | None = None
        self._on_plateau = False
        self._gains: np.ndarray | None = None
        self._full: _Full | None = None
        #: The error of the solves near the optimum, in standard errors.
        self._error = 0.1
        #: Where the information was last taken accurately.
        self._informed: np.ndarray | None = None
        #: Where the solvers' pilot runs were last made anew.
        self._rechecked: np.ndarray | None = None
        #: Whether it was stopped on its way, so that where it stands says nothing of the data.
        self.cut_short = False

    def run(self, max_steps: int, report: Callable[[Step], None], start: Any = None) -> None:
        """Leave the last `point` and its `curvature`; `trouble` says why if it did not converge."""
        start = self._parameters.start if start is None else start
        self.point = self._evaluate(np.asarray(start, float), math.inf)
        self.probes = self.probes or self._objective.few_probes
        raise_on_failure(self.point.status, "The solve at init")
        if not self.point.sound:
            raise ValueError("The gradient at init is NaN or infinite. Check build and log_prior.")
        state = self._optimizer.init(self._tree(self.point.theta))
        while True:
            remaining = self._assess(last=len(self.steps) >= max_steps)
            if not self._custom and self._is_thrown_back(remaining):
                self._error = max(self._error / 4, _LEAST_ERROR)
            self._note(remaining, report)
            if self.trouble:
                return
            probes = self._probes_needed(remaining)
            if probes == self.probes and self._has_settled(remaining):
                return
            if len(self.steps) > max_steps:
                self.cut_short = remaining > _PLATEAU
                self.trouble = (
                    f"after {max_steps} steps it was still {remaining:.2g} standard errors from "
                    f"the optimum. {self._advice()}"
                )
                return
            change, state = self._propose(state, remaining)
            if probes != self.probes and not self._custom and self._is_within_noise(change):
                # New probes shift the score, but leave the curvature that earlier steps have shown.
                state = state._replace(theta=None)  # type: ignore[union-attr]
            self.probes = probes
            if not self._advance(change, remaining):
                return

    def _evaluate(self, theta: np.ndarray, remaining: float) -> Evaluation:
        # Solves need only be good beside the distance to go, or beside a plateau's slope.
        error = 0.03 * remaining if self._on_plateau else max(0.01 * remaining, self._error)
        error, evaluate = float(np.clip(error, 1e-4, 3.0)), self._objective.evaluate
        if self._custom or not self.probes or self.probes == self._objective.few_probes:
            recheck = self.probes >= self._full_probes
            if recheck and not self._custom and self._rechecked is not None and self.steps:
                recheck = self._gap(theta, self._rechecked) > _NEAR
            self._rechecked = theta if recheck else self._rechecked
            return evaluate(theta, self.probes, error, recheck)
        # The probes' error changes slowly, so near a full evaluation a few tell the difference.
        full = self._full
        if full and full.probes == self.probes and (gap := self._gap(theta, full.theta)) <= _NEAR:
            point = evaluate(theta, 0, error)
            noise = full.noise + gap**2 * point.noise
            return dataclasses.replace(point, score=point.score + full.offset, noise=noise)
        if self._gap(theta, self.point.theta) > _SLOWING:
            return evaluate(theta, self.probes, error, recheck=True)
        few = self._objective.sound_score(theta, 0, error)
        point = evaluate(theta, self.probes, error, recheck=True)
        if point.sound and np.isfinite(few).all():
            self._full = _Full(theta, self.probes, point.score - few, point.noise)
        return point

    def _is_within_noise(self, change: np.ndarray) -> bool:
        """Whether other probes could undo the slope along this step."""
        # One or two pairs of probes can agree by chance, and so understate their noise.
        least = _LEAST_NOISE * self.curvature.information / self.probes
        variance = max(change @ noise @ change for noise in (self.point.noise, least))
        return not (change @ self.point.score) ** 2 > _CLEAR_SLOPE**2 * variance

    def _is_thrown_back(self, remaining: float) -> bool:
        """Near the optimum that suggests noise from the solves, which weak directions magnify."""
        last = self.steps[-1] if self.steps else None
        return (
            last is not None and last.probes == self.probes and last.remaining < min(remaining, 1)
        )

    def _gap(self, first: np.ndarray, second: np.ndarray) -> float:
        """About the largest change in the logarithm of one of the model's variances."""
        limits = self.curvature.limits
        if np.isinf(limits).any() or self.curvature.bends_mean:  # no gauge sees the mean
            return math.inf
        return GAUGE_STEP * float(np.max(np.abs(first - second) / limits))

    def _assess(self, last: bool) -> float:
        """The distance left to the optimum, in standard errors."""
        count = len(self.steps)
        # A first-order optimiser needs the information only to know when to stop.
        if (
            self._custom
            and count & (count - 1)
            and not last
            and (stale := self._remaining()) > _STOP
        ):
            return stale
        if self._informed is not None and self._gap(self.point.theta, self._informed) <= _NEAR:
            return self._remaining()
        far = not self.steps or self.steps[-1].remaining > _FAR
        curvature = self._objective.curvature(self.point, 30.0 if far and not last else 1.0)
        if not self.point.sound or not np.isfinite(curvature.information).all():
            status = self.point.status
            if not self.steps:
                raise_on_failure(status, "A solve at init")
                raise ValueError("The model's derivatives at init are NaN. Check build.")
            cause = f"a solve {describe(status)}" if status else "the derivatives became NaN"
            self.trouble, self.failures = f"at the last estimates {cause}", self.failures + 1
            return math.inf
        self.curvature = curvature
        self._informed = None if far else self.point.theta
        if far and self._remaining() <= 1:
            self.curvature = self._objective.curvature(self.point)
        return self._remaining()

    def polish(self, report: Callable[[Step], None]) -> None:
        """Take the observed information, and Newton's steps if it finds some way to go."""
        self.curvature, self.caveat, saddle = observed_curvature(
            self._objective, self.point, self.curvature, self.probes
        )
        if saddle:
            self.trouble = "it stopped at a saddle point or a minimum. Start from other values"
            return
        newton, remaining, first = scoring(), self._remaining(), len(self.steps)
        state = newton.init(self.point.theta)
        while remaining > _STOP:
            if len(self.steps) - first == _POLISHING_STEPS:
                self.trouble = (
                    f"its last steps did not settle, and left it {remaining:.2g} standard errors "
                    "from the optimum. Use more probes, or start again from the last estimates"
                )
                return
            extra = {
                "curvature": self.curvature,
                "energy": self.point.size,
                "size": self.point.size,
            }
            change, state = newton.update(-self.point.score, state, self.point.theta, **extra)
            if not self._advance(np.asarray(change) * ~self.curvature.held, remaining):
                return
            before, remaining = remaining, self._remaining()
            if remaining > before / 2:
                self._error = max(self._error / 4, _LEAST_ERROR)
            self._note(remaining, report)

    def interrupt(self) -> None:
        """Stop where the search has got to."""
        self.trouble = "it was interrupted. To go on, pass the result's params as init"
        self.cut_short = True
        if self.steps[-1].theta is not self.point.theta:
            self._note(self._remaining(), lambda _: None)

    def runaways(self) -> np.ndarray:
        """If it failed, the parameters that had gone very far, and were still heading away."""
        travelled = (self.point.theta - self.steps[0].theta) / self.curvature.limits
        heading = np.sign(travelled) == np.sign(self.point.score)
        return (np.abs(travelled) > _RUNAWAY) & heading & (self.trouble is not None)

    def _note(self, remaining: float, report: Callable[[Step], None]) -> None:
        self.steps.append(Step(self.point.theta, remaining, self.point.iterations, self.probes))
        report(self.steps[-1])

    def _remaining(self) -> float:
        metric, score = step_metric(self.curvature), self.point.score
        return math.sqrt(2 * gain(score, metric, box_step(score, metric, self.curvature.limits)))

    def _has_settled(self, remaining: float) -> bool:
        """A tiny slope that keeps growing is the edge of a plateau, and no optimum."""
        limits, score = self.curvature.limits, self.point.score
        capped = np.abs(box_step(score, step_metric(self.curvature), limits)) >= 0.99 * limits
        self._on_plateau = remaining < _PLATEAU and bool(capped.any())
        previous, self._gains = (
            self._gains,
            np.abs(score) * np.where(np.isfinite(limits), limits, 0),
        )
        growing = capped if previous is None else capped & (self._gains > previous)
        return remaining <= _STOP and not growing.any()

    def _probes_needed(self, remaining: float) -> int:
        if self._objective.exact:
            return self.probes
        if self.probes < self._full_probes:
            return self._full_probes if remaining < _REFINE else self.probes
        if not self._adapt or remaining > 0.5 or self.probes >= _MAX_PROBES:
            return self.probes
        noisy = Uncertainty.of(self.point, self.curvature).probe_error > _MAX_PROBE_ERROR
        return 4 * self.probes if noisy else self.probes

    def _tree(self, flat: np.ndarray) -> Any:
        return self._parameters.unravel(self._parameters.cast(flat)) if self._custom else flat

    def _propose(self, state: Any, remaining: float) -> tuple[np.ndarray, Any]:
        point = self.point
        gradient, params = self._tree(-point.score), self._tree(point.theta)
        if not self._custom:
            extra = {"curvature": self.curvature, "energy": point.energy, "size": point.size}
            return self._optimizer.update(gradient, state, params, **extra)  # type: ignore[return-value]
        # The loss is known up to a constant. This one puts its minimum near zero, as Polyak's steps
        # expect.
        loss = remaining**2 / 2
        # Line searches call back into the objective, which needs concrete parameters.
        with jax.disable_jit():
            value = self._parameters.cast(np.array(loss))
            extra = {"value": value, "grad": gradient, "value_fn": self._line_value(loss)}
            updates, state = self._optimizer.update(gradient, state, params, **extra)
        return np.asarray(ravel_pytree(updates)[0], float), state

    def _advice(self) -> str:
        """What to do after running out of steps."""
        still = (self.point.theta == self.steps[0].theta) & (self.point.score != 0)
        if not self._custom or len(self.steps) < 2 or not still.any():
            return "Raise max_steps, or start again from the last estimates"
        return (
            f"The optimizer never moved {self._parameters.listed(still)}. Check its learning rate "
            "and its masks. To fix a parameter, leave it out of init"
        )

    def _line_value(self, here: float) -> Callable[[Any], Array]:
        """The loss by the trapezoid rule from the current point, which agrees with its gradient."""

        def visit(theta: Array) -> tuple[Array, Array]:
            with jax.disable_jit(False), jax.core.eval_context():
                values = np.asarray(theta, float)
                if self._objective.distance(self.point, values) <= 2 * _MAX_DISTANCE:
                    trial = self._evaluate(values, self.steps[-1].remaining)
                    if trial.sound:
                        slope = (trial.score + self.point.score) / 2
                        loss = np.array(here - (values - self.point.theta) @ slope)
                        return self._parameters.cast(loss), self._parameters.cast(-trial.score)
                return jnp.array(jnp.inf, theta.dtype), jnp.zeros_like(theta)

        loss = jax.custom_jvp(lambda theta: visit(theta)[0])

        @loss.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            value, gradient = visit(*primals)
            return value, gradient @ tangents[0]

        return lambda params: loss(ravel_pytree(params)[0])

    def _advance(self, change: np.ndarray, remaining: float) -> bool:
        """Take the step, or the longest half of it that leads to a model that can be solved."""
        limit = math.inf if self._custom else _MAX_DISTANCE
        guarded = not self._custom and self.curvature.bends_mean
        cause, failures = "gave an invalid model. Constrain the parameters", 0
        for halvings in range(_MAX_HALVINGS):
            theta = self.point.theta + change / 2**halvings
            if not (distance := self._objective.distance(self.point, theta)) < limit:
                continue
            point = self._evaluate(theta, remaining)
            ceiling = self.point.energy * math.exp(min(2 * distance + 0.02, 100))
            if guarded and point.energy > ceiling:
                continue  # the covariance cannot explain that rise, so a nonlinear mean overshot
            if point.sound:
                self.point = point
                return True
            self.failures, failures = self.failures + 1, failures + 1
            status = point.status
            cause = f"led to a solve that {describe(status)}" if status else "gave a NaN gradient"
            if failures == _MAX_FAILURES_PER_STEP:
                break
        self.trouble = f"every step from the last estimates {cause}"
        return False
