"""What `formula` returns."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgmrf._status import ConvergenceError
from jaxgmrf.fields.series import iid
from jaxgmrf.fitting.fit import fit
from jaxgmrf.formulas.answers import SPARE
from jaxgmrf.formulas.expressions import blamed
from jaxgmrf.formulas.outcome import Outcome
from jaxgmrf.formulas.parameters import Parameter, completed, in_figures, matching
from jaxgmrf.formulas.predictor import Block, Predictor
from jaxgmrf.formulas.refinement import refined
from jaxgmrf.formulas.results import FormulaFit, FormulaPosterior
from jaxgmrf.formulas.sharing import uses_in, with_factors
from jaxgmrf.formulas.stacking import Stacking, one_after_another, one_or_several
from jaxgmrf.formulas.terms import Read, Term
from jaxgmrf.inputs.frames import ColumnNames
from jaxgmrf.likelihoods.composed import Stack
from jaxgmrf.likelihoods.continuous import Normal
from jaxgmrf.models.latent_gaussian import LatentGaussian
from jaxgmrf.models.linear_gaussian import LinearGaussian
from jaxgmrf.nested.infer import infer
from jaxgmrf.operators.algebra import all_known

#: A domain that was made from the data is made anew at most so many times.
_REMAKES = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """A model and its data, from `jg.formula`. Printing it shows each choice that was made."""

    _outcomes: tuple[Outcome, ...]
    _parameters: dict[str, Parameter]
    _coefficient_prior: Any = None
    _method: str = "auto"

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def y(self) -> np.ndarray:
        """The response, with NaN where it is missing. Categories are numbered from zero."""
        return np.concatenate([outcome.y for outcome in self._outcomes])

    @property
    def init(self) -> dict[str, Any]:
        """The start of each parameter that is neither fixed nor tied."""
        return {name: own.start for name, own in self._parameters.items() if own.is_free}

    @functools.cached_property
    def priors(self) -> dict[str, Any]:
        """The NumPyro distribution of each of those."""
        with jax.ensure_compile_time_eval():
            return {name: self._parameters[name].distribution() for name in self.init}

    @property
    def domains(self) -> dict[str, Any]:
        """The grid or the mesh of each spatial term, by its name."""
        pairs = ((term, factor) for term in self._terms.values() for factor in term.factors)
        return {term.name: factor.domain for term, factor in pairs if hasattr(factor, "domain")}

    def build(self, params: Mapping[str, Any]) -> LinearGaussian | LatentGaussian:
        """The model at parameters like `init`. It is the `build` that `fit` and `infer` take.

        Returns:
            A `LinearGaussian` for the normal family, and otherwise a `LatentGaussian`.

        Raises:
            ValueError: if a parameter is outside its range, or the fixed effects are collinear.
        """
        values, fields = completed(self._parameters, params), {}
        for name, term in self._terms.items():
            with blamed(term.text):
                fields[name] = term.field(values)
        # With no random term, the model has a field that no row sees.
        field, (A, X, offset) = one_or_several(fields) or iid(1), self._stacking.at(values).values()
        if SPARE in params:
            offset = 0 * params[SPARE] + (0 if offset is None else offset)
        options = {
            "method": self._method,
            "offset": offset,
            "coefficient_prior": self._coefficient_prior,
            "_header": ColumnNames(self._coefficient_names),
        }
        parts = tuple(outcome.own_likelihood(values) for outcome in self._outcomes)
        sizes = tuple(outcome.first.rows.size for outcome in self._outcomes)
        if sds := all_known(x.sd if isinstance(x, Normal) else None for x in parts):
            sd = sds[0] if len(sds) == 1 else one_after_another(sds, sizes)
            return LinearGaussian(field, A, sd, X, **options)
        likelihood = parts[0] if len(parts) == 1 else Stack(parts, sizes)
        return LatentGaussian(field, A, likelihood, X, **options)

    def numpyro(self) -> None:
        """A NumPyro model, with a site for each parameter, and the site "y" for the data.

        The fields and the coefficients are integrated out: exactly for the normal family, which
        `DeterminantFree` can sample, and for others by Laplace's approximation.
        """
        import numpyro

        from jaxgmrf.numpyro.sites import distribution

        params = {name: numpyro.sample(name, prior) for name, prior in self.priors.items()}
        numpyro.sample("y", distribution(self.build(params)), obs=self.y)

    def fit(self, key: Array | None = None, **options: Any) -> FormulaFit:
        """Estimate the parameters, as `jg.fit` does. Of the priors, only your own count here.

        If a domain that was made from the data proves too coarse or too narrow, it is made anew
        and the fit goes on. The result's `formula` has the domain that was used.

        Args:
            key: a JAX random key; by default a fixed one.
            **options: those of `jg.fit`. An `init` may name only some of the parameters.

        Returns:
            A `Fit` that knows its terms.

        Raises:
            ValueError: if the data do not suit the model.
        """
        given = [name for name in self.init if not self._parameters[name].is_default]
        found, caught = self._settled(key, given, options)
        for warning in caught:
            text = str(warning.message)
            warnings.warn(text + self._hint(text), warning.category, stacklevel=2)
        return dataclasses.replace(found, message=found.message + self._hint(found.message))

    def infer(self, key: Array | None = None, **options: Any) -> FormulaPosterior:
        """The whole posterior, as from `jg.infer`. A quick fit first settles any default domain.

        Args:
            key: a JAX random key; by default a fixed one.
            **options: those of `jg.infer`.

        Returns:
            A `Posterior` that knows its terms.

        Raises:
            ValueError: if the data do not suit the model.
        """
        from numpyro import distributions

        model, init = self, self._start(options.pop("init", None))
        if any(getattr(x, "layout", None) for term in self._terms.values() for x in term.factors):
            model = self._settled(key, list(self.init), {**options, "init": init})[0].formula
        priors = model.priors or {SPARE: distributions.Normal()}
        key = jax.random.key(0) if key is None else key
        with self._explained():
            found = infer(model.build, self.y, priors, key, init=init, **options)
        return FormulaPosterior._of(found, model)

    def _hint(self, message: str) -> str:
        """A sentence on the usual cause, if the message is that a mixture has no mode."""
        names = [outcome.family.name for outcome in self._outcomes if len(outcome.latent) > 1]
        if "no mode" not in message or not any(x.startswith(("zero", "occ")) for x in names):
            return ""
        return (
            " In this family, the data may not identify the chance of an extra zero, which they "
            "would put at 0 or 1 in some rows. Simplify its formula, use the family without it, or "
            "give a coefficient_prior such as Normal(0, 2.5)."
        )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except ConvergenceError as error:
            error.args = (f"{error}{self._hint(str(error))}",)
            raise

    def _start(self, given: Mapping[str, Any] | None) -> dict[str, Any]:
        own = self.init
        own |= {matching(name, own, "free parameter"): x for name, x in (given or {}).items()}
        return {
            name: np.asarray(x, float) if np.ndim(x) else float(x) for name, x in own.items()
        } or {SPARE: 0.0}

    def _settled(
        self, key: Array | None, with_priors: list[str], options: dict[str, Any]
    ) -> tuple[FormulaFit, list[warnings.WarningMessage]]:
        """A fit on domains that suit it, and the warnings of that last fit alone."""
        model, key = self, jax.random.key(0) if key is None else key
        init, extra = self._start(options.pop("init", None)), options.pop("log_prior", None)
        priors = {name: self._parameters[name].distribution() for name in with_priors}
        densities: list[Callable] = [lambda p, x=x: priors[x].log_prob(p[x]) for x in priors]
        densities += [lambda p: -(p[SPARE] ** 2)] * (SPARE in init) + [extra] * bool(extra)
        options = {
            "constraints": {name: self._parameters[name].support() for name in self.init},
            "log_prior": (lambda p: sum(each(p) for each in densities)) if densities else None,
            **options,
        }
        for remakes in range(_REMAKES + 1):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                with self._explained():
                    found = FormulaFit._of(fit(model.build, self.y, init, key, **options), model)
            values = completed(self._parameters, found.params)
            if remakes == _REMAKES or not (other := refined(model._outcomes, found, values)):
                break
            model = model._with(with_factors(model._outcomes, other))
            init = self._start(found.params) if found.converged else init
        return found, caught

    @functools.cached_property
    def _predictors(self) -> list[Predictor]:
        return [own for outcome in self._outcomes for own in outcome.predictors.values()]

    @functools.cached_property
    def _terms(self) -> dict[str, Term]:
        """The term that defines each field."""
        return {name: uses[0][1] for name, uses in uses_in(self._outcomes).items()}

    @property
    def _coefficient_names(self) -> tuple[str, ...]:
        return tuple(
            x for own in self._predictors if not own.is_parametric for x in own.coefficient_names
        )

    @functools.cached_property
    def _stacking(self) -> Stacking:
        """That of the data's own rows."""
        with jax.core.eval_context():
            blocks = [own.predictors[key].own_block for own in self._outcomes for key in own.latent]
            return self._stacking_of(blocks)

    def _stacking_of(self, blocks: list[Block]) -> Stacking:
        return Stacking(self._terms, self._predictors, blocks)

    def _rows_of(self, index: int) -> slice:
        """Where an outcome's responses are in y."""
        sizes = [outcome.first.rows.size for outcome in self._outcomes]
        return slice(sum(sizes[:index]), sum(sizes[: index + 1]))

    def _with(self, outcomes: tuple[Outcome, ...], y: np.ndarray | None = None) -> Formula:
        """The same on other nodes, or with some of the response hidden."""
        other = dataclasses.replace(self, _outcomes=outcomes)
        vars(other)["y"] = self.y if y is None else y
        return other

    def _extended(self, index: int, key: str, read: Read, chosen: Collection[str]) -> Formula:
        """With nodes for the groups and times in a predictor's new rows; itself if it has all."""
        changes: dict[str, Any] = {}
        for term in self._outcomes[index].predictors[key].terms:
            if term.name in chosen:
                other = term.with_factors(lambda x: x.extended(list(map(read, x.arguments))))
                changes |= {} if other is term else {term.name: other.factors}
        return self._with(with_factors(self._outcomes, changes)) if changes else self

    def _harm(self) -> str | None:
        """Any code in it that a file may not hold."""
        if {type(outcome) for outcome in self._outcomes} != {Outcome}:
            return "a damaged term"
        return next(filter(None, (outcome.harm() for outcome in self._outcomes)), None)

    def __repr__(self) -> str:
        lines, names = [], self._coefficient_names
        for index, outcome in enumerate(self._outcomes):
            lines += outcome.described(self.y[self._rows_of(index)])
        listed = ", ".join(names[:12]) + f", and {len(names) - 12} more" * (len(names) > 12)
        prior = "a flat" if self._coefficient_prior is None else "your"
        lines += [f"Fixed effects, with {prior} prior: {listed}."] * bool(names)
        lines += [f"{name}: {term.described()}." for name, term in self._terms.items()]
        width = max(map(len, self._parameters), default=0)
        lines += [f"{'':{width}}  {'start':>10}  prior"] * bool(width)
        for name, own in self._parameters.items():
            start = in_figures(own.start, 4) if own.is_free else ""
            lines.append(f"{name:{width}}  {start:>10}  {own.described()}")
        return "\n".join(lines)
