"""The sweep of small exact posteriors, for the families that only a formula can name.

The first predictor has an effect for each group, and each predictor has an intercept.
"""

import warnings

import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.linalg
from scipy import special, stats

import jaxgmrf as jg
from jaxgmrf.numpyro import pc_sigma
from tests.formulas.test_families import CASES, ROWS, TABLE, TRUTH, law_at

ETA, SECOND, SIGMAS = np.arange(-12, 12, 0.1), np.arange(-6, 6, 0.08), np.geomspace(0.03, 7, 28)
PRIOR_SD = 2.0
NAMES = [name for name in CASES if name not in ("fixed shape", "three predictors")]


def by_quadrature(name, y, size):
    """The means and sds of sigma, the intercepts, and each group's response."""
    second = SECOND[:1] if name == "ordinal" else SECOND
    etas = np.broadcast_arrays(ETA[:, None, None], second[:, None, None, None], np.ones(ROWS))[:2]
    logs, response = [], []
    for both in zip(*etas, strict=True):
        law = law_at(name, TRUTH, np.concatenate(both[: 1 + (name != "ordinal")], -1)[:, 0], 1.0)
        logs.append(law.logpdf(y).reshape(len(ETA), -1, size).sum(axis=-1).T)
        response.append(law.mean()[..., 0].reshape(len(ETA), -1)[:, -1])
    logs, response = np.array(logs), np.array(response)[:, None]
    F = np.exp(np.maximum(logs - logs.max(axis=(0, 2), keepdims=True), -200))
    prior = stats.norm.logpdf(second[:, None], 0, PRIOR_SD) + stats.norm.logpdf(ETA, 0, PRIOR_SD)
    evidence, moments = [], []
    for sigma in SIGMAS:
        kernel = np.exp(-(((ETA - ETA[0]) / sigma) ** 2) / 2)
        kernel = scipy.linalg.toeplitz(kernel * (kernel > 1e-100))
        mass, *powers = (F * response**k @ (kernel / kernel.sum(axis=0)) for k in range(3))
        joint = np.log(mass).sum(axis=1) + prior
        chances = special.softmax(joint)
        evidence.append(special.logsumexp(joint))
        moments.append(
            [
                [
                    *(sigma**k, chances.sum(axis=0) @ ETA**k, chances.sum(axis=1) @ second**k),
                    *np.einsum("se,sge->g", chances, powers[k - 1] / mass),
                ]
                for k in (1, 2)
            ]
        )
    weights = special.softmax(evidence + np.log(SIGMAS) + np.log(0.05) / 3 * SIGMAS)
    mean, square = np.tensordot(weights, moments, 1)
    return (np.delete(x, [2] * (name == "ordinal")) for x in (mean, abs(square - mean**2) ** 0.5))


def errors_of(name, size, level):
    """Each kind of answer's largest error in sds, and whether the posterior is reliable."""
    random, group, case = np.random.default_rng(size), np.arange(ROWS) // size, CASES[name]
    etas = [level + random.normal(0, 0.8, ROWS // size)[group], np.full(ROWS, -0.3)]
    etas = etas[: 1 + (name != "ordinal")]
    y = law_at(name, TRUTH, np.concatenate(etas), 1.0).rvs(random)
    mean, sd = by_quadrature(name, y, size)
    options = {"site": "site"} if name == "occupancy" else {}
    formula = jg.formula(case.text, TABLE.assign(y=y), case.family, **options)
    own = {
        key: 0.0 if key in ("dispersion.x", "dispersion.Intercept") else x
        for key, x in TRUTH.items()
    }
    likelihood = formula.build(formula.init | own).likelihood
    A = np.vstack([np.eye(ROWS // size)[group] * (not k) for k in range(len(etas))])
    X, prior = np.eye(len(etas)).repeat(ROWS, axis=0), dist.Normal(0, PRIOR_SD)

    def build(sigma):
        return jg.LatentGaussian(
            jg.iid(ROWS // size, sigma), A, likelihood, X, coefficient_prior=prior
        )

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The approximation may be poor")
        found = jg.infer(build, y, pc_sigma(3, 0.05), progress=False)
    responses = np.reshape(found.fitted(scale="response").mean, (-1, ROWS))[-1, ::size]
    errors = abs(np.r_[found.params, found.coefficients, responses] - mean) / sd
    return [part.max().round(2) for part in np.split(errors, [1, 1 + len(etas)])], found.reliable


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_every_answer_is_right_or_flagged(name):
    found = {case: errors_of(name, *case) for case in ((3, 1.0), (12, -0.5), (24, 1.0))}
    print(name, found)
    assert not {case: x for case, (x, sure) in found.items() if sure and not np.max(x) <= 0.25}
    assert sum(not sure for _, sure in found.values()) <= 1
