"""The format's vocabulary: the name that each kind of object has in a file.

These names, and those of the fields, are kept for good. A class may move or be renamed freely.
"""

import dataclasses
from typing import Any

from jaxgmrf import _records
from jaxgmrf.domains.rasters import Axis
from jaxgmrf.fields import differences, series
from jaxgmrf.fields.bym2 import Mixture as Bym2
from jaxgmrf.fields.car import Autoregression, Leroux
from jaxgmrf.fields.gmrf import GMRF
from jaxgmrf.fields.icar import GraphLaplacian
from jaxgmrf.fields.placement import Placement
from jaxgmrf.fields.stationary import Toeplitz, Window
from jaxgmrf.formulas.covarying import Correlated, Loaded
from jaxgmrf.formulas.domains import Layout
from jaxgmrf.formulas.factors import Groups, Regions
from jaxgmrf.formulas.families import Family
from jaxgmrf.formulas.model import Formula
from jaxgmrf.formulas.outcome import Outcome
from jaxgmrf.formulas.parameters import Parameter
from jaxgmrf.formulas.predictor import Predictor
from jaxgmrf.formulas.results import FormulaFit, FormulaPosterior
from jaxgmrf.formulas.series import Series, Smooth, Walk
from jaxgmrf.formulas.spatial import Spatial
from jaxgmrf.formulas.tables import Rows
from jaxgmrf.formulas.terms import Term
from jaxgmrf.formulas.validation import CrossValidation
from jaxgmrf.inputs import frames
from jaxgmrf.inputs.columns import SparseColumns
from jaxgmrf.inputs.components import Components
from jaxgmrf.inputs.covariates import CoefficientPrior
from jaxgmrf.likelihoods import base, categories, composed, continuous, several
from jaxgmrf.likelihoods.links import Link
from jaxgmrf.likelihoods.own import CustomSeveral
from jaxgmrf.linalg import covariance
from jaxgmrf.models.latent_gaussian import LatentGaussian
from jaxgmrf.models.linear_gaussian import LinearGaussian
from jaxgmrf.operators import algebra, blocks, elementary, patterns, sparse, subspace, tiles
from jaxgmrf.operators.congruence import Congruence, Rescaled
from jaxgmrf.operators.diffusion import Diffusion, Modes, Recurrence
from jaxgmrf.operators.function import Function
from jaxgmrf.operators.guide import Guide
from jaxgmrf.operators.laplacian import ShiftedLaplacian
from jaxgmrf.operators.scattered import Scattered
from jaxgmrf.operators.spectral import Spectral, Synthesis
from jaxgmrf.operators.stencil import Stencil
from jaxgmrf.operators.structured import Factored
from jaxgmrf.operators.triangular import Sweep, TriangularInverse
from jaxgmrf.operators.wavelet import Wavelet
from jaxgmrf.powers import fractional
from jaxgmrf.problem.correction import Skew
from jaxgmrf.results import mixture
from jaxgmrf.results.comparison import Comparison
from jaxgmrf.results.fit import Fit, History
from jaxgmrf.results.leave_one_out import LeaveOneOut
from jaxgmrf.results.posterior import Marginals, Posterior
from jaxgmrf.sampling.chain import Chain
from jaxgmrf.summaries import prediction
from jaxgmrf.summaries.scores import Scores
from jaxgmrf.summaries.skew import Quantiles

KINDS: dict[str, type] = {
    # Results
    "fit": Fit,
    "history": History,
    "posterior": Posterior,
    "weighted parameters": Marginals,
    "mixture of models": mixture.Mixture,
    "weighted model": mixture.Component,
    "joint draws": mixture.JointDraws,
    "prediction": prediction.Prediction,
    "mixed prediction": prediction.MixedPrediction,
    "tabulated prediction": prediction.TabulatedPrediction,
    "skewed groups": Skew,
    "skewed rows": Quantiles,
    "link": Link,
    "comparison": Comparison,
    "leave-one-out": LeaveOneOut,
    "chain": Chain,
    "scores": Scores,
    "result": _records.Result,
    "solution": _records.Solution,
    "sample": _records.Sample,
    "estimate": _records.Estimate,
    "log-determinant": _records.LogDeterminant,
    # Formulas
    "formula": Formula,
    "fit of a formula": FormulaFit,
    "posterior of a formula": FormulaPosterior,
    "cross-validation": CrossValidation,
    "outcome": Outcome,
    "predictor": Predictor,
    "table": Rows,
    "family": Family,
    "parameter": Parameter,
    "random term": Term,
    "factor of groups": Groups,
    "factor of correlated outcomes": Correlated,
    "factor of loadings": Loaded,
    "factor of regions": Regions,
    "factor of an ar1": Series,
    "factor of a walk": Walk,
    "factor of splines": Smooth,
    "factor in space": Spatial,
    "layout of a domain": Layout,
    # Models
    "field": GMRF,
    "placement": Placement,
    "axis": Axis,
    "linear gaussian": LinearGaussian,
    "latent gaussian": LatentGaussian,
    "parts of a sum": Components,
    "column names": frames.ColumnNames,
    "table column": frames.Source,
    "sparse columns": SparseColumns,
    "normal coefficients": CoefficientPrior,
    # Likelihoods
    "poisson": base.Poisson,
    "negative binomial": base.NegativeBinomial,
    "binomial": base.Binomial,
    "binomial, probit": base.Probit,
    "binomial, cloglog": base.Cloglog,
    "own likelihood": base.Custom,
    "normal": continuous.Normal,
    "lognormal": continuous.LogNormal,
    "student t": continuous.StudentT,
    "gamma": continuous.Gamma,
    "beta": continuous.Beta,
    "weibull": continuous.Weibull,
    "tweedie": continuous.Tweedie,
    "zero inflated": composed.ZeroInflated,
    "stacked likelihoods": composed.Stack,
    "truncated poisson": base.TruncatedPoisson,
    "own likelihood of several": CustomSeveral,
    "with a predictor of dispersion": several.Dispersed,
    "with a predictor of zeros": several.Inflated,
    "poisson link": several.PoissonLink,
    "ordinal": categories.Ordinal,
    "multinomial": categories.Multinomial,
    "occupancy": categories.Occupancy,
    # Matrices by their entries
    "diagonal": elementary.Diagonal,
    "zero": elementary.Zero,
    "dense": elementary.Dense,
    "stencil": Stencil,
    "circulant stencil": differences.Circulant,
    "sparse": sparse.Sparse,
    "sparse rows": sparse.PaddedRows,
    "rows of one length": sparse.Bucket,
    "coordinate list": sparse.Triplets,
    "point design": Scattered,
    "tiled": tiles.Tiles,
    "group of tiles": tiles.Band,
    "triangular inverse": TriangularInverse,
    "triangular solve": Sweep,
    "own operator": Function,
    # Matrices by a formula
    "grid laplacian": ShiftedLaplacian,
    "spectral": Spectral,
    "basis of waves": Synthesis,
    "wavelet": Wavelet,
    "fractional": fractional.Fractional,
    "real power": fractional._Power,
    "diffusion": Diffusion,
    "eigenpairs": Modes,
    "recurrence by mode": Recurrence,
    "ar1": series.Stationary,
    "ar1 root": series.Recursion,
    "random walk": series.Differences,
    "running sums": series.RunningSums,
    "car": Autoregression,
    "leroux": Leroux,
    "icar": GraphLaplacian,
    "bym2": Bym2,
    "toeplitz": Toeplitz,
    "window": Window,
    # Matrices made of others
    "scaled": algebra.Scaled,
    "sum": algebra.Sum,
    "product": algebra.Product,
    "gram": algebra.Gram,
    "kronecker": algebra.Kronecker,
    "block row": algebra.SideBySide,
    "block column": algebra.Stacked,
    "below zeros": algebra.Lowered,
    "above negative rows": algebra.Extended,
    "negative term": algebra.Relief,
    "transposed": algebra.Transposed,
    "block diagonal": blocks.BlockDiagonal,
    "separable": blocks.Separable,
    "congruence": Congruence,
    "rescaled": Rescaled,
    "with a root": Factored,
    "inverse of a covariance": covariance.Inverse,
    "inverse of a precision": covariance._Implied,
    "conditioned covariance": covariance.Conditioned,
    "projection": subspace.Deflation,
    "null space": subspace.NullSpace,
    "intrinsic": subspace.Intrinsic,
    "constrained": subspace.Restricted,
    "made definite": subspace.Completed,
    # Structure
    "lattice": patterns.Lattice,
    "diagonal pattern": patterns.DiagonalPattern,
    "stencil pattern": patterns.StencilPattern,
    "block pattern": patterns.BlockPattern,
    "coupling strengths": Guide,
}


def fields_of(kind: Any) -> dict[str, tuple[str, bool]]:
    """By its name in a file, each attribute and whether it has a default."""
    if issubclass(kind, tuple):
        found = {name: name in kind._field_defaults for name in kind._fields}  # type: ignore[attr-defined]
    else:
        found = {f.name: f.default is not dataclasses.MISSING for f in dataclasses.fields(kind)}
    if kind is GMRF:
        found["_placements"] = True
    taken = set(found)
    return {
        f"{name[1:]} in full" if name[1:] in taken else name.lstrip("_"): (name, optional)
        for name, optional in found.items()
    }
