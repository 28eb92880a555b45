"""What `formula` returns."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgmrf.fields.series import iid
from jaxgmrf.fitting.fit import fit
from jaxgmrf.formulas.expressions import blamed, harm_in, shown
from jaxgmrf.formulas.families import Family
from jaxgmrf.formulas.parameters import Parameter, completed, matching
from jaxgmrf.formulas.parsing import code_of, parsed
from jaxgmrf.formulas.predictor import Predictor
from jaxgmrf.formulas.refinement import refined
from jaxgmrf.formulas.results import SPARE, FormulaFit, FormulaPosterior
from jaxgmrf.formulas.tables import as_floats
from jaxgmrf.formulas.terms import Read, Term
from jaxgmrf.inputs.frames import ColumnNames
from jaxgmrf.likelihoods.base import Likelihood
from jaxgmrf.models.latent_gaussian import LatentGaussian
from jaxgmrf.models.linear_gaussian import LinearGaussian
from jaxgmrf.nested.infer import infer

#: A domain that was made from the data is made anew at most so many times.
_REMAKES = 3


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """A model and its data, from `jg.formula`. Printing it shows each choice that was made."""

    _predictor: Predictor
    _family: Family
    _parameters: dict[str, Parameter]
    _coefficient_prior: Any = None
    _method: str = "auto"

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def y(self) -> np.ndarray:
        """The response, with NaN where it is missing."""
        y = self._response(self._predictor.reader())
        if np.isnan(y).all():
            raise ValueError(
                f"The response, {shown(self._response_text)}, is missing in every row."
            )
        return y

    @property
    def init(self) -> dict[str, float]:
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
        pairs = ((term, factor) for term in self._predictor.terms for factor in term.factors)
        return {term.name: factor.domain for term, factor in pairs if hasattr(factor, "domain")}

    def build(self, params: Mapping[str, Any]) -> LinearGaussian | LatentGaussian:
        """The model at parameters like `init`. It is the `build` that `fit` and `infer` take.

        Returns:
            A `LinearGaussian` for the normal family, and otherwise a `LatentGaussian`.

        Raises:
            ValueError: if a parameter is outside its range, or the fixed effects are collinear.
        """
        predictor, values, fields = self._predictor, completed(self._parameters, params), {}
        for term in predictor.terms:
            with blamed(term.text):
                fields[term.name] = term.field(values)
        field, (A, X, offset) = predictor.joined(fields, lambda: iid(1)), predictor.own_designs
        if SPARE in params:
            offset = 0 * params[SPARE] + (0 if offset is None else offset)
        options = {
            "method": self._method,
            "offset": offset,
            "coefficient_prior": self._coefficient_prior,
            "_header": ColumnNames(predictor.coefficient_names),
        }
        if self._family.name == "normal":
            return LinearGaussian(field, A, values["sd"], X, **options)
        return LatentGaussian(field, A, self._likelihood(params, predictor.reader()), X, **options)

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
            warnings.warn(warning.message, stacklevel=2)
        return found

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
        from numpyro.distributions import Normal

        model, init = self, self._start(options.pop("init", None))
        if any(getattr(x, "layout", None) for term in self._predictor.terms for x in term.factors):
            model = self._settled(key, list(self.init), {**options, "init": init})[0].formula
        priors = model.priors or {SPARE: Normal()}
        key = jax.random.key(0) if key is None else key
        return FormulaPosterior._of(
            infer(model.build, self.y, priors, key, init=init, **options), model
        )

    def _start(self, given: Mapping[str, Any] | None) -> dict[str, Any]:
        own = self.init
        own |= {matching(name, own, "free parameter"): x for name, x in (given or {}).items()}
        return {name: float(x) for name, x in own.items()} or {SPARE: 0.0}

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
                found = FormulaFit._of(fit(model.build, self.y, init, key, **options), model)
            values = completed(self._parameters, found.params)
            if remakes == _REMAKES or not (other := refined(model._predictor, found, values)):
                break
            model = model._with(other)
            init = self._start(found.params) if found.converged else init
        return found, caught

    def _with(self, predictor: Predictor, y: np.ndarray | None = None) -> Formula:
        """The same on other nodes, or with some of the response hidden."""
        other = dataclasses.replace(self, _predictor=predictor)
        vars(other)["y"] = self.y if y is None else y
        return other

    @property
    def _response_text(self) -> str:
        return parsed(self._predictor.text).response

    def _response(self, read: Read) -> np.ndarray:
        text, predictor = self._response_text, self._predictor
        with blamed("the response"):
            y = as_floats(read(text), gaps=True)
            gaps = [np.asarray(read(f"`{name}`").isna()) for name in predictor.columns_of([text])]
            is_missing = np.any([np.zeros(len(y), bool), *gaps], axis=0)
            if (lost := np.isnan(y) & ~is_missing).any() and "nan" not in text:
                raise ValueError(
                    f"{shown(text)} is NaN in row {lost.argmax()}, though no column is missing "
                    "there. Correct that row, or drop it."
                )
        # A comparison such as y > 0 would turn a gap into a zero.
        return np.where(is_missing, np.nan, y)

    def _likelihood(self, params: Mapping[str, Any], read: Read) -> Likelihood:
        columns = {}
        for name, text in self._family.columns.items():
            with blamed(name):
                columns[name] = as_floats(read(text))
        return self._family.likelihood(completed(self._parameters, params), columns)

    def _harm(self) -> str | None:
        """Any code in it that a file may not hold."""
        predictor = self._predictor
        if not isinstance(predictor, Predictor) or {type(x) for x in predictor.terms} - {Term}:
            return "a damaged term"
        written = parsed(predictor.text)
        texts = [written.response, *written.offsets.values(), *self._family.columns.values()]
        texts += [code_of(factor) for term in written.fixed for factor in term.factors]
        texts += [text for term in predictor.terms for text in term.expressions]
        own = [*predictor.rows.columns, *predictor.context]
        return next(filter(None, (harm_in(text, own) for text in texts)), None)

    def __repr__(self) -> str:
        predictor, family, missing = self._predictor, self._family, int(np.isnan(self.y).sum())
        rows = f"{len(self.y):,} rows" + f", of which {missing:,} are to predict" * bool(missing)
        names = predictor.coefficient_names
        listed = ", ".join(names[:12]) + f", and {len(names) - 12} more" * (len(names) > 12)
        prior = "a flat" if self._coefficient_prior is None else "your"
        lines = [predictor.text, f"{rows}; the {family.name} family, with the {family.link} link."]
        lines += [f"Fixed effects, with {prior} prior: {listed}."] * bool(names)
        lines += [f"{term.name}: {term.described()}." for term in predictor.terms]
        width = max(map(len, self._parameters), default=0)
        lines += [f"{'':{width}}  {'start':>10}  prior"] * bool(width)
        for name, own in self._parameters.items():
            start = f"{own.start:.4g}" if own.is_free else ""
            lines.append(f"{name:{width}}  {start:>10}  {own.described()}")
        return "\n".join(lines)
