"""The modules in which pickles from earlier releases look for classes that have moved since.

Two more have moved: `numpyro.auxiliary` must go on importing `Anchor`, and `inputs.covariates`
`ColumnNames`.
"""

import importlib
import sys

_MOVED = {
    "linalg.records": "_records",
    "linalg.fractional": "powers.fractional",
    "inference.anchor": "problem.anchor",
    "inference.comparison": "results.comparison",
    "inference.components": "inputs.components",
    "inference.covariates": "inputs.covariates",
    "inference.fitting.result": "results.fit",
    "inference.frames": "inputs.frames",
    "inference.laplace.chain": "sampling.chain",
    "inference.laplace.composed": "likelihoods.composed",
    "inference.laplace.continuous": "likelihoods.continuous",
    "inference.laplace.latent_gaussian": "models.latent_gaussian",
    "inference.laplace.likelihoods": "likelihoods.base",
    "inference.laplace.separation": "problem.separation",
    "inference.leave_one_out": "results.leave_one_out",
    "inference.linear_gaussian": "models.linear_gaussian",
    "inference.links": "likelihoods.links",
    "inference.mixture": "results.mixture",
    "inference.nested.result": "results.posterior",
    "inference.posterior": "summaries.prediction",
    "inference.scores": "summaries.scores",
}

for _old, _new in _MOVED.items():
    sys.modules[f"jaxgmrf.{_old}"] = importlib.import_module(f"jaxgmrf.{_new}")
